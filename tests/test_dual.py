"""The dual Gauss-Newton method and its parts."""

import numpy as np
import pytest
from cases import assert_close, noise, texture, wave
from mpi4py import MPI
from scipy import ndimage
from skimage import data

import ot_firedrake as otf
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.optimisers.dual import DualGaussNewton
from ot_firedrake.optimisers.dual.lattices import LatticeMultigrid

PAPER = {"preset": "paper", "steps": 4, "beta": 0.1}
FRAMES = [(1 - shift) * wave(shift, (11, 14)) for shift in (0, 0.01, 0.04)]  # their masses differ
TRACKING = [{}, {"gamma": 0.2, "delta": 3}, {"delta": 2, "tracking": "frames", "steps": 6}]
MASK = {"mask": np.indices((11, 14)).sum(axis=0) > 5}

Y, X = np.indices((48, 48))

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")


def names(options):
    return "-".join(options)


def arriving(image):
    """A pair that ends in an image, after a shift of about a pixel."""
    return ndimage.shift(image, (0.5, 1), order=1, mode="grid-wrap"), image


def square(background):
    """Only an indefinite last step can restore this edge, and with a black background no step can."""
    return arriving(np.where((abs(X - 24) < 10) & (abs(Y - 20) < 8), 0.9, background))


def started(options):
    """The method at a rough velocity."""
    level = otf.TransportProblem(*FRAMES, **PAPER | options).level()
    method = DualGaussNewton(level, MPI.COMM_WORLD)
    method.start(method.layout.scatter_velocity(2 * level.h * noise(level.steps, *level.shape, 2)))
    method.elliptic.weigh(1e-9)
    return method


@pytest.mark.parametrize("options", TRACKING, ids=names)
def test_the_linearised_steps_are_the_derivative_of_the_sweep(options):
    method = started(options)
    direction, states = noise(*method.velocity.shape, seed=3), []
    for length in 1e-6, -1e-6, 0:
        method.objective.value(method.velocity + length * direction)
        states.append(method.segments.end_states())
    changes = (states[0] - states[1]) / 2e-6
    right, wrong = (method.segments.defects(method.velocity, direction, factor * changes) for factor in (1, 0))
    assert abs(right).max() < 1e-7 * abs(wrong).max()


@pytest.mark.parametrize("options", [*TRACKING, MASK], ids=names)
def test_the_matrix_is_symmetric_and_positive(options):
    method = started(options)
    matrix = method.matrix.convert("dense", type(method.matrix)()).getDenseArray()
    assert_close(matrix, matrix.T, 1e-10)
    values = np.linalg.eigvalsh(matrix)
    unseen = 2 * len(method.segments.ends)  # the mean, and alternating columns
    assert np.all(abs(values[:unseen]) < 1e-12)
    assert values[unseen] > 1e-7


def test_steering_reaches_a_state_that_can_be_reached():
    method = started({})
    objective, goals, velocity = method.objective, method.segments.end_states(), 0.8 * method.velocity
    objective.value(velocity)
    miss = np.linalg.norm(objective.states[-1] - goals)
    objective.steered_value(velocity, goals)
    assert np.linalg.norm(objective.states[-1] - goals) < 2e-3 * miss


def test_a_step_that_counts_as_singular_gives_the_same_minimum():
    methods = started({"delta": 1}), started({"delta": 1})
    methods[1].objective.singular = frozenset({1, 3})
    for method in methods:
        method.start(method.objective.at_rest())
        reference = method.objective.gradient_norm(method.gradient)
        for _ in range(4):
            method.iterate()
        assert method.objective.gradient_norm(method.gradient) < 1e-7 * reference
    assert methods[0].objective.singular == set()
    assert methods[1].objective.singular == {1, 3}
    assert_close(methods[1].velocity, methods[0].velocity, 1e-6)


@pytest.mark.parametrize(
    ("images", "beta", "most_steps"),
    [
        (square(0.1), 1e-4, 3),
        (arriving(data.camera()[60:252:4, 150:342:4] / 255), 1e-2, 7),
        (arriving(data.camera()[::8, ::8] / 255), 1e-4, 4),
    ],
    ids=["square", "coat", "camera"],
)
def test_sharp_edges_beside_dark_pixels_take_few_steps(images, beta, most_steps):
    problem = otf.TransportProblem(*images, preset="paper", beta=beta)
    result = otf.TransportSolver(problem).solve()
    assert result.report["status"] == "converged"
    assert len(result.iterations) <= most_steps
    assert problem.objective(result.velocity) == pytest.approx(result.objective, rel=1e-6)


