"""The generated kernels against Firedrake's assembly of the same UFL, and each term against what it should do."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from cases import assert_close, noise, texture
from mpi4py import MPI
from slabs import ROBUST, SHAPES, UNEQUAL, assert_same, check_taylor_remainders, control_for, evaluate, level_of, swept

import ot_firedrake as otf
from ot_firedrake import forms
from ot_firedrake.discretisations.interface import Point, Variable
from ot_firedrake.spacetime.assembly import discretise, obstacle

TRACER = {"diffusion": 0.3, "source": 2.0}
OPEN = {"scheme": "midpoint", "boundary": "open", **TRACER, **ROBUST}
WALLED = {"boundary": "closed", "regulariser": "kinetic", **TRACER}
OPEN_TERMS = "midpoint", "stored", "inflow", "diffusion", "growth", "misfit", "penalty", "size", "roughness"
WALLED_TERMS = "lax_friedrichs", "across", "diffusion", "growth", "misfit", "kinetic", "regularisation"


def assert_solves_the_mesh_problem(objective, mesh, control):
    """The states leave no residual on the mesh, and cost the same there. Returns the objective's value."""
    level, value = objective.level, objective.value(objective.from_pixels(control))
    states, local = (
        mesh.scatter(objective.layout.gather(objective.states)),
        mesh.scatter_velocity(control * level.units),
    )
    points = [Point(*states[k : k + 2], local[level.control(k)], 0 * states[0]) for k in range(level.steps)]
    residuals = [mesh.derivative(slab, point, Variable.MULTIPLIER) for slab, point in enumerate(points)]
    assert abs(residuals / (level.tau * mesh.volumes)).max() < 1e-10
    assert sum(mesh.cost(slab, point) for slab, point in enumerate(points)) == pytest.approx(value, rel=1e-11)
    return value


def scaled(term, factor):
    return lambda *arguments: factor * term(*arguments)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("options", "terms"), [(OPEN, OPEN_TERMS), (WALLED, WALLED_TERMS)], ids=["open", "walled"])
def test_changing_any_term_changes_the_kernels_answer_to_the_mesh_s(monkeypatch, dimension, options, terms):
    factors = {name: fd.Constant(1.0) for name in terms}  # so that each change is a new value, and compiles nothing
    for name, factor in factors.items():
        monkeypatch.setattr(forms, name, scaled(getattr(forms, name), factor))
    level = level_of(SHAPES[dimension], UNEQUAL[dimension], **options)
    objective, mesh, control = swept(level), discretise(level, MPI.COMM_WORLD, "ufl"), control_for(level)
    before = assert_solves_the_mesh_problem(objective, mesh, control)
    for name, factor in factors.items():
        factor.assign(1.5)
        assert abs(assert_solves_the_mesh_problem(objective, mesh, control) / before - 1) > 1e-6, name
        factor.assign(1.0)
    # The Hessian in a volume would take as long to compile as all of the rest.
    check_taylor_remainders(objective, control, control_for(level, seed=5), hessian=dimension == 2)


def cost_on_both_states(slab):
    """It couples the two states to one another, to the velocity and to their neighbours, and changes with time."""
    pointwise = slab.time * (slab.new - slab.old) ** 2 * slab.old + slab.new * ufl.dot(slab.velocity, slab.velocity)
    return pointwise * ufl.dx + slab.h * ufl.jump(slab.new) ** 2 * ufl.dS


def test_a_cost_on_both_states_has_the_mesh_s_gradient_and_the_right_hessian():
    level = level_of(SHAPES[2], cost_form=cost_on_both_states)
    objectives, control = (swept(level), swept(level, "ufl")), control_for(level)
    value = assert_same(*objectives, control)[0]
    assert value > 1.1 * evaluate(swept(level_of(SHAPES[2])), control)[0]
    check_taylor_remainders(objectives[0], control, control_for(level, seed=5))


