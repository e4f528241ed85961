"""Whole solves on two and on three ranks."""

import warnings

import numpy as np
import pytest
from cases import assert_close, texture, wave
from mpi4py import MPI
from scipy import ndimage

import ot_firedrake as otf

SMALL = wave(0, (8, 10)), wave(0.04, (8, 10))
PAPER = {"preset": "paper", "steps": 4, "beta": 0.1}


@pytest.mark.parallel(2)
def test_one_and_two_ranks_reach_the_same_minimum():
    pair = texture((26, 29)), np.roll(texture((26, 29)), 1, axis=0)
    runs = [
        (otf.morph, SMALL, PAPER | {"method": "gauss-newton", "tol": 1e-7}),
        (otf.morph, SMALL, PAPER | {"preconditioner": "direct", "tol": 1e-7}),
        (otf.morph, SMALL, PAPER | {"tol": 1e-7}),
        (otf.flow, pair, {"tol": 1e-7}),
    ]
    for solve, images, options in runs:
        shared, alone = (solve(*images, **options, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
        assert (shared.parameters["ranks"], alone.parameters["ranks"]) == (MPI.COMM_WORLD.size, 1)
        assert shared.objective == pytest.approx(alone.objective, rel=1e-8)
        assert_close(shared.flow, alone.flow, 1e-3)
        assert_close(shared.states, alone.states, 1e-4)


@pytest.mark.parallel([2, 3])
@pytest.mark.filterwarnings("ignore::ot_firedrake.ConvergenceWarning")
def test_one_and_several_ranks_take_the_same_steps():
    pair, volumes = ((texture(shape), np.roll(texture(shape), 1, axis=0)) for shape in ((26, 29), (10, 12, 14)))
    runs = [
        (otf.morph, pair, PAPER | {"method": "lbfgs"}),
        (otf.morph, pair, {}),
        (otf.flow, pair, {"scheme": "midpoint"}),
        (otf.flow, pair, {"stationary": False, "steps": 2}),
        (otf.flow, volumes, {"axes": "zyx"}),
    ]
    for solve, images, options in runs:
        briefly = {"tol": 1e-7, "levels": 1, "max_iterations": 4}
        shared, alone = (solve(*images, **options, **briefly, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
        assert shared.objective == pytest.approx(alone.objective, rel=1e-3)
        assert alone.objective < 0.9 * alone.report["objective_at_rest"]
        assert_close(shared.flow, alone.flow, 1e-3)


@pytest.mark.parallel([2, 3])
def test_ranks_that_share_the_filters_and_the_matching_find_the_same_flow():
    first = np.dstack([texture((150, 160), seed) for seed in range(3)])
    last = np.roll(first, 2, axis=0)
    last[50:100, 64:104] = first[50:100, 58:98]
    with warnings.catch_warnings(action="ignore", category=otf.FoldWarning):
        shared, alone = (otf.flow(first, last, comm=comm).flow for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert abs(shared - alone).mean() < 0.005


def turned():
    """A pair for which the affine fit is tried."""
    first = texture((40, 44))
    return first, ndimage.rotate(first, 10, reshape=False, mode="nearest").clip(0, 1)


@pytest.mark.parallel(2)
def test_small_levels_take_the_same_steps_on_two_ranks():
    seen = []
    shared, alone = otf.flow(*turned()), otf.flow(*turned(), comm=MPI.COMM_SELF)
    steps = [[entry["objective"] for entry in result.report["coarse_iterations"]] for result in (shared, alone)]
    assert steps[0] == steps[1]
    gains = [entry["decrease"] for entry in shared.report["coarse_iterations"]]
    assert np.sum(~np.isclose(-np.diff(steps[0]), gains[1:], atol=0)) == 1  # where the affine start takes over
    result = otf.TransportSolver(otf.TransportProblem(*turned())).solve(callback=seen.append)
    assert seen == result.report["coarse_iterations"] + result.iterations


@pytest.mark.parallel(2)
def test_an_error_on_a_small_level_reaches_both_ranks():
    with pytest.raises(otf.InputError, match="nonsense"):
        otf.flow(texture((40, 44)), texture((40, 44), 1), solver_parameters={"slab_pc_type": "nonsense"})


@pytest.mark.parallel(2)
def test_two_ranks_resume_what_one_left_on_a_small_level(tmp_path):
    def stop(entry):
        raise KeyboardInterrupt

    world, problem = MPI.COMM_WORLD, otf.TransportProblem(*turned(), model="advection", comm=MPI.COMM_SELF)
    path = world.bcast(tmp_path / "state.npz")
    if world.rank == 0:
        with pytest.raises(KeyboardInterrupt):
            otf.TransportSolver(problem).solve(callback=stop, checkpoint=path)
    world.barrier()
    resumed, whole = otf.flow(*turned(), checkpoint=path, resume=True), otf.flow(*turned())
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)
    assert len(resumed.report["coarse_iterations"]) == len(whole.report["coarse_iterations"])
