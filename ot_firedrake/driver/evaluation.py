"""A problem's objective, gradient and states at a control that the user gives in pixels."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ot_firedrake.discretisations.characteristics.advection import Advection
from ot_firedrake.discretisations.interface import Discretisation, Objective, Point, Variable
from ot_firedrake.driver.assembly import exact_objective
from ot_firedrake.driver.posing import USUAL_STEPS
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.motion.sampling import Sampler
from ot_firedrake.motion.warping import follow


def joined(velocity: Array, source: ArrayLike | None, parameters: Parameters) -> Array:
    """The control (K, ..., components) for a velocity (K, ..., dimension) and a source's rate."""
    if not parameters.source:
        if source is not None:
            raise InputError("a source's rate was given, but the problem has no source; set source to a length")
        return velocity
    rate = _broadcast(0.0 if source is None else source, velocity.shape[:-1], "the source")
    return np.concatenate([velocity, rate[..., None]], axis=-1)


def _broadcast(values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except ValueError:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(values)}") from None


def fingerprint(discretisation: Discretisation, *variables: Variable) -> str:
    """The size of some derivatives of one slab, which unlike a form's signature changes with its coefficients."""
    level = discretisation.level
    states = discretisation.scatter(np.random.default_rng(0).random((2, *level.shape)))
    point = Point(states[0], states[1], level.h * np.repeat(states[0], level.components), states[1])
    derivatives = (discretisation.derivative(0, point, variable) for variable in variables)
    return f"{sum(discretisation.dot(each, each) for each in derivatives):.9e}"


class Evaluator:
    """Keeps the objective for the latest number of steps. `TransportProblem` describes the methods."""

    def __init__(
        self, level: Callable[[int], Level], parameters: Parameters, comm: MPI.Comm, centres: Array | None
    ) -> None:
        self._level, self._parameters, self._comm, self._centres = level, parameters, comm, centres
        self._objective: Objective | None = None

    def _for_steps(self, steps: int) -> Objective:
        if self._objective is None or self._objective.level.steps != steps:
            self._objective = exact_objective(self._level(steps), self._comm, self._centres)
        return self._objective

    def _sweep(self, velocity: ArrayLike, source: ArrayLike | None) -> tuple[Objective, Array, float]:
        """The objective after a forward sweep, the control in its layout, and its value."""
        parameters, given = self._parameters, np.shape(velocity)
        has_steps = len(given) > 1 and len(given) == given[-1] + 2 and given[0] > 1
        objective = self._for_steps(parameters.steps or (given[0] if has_steps else USUAL_STEPS))
        level, layout = objective.level, objective.layout
        points = layout.gather(layout.volumes[None]).shape[1:]
        whole = _broadcast(velocity, (level.steps, *points, level.geometry.dimension), "the velocity")
        control = joined(whole, source, parameters)
        if parameters.stationary and np.ptp(control, axis=0).any():
            raise InputError("the problem is stationary, so the velocity must be the same on every step")
        local = layout.scatter_velocity(control[: level.controls] * level.units)
        return objective, local, objective.value(local)

    def objective(self, velocity: ArrayLike, source: ArrayLike | None) -> float:
        return self._sweep(velocity, source)[2]

    def gradient(self, velocity: ArrayLike, source: ArrayLike | None) -> Array | tuple[Array, Array]:
        objective, local, _ = self._sweep(velocity, source)
        whole = objective.layout.gather_velocity(objective.gradient(local)) * objective.level.units
        by_velocity = whole[..., : objective.level.geometry.dimension]
        return by_velocity if source is None else (by_velocity, whole[..., -1])

    def states(self, velocity: ArrayLike, source: ArrayLike | None) -> Array:
        objective, local, _ = self._sweep(velocity, source)
        if not self._parameters.restricted:
            return _states(objective, local)
        from ot_firedrake.discretisations.rbf import restriction, superpixels

        assert isinstance(objective, restriction.Restriction)
        return superpixels.sample(_states(objective.grid, objective.on_grid(local)), objective.layout.basis.cloud)


def _states(objective: Objective, local: Array) -> Array:
    """The whole states at the control of the latest sweep."""
    level = objective.level
    if not isinstance(objective, Advection):
        return objective.layout.gather(objective.states)
    if not level.parameters.straight:
        return objective.all_states()
    first, last = level.frames[0], level.frames[-1]
    motion = follow(objective.in_pixels(local), level.steps, vars(level.parameters), first, last)
    sampler = Sampler(first, level.shape, level.geometry.periodic)
    return np.array([first, *(sampler(origin) for origin in motion.origins())])
