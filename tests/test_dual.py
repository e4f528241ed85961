"""The dual Gauss-Newton method and its parts."""

import numpy as np
import pytest
from cases import assert_close, noise, texture, wave
from mpi4py import MPI

import ot_firedrake as otf
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.lattices import LatticeMultigrid
from ot_firedrake.optimisers.dual import DualGaussNewton
from ot_firedrake.spacetime.objective import StencilObjective

PAPER = {"preset": "paper", "steps": 4, "beta": 0.1}
FRAMES = [(1 - shift) * wave(shift, (11, 14)) for shift in (0, 0.01, 0.04)]  # their masses differ
TRACKING = [{}, {"gamma": 0.2, "delta": 3}, {"delta": 2, "tracking": "frames", "steps": 6}]
MASK = {"mask": np.indices((11, 14)).sum(axis=0) > 5}


def names(options):
    return "-".join(options)


def started(options):
    """The method at a rough velocity."""
    level = otf.TransportProblem(*FRAMES, **PAPER | options).level()
    method = DualGaussNewton(StencilObjective(level, MPI.COMM_WORLD), "")
    method.start(method.layout.scatter_velocity(2 * level.h * noise(level.steps, *level.shape, 2)))
    method.elliptic.refresh(1e-9)
    return method


@pytest.mark.parametrize("options", TRACKING, ids=names)
def test_the_linearised_steps_are_the_derivative_of_the_sweep(options):
    method = started(options)
    direction, states = noise(*method.velocity.shape, seed=3), []
    for length in 1e-6, -1e-6, 0:
        method.objective.value(method.velocity + length * direction)
        states.append(method.segments.states())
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
    goal, velocity = method.objective.states[-1].copy(), 0.8 * method.velocity
    misses = []
    for steer in None, lambda slab: slab == 3 and method.elliptic.steer(velocity, slab, goal):
        method.objective.value(velocity, steer)
        misses.append(np.linalg.norm(method.objective.states[-1] - goal))
    assert misses[1] < 2e-3 * misses[0]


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


@pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")
def test_it_says_when_it_stops_near_a_saddle_and_a_smaller_tolerance_goes_on():
    y, x = np.indices((96, 96)) / 96
    images = [0.3 + 0.6 * np.exp(-((x - at) ** 2 + (y - 0.5) ** 2) / 0.02) for at in (0.35, 0.65)]
    early = otf.morph(*images, preset="paper", beta=1e-4)
    assert early.converged
    assert "saddle" in early.report["reason"]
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
    assert otf.morph(wave(0, (3, 8)), wave(0.02, (3, 8)), **PAPER).parameters["method"] == "lbfgs"
