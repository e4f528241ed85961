"""The midpoint step, by ``midpoint.c``."""

import ctypes
from ctypes import c_double, c_int, c_void_p

import numpy as np

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import midpoint_kernels
from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.discretisations.structured.strip import Strip, addresses, aligned_zeros, strip_of
from ot_firedrake.model.level import Array, Level

OVERLAP = 4
"""Each layer of overlap divides the error of ILU at a seam by about 3.7."""


def suits_single_precision(level: Level, tolerance: float) -> bool:
    """Whether its rounding is well below both the tolerance and the difference between the images."""
    difference = np.sqrt(np.average((level.frames[-1] - level.frames[0]) ** 2, weights=level.mask))
    return bool(tolerance >= 1e-6 and difference > 1e-2 * abs(level.frames).max())


class Workspace(ctypes.Structure):
    """The twin of ``Step`` in ``midpoint.c``."""

    _fields_ = (
        ("strip", Strip),
        ("overlap", c_int),
        ("unit", c_double),
        ("rounding", c_double),
        ("courant", c_void_p * 2),
        ("matrix", c_void_p * 9),
        ("vectors", c_void_p * 3),
        ("factors", c_void_p * 10),
        ("lines", c_void_p * 4),
    )


class MidpointStep(Step):
    """A step that is solved by iterative refinement with ILU(0)."""

    def __init__(self, level: Level, layout: Strips, tolerance: float, prefix: str) -> None:
        super().__init__(layout, tolerance, prefix)
        single = suits_single_precision(level, tolerance)
        self.kernels = midpoint_kernels(level.parameters.model, level.parameters.boundary, single)
        self.scale, overlap = level.tau / level.h, min(OVERLAP, min(*layout.counts, level.shape[1]) - 1)
        strip = strip_of(layout, overlap + 1)
        self._courant, self._matrix, self._vectors = (
            strip.padded(count, np.float32 if single else float) for count in (2, 9, 3)
        )
        self._factors = strip.padded(10, np.float32)
        self._lines = aligned_zeros(4, 16 * ((strip.columns + 2 * overlap) // 16 + 3))[:, 16:]
        fields = self._courant, self._matrix, self._vectors, self._factors, self._lines
        self._workspace = Workspace(strip, overlap, 1.0, level.tau, *map(addresses, fields))
        self._handle = ctypes.addressof(self._workspace)

    def set_velocity(self, velocity: Array, control: int, transpose: bool) -> None:
        super().set_velocity(velocity, control, transpose)
        self.kernels.set_velocity(self._handle, address(velocity[control]), self.scale, transpose)

    def advance(self, old: Array, outside: Array | None, new: Array) -> bool:
        self.kernels.begin_forward(self._handle, address(old), address(outside))
        solved = self._solve(self._vectors[1])
        self.kernels.end_forward(self._handle, address(old), address(new))
        return solved

    def pull_back(
        self, old: Array, new: Array, outside: Array | None, load: Array, gradient: Array, last: bool
    ) -> None:
        self.kernels.begin_backward(self._handle, address(load), last)
        if not self._solve(self._vectors[1]):
            gradient[:] = np.nan
        states = map(address, (old, new, outside))
        self.kernels.end_backward(self._handle, *states, self.scale, address(load), address(gradient))

    def _iterate(self, solution: Array) -> int:
        count = self.kernels.solve(self._handle, self.tolerance)
        if count < 0:
            self._factors[9] = 0  # the correction may hold NaN
        return count

    def _load(self) -> Array:
        return self._vectors[0].astype(float).ravel()

    def _entries(self) -> Array:
        return self._matrix.astype(float)
