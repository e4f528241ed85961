"""The Lax-Friedrichs step and its linearisation, by ``lax_friedrichs.c``."""

import ctypes
import math
from ctypes import c_double, c_int, c_void_p

import numpy as np

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import lax_friedrichs_kernels
from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.discretisations.structured.strip import Strip, aligned_zeros, strip_of
from ot_firedrake.model.level import Array, Level

FORWARD, TANGENT, BACKWARD = range(3)
FIELDS = INPUTS = 7


class Relaxation(ctypes.Structure):
    """The twin of the struct in ``relaxation.c``."""

    _fields_ = ("half", c_int), ("rows", c_void_p), ("lines", c_void_p), ("pending", c_void_p)


class Workspace(ctypes.Structure):
    """The twin of ``Step`` in ``lax_friedrichs.c``."""

    _fields_ = (
        ("strip", Strip),
        ("relaxation", Relaxation),
        ("scale", c_double),
        ("rounding", c_double),
        ("ghosts", c_void_p),
        ("outside", c_void_p),
        ("inputs", c_void_p * (3 * INPUTS)),
        ("task", c_int),
    )


class LaxFriedrichsStep(Step):
    """A step L new = D old that is solved by red-black relaxation.

    Attributes
    ----------
    reduction
        If not zero, a solve also stops once its first residual has shrunk by this factor.
    """

    ilu_helps = False

    def __init__(self, level: Level, layout: Strips, tolerance: float, prefix: str) -> None:
        super().__init__(layout, tolerance, prefix)
        self.kernels = lax_friedrichs_kernels(level.parameters.model, level.parameters.boundary)
        strip, self.reduction = strip_of(layout, 0), 0.0
        half = 16 * math.ceil(((strip.columns + 1) // 2 + 2) / 16)
        self._rows, self._lines = aligned_zeros(strip.rows + 3, FIELDS, 2 * half), aligned_zeros(FIELDS, 2 * half)
        self._pending, self._ghosts = aligned_zeros(strip.rows + 2, 2), np.zeros((2 * INPUTS, strip.columns))
        relaxation = Relaxation(half, *map(address, (self._rows[1], self._lines, self._pending[1])))
        self._workspace = Workspace(strip, relaxation, level.tau / level.h, level.tau, address(self._ghosts))
        self._handle = ctypes.addressof(self._workspace)
        self._multiplier, self._zeros = np.zeros((2, len(layout.volumes)))

    def set_velocity(self, velocity: Array, control: int, transpose: bool) -> None:
        super().set_velocity(velocity, control, transpose)
        self._velocity = velocity[control]  # the kernels read it in place, as they do the inputs of a task
        self.kernels.set_velocity(self._handle, address(self._velocity))

    def advance(self, old: Array, outside: Array | None, new: Array) -> bool:
        self._pose(FORWARD, old, outside)
        return self._solve(new)

    def pull_back(
        self, old: Array, new: Array, outside: Array | None, load: Array, gradient: Array, last: bool
    ) -> None:
        self.solve_transpose(load, outside, self._multiplier)
        self.differentiate(self._multiplier, new, load, gradient, add=True)

    def solve_transpose(self, load: Array, outside: Array | None, multiplier: Array) -> None:
        """The first half of `pull_back`."""
        self._pose(BACKWARD, load, outside)
        if not self._solve(multiplier):
            multiplier[:] = np.nan

    def differentiate(self, multiplier: Array, new: Array, load: Array, gradient: Array, add: bool) -> None:
        """The second half, for any multiplier. Without ``add`` the gradient is overwritten."""
        self.kernels.differentiate(self._handle, *map(address, (multiplier, new, load, gradient)), add)

    def push_forward(self, change: Array, new: Array, direction: Array, result: Array) -> None:
        """Write the change of the new state, for a change of the old one and of the velocity. Periodic steps only."""
        self._pose(TANGENT, change, None, new, direction)
        if not self._solve(result):
            result[:] = np.nan

    def linear_residual(self, change: Array, new: Array, direction: Array, values: Array) -> Array:
        """The residual of ``values`` in the equation of `push_forward`."""
        self._pose(TANGENT, change, None, new, direction)
        return self._residual(values)

    def residual(self, given: Array, values: Array) -> Array:
        """D given - L values, or for the transpose, given - L^T values."""
        self._pose(BACKWARD if self._transpose else FORWARD, given)
        return self._residual(values)

    def average(self, values: Array) -> Array:
        """The product with D, which is symmetric."""
        result = np.empty_like(values)
        self.kernels.average(self._handle, address(values), address(result))
        return result

    def _pose(
        self,
        task: int,
        given: Array,
        outside: Array | None = None,
        state: Array | None = None,
        direction: Array | None = None,
    ) -> None:
        self._inputs = given, outside, state, direction
        self.kernels.set_task(self._handle, task, *map(address, self._inputs))

    def _residual(self, values: Array) -> Array:
        result = np.empty_like(values)
        self.kernels.find_residual(self._handle, address(values), address(result))
        return result

    def _iterate(self, solution: Array) -> int:
        return self.kernels.solve(self._handle, address(solution), self.tolerance, self.reduction)

    def _load(self) -> Array:
        return self._residual(self._zeros)

    def _entries(self) -> Array:
        entries = np.empty((9, self._workspace.strip.rows, self._workspace.strip.columns))
        self.kernels.find_matrix(self._handle, address(entries))
        return entries