def test_a_users_functions_of_place_time_and_velocity_compile_to_the_mesh_s_answer():
    def reacting(slab):
        x, y = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(slab.new))
        speed = ufl.sqrt(ufl.dot(slab.velocity, slab.velocity) + 0.01)
        rate = ufl.exp(-speed) * ufl.sin(3 * x + slab.time) + ufl.conditional(y > 0.3, ufl.tanh(speed), 0)
        leak = slab.old * slab.test * ufl.ds(2)
        return forms.transport(slab) + slab.tau * (rate * slab.new * slab.test * ufl.dx(degree=2) + 0.1 * leak)

    options = {"model": "advection", "scheme": "midpoint", "boundary": "closed", "stationary": True}
    level = level_of(SHAPES[2], UNEQUAL[2], step_form=reacting, **options)
    objective = swept(level)
    assert_solves_the_mesh_problem(objective, discretise(level, MPI.COMM_WORLD, "ufl"), control_for(level))
    check_taylor_remainders(objective, control_for(level), control_for(level, seed=5), hessian=False)


@pytest.mark.parametrize("model", ["continuity", "advection"])
@pytest.mark.parametrize("scheme", ["lax-friedrichs", "midpoint"])
def test_nothing_crosses_a_closed_edge_or_the_wall_of_a_mask(model, scheme):
    shape, options = (9, 12), {"model": model, "scheme": scheme, "boundary": "closed", "diffusion": 0.3}
    inside = np.zeros(shape, bool)
    inside[:6, 3:9] = inside[4:8, 6:] = True  # it touches two edges, and has a corner that points inwards
    frames, answers = 0.5 + 0.4 * noise(2, *shape), []
    for elsewhere in 0.0, 5.0:
        level = level_of(shape, frames=np.where(inside, frames, elsewhere), mask=1.0 * inside, **options)
        objective = swept(level)
        answers.append(evaluate(objective, control_for(level) + 1)[2][:, inside])
    assert_close(*answers, 1e-11)
    assert abs(answers[0][-1] - answers[0][0]).max() > 0.1
    if model == "continuity":
        masses = answers[0] @ objective.layout.gather(objective.layout.volumes[None])[0][inside]
        assert_close(masses, masses[0], 1e-11)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cloud_drifts_spreads_and_grows_as_it_should_with_unequal_spacing(dimension):
    shape, spacing = (26, 20, 24)[-dimension:], np.array(UNEQUAL[dimension])
    places = np.moveaxis(np.indices(shape)[::-1], 0, -1) * spacing
    cloud = np.exp(-np.sum((places - places.mean(axis=tuple(range(dimension)))) ** 2, axis=-1) / 6)
    drift, rate = np.array([0.9, -0.5, 0.4][:dimension]), 0.3
    level = level_of(shape, UNEQUAL[dimension], np.array([cloud] * 2), steps=4, **OPEN)
    control = np.broadcast_to([*drift / spacing, rate], (level.steps, *shape, dimension + 1))
    objective = swept(level)
    objective.value(objective.from_pixels(control))
    points = places.reshape(-1, dimension)
    masses = objective.states[[0, -1]].sum(axis=1)
    means = objective.states[[0, -1]] @ points / masses[:, None]
    variances = objective.states[[0, -1]] @ points**2 / masses[:, None] - means**2
    assert masses[1] / masses[0] == pytest.approx(np.exp(rate), rel=1e-3)
    assert means[1] - means[0] == pytest.approx(drift, rel=0.01)
    assert variances[1] - variances[0] == pytest.approx(2 * TRACER["diffusion"], rel=0.03)


def test_the_built_in_form_as_a_step_form_is_solved_in_the_same_way():
    images = texture((40, 48)), np.roll(texture((40, 48)), 2, axis=1)
    ours = otf.morph(*images, scheme="midpoint")
    theirs = otf.morph(*images, step_form=lambda slab: forms.transport(slab))
    assert theirs.report["parameters"]["assembly"] == "stencil"
    assert len(theirs.report["coarse_iterations"]) == len(ours.report["coarse_iterations"]) > 0
    assert len(theirs.iterations) == len(ours.iterations)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-9)


