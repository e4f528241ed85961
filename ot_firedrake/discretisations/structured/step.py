"""What the compiled transport steps share: their interface, and PETSc behind their own iterations."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array


class Step(ABC):
    """Solves with the matrix of one slab at a time, to a residual of ``tolerance`` times the load.

    The compiled iteration is used unless it fails, or there are options under ``<prefix>slab_``. Then the matrix goes
    to the KSP with that prefix.

    Attributes
    ----------
    iterations, fallbacks
        Running counts of compiled iterations, and of solves left to the KSP.
    ilu_helps
        Whether GMRES with ILU(0) is worth a try where the compiled iteration has failed.
    """

    ilu_helps = True

    def __init__(self, layout: Strips, tolerance: float, prefix: str) -> None:
        self.layout, self.tolerance, self._prefix = layout, tolerance, prefix + "slab_"
        self._always_petsc = algebra.has_options(self._prefix)
        self._solvers: dict[int, BlockSolver] = {}
        self._oriented: dict[int, bool] = {}  # for each control that a KSP now holds, whether it holds the transpose
        self._control, self._transpose = 0, False
        self.iterations = self.fallbacks = 0

    def forget(self) -> None:
        """Be ready for new velocities."""
        self._oriented.clear()
        if not self._always_petsc:
            self._solvers.clear()

    def set_velocity(self, velocity: Array, control: int, transpose: bool) -> None:
        """Take one field of a velocity for `advance`, or with ``transpose`` for `pull_back`."""
        self._control, self._transpose = control, transpose

    @abstractmethod
    def advance(self, old: Array, outside: Array | None, new: Array) -> bool:
        """Write the next state into ``new``, and say whether that succeeded."""

    @abstractmethod
    def pull_back(
        self, old: Array, new: Array, outside: Array | None, load: Array, gradient: Array, last: bool
    ) -> None:
        """Turn ``load``, the derivative by the new state, into that by the old one, and add that by the velocity.

        If the step cannot be solved, the gradient is NaN, so that no method takes it for a true one.
        """

    @abstractmethod
    def _iterate(self, solution: Array) -> int:
        """Run the compiled iteration, and return its count, or -1 if it fails."""

    @abstractmethod
    def _load(self) -> Array:
        """The right-hand side of the current system."""

    @abstractmethod
    def _entries(self) -> Array:
        """Its coefficients (9, rows, columns), by neighbour."""

    def _solve(self, solution: Array) -> bool:
        """Solve the current system, and say whether that succeeded."""
        control = self._control
        if not (control in self._oriented or self._always_petsc) and (count := self._iterate(solution)) >= 0:
            self.iterations += count
            return True
        own = not self._always_petsc
        solver = self._solvers.setdefault(
            control, BlockSolver(self._prefix, iterative=self.ilu_helps or not own, brief=own)
        )
        if control in self._oriented:
            values = solver.solve(self._load(), transpose=self._oriented[control] != self._transpose)
        else:
            self._oriented[control] = self._transpose
            values = np.asarray(solver.update(self.matrix(), self._load()))
        solution[:] = np.reshape(values, solution.shape)
        self.fallbacks += 1
        return bool(solver.ksp.getConvergedReason() > 0)

    def matrix(self) -> PETSc.Mat:
        """The current matrix, assembled."""
        entries, (height, width) = self._entries(), self.layout.shape
        row, column = np.indices(entries.shape[1:])
        down, across = np.divmod(np.arange(9)[:, None, None], 3)
        # Entries that point past an edge are zero unless it is periodic, so they may always wrap.
        targets = (self.layout.rows.start + row + down - 1) % height * width + (column + across - 1) % width
        by_row = (np.moveaxis(part, 0, -1).flatten() for part in (entries, targets))
        rows = scipy.sparse.csr_array((*by_row, 9 * np.arange(row.size + 1)), shape=(row.size, height * width))
        rows.eliminate_zeros()
        rows.sort_indices()
        return algebra.from_local_rows(rows, row.size, self.layout.comm)
