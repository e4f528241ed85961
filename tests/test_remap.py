"""The step along characteristics by remapping: what it keeps, its adjoint, and its accuracy."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage

from ot_firedrake.discretisations.characteristics.remap import SplitTransport
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Level
from ot_firedrake.model.parameters import Parameters

BOUNDARIES = pytest.mark.parametrize("boundary", ["open", "periodic", "dirichlet", "closed", "walls"])
SHAPES = pytest.mark.parametrize("shape", [(19, 37), (5, 18, 9)], ids=["2d", "3d"])


class Sweeps:
    """Sweeps on whole fields, with controls in pixels. The boundary "walls" is closed, around a ragged mask."""

    def __init__(self, first, boundary, *, steps=4, spacing=None, dtype=float, comm=MPI.COMM_SELF, **options):
        self.mask = 1.0 * (smooth(first.shape, seed=7) > -0.2) if boundary == "walls" else np.ones(first.shape)
        boundary = boundary.replace("walls", "closed")
        parameters = Parameters(scheme="characteristics", boundary=boundary, **options)
        geometry = Geometry(first.shape, spacing or (1.0,) * first.ndim, boundary)
        self.level = Level(np.array([first, np.flip(first)]), self.mask, parameters, steps, geometry)
        self.layout = Strips(self.level, comm, dtype)
        self.transport = SplitTransport(self.level, self.layout)
        self.shape = steps, *first.shape, self.level.components

    def states(self, control):
        self.control = self.layout.scatter_velocity(np.broadcast_to(control, self.shape) * self.level.units)
        self.local = np.repeat(self.layout.scatter(self.level.frames[:1]), self.level.steps + 1, axis=0)
        for slab, values in enumerate(self.control):
            assert self.transport.advance(slab, values, *self.local[slab : slab + 2])
        return self.layout.gather(self.local)

    def gradient(self, control, weights):
        """The derivative of the last state's weighted sum."""
        self.states(control)
        load, gradient = self.layout.scatter(weights[None])[0].copy(), np.zeros_like(self.control)
        for slab in reversed(range(self.level.steps)):
            self.transport.retreat(slab, self.control[slab], *self.local[slab : slab + 2], load, gradient[slab])
        return self.layout.gather_velocity(gradient) * self.level.units