def test_a_form_that_cannot_be_compiled_runs_on_the_mesh_and_the_report_says_why():
    def with_a_function(slab):
        return forms.transport(slab) + nothing * slab.test * ufl.dx

    images, options = (texture((24, 32)), texture((24, 32), 1)), {"preset": "paper", "steps": 2}
    problem = otf.TransportProblem(*images, step_form=with_a_function, **options)
    nothing = problem.grid.function(np.zeros((24, 32)))
    theirs = otf.TransportSolver(problem, tol=0.1).solve()
    assert theirs.report["parameters"]["assembly"] == "ufl"
    assert "cannot be compiled to stencils, because it holds a Function" in theirs.report["choices"]["assembly"]
    ours = otf.morph(*images, method="lbfgs", levels=1, tol=0.1, **options)
    assert len(theirs.iterations) == len(ours.iterations) > 1
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda slab: ufl.jump(ufl.grad(slab.new), slab.normal) ** 2 * ufl.dS, "pixels that are not neighbours"),
        (lambda slab: fd.Function(slab.new.function_space()) * ufl.dx, "it needs Functions on a mesh"),
        (lambda slab: slab.new**2 * ufl.dx(7), "a marked part"),
        (lambda slab: ufl.bessel_J(0, slab.new) * ufl.dx, "it uses Bessel"),
        (lambda slab: slab.new**2 * ufl.dx(degree=20), r"121 quadrature points"),
    ],
)
def test_what_cannot_be_compiled_is_named(term, reason):
    assert reason in obstacle(level_of(SHAPES[2], scheme="midpoint", cost_form=term))


def test_a_cost_that_cannot_be_compiled_leaves_the_characteristics_unless_they_were_asked_for():
    images, options = (texture((6, 8)), texture((6, 8), 1)), {"cost_form": lambda slab: slab.new * ufl.dx(degree=20)}
    problem = otf.TransportProblem(*images, **options)
    otf.TransportSolver(problem)
    assert problem.parameters.scheme == "midpoint"
    with pytest.raises(otf.InputError, match=r"quadrature points.*use scheme midpoint"):
        otf.morph(*images, scheme="characteristics", **options)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"step_form": lambda slab: forms.transport(slab) + slab.new**2 * slab.test * ufl.dx}, "linear in them"),
        ({"step_form": lambda slab: slab.new * slab.test * ufl.dx}, "involve slab.old"),
        ({"step_form": lambda slab: slab.new}, "step_form must return a UFL form"),
        ({"cost_form": lambda slab: slab.new * slab.test * ufl.dx}, "without slab.test"),
        ({"cost_form": lambda slab: None}, "cost_form must return a UFL form"),
    ],
)
def test_a_form_that_would_be_solved_wrongly_is_refused(keywords, cause):
    with pytest.raises(otf.InputError, match=cause):
        otf.morph(texture((6, 8)), texture((6, 8), 1), preset="paper", **keywords)


def test_the_paper_preset_finds_the_plane_s_minimum_in_a_stack_of_equal_slices():
    """Lax-Friedrichs averages over six neighbours in a volume, so the plane's own step is given that blur."""

    def two_thirds_of_the_blur(slab):
        return forms.transport(slab) - slab.h / 12 * ufl.jump(slab.old) * ufl.jump(slab.test) * ufl.dS

    first = texture((8, 8))
    images, options = (first, np.roll(first, 1, axis=1)), {"preset": "paper", "steps": 3, "beta": 0.01, "tol": 1e-6}
    plane = otf.morph(*images, step_form=two_thirds_of_the_blur, preconditioner="final-time", **options)
    volumes = [np.array([image] * 4) for image in images]
    for method in {}, {"preconditioner": "p1"}, {"preconditioner": "p2"}:
        volume = otf.morph(*volumes, axes="zyx", **options, **method)
        assert volume.report["converged"]
        assert volume.objective == pytest.approx(plane.objective * 4 / 8, rel=1e-6)
        assert_close(volume.velocity[:, 2, ..., :2], plane.velocity, 1e-3)
