"""The filter that keeps each slab's own blocks, at the price of an elliptic solve."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.elliptic_solver import EllipticSolver
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.filtering import Filter, block_at_rest
from ot_firedrake.spacetime.preconditioners.schur import SchurPreconditioner
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD

TYPICAL_MODE = 0.1
"""The eigenvalue of X, over its mean diagonal, for which the memory is exact. It lies amid the spectrum on a
logarithmic scale, so that the errors at both ends balance."""

BLUR_SHARE = 0.3
"""The share of the steps' blur that is allowed for. Leaving the rest out costs at most its inverse in the condition
number. The blur commutes with neither L nor X, and all of it costs more than that where dark regions move fast."""


class EllipticFilter(Filter):
    r"""Takes :math:`C_k` for s times the slab's own term, blurred by the steps at rest.

    The *memory* s counts the slabs that contribute. It follows the recursion for one typical mode: it is the number of
    slabs so far while nothing is observed, and falls to 1 where the weights are large. Then

    .. math::

        G \approx L^T (I + b B) \big(L H^{-1} L^T + b H^{-1} B + s X\big)^{-1} L H^{-1},

    where the rows are scaled so that L is about the identity, and :math:`B = L_0 L_0^T - D_0 D_0^T` is what a step at
    rest takes from each mode. b is a share of s - 1 that fades with the weights, as G must then become the identity.
    Dark regions, masks, edges and fast motion are all in the matrix.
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
        self._blur_factors: dict[int, float] = {}
        memory = 0.0
        for slab, squares in enumerate(self.owner.squares):
            memory += 1
            if slab in weights:
                strength = memory * TYPICAL_MODE * self.owner.mean(weights[slab] * squares * self._unscale**2)
                self._blur_factors[slab] = BLUR_SHARE * (memory - 1) * strength / (1 + strength)
                self._factorise(slab, memory)
                memory /= 1 + strength

    def _factorise(self, slab: int, memory: float) -> None:
        system, inverse = self.system, 1 / self._weights[slab]
        if self._blur is None:
            self._blur = self.blur()
        if slab not in self._solvers:
            self._solvers[slab] = self.owner.elliptic_solver("elliptic_")
        step = algebra.scaled(system.diagonals[slab], self._unscale, np.sqrt(inverse))
        blur = algebra.scaled(self._blur, self._blur_factors[slab] * inverse)
        base = algebra.combination((1, algebra.gram(step)), (1, blur))
        control = algebra.scaled(system.controls[slab], self._unscale)
        self._solvers[slab].update_terms(base, control, system.regularisers[slab], memory)

    def apply(self, slab: int, values: Array) -> Array:
        step = self.system.diagonals[slab]
        load = self._unscale * algebra.multiply(step, values / self._weights[slab])
        potential = self._solvers[slab].solve_state(load)
        potential += self._blur_factors[slab] * algebra.multiply(self._blur, potential)
        return algebra.multiply(step, self._unscale * potential, transpose=True)

    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        if self._weights:
            title = f"{title}: an elliptic solve, in {len(self._weights)} of {self.system.steps} slabs"
            self._solvers[max(self._weights)].view(viewer, title)


class SymmetricEllipticFilter(EllipticFilter):
    """The same without the blur, so that G H is symmetric and positive definite."""

    def blur(self) -> PETSc.Mat:
        return algebra.diagonal_matrix(np.zeros(self.system.size), self.system.comm)
