"""The compiled fast path against the UFL that defines it."""

import itertools

import numpy as np
import pytest
from cases import assert_close, noise, texture
from mpi4py import MPI

import ot_firedrake as otf
from ot_firedrake.discretisations.strips import share_rows
from ot_firedrake.spacetime.objective import StencilObjective
from ot_firedrake.spacetime.sweeps import SweptObjective

FORMS = list(
    itertools.product(("continuity", "advection"), ("lax-friedrichs", "midpoint"), ("periodic", "dirichlet", "open"))
)
ROBUST = {"regulariser": "h1", "misfit_threshold": 0.2, "gradient_threshold": 0.5}


def evaluate(objective, velocity):
    layout = objective.layout
    local = layout.scatter_velocity(velocity)
    return objective.value(local), layout.gather_velocity(objective.gradient(local)), layout.gather(objective.states)


def compare(shape, velocity=None, tolerance=1e-10, step_tolerance=1e-13, **options):
    images, mask = 0.5 + 0.4 * noise(3, *shape), noise(*shape, seed=7) > -0.6
    problem = otf.TransportProblem(*images, preset="paper", steps=4, gamma=0.7, delta=0.5, mask=mask, **options)
    level = problem.level()
    velocity = (
        noise(level.controls, *shape, 2, seed=2) if velocity is None else np.broadcast_to(velocity, (4, *shape, 2))
    )
    compiled = StencilObjective(level, MPI.COMM_WORLD, step_tolerance)
    answers = (
        evaluate(objective, velocity * level.h) for objective in (compiled, SweptObjective(problem.discretisation))
    )
    for actual, expected in zip(*answers, strict=True):
        assert_close(actual, expected, tolerance)
    return compiled.step


@pytest.mark.parametrize(("model", "scheme", "boundary"), FORMS)
def test_every_stencil_equals_its_form(model, scheme, boundary):
    assert compare((7, 10), model=model, scheme=scheme, boundary=boundary, **ROBUST).fallbacks == 0


@pytest.mark.parametrize("model", ["continuity", "advection"])
def test_single_precision_equals_the_form_to_its_tolerance(model):
    step = compare((21, 37), None, 1e-4, 1e-6, model=model, scheme="midpoint", boundary="open", **ROBUST)
    assert step.fallbacks == 0


@pytest.mark.parametrize("shape", [(3, 3), (6, 5), (21, 37)])
@pytest.mark.parametrize(
    ("scheme", "boundary"), [("lax-friedrichs", "periodic"), ("midpoint", "periodic"), ("midpoint", "open")]
)
def test_other_sizes_with_a_stationary_velocity(shape, scheme, boundary):
    assert compare(shape, scheme=scheme, boundary=boundary, stationary=True, tracking="frames").fallbacks == 0


@pytest.mark.parallel(2)
def test_stencils_on_two_ranks():
    for scheme, boundary in ("lax-friedrichs", "periodic"), ("midpoint", "periodic"), ("midpoint", "open"):
        for shape in (3, 4), (13, 9):
            assert compare(shape, scheme=scheme, boundary=boundary, **ROBUST).fallbacks == 0
    assert compare((12, 9), 40 * noise(12, 9, 2), 1e-6).fallbacks > 0


@pytest.mark.parametrize("shape", [(24, 32), (25, 31)])
def test_relaxation_converges_at_large_courant_numbers(shape):
    assert compare(shape, [24.0, -16.0]).fallbacks == 0


def test_refinement_converges_at_a_courant_number_of_three_along_the_rows():
    assert compare((9, 90), [12.0, 0.0], scheme="midpoint", boundary="open").fallbacks == 0


@pytest.mark.parametrize("scheme", ["lax-friedrichs", "midpoint"])
def test_a_wild_velocity_falls_back_to_petsc(scheme):
    assert compare((12, 9), 40 * noise(12, 9, 2), 1e-6, scheme=scheme).fallbacks > 0


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_the_multigrid_cycle_is_symmetric_and_positive(boundary):
    problem = otf.TransportProblem(texture((9, 7)), texture((9, 7), 1), model="advection", boundary=boundary, steps=2)
    objective, velocity = StencilObjective(problem.level(), MPI.COMM_WORLD), np.zeros((1, 126))
    objective.value(velocity)
    objective.gradient(velocity)
    objective.update_metric(velocity)
    matrix = np.array([objective.precondition(column[None])[0] for column in np.eye(126)])
    assert_close(matrix, matrix.T, 1e-5)  # it is in single precision
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parallel(2)
def test_the_multigrid_cycle_is_the_same_on_two_ranks():
    for shape, boundary in itertools.product([(3, 5), (13, 9), (70, 21), (135, 40)], ["open", "periodic"]):
        level = otf.TransportProblem(texture(shape), texture(shape, 1), boundary=boundary, steps=2).level()
        answers = []
        for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
            objective = StencilObjective(level, comm)
            velocity = objective.layout.scatter_velocity(level.h * noise(2, *shape, 2))
            objective.value(velocity)
            gradient = objective.gradient(velocity)
            objective.update_metric(velocity)
            answers.append(objective.layout.gather_velocity(objective.precondition(gradient)))
        assert_close(*answers, 1e-5)


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 64])
def test_rows_are_shared_evenly(ranks):
    for rows in range(ranks, 3000, 13):
        counts = share_rows(rows, ranks)
        assert (len(counts), sum(counts)) == (ranks, rows)
        assert rows // ranks * 15 / 16 - 1 < min(counts) <= max(counts) <= rows / ranks * 17 / 16 + 1
        assert min(counts) >= min(rows // ranks, 2)
