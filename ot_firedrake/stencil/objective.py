"""The objective and its gradient by compiled sweeps."""

import ctypes
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.level import Array, Level
from ot_firedrake.spacetime.interface import Objective
from ot_firedrake.stencil.kernels import shared_kernels
from ot_firedrake.stencil.lax_friedrichs import LaxFriedrichsStep
from ot_firedrake.stencil.midpoint import MidpointStep
from ot_firedrake.stencil.multigrid import Multigrid
from ot_firedrake.stencil.strips import Strips, address, addresses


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
        self.smooth = parameters.regulariser == "h1"
        self._softness = parameters.misfit_threshold**-2
        self._beta = parameters.beta / level.controls
        self._inverse_mass = (1 / (self._beta * self.layout.velocity_volumes)).astype(np.float32)
        self._tolerance = tolerance
        self._outside = np.zeros_like(self.weights) if parameters.boundary == "open" else None
        edge = np.ones((1, *level.shape))
        edge[:, 1:-1, 1:-1] = 0
        self._edge = np.flatnonzero(self.layout.scatter(edge))
        self._edge_frames = self.frames[:, self._edge]
        if self.smooth:
            self._strip = self.layout.strip(1)
            self._work = self._strip.padded(4)
            self._stiffness = np.zeros_like(self.layout.links)
            self._multigrid = Multigrid(self.layout)

    def _entering(self, slab: int) -> Array | None:
        if self._outside is not None:
            self._outside[self._edge] = self.level.entering(self._edge_frames, slab)
        return self._outside

    def _misfit(self, slab: int, derivative: Array | None = None) -> float:
        weight = self.level.misfit_weight(slab)
        if not weight:
            return 0.0
        fields = self.states[slab + 1], self.level.blend(self.frames, slab + 1), self.weights
        return self.kernels.misfit(
            len(self.weights), *map(address, fields), weight, self._softness, address(derivative)
        )

    def _regularisation(self, velocity: Array, derivative: Array | None = None) -> float:
        volumes, weight = self.layout.velocity_volumes, self._beta * (self.level.parameters.drag if self.smooth else 1)
        value = self.kernels.energy(len(velocity), address(velocity), address(volumes), weight, address(derivative))
        if self.smooth:
            softness = (self.level.h * self.level.parameters.gradient_threshold) ** -2
            value += self.kernels.roughness(
                *(ctypes.addressof(self._strip), address(velocity), address(self.layout.links), self._beta, softness),
                *(addresses(self._work), address(derivative), address(self._stiffness)),
            )
        return value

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
                value += self._regularisation(velocity[slab])
            if not self.step.advance(self.states[slab], self._entering(slab), self.states[slab + 1]):
                return np.inf
            value += self._misfit(slab)
        return self.layout.comm.allreduce(value)

    @PETSc.Log.EventDecorator("ot.gradient")
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        gradient, load = np.empty_like(velocity) if out is None else out, np.zeros_like(self.weights)
        self.check(velocity, gradient)
        if self.smooth:
            self._stiffness[:] = 0
        for slab in reversed(range(self.level.steps)):
            control, last = self.level.control(slab), slab == self.level.steps - 1
            if last or len(velocity) > 1:
                self.step.set_velocity(velocity, control, transpose=True)
                self._regularisation(velocity[control], gradient[control])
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
        """For h1, the regulariser plus the misfit's curvature for small motion: the matrix of Horn and Schunck.

        Robust penalties enter by their secant weights. Under the continuity equation, compression along each axis
        changes the state too, which stiffens the links.
        """
        if not self.smooth:
            return
        level, shape = self.level, self._stiffness.shape[1:]
        weight = sum(level.misfit_weight(slab) * ((slab + 1) * level.tau) ** 2 for slab in range(level.steps))
        error = self.states[-1] - self.frames[-1]
        curvature = (weight * self.weights / np.sqrt(1 + self._softness * error**2)).reshape(shape)
        samples = self.states[np.unique(np.linspace(0, level.steps, 5).astype(int))].reshape(-1, *shape)
        across = np.gradient(samples, level.h, axis=2)
        down = self.layout.differences_down(samples) / level.h
        pairs = (across, across), (down, down), (across, down)
        reaction = curvature / len(samples) * np.array([np.einsum("kij,kij->ij", *pair) for pair in pairs])
        reaction[:2] += level.parameters.beta * level.parameters.drag * self.layout.volumes.reshape(shape)
        east, south = np.repeat(self._stiffness[:, None], 2, axis=1)
        if level.parameters.model == "continuity":
            compression = curvature * np.mean(samples**2, axis=0) / level.h**2
            east[0] += compression * (self.layout.links[0] > 0)
            south[1] += compression * (self.layout.links[1] > 0)
        self._multigrid.update(east, south, reaction)

    @PETSc.Log.EventDecorator("ot.precondition")
    def precondition(self, gradient: Array) -> Array:
        if not self.smooth:
            gradient *= self._inverse_mass
            return gradient
        for row in gradient:
            self._multigrid.solve(row, len(gradient))
        return gradient
