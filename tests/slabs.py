"""Small levels that need no driver, and comparisons of the ways to assemble them."""

import numpy as np
import pytest
from cases import assert_close, noise, rates
from mpi4py import MPI

from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Level
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.spacetime.assembly import discretise
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.spacetime.system import OptimalitySystem

SHAPES = {2: (5, 7), 3: (4, 3, 5)}
UNEQUAL = {2: (1.0, 1.3), 3: (1.0, 1.3, 0.8)}
ROBUST = {"regulariser": "h1", "misfit_threshold": 0.2, "gradient_threshold": 0.5}


def level_of(shape, spacing=None, frames=None, mask=None, step_form=None, cost_form=None, **options):
    """Three random frames and a random mask, unless they are given."""
    parameters = Parameters(**{"steps": 3, "beta": 0.05, "gamma": 0.7, "delta": 0.5} | options)
    frames = 0.5 + 0.4 * noise(3, *shape, seed=1) if frames is None else frames
    mask = 1.0 * (noise(*shape, seed=7) > -0.8) if mask is None else mask
    geometry = Geometry(shape, spacing or (1.0,) * len(shape), parameters.boundary)
    return Level(frames, mask, parameters, parameters.steps, geometry, step_form, cost_form)


def control_for(level, seed=2):
    """A random control in pixels, with Courant numbers of up to 1 / steps."""
    return noise(level.controls, *level.shape, level.components, seed=seed)


def swept(level, assembly="stencil", comm=MPI.COMM_WORLD):
    return SweptObjective(discretise(level, comm, assembly))


def evaluate(objective, control):
    """The value, the whole gradient and the whole states."""
    layout, local = objective.layout, objective.from_pixels(control)
    return objective.value(local), layout.gather_velocity(objective.gradient(local)), layout.gather(objective.states)


def assert_same(ours, theirs, control, tolerance=1e-10):
    """Returns the first objective's answers."""
    answers = evaluate(ours, control)
    for actual, expected in zip(answers, evaluate(theirs, control), strict=True):
        assert_close(actual, expected, tolerance)
    return answers


def check_taylor_remainders(objective, control, direction, hessian=True):
    """The objective along the transport equation: second order with the gradient, third with Newton's matrix."""
    control, direction = objective.from_pixels(control), objective.from_pixels(direction)
    sizes = 0.004 / 2.0 ** np.arange(3)
    values = np.array([objective.value(control + size * direction) for size in sizes]) - objective.value(control)
    remainders = values - sizes * objective.layout.dot(objective.gradient(control), direction)
    assert rates(abs(remainders)) == pytest.approx(2, abs=0.1)
    if not hessian:
        return
    system = OptimalitySystem(objective)
    system.linearise(control, objective.adjoints)
    states = system.solve_transport(0 * objective.adjoints, direction)
    tangent, product = system.matrix.createVecs()
    tangent.setArray(system.join(states, direction, 0 * states))
    system.matrix.mult(tangent, product)
    assert rates(abs(remainders - sizes**2 * tangent.dot(product) / 2)) == pytest.approx(3, abs=0.2)