def test_an_indefinite_last_step_is_never_factorised():
    level = otf.TransportProblem(*square(0.1), preset="paper").level()
    method = DualGaussNewton(level, MPI.COMM_WORLD, 1e-8)
    method.start(method.objective.at_rest())
    entries = [method.iterate() for _ in range(4)]
    assert entries[-1]["singular_steps"] == 1
    assert method.objective.value(method.velocity) == method.value
    assert method.objective.step.fallbacks == 0


def test_a_solve_with_a_singular_step_resumes_exactly(tmp_path):
    options = {"preset": "paper", "checkpoint": tmp_path / "checkpoint.npz"}
    whole = otf.morph(*square(0.1), preset="paper")
    with pytest.warns(otf.ConvergenceWarning):
        assert otf.morph(*square(0.1), **options, max_iterations=2).iterations[-1]["singular_steps"]
    assert_close(otf.morph(*square(0.1), **options, resume=True).velocity, whole.velocity, 1e-12)


def test_it_goes_on_from_the_arrays_of_a_version_1_checkpoint():
    level = otf.TransportProblem(*square(0.1), preset="paper").level()
    earlier, later = (DualGaussNewton(level, MPI.COMM_WORLD, 1e-8) for _ in range(2))
    earlier.start(earlier.objective.at_rest())
    for _ in range(2):
        earlier.iterate()
    later.restore({name: earlier.snapshot()[name] for name in ("velocity", "potential", "region", "steady")})
    for method in earlier, later:
        method.iterate()
    assert later.value == pytest.approx(earlier.value, rel=1e-5)


@pytest.mark.parametrize(
    ("images", "method", "most_steps"),
    [
        (square(0.0), "lbfgs", 50),
        (arriving(data.astronaut()[256::4, 256::4, 1] / 255), "dual-gauss-newton", 6),
    ],
    ids=["square", "astronaut"],
)
def test_a_problem_without_a_minimum_soon_says_so(images, method, most_steps):
    with pytest.warns(otf.ConvergenceWarning, match="no minimum"):
        result = otf.morph(*images, preset="paper", method=method)
    assert result.report["status"] == "no_minimum"
    assert len(result.iterations) <= most_steps
    assert result.report["misfit"]["final"] < 0.5 * result.report["misfit"]["initial"]
    with pytest.warns(otf.ConvergenceWarning):
        further = otf.morph(*images, preset="paper", method=method, max_iterations=3 * most_steps)
    assert further.objective < 0.95 * result.objective
    assert further.iterations[-1]["undershoot"] > 2 * result.iterations[-1]["undershoot"]


@pytest.mark.parametrize("method", ["lbfgs", "dual-gauss-newton"])
def test_a_black_background_with_a_minimum_converges(method):
    images = [np.exp(-((X - at) ** 2 + (Y - 24) ** 2) / 100) for at in (23.5, 24.5)]
    assert otf.morph(*images, preset="paper", beta=0.1, method=method).report["status"] == "converged"


def test_auto_leaves_mass_that_crosses_black_to_lbfgs():
    near, far = ([1.0 * (np.hypot(X - at, Y - 24) < 20) for at in (24, 24 + shift)] for shift in (0.2, 3))
    methods = [otf.TransportSolver(otf.TransportProblem(*pair, preset="paper")).settings.method for pair in (near, far)]
    assert methods == ["dual-gauss-newton", "lbfgs"]


def test_it_stops_soon_after_a_stall():
    with pytest.warns(otf.ConvergenceWarning):
        result = otf.morph(*FRAMES, **PAPER, tol=1e-20)
    assert result.report["status"] == "stalled"
    lowest = min(entry["gradient_norm"] for entry in result.iterations)
    assert sum(entry["gradient_norm"] < 10 * lowest for entry in result.iterations) <= 10


