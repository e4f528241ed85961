"""Solvers for one slab's blocks, each a KSP with its own options prefix."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array

SLAB_TOLERANCE = 1e-12
"""Inner solves must be nearly exact: the outer GMRES is not flexible, and small beta amplifies their error."""

PATIENCE = 40
"""Iterations beyond which a factorisation is cheaper than iterating, over the solves of one outer step."""

LARGE = 20_000
"""Rows beyond which MUMPS with the AMD ordering factorises a slab 2 to 4 times faster than PETSc does."""

KINDS = {
    "diagonal": ("preonly", "jacobi"),
    "iterative": ("gmres", "ilu"),
    "direct": ("preonly", "lu"),
    "cholesky": ("preonly", "cholesky"),
    "mumps": ("preonly", "lu"),
    "multigrid": ("cg", "gamg"),
}
"""The Krylov method and the preconditioner of each kind of solver, before the user's options."""


class BlockSolver:
    """Solves with a matrix, or its transpose, that changes between outer iterations.

    By default a diagonal matrix is inverted directly and any other is factorised. With ``iterative``, a sparse matrix
    gets GMRES with ILU(0) for as long as that converges quickly, which for a transport step means a CFL number up to
    about 2. The choice is made in `update`, so that `solve` never factorises. The LU solver that takes over has the
    prefix ``<prefix>fallback_``. With ``brief``, each matrix serves only a few solves.
    """

    def __init__(self, prefix: str, *, iterative: bool = False, brief: bool = False) -> None:
        self.prefix, self.iterative, self.brief = prefix, iterative, brief
        self._solvers: dict[str, PETSc.KSP] = {}

    def update(self, matrix: PETSc.Mat, probe: Array | None = None) -> Array | None:
        """Take a new or changed matrix. Returns the solution for ``probe``, on which an iterative method is tried."""
        self.matrix = matrix
        if self.iterative and not algebra.is_dense(matrix):
            self._activate("iterative", self.prefix)
            # An arbitrary but repeatable vector, with every frequency in it.
            trial = np.sin(np.arange(matrix.getLocalSize()[0]) ** 2.0) if probe is None else probe
            limit = self.ksp.max_it
            self.ksp.max_it = min(limit, PATIENCE) if limit == 10 * PATIENCE else limit
            solution = self.solve(trial)
            self.ksp.max_it = limit
            if self.ksp.getConvergedReason() > 0:
                return None if probe is None else solution
            self._activate("direct", self.prefix + "fallback_")
        else:
            self._activate("diagonal" if algebra.is_diagonal(matrix) else "direct", self.prefix)
        return None if probe is None else self.solve(probe)

    def _activate(self, kind: str, prefix: str) -> None:
        if kind not in self._solvers:
            self._solvers[kind] = self._make_ksp(kind, prefix)
        self.ksp = self._solvers[kind]
        if self.ksp.getOperators()[0] != self.matrix:
            self.ksp.pc.reset()  # a new matrix may have another pattern
        self.ksp.setOperators(self.matrix)
        self.ksp.setUp()

    def _make_ksp(self, kind: str, prefix: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.matrix)
        method, preconditioner = KINDS[kind]
        parallel = self.matrix.comm.size > 1
        ksp.setType(method)
        ksp.setTolerances(rtol=SLAB_TOLERANCE, atol=1e-300, max_it=10 * PATIENCE)
        ksp.pc.setType("bjacobi" if parallel and preconditioner == "ilu" else preconditioner)
        if kind == "mumps" or (kind == "direct" and parallel):
            ksp.pc.setFactorSolverType("mumps")
        if kind == "direct" and self.brief and self.matrix.size[0] > LARGE:
            ksp.pc.setFactorSolverType("mumps")
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(7, 0)
        ksp.setFromOptions()
        return ksp

    def solve(self, load: Array, transpose: bool = False) -> Array:
        solution, right_hand_side = algebra.work_vectors(self.matrix)
        right_hand_side.setArray(load)
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(right_hand_side, solution)
        return solution.array_r.copy()

    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        viewer.printfASCII(f"{title}:\n")
        viewer.pushASCIITab()
        self.ksp.view(viewer)
        viewer.popASCIITab()
