"""The solver for the elliptic operators of the preconditioners."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array

SMALL_VOLUME = 2000
"""Voxels up to which PETSc's own factorisation serves. Its work grows as their square, and multigrid's linearly."""

ASYMMETRY = 1e-13
"""A relative difference between a matrix and its transpose that is only rounding."""


class EllipticSolver(BlockSolver):
    r"""Solves with :math:`A + \operatorname{diag}(s) J R^{-1} J^T`.

    Where :math:`R^{-1}` is neither diagonal nor small enough to be dense, as for the h1 regulariser on a grid, the
    sparse bordered matrix :math:`[[A, s J], [J^T, -R]]` stands in for it.

    The matrix is factorised, by Cholesky's method if it is symmetric. In a volume, a symmetric one without a border
    gets conjugate gradients with algebraic multigrid, and any other gets MUMPS.
    """

    def __init__(self, prefix: str, dimension: int) -> None:
        super().__init__(prefix)
        self._dimension = dimension
        self._pattern: tuple[Array, Array] | None = None

    def update_terms(self, base: PETSc.Mat, control: PETSc.Mat, regulariser: PETSc.Mat, scale: Array | float) -> None:
        """Take A, J, R and s, which may be one number."""
        self._size = base.getLocalSize()[0]
        scale = np.full(self._size, scale)
        if algebra.is_dense(control):
            spread = algebra.dense_spread(control, regulariser)
            self.update(algebra.dense(algebra.whole(base) + scale[:, None] * spread))
            return
        bordered = not algebra.is_diagonal(regulariser)
        if bordered:
            right = algebra.transposed(algebra.sparse(control))
            blocks = [[base, algebra.scaled(control, scale)], [right, algebra.combination((-1, regulariser))]]
            matrix = algebra.stacked(blocks, base.comm)
        else:
            spread = algebra.gram(algebra.scaled(control, None, 1 / np.sqrt(algebra.diagonal(regulariser))))
            matrix = algebra.combination((1, base), (1, algebra.scaled(spread, scale)))
        self._hold(matrix)
        self._activate(self._kind(definite=not bordered), self.prefix)

    def _hold(self, matrix: PETSc.Mat) -> None:
        """Keep the last Mat if the pattern is the same, as ordering and symbolic factors are most of the work."""
        pattern = matrix.getValuesCSR()[:2]
        same = self._pattern is not None and all(map(np.array_equal, pattern, self._pattern))
        if all(matrix.comm.tompi4py().allgather(same)):
            matrix.copy(self.matrix, PETSc.Mat.Structure.SAME)
        else:
            self.matrix, self._pattern = matrix, pattern

    def _kind(self, definite: bool) -> str:
        symmetric = definite and self._is_symmetric()
        if self._dimension > 2 and self.matrix.size[0] > SMALL_VOLUME:
            return "multigrid" if symmetric else "mumps"
        return "cholesky" if symmetric and self.matrix.comm.size == 1 else "direct"

    def _is_symmetric(self) -> bool:
        """Judged on an arbitrary but repeatable vector, with every frequency in it."""
        probe = np.sin(np.arange(*self.matrix.getOwnershipRange()) ** 2.0)
        product, transposed = (algebra.multiply(self.matrix, probe, transpose) for transpose in (False, True))
        squares = np.square([product - transposed, product]).sum(axis=1)
        difference, size = np.sqrt(self.matrix.comm.tompi4py().allreduce(squares))
        return bool(difference <= ASYMMETRY * size)

    def solve_state(self, load: Array) -> Array:
        padded = np.zeros(self.matrix.getLocalSize()[0])
        padded[: self._size] = load
        return self.solve(padded)[: self._size]
