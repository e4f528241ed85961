"""The filter that keeps each slab's own blocks, at the price of an elliptic solve."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import EllipticSolver
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.filtering import Filter, block_at_rest
from ot_firedrake.spacetime.preconditioners.schur import SchurPreconditioner
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD

TYPICAL_MODE = 0.1
"""The eigenvalue of X, over its mean diagonal, for which the memory is exact. It lies amid the spectrum on a
logarithmic scale, so that the errors at both ends balance."""


class EllipticFilter(Filter):
    r"""Takes :math:`C_k` for s times the slab's own term, blurred by the steps at rest.

    The *memory* s counts the slabs that contribute. It follows the recursion for one typical mode: it is the number of
    slabs so far while nothing is observed, and falls to 1 where the weights are large. Then

    .. math::

        G \approx L^T (I + (s - 1) B) \big(L H^{-1} L^T + (s - 1) H^{-1} B + s X\big)^{-1} L H^{-1},

    where the rows are scaled so that L is about the identity, and :math:`B = L_0 L_0^T - D_0 D_0^T` is what a step at
    rest takes from each mode. Dark regions, masks, edges and fast motion are all in the matrix.
    """

    def __init__(self, owner: SchurPreconditioner) -> None:
        super().__init__(owner)
        self._unscale = 1 / np.sqrt(algebra.row_squares(block_at_rest(self.system, MULTIPLIER, NEW)))
        self._solvers: dict[int, EllipticSolver] = {}
        self._blur: PETSc.Mat | None = None

    def blur(self) -> PETSc.Mat:
        """B, less any growth of a uniform state, with which the matrix could be singular."""
        new = algebra.scaled(block_at_rest(self.system, MULTIPLIER, NEW), self._unscale)
        old = algebra.scaled(block_at_rest(self.system, MULTIPLIER, OLD), self._unscale)
        loss = algebra.combination((1, algebra.gram(new)), (-1, algebra.gram(old)))
        growth = np.minimum(algebra.multiply(loss, np.ones(self.system.size)), 0)
        return algebra.plus_diagonal(loss, -growth)

    def refresh(self, weights: dict[int, Array]) -> None:
        self._weights = weights
        self._memories: dict[int, float] = {}
        memory = 0.0
        for slab, squares in enumerate(self.owner.squares):
            memory += 1
            if slab in weights:
                self._factorise(slab, memory)
                strength = TYPICAL_MODE * self.owner.mean(weights[slab] * squares * self._unscale**2)
                memory /= 1 + memory * strength

    def _factorise(self, slab: int, memory: float) -> None:
        system, inverse = self.system, 1 / self._weights[slab]
        if self._blur is None:
            self._blur = self.blur()
        if slab not in self._solvers:
            self._solvers[slab] = EllipticSolver(self.owner.full_prefix + "elliptic_")
        self._memories[slab] = memory
        step = algebra.scaled(system.diagonals[slab], self._unscale, np.sqrt(inverse))
        base = algebra.combination((1, algebra.gram(step)), (memory - 1, algebra.scaled(self._blur, inverse)))
        control = algebra.scaled(system.controls[slab], self._unscale)
        self._solvers[slab].update_terms(base, control, system.regularisers[slab], memory)

    def apply(self, slab: int, values: Array) -> Array:
        step = self.system.diagonals[slab]
        load = self._unscale * algebra.multiply(step, values / self._weights[slab])
        potential = self._solvers[slab].solve_state(load)
        potential += (self._memories[slab] - 1) * algebra.multiply(self._blur, potential)
        return algebra.multiply(step, self._unscale * potential, transpose=True)

    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        if self._memories:
            title = f"{title}: an elliptic solve, in {len(self._memories)} of {self.system.steps} slabs"
            self._solvers[max(self._memories)].view(viewer, title)


class SymmetricEllipticFilter(EllipticFilter):
    """The same without the blur, so that G H is symmetric and positive definite."""

    def blur(self) -> PETSc.Mat:
        return algebra.diagonal_matrix(np.zeros(self.system.size), self.system.comm)