def contraction(shape):
    """The mean factor by which a cycle shrinks the residual, with a coefficient that varies tenfold."""
    level = otf.TransportProblem(texture(shape), texture(shape, 1), preset="paper").level()
    layout, weights, load = Strips(level, MPI.COMM_WORLD), level.frames[0] ** 2, noise(*shape)
    multigrid = LatticeMultigrid(layout)
    multigrid.update(layout.scatter(weights[None])[0], 1e-12, np.full(len(layout.volumes), 1e-5))

    def across(field, axis):
        return np.roll(field, -1, axis) - np.roll(field, 1, axis)

    residual = load
    for _ in range(5):
        change = layout.gather(multigrid.solve(layout.scatter(residual[None])[0])[None])[0]
        residual = residual - 1e-5 * change + sum(across(weights * across(change, axis), axis) for axis in (0, 1))
    return (np.linalg.norm(residual) / np.linalg.norm(load)) ** (1 / 5)


@pytest.mark.parametrize("shape", [(32, 32), (128, 128), (67, 90), (45, 35), (10, 150)])
def test_the_multigrid_rate_does_not_depend_on_the_shape(shape):
    assert contraction(shape) < 0.35


@pytest.mark.filterwarnings("ignore::ot_firedrake.FitWarning")  # a large beta leaves most of the misfit
@pytest.mark.parametrize("options", [*TRACKING, MASK, MASK | {"delta": 1}, {"steps": 2, "beta": 30.0}], ids=names)
def test_it_finds_what_lbfgs_finds(options):
    options = PAPER | {"tol": 1e-7} | options
    dual, lbfgs = (otf.morph(*FRAMES, **options, method=method) for method in ("dual-gauss-newton", "lbfgs"))
    assert dual.converged
    assert len(dual.iterations) < len(lbfgs.iterations) / 2
    assert dual.objective == pytest.approx(lbfgs.objective, rel=1e-7)
    assert_close(dual.velocity, lbfgs.velocity, 1e-3)


@pytest.mark.parametrize("size", [32, 96])
@pytest.mark.parametrize("beta", [1e-2, 1e-6])
def test_its_counts_do_not_grow_with_the_grid_or_beta(size, beta):
    result = otf.morph(wave(0, (size, size)), wave(0.02, (size, size)), preset="paper", beta=beta)
    assert result.converged
    assert len(result.iterations) <= 6
    assert max(entry["linear_iterations"] for entry in result.iterations) <= 6


@pytest.mark.parametrize("delta", [0, 1])
def test_a_mask_and_a_tiny_beta_do_not_slow_it(delta):
    first, mask = texture((40, 44), sigma=3), np.hypot(*np.indices((40, 44)) - 20) > 8
    options = {"preset": "paper", "beta": 1e-8, "delta": delta, "mask": mask}
    loose, tight = (otf.morph(first, np.roll(first, 1, 0), **options, tol=tol) for tol in (1e-4, 1e-9))
    assert len(loose.iterations) <= 8
    assert loose.objective == pytest.approx(tight.objective, rel=5e-3)


def test_it_says_when_it_stops_near_a_saddle_and_a_smaller_tolerance_goes_on():
    y, x = np.indices((96, 96)) / 96
    images = [0.3 + 0.6 * np.exp(-((x - at) ** 2 + (y - 0.5) ** 2) / 0.02) for at in (0.35, 0.65)]
    with pytest.warns(otf.FitWarning, match="near a saddle point"):
        early = otf.morph(*images, preset="paper", beta=1e-4)
    assert early.converged
    assert early.report["status"] == "saddle"
    with pytest.warns(otf.ConvergenceWarning):
        later = otf.morph(*images, preset="paper", beta=1e-4, tol=1e-12, max_iterations=len(early.iterations) + 3)
    values = [entry["objective"] for entry in later.iterations]
    assert np.all(np.diff(values) < 0)
    assert later.objective < 0.995 * early.objective


@pytest.mark.parallel(2)
def test_two_ranks():
    for shape in (67, 90), (45, 35), (4, 150):
        assert contraction(shape) < 0.35
    for options in [*TRACKING, MASK]:
        options = PAPER | options | {"tol": 1e-7}
        shared, alone = (otf.morph(*FRAMES, **options, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
        assert shared.parameters["method"] == "dual-gauss-newton"
        assert shared.objective == pytest.approx(alone.objective, rel=1e-8)
    shared, alone = (otf.morph(*square(0.1), preset="paper", comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert shared.iterations[-1]["singular_steps"] == 1
    assert shared.objective == pytest.approx(alone.objective, rel=1e-3)
    assert otf.morph(wave(0, (3, 8)), wave(0.02, (3, 8)), **PAPER).parameters["method"] == "lbfgs"