def noise(shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def smooth(shape, seed=0, sigma=2):
    field = ndimage.gaussian_filter(noise(shape, seed), sigma, mode="wrap")
    return field / abs(field).max()


def patches(shape):
    """Sharp shapes in empty space."""
    return (smooth(shape) > 0) * (1 + smooth(shape, seed=1) / 2)


def cloud(shape, centre, variance, spacing=1.0):
    """A Gaussian of unit mass, with its centre along (x, y[, z])."""
    offsets = np.moveaxis(np.indices(shape)[::-1], 0, -1) * spacing - centre
    return np.exp(-(offsets**2).sum(axis=-1) / (2 * variance)) / (2 * np.pi * variance) ** (len(shape) / 2)


def taylor_rates(sweeps, control, direction, sizes):
    weights = smooth(sweeps.level.shape, seed=3)
    slope = np.vdot(sweeps.gradient(control, weights), direction)
    start = sweeps.states(control)[-1]
    errors = [
        abs(np.vdot(sweeps.states(control + size * direction)[-1] - start, weights) - size * slope) for size in sizes
    ]
    return np.log2(np.divide(errors[:-1], errors[1:]))


@SHAPES
@BOUNDARIES
def test_nothing_changes_at_rest(shape, boundary):
    first = patches(shape)
    np.testing.assert_array_equal(Sweeps(first, boundary).states(0.0)[-1], first)


@SHAPES
@pytest.mark.parametrize("boundary", ["periodic", "closed", "walls"])
@pytest.mark.parametrize("courant", [0.3, 4, 100])
@pytest.mark.parametrize("diffusion", [0, 1e4])
def test_mass_and_sign_are_kept_at_any_courant_number(shape, boundary, courant, diffusion):
    first = patches(shape)
    sweeps = Sweeps(first, boundary, diffusion=diffusion)
    last = sweeps.states(4 * courant * noise(sweeps.shape))[-1]
    rooms, count = ndimage.label(sweeps.mask)
    masses = [ndimage.sum_labels(state, rooms, 1 + np.arange(count)) for state in (first, last)]
    np.testing.assert_allclose(*masses, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(last[rooms == 0], first[rooms == 0])
    assert last.min() >= 0


@SHAPES
@BOUNDARIES
@pytest.mark.parametrize("model", ["continuity", "advection"])
@pytest.mark.parametrize("speed", [0.5, 12])
def test_the_gradient_is_exact(shape, boundary, model, speed):
    """The faster velocity is rough enough for feet to meet each other and the walls."""
    spacing = (1.0, 0.7, 1.6)[: len(shape)]
    sweeps = Sweeps(patches(shape), boundary, spacing=spacing, model=model, diffusion=0.3, source=2.0)
    control = noise(sweeps.shape, seed=4) * [*[speed] * len(shape), 1]
    rates = taylor_rates(sweeps, control, noise(sweeps.shape, seed=5), 2e-5 / 2.0 ** np.arange(3))
    assert rates == pytest.approx(2, abs=0.1)


@BOUNDARIES
def test_the_gradient_is_exact_at_rest_for_a_smooth_image(boundary):
    first = 1 + cloud((128, 128), (60, 70), 900) * 5e3
    first = first if boundary == "walls" else 2 + np.cos(np.arange(128) * np.pi / 64) * np.ones((128, 1))
    sweeps = Sweeps(first, boundary)
    rates = taylor_rates(sweeps, 0.0, smooth(sweeps.shape, seed=5), 1e-3 / 2.0 ** np.arange(3))
    assert rates == pytest.approx(2, abs=0.1)


def test_signed_images_move_like_positive_ones():
    first = smooth((24, 32), sigma=3)
    signed, lifted = (Sweeps(first + lift, "periodic").states([2.7, -1.2])[-1] for lift in (0, 100))
    np.testing.assert_allclose(signed, lifted - 100, atol=1e-3)


def test_whole_pixels_are_moved_exactly_even_several_times_around():
    first = patches((19, 37))
    last = Sweeps(first, "periodic").states([4 * 41, -4 * 3])[-1]
    np.testing.assert_allclose(last, np.roll(first, (-12, 164), (0, 1)), atol=1e-11)


def test_a_square_keeps_its_outline_without_ripples():
    first = np.zeros((64, 64))
    first[8:28, 8:28] = 1
    last = Sweeps(first, "closed", steps=10).states([25, 15])[-1]
    assert np.count_nonzero((last > 0.5) != np.roll(first, (15, 25), (0, 1))) <= 4  # the corners
    assert last.max() < 1.02
    assert np.count_nonzero((last[33] > 0.1) & (last[33] < 0.9)) <= 4


def test_stretching_leaves_no_stripes():
    offsets = np.moveaxis(np.indices((48, 48))[::-1], 0, -1) - 23.5
    last = Sweeps(np.ones((48, 48)), "open", steps=10).states(0.6 * offsets)[-1]
    np.testing.assert_allclose(last[4:-4, 4:-4], np.exp(-1.2), rtol=2e-3)


@pytest.mark.parametrize(("boundary", "entering"), [("open", 1), ("dirichlet", 0), ("closed", 0)])
def test_what_enters_and_leaves(boundary, entering):
    last = Sweeps(np.ones((5, 40)), boundary).states([12, 0])[-1]
    np.testing.assert_allclose(last[:, :12], entering, atol=0.01)
    np.testing.assert_allclose(last[:, -1], 13 if boundary == "closed" else 1)


@pytest.mark.parametrize("model", ["continuity", "advection"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cloud_drifts_spreads_and_grows_with_unequal_spacing(model, dimension):
    spacing, shape = np.array([1.0, 0.8, 1.5])[:dimension], (32, 56, 48)[-dimension:]
    centre, drift = np.array([20, 24, 22])[:dimension], np.array([7, -3, 4])[:dimension]
    first = cloud(shape, centre, 20, spacing)
    sweeps = Sweeps(first, "closed", steps=8, spacing=tuple(spacing), model=model, diffusion=3.0, source=1.0)
    expected = np.exp(0.4) * cloud(shape, centre + drift, 20 + 2 * 3, spacing)
    assert abs(sweeps.states([*drift / spacing, 0.4])[-1] - expected).max() < 0.01 * expected.max()


@SHAPES
def test_single_precision_agrees(shape):
    both = [Sweeps(1e-9 * patches(shape), "open", dtype=dtype, source=1.0) for dtype in (np.float32, np.float64)]
    control, weights = 3 * smooth(both[0].shape), smooth(shape, seed=3)
    single, double = (sweeps.gradient(control, weights) for sweeps in both)
    assert np.linalg.norm(single - double) < 1e-3 * np.linalg.norm(double)


@pytest.mark.parallel(2)
@SHAPES
@BOUNDARIES
def test_ranks_agree(shape, boundary):
    options = {"diffusion": 0.5, "source": 2.0}
    both = [Sweeps(patches(shape), boundary, comm=comm, **options) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    control, weights = noise(both[0].shape) * [*[30] * len(shape), 1], smooth(shape, seed=3)
    np.testing.assert_allclose(*(sweeps.states(control) for sweeps in both), atol=1e-12)
    np.testing.assert_allclose(*(sweeps.gradient(control, weights) for sweeps in both), atol=1e-12)
