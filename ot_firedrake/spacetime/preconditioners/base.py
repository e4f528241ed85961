"""What the preconditioners of the optimality system share."""

from abc import abstractmethod
from typing import Protocol

import numpy as np
import petsctools
from petsc4py import PETSc

from ot_firedrake.errors import InputError
from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.linear.elliptic_solver import EllipticSolver
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.system import OptimalitySystem

DENSE_LIMIT = 4096
"""The most rows that an option meant for study may put in a dense matrix."""


class Viewable(Protocol):
    """An inner solver, as ``-ksp_view`` sees it."""

    def view(self, viewer: PETSc.Viewer, title: str) -> None: ...


class Preconditioner(petsctools.PCBase):
    """A base for preconditioners that work on the three block rows as NumPy arrays.

    A subclass sets ``prefix``, writes `solve`, and extends `allocate` and `refresh` if it has solvers of its own.

    Attributes
    ----------
    system
        The `OptimalitySystem`, which holds the blocks and applies them.
    options
        The PETSc options under this preconditioner's prefix.
    inner
        The solvers that ``-ksp_view`` shows, by title.
    exact_but_last
        Whether, for Gauss-Newton with delta = 0, its answer leaves a residual only in the last state's equation.
    """

    needs_python_pmat = True
    exact_but_last = False
    system: OptimalitySystem

    def initialize(self, pc: PETSc.PC) -> None:
        self.system, self.options = self.pmat, PETSc.Options(self.full_prefix)
        self._regularisers = [BlockSolver(self.full_prefix + "control_") for _ in range(self.system.level.controls)]
        self.inner: dict[str, Viewable] = {
            "Regulariser": self._regularisers[0],
            "Transport step": self.system.objective.solvers[0],
        }
        self.allocate()
        self.update(pc)

    @PETSc.Log.EventDecorator("ot.pc_update")
    def update(self, pc: PETSc.PC) -> None:
        blocks = self.system.regularisers
        if self.system.level.parameters.stationary:
            blocks = [algebra.combination(*((1, block) for block in blocks))]
        self._shared = all(block is blocks[0] for block in blocks)
        for solver, block in zip(self._regularisers, blocks[:1] if self._shared else blocks, strict=False):
            solver.update(block)
        self.refresh()

    @PETSc.Log.EventDecorator("ot.pc_apply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for part, values in zip(self.system.split(y.array_w), self.solve(*self.system.split(x.array_r)), strict=True):
            part[:] = values

    def allocate(self) -> None:
        """Read options and create solvers, once."""

    def refresh(self) -> None:
        """Assemble and factorise for the system's current blocks, once in each outer iteration."""

    @abstractmethod
    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Apply the inverse of the preconditioner to the three block rows, which are read-only."""

    def solve_regulariser(self, velocities: Array) -> Array:
        """R^-1 m."""
        return np.array([self._regularisers[0 if self._shared else k].solve(row) for k, row in enumerate(velocities)])

    def complete(self, velocities: Array, multipliers: Array, third: Array) -> tuple[Array, Array, Array]:
        """The solution with a given third part that meets the second and third block rows of Gauss-Newton exactly."""
        system = self.system
        second = self.solve_regulariser(velocities - system.control_transpose(third))
        return system.solve_transport(multipliers, second), second, third

    def elliptic_solver(self, prefix: str) -> EllipticSolver:
        """A new solver whose options have a prefix after this preconditioner's own."""
        return EllipticSolver(self.full_prefix + prefix, self.system.level.geometry.dimension)

    def choice(self, name: str, *choices: str) -> str:
        """The value of an option, whose default is its first choice."""
        value = self.options.getString(name, choices[0])
        if value not in choices:
            raise InputError(f"{self.prefix}{name} must be one of {', '.join(choices)}, not {value!r}")
        return value

    def require_small(self, name: str, rows: int) -> None:
        """Refuse an option that would need a large dense matrix, or that is run in parallel."""
        if rows > DENSE_LIMIT or self.system.comm.size > 1:
            raise InputError(f"{name} forms dense matrices: use one rank and at most {DENSE_LIMIT} rows")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if self.initialized and viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for title, solver in self.inner.items():
                solver.view(viewer, title)
