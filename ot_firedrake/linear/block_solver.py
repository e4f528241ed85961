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
            ksp = self._solvers[kind] = PETSc.KSP().create(self.matrix.comm)
            ksp.setOptionsPrefix(prefix)
            ksp.setOperators(self.matrix)
            ksp.setType("gmres" if kind == "iterative" else "preonly")
            ksp.setTolerances(rtol=SLAB_TOLERANCE, atol=1e-300, max_it=10 * PATIENCE)
            parallel = self.matrix.comm.size > 1
            ksp.pc.setType({"diagonal": "jacobi", "direct": "lu"}.get(kind, "bjacobi" if parallel else "ilu"))
            if kind == "direct" and parallel:
                ksp.pc.setFactorSolverType("mumps")
            if kind == "direct" and self.brief and self.matrix.size[0] > LARGE:
                ksp.pc.setFactorSolverType("mumps")
                ksp.pc.setFactorSetUpSolverType()
                ksp.pc.getFactorMatrix().setMumpsIcntl(7, 0)
            ksp.setFromOptions()
        self.ksp = self._solvers[kind]
        if self.ksp.getOperators()[0] != self.matrix:
            self.ksp.pc.reset()  # a new matrix may have another pattern
        self.ksp.setOperators(self.matrix)
        self.ksp.setUp()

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


class EllipticSolver(BlockSolver):
    r"""Solves with :math:`A + \operatorname{diag}(s) J R^{-1} J^T`.

    Where :math:`R^{-1}` is neither diagonal nor small enough to be dense, as for the h1 regulariser on a grid, the
    sparse bordered matrix :math:`[[A, s J], [J^T, -R]]` stands in for it.
    """

    def update_terms(self, base: PETSc.Mat, control: PETSc.Mat, regulariser: PETSc.Mat, scale: Array | float) -> None:
        """Take A, J, R and s, which may be one number."""
        self._size = base.getLocalSize()[0]
        scale = np.full(self._size, scale)
        if algebra.is_dense(control):
            spread = algebra.dense_spread(control, regulariser)
            self.update(algebra.dense(algebra.whole(base) + scale[:, None] * spread))
            return
        right = algebra.transposed(algebra.sparse(control))
        if algebra.is_diagonal(regulariser):
            left = algebra.scaled(control, scale, 1 / algebra.diagonal(regulariser))
            self.update(algebra.combination((1, algebra.sparse(base)), (1, left.matMult(right))))
        else:
            blocks = [[base, algebra.scaled(control, scale)], [right, algebra.combination((-1, regulariser))]]
            self.update(algebra.stacked(blocks, base.comm))

    def solve_state(self, load: Array) -> Array:
        padded = np.zeros(self.matrix.getLocalSize()[0])
        padded[: self._size] = load
        return self.solve(padded)[: self._size]
