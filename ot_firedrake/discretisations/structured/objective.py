"""The objective and its gradient by compiled sweeps."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import shared_kernels
from ot_firedrake.discretisations.structured.lax_friedrichs import LaxFriedrichsStep
from ot_firedrake.discretisations.structured.metric import Metric
from ot_firedrake.discretisations.structured.midpoint import MidpointStep
from ot_firedrake.discretisations.structured.regulariser import Regulariser
from ot_firedrake.model.level import Array, Level


class StencilObjective(Objective):
    """The same function as `SweptObjective` gives for the built-in forms, with steps solved to ``tolerance``."""

    layout: Strips

    def __init__(self, level: Level, comm: MPI.Comm, tolerance: float = 1e-13, prefix: str = "") -> None:
        parameters = level.parameters
        self.level, self.layout, self.kernels = level, Strips(level, comm), shared_kernels()
        kind = MidpointStep if parameters.scheme == "midpoint" else LaxFriedrichsStep
        self.step = kind(level, self.layout, tolerance, prefix)
        self.frames = self.layout.scatter(level.frames)
        self.weights = self.layout.scatter(level.mask[None])[0] * self.layout.volumes
        self.states = np.tile(self.frames[0], (level.steps + 1, 1))
        self.regulariser = Regulariser(level, self.layout)
        self._metric = None
        if parameters.regulariser == "h1":
            self._metric = Metric(level, self.layout, self.regulariser, self.weights)
        self._softness, self._tolerance = parameters.misfit_threshold**-2, tolerance
        self._misfit_weights = [level.misfit_weight(slab) for slab in range(level.steps)]
        self._outside = None
        if parameters.boundary == "open":
            edge = np.ones((1, *level.shape))
            edge[:, 1:-1, 1:-1] = 0
            self._outside, self._edge = np.zeros_like(self.weights), np.flatnonzero(self.layout.scatter(edge))
            frames = self.frames[:, self._edge]
            self._inflows = [level.entering(frames, slab) for slab in range(level.steps)]

    def _entering(self, slab: int) -> Array | None:
        if self._outside is not None:
            self._outside[self._edge] = self._inflows[slab]
        return self._outside

    def _misfit(self, slab: int, derivative: Array | None = None) -> float:
        if not (weight := self._misfit_weights[slab]):
            return 0.0
        fields = self.states[slab + 1], self.level.blend(self.frames, slab + 1), self.weights
        return self.kernels.misfit(
            len(self.weights), *map(address, fields), weight, self._softness, address(derivative)
        )

    @PETSc.Log.EventDecorator("ot.objective")
    def value(self, velocity: Array, before_slab: Callable[[int], None] | None = None) -> float:
        """As for any objective. ``before_slab`` may change the velocity of the slab that it is given."""
        self.check(velocity)
        self.step.forget()
        value = 0.0
        for slab in range(self.level.steps):
            if before_slab:
                before_slab(slab)
            if slab < len(velocity):
                self.step.set_velocity(velocity, slab, transpose=False)
                value += self.regulariser.value(velocity[slab])
            if not self.step.advance(self.states[slab], self._entering(slab), self.states[slab + 1]):
                return np.inf
            value += self._misfit(slab)
        return self.layout.comm.allreduce(value)

    @PETSc.Log.EventDecorator("ot.gradient")
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        gradient, load = np.empty_like(velocity) if out is None else out, np.zeros_like(self.weights)
        self.check(velocity, gradient)
        for slab in reversed(range(self.level.steps)):
            control, last = self.level.control(slab), slab == self.level.steps - 1
            if last or len(velocity) > 1:
                self.step.set_velocity(velocity, control, transpose=True)
                self.regulariser.differentiate(velocity[control], gradient[control], first=last)
            self._misfit(slab, load)
            self.step.pull_back(
                self.states[slab], self.states[slab + 1], self._entering(slab), load, gradient[control], last
            )
        return gradient

    def loosen(self, relative_gradient: float) -> None:
        # The line search must see a decrease, which goes with the square of the gradient.
        self.step.tolerance = max(self._tolerance, min(1e-2 * relative_gradient**2, 1e-6))

    def check(self, *velocities: Array) -> None:
        """The kernels take bare addresses, so a wrong array must not reach them."""
        expected = self.level.controls, 2 * len(self.weights)
        for velocity in velocities:
            if velocity.shape != expected or velocity.dtype != np.float64 or not velocity.flags.c_contiguous:
                raise ValueError(f"the velocity must be a contiguous float64 array of shape {expected}")

    @PETSc.Log.EventDecorator("ot.update_metric")
    def update_metric(self, velocity: Array) -> None:
        if self._metric:
            self._metric.update(self.states, self.frames[-1])

    @cached_property
    def _inverse_mass(self) -> Array:
        return (self.level.controls / self.level.parameters.beta / self.layout.velocity_volumes).astype(np.float32)

    @PETSc.Log.EventDecorator("ot.precondition")
    def precondition(self, gradient: Array) -> Array:
        if self._metric:
            self._metric.solve(gradient)
        else:
            gradient *= self._inverse_mass
        return gradient
