"""A direct solve of the whole optimality system, for small problems."""

import petsctools
from petsc4py import PETSc

from ot_firedrake.errors import InputError

MOST_UNKNOWNS = 1_000_000
"""The system is three-dimensional, so its factors grow fast: a sixth of this already takes most of a minute."""


class Direct(petsctools.PCBase):
    """Assemble the all-at-once matrix and factorise it with MUMPS. The inner solver has the prefix ``direct_``."""

    prefix = "direct_"
    needs_python_pmat = True

    def initialize(self, pc: PETSc.PC) -> None:
        if (size := self.pmat.matrix.size[0]) > MOST_UNKNOWNS:
            raise InputError(f"{size} unknowns are too many for a direct solve; use another preconditioner")
        self.inner = PETSc.PC().create(pc.comm)
        self.inner.setOptionsPrefix(self.full_prefix)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        self.inner.reset()
        matrix = self.pmat.assembled()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.inner.setOperators(matrix)
        # For MUMPS, cholesky is LDL^T with pivoting. It is faster than LU, but in parallel it finds these singular.
        self.inner.setType("cholesky" if pc.comm.size == 1 else "lu")
        self.inner.setFactorSolverType("mumps")
        self.inner.setFromOptions()
        if self.inner.getType() in ("lu", "cholesky") and self.inner.getFactorSolverType() == "mumps":
            self.inner.setFactorSetUpSolverType()
            self.inner.getFactorMatrix().setMumpsIcntl(14, 300)  # room for the pivoting that the zero blocks need
        self.inner.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if self.initialized and viewer is not None:
            self.inner.view(viewer)
