"""One transport step, forward or adjoint, by the compiled kernels, with PETSc behind them."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_double, c_int, c_void_p

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ot_firedrake.level import Array, Level
from ot_firedrake.spacetime import algebra
from ot_firedrake.spacetime.block_solver import BlockSolver
from ot_firedrake.stencil.kernels import step_kernels
from ot_firedrake.stencil.strips import Strip, Strips, address, addresses

OVERLAP = 4
"""Each layer of overlap divides the error of ILU at a seam by about 3.7."""


class Workspace(ctypes.Structure):
    """The twin of ``Step`` in ``step.c``."""

    _fields_ = (
        ("strip", Strip),
        ("overlap", c_int),
        ("half", c_int),
        ("unit", c_double),
        ("rounding", c_double),
        ("courant", c_void_p * 2),
        ("matrix", c_void_p * 9),
        ("vectors", c_void_p * 6),
        ("factors", c_void_p * 10),
    )


def split_fields(strip: Strip, half: int) -> Array:
    """The owned rows of ten single-precision fields for ``relaxation.c``, each row aligned to a cache line."""
    shape = 10, strip.rows + 3, 2 * half
    storage = np.zeros(math.prod(shape) + 16, np.float32)
    start = -storage.ctypes.data % 64 // 4
    return storage[start : start + math.prod(shape)].reshape(shape)[:, 1:-2]


class Step:
    """Solves with the matrix of one slab at a time.

    The compiled iteration is used unless it fails, or there are options under ``<prefix>slab_``. Then the matrix goes
    to the KSP with that prefix.

    Attributes
    ----------
    iterations, fallbacks
        Running counts of compiled iterations, and of solves left to the KSP.
    """

    def __init__(self, level: Level, layout: Strips, tolerance: float, prefix: str) -> None:
        parameters = level.parameters
        self.kernels = step_kernels(parameters.model, parameters.scheme, parameters.boundary)
        self.layout, self.tolerance, self.scale = layout, tolerance, level.tau / level.h
        overlap = min(OVERLAP, min(*layout.counts, level.shape[1]) - 1) if parameters.scheme == "midpoint" else 0
        self.strip = strip = layout.strip(overlap + 1)
        self._courant, self._matrix, self._vectors = strip.padded(2), strip.padded(9), strip.padded(6)
        half = 16 * math.ceil(((strip.columns + 1) // 2 + 2) / 16)
        self._factors = strip.padded(10, np.float32) if parameters.scheme == "midpoint" else split_fields(strip, half)
        fields = self._courant, self._matrix, self._vectors, self._factors
        self._workspace = Workspace(strip, overlap, half, 1.0, level.tau, *map(addresses, fields))
        self._handle = ctypes.addressof(self._workspace)
        self._prefix = prefix + "slab_"
        self._always_petsc = any(key.startswith(self._prefix) for key in PETSc.Options().getAll())
        self._solvers: dict[int, BlockSolver] = {}
        self._oriented: dict[int, bool] = {}  # for each control that a KSP now holds, whether it holds the transpose
        self._control, self._transpose = 0, False
        self.iterations = self.fallbacks = 0

    @contextmanager
    def loosened(self, factor: float) -> Iterator[None]:
        """Multiply the tolerance for a while."""
        tolerance, self.tolerance = self.tolerance, factor * self.tolerance
        try:
            yield
        finally:
            self.tolerance = tolerance

    def forget(self) -> None:
        """Be ready for new velocities."""
        self._oriented.clear()
        if not self._always_petsc:
            self._solvers.clear()

    def set_velocity(self, velocity: Array, control: int, transpose: bool) -> None:
        """Take one field of a velocity for `advance`, or with ``transpose`` for `pull_back`."""
        self.kernels.set_velocity(self._handle, address(velocity[control]), self.scale, transpose)
        self._control, self._transpose = control, transpose

    def multiply(self, values: Array) -> Array:
        """The product with the current matrix."""
        product = np.empty_like(values)
        self.kernels.multiply(self._handle, address(values), address(product))
        return product

    def advance(self, old: Array, outside: Array | None, new: Array) -> bool:
        """Write the next state into ``new``, and say whether that succeeded."""
        self.kernels.begin_forward(self._handle, address(old), address(outside))
        solved = self._solve()
        self.kernels.end_forward(self._handle, address(old), address(new))
        return solved

    def push_forward(self, change: Array, new: Array, outside: Array | None, direction: Array) -> None:
        """Turn ``change``, of the old state, into that of the new one, when the velocity changes by ``direction``."""
        self.kernels.begin_tangent(self._handle, *map(address, (change, new, outside, direction)), self.scale)
        self._solve()
        self.kernels.end_forward(self._handle, address(new), address(change))

    def pull_back(
        self, old: Array, new: Array, outside: Array | None, load: Array, gradient: Array, last: bool
    ) -> None:
        """Turn ``load``, the derivative by the new state, into that by the old one, and add that by the velocity."""
        self.kernels.begin_backward(self._handle, address(load), last)
        if not self._solve():
            gradient[:] = np.nan  # so that no method takes it for a true one
        states = map(address, (old, new, outside))
        self.kernels.end_backward(self._handle, *states, self.scale, address(load), address(gradient))

    def _solve(self) -> bool:
        control = self._control
        if not (control in self._oriented or self._always_petsc):
            count = self.kernels.solve(self._handle, self.tolerance)
            if count >= 0:
                self.iterations += count
                return True
            self._factors[9] = 0  # a failed iteration may have left NaN in its correction
        load, solution = self._vectors[:2]
        solver = self._solvers.setdefault(control, BlockSolver(self._prefix, iterative=True))
        if control in self._oriented:
            values = solver.solve(load.ravel(), transpose=self._oriented[control] != self._transpose)
        else:
            self._oriented[control] = self._transpose
            values = np.asarray(solver.update(self.matrix(), load.ravel()))
        solution[:] = np.reshape(values, solution.shape)
        self.fallbacks += 1
        return bool(solver.ksp.getConvergedReason() > 0)

    def matrix(self) -> PETSc.Mat:
        """The current matrix, assembled."""
        strip = self.strip
        row, column = np.indices(self._matrix.shape[1:])
        down, across = np.divmod(np.arange(9)[:, None, None], 3)
        # Entries that point past an edge are zero unless it is periodic, so they may always wrap.
        targets = (strip.first_row + row + down - 1) % strip.all_rows * strip.columns + (
            column + across - 1
        ) % strip.columns
        rows = scipy.sparse.csr_array(
            (
                np.moveaxis(self._matrix, 0, -1).flatten(),
                np.moveaxis(targets, 0, -1).flatten(),
                9 * np.arange(row.size + 1),
            ),
            shape=(row.size, strip.all_rows * strip.columns),
        )
        rows.eliminate_zeros()
        rows.sort_indices()
        return algebra.from_local_rows(rows, row.size, self.layout.comm)
