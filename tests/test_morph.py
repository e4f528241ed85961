"""A default ``morph`` arrives: across empty space, without losing mass, and without ripples."""

import numpy as np
import pytest
from cases import texture
from scipy import ndimage
from skimage import data

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")
Y, X = np.indices((96, 96))


def blob(x, y, sigma):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


def disc(x, y, radius):
    return 1.0 * (np.hypot(X - x, Y - y) < radius)


def square(x, y, half):
    return 1.0 * ((abs(X - x) < half) & (abs(Y - y) < half))


def random_shape(random, size, centre, radius):
    y, x = np.indices((size, size)) - centre[:, None, None]
    turned = (x + 1j * y) * np.exp(1j * random.uniform(0, np.pi)) / radius
    u, v = turned.real, turned.imag * random.uniform(1, 1.5)
    r = np.hypot(u, v)
    ellipse, box, cloud = r < 1, np.maximum(abs(u), abs(v)) < 0.75, np.exp(-4 * r**2)
    triangle = (v > -0.5) & (np.sqrt(3) * abs(u) < 1 - v)
    return 1.0 * [ellipse, box, cloud, triangle][random.integers(4)]


def far_apart(seed, size=64):
    """Two images of one or two shapes each, none of which is near another."""
    random = np.random.default_rng(seed)
    counts = random.choice([1, 1, 2], 2)
    while True:
        radii = size * random.uniform(0.11, 0.17, counts.sum())
        centres = np.array([random.uniform(radius + 2, size - radius - 3, 2) for radius in radii])
        gaps = np.linalg.norm(centres[:, None] - centres, axis=-1) - radii - radii[:, None]
        if gaps[np.triu_indices(len(radii), 1)].min() > size / 10:
            break
    shapes = [random_shape(random, size, *each) for each in zip(centres, radii, strict=True)]
    return sum(shapes[: counts[0]]), sum(shapes[counts[0] :])


def misfit_left(result):
    return result.report["misfit"]["final"] / result.report["misfit"]["initial"]


def assert_arrives(result, mass=1e-4):
    assert result.converged
    assert misfit_left(result) <= 0.15
    assert result.states[-1].sum() == pytest.approx(result.target.sum(), rel=mass)
    assert result.states.min() >= 0


@pytest.mark.parametrize(
    "pair",
    [
        (disc(25, 25, 14), square(68, 68, 12)),
        (blob(48, 24, 6), (blob(20, 72, 6) + blob(76, 72, 6)) / 2),
        (blob(16, 32, 2)[:64, :64], blob(48, 32, 2)[:64, :64]),
        (disc(8, 8, 16), square(68, 68, 12)),
        (blob(4, 4, 1.5)[:16, :16], blob(11, 11, 1.5)[:16, :16]),
    ],
    ids=["disc to square", "one to two", "small blob", "out of a corner", "without coarse levels"],
)
def test_mass_crosses_empty_space(pair):
    assert_arrives(otf.morph(*pair))


@pytest.mark.parametrize("seed", range(8))
def test_random_shapes_that_are_far_apart(seed):
    assert_arrives(otf.morph(*far_apart(seed)))


@pytest.mark.parametrize("background", [0.2, 1.0], ids=["bright on grey", "dark on white"])
def test_shapes_travel_over_a_plain_background(background):
    first, last = (background + (0.5 - background) * shape for shape in (disc(25, 25, 14), square(68, 68, 12.5)))
    result = otf.morph(first, last)
    assert_arrives(result, mass=0.01)
    assert result.states[5][47, 47] == pytest.approx(0.5, abs=0.05)


def test_a_shifted_shape_goes_straight_and_steadily_and_keeps_its_outline():
    first = square(22, 25, 12) - square(28, 31, 6)
    states = otf.morph(first, np.roll(first, (33, 47), (0, 1))).states
    for time, state in zip(np.linspace(0, 1, len(states)), states, strict=True):
        shift = time * np.array([33, 47])
        np.testing.assert_allclose(ndimage.center_of_mass(state), ndimage.center_of_mass(first) + shift, atol=0.5)
        expected = ndimage.shift(first, shift, order=1)
        assert state[expected == 1].mean() > 0.9
        assert state[ndimage.maximum_filter(expected, 3) == 0].sum() < 0.01 * first.sum()
        assert state.max() < 1.25


def test_a_shape_may_pan_out_of_the_image():
    result = otf.morph(disc(70, 48, 16), disc(92, 48, 16))
    assert_arrives(result, mass=0.01)
    assert result.flow[48, 70] == pytest.approx((22, 0), abs=0.5)


def test_a_photograph_may_pan():
    scene = texture((80, 80), sigma=3)
    result = otf.morph(scene[8:72, 12:76], scene[6:70, 6:70])
    assert np.median(result.flow, axis=(0, 1)) == pytest.approx((6, 2), abs=0.3)


def test_a_sequence_is_followed_round_a_corner():
    frames = [blob(x, y, 4)[:64, :64] for x, y in ((14, 14), (50, 14), (50, 50))]
    result = otf.morph(*frames, steps=8)
    assert_arrives(result)
    assert ndimage.center_of_mass(result.states[4]) == pytest.approx((14, 50), abs=0.3)


def test_what_is_masked_or_missing_does_not_attract_mass():
    hidden = square(75, 20, 8) > 0
    first, last = blob(20, 20, 5), blob(70, 70, 5)
    for result in otf.morph(first, last + hidden, mask=~hidden), otf.morph(first, np.where(hidden, np.nan, last)):
        assert np.linalg.norm(result.states[-1] - last) < 0.05 * np.linalg.norm(last)


def ball_and_box():
    """In a cube of 32, with voxels of 1 by 1 by 2."""
    offsets = np.moveaxis(np.indices((16, 32, 32))[::-1], 0, -1) * (1, 1, 2)
    ball = np.linalg.norm(offsets - (9, 9, 10), axis=-1) < 6.5
    box = abs(offsets - (22, 21, 20)).max(axis=-1) < 5.5
    return [ndimage.gaussian_filter(1.0 * shape, 0.6) for shape in (ball, box)]


def test_a_volume_with_unequal_spacing():
    result = otf.morph(*ball_and_box(), axes="zyx", spacing=(1, 1, 2))
    assert_arrives(result)
    assert result.flow[5, 9, 9] == pytest.approx((13, 12, 5), abs=0.5)


@pytest.mark.parallel(2)
def test_two_ranks_arrive():
    assert_arrives(otf.morph(*ball_and_box(), axes="zyx", spacing=(1, 1, 2)))


def test_a_tight_tolerance_is_met_on_a_sharp_photograph():
    scene = data.camera()[100:164:2, 200:266:2] / 255
    assert otf.morph(scene[:, 1:], scene[:, :-1], steps=4, tol=1e-4).converged
