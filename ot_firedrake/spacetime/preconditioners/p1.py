"""The paper's first preconditioner (section 4.1), and the approximations of its Schur complement."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import check_positive
from ot_firedrake.spacetime import sweeps
from ot_firedrake.spacetime.preconditioners.base import DENSE_LIMIT
from ot_firedrake.spacetime.preconditioners.elliptic import EllipticFilter, SymmetricEllipticFilter
from ot_firedrake.spacetime.preconditioners.filtering import Filter, FilteredSweeps
from ot_firedrake.spacetime.preconditioners.fourier import FourierFilter, fourier_candidates
from ot_firedrake.spacetime.preconditioners.schur import Approximation, SchurPreconditioner

SYMMETRIC_METHODS = "minres", "symmlq"
"""The Krylov methods for indefinite systems that need a positive definite preconditioner."""


class Matched(Approximation):
    r""":math:`(A + M) \hat H^{-1} (A + M)^T` for a block diagonal M, inverted by two sweeps."""

    owner: "P1"

    def allocate(self) -> None:
        prefix = self.owner.full_prefix + "schur_"
        self.solvers = [BlockSolver(prefix, iterative=True) for _ in range(self.system.steps)]
        self.owner.inner["Matched step"] = self.solvers[0]

    @abstractmethod
    def roots(self) -> Iterator[PETSc.Mat]:
        """The blocks of M."""

    def refresh(self) -> None:
        for solver, step, root in zip(self.solvers, self.system.diagonals, self.roots(), strict=True):
            solver.update(algebra.combination((1, step), (1, root)))

    def solve(self, loads: Array) -> Array:
        couplings = self.system.couplings
        halfway = sweeps.forward([solver.solve for solver in self.solvers], couplings, loads)
        return sweeps.backward(self.solvers, couplings, self.owner.hessian * halfway)


class DiagonalRoot(Matched):
    """The paper's cheap stand-in, which takes the root of the diagonal of X."""

    printed = True
    solver_prefixes = ("schur_",)

    def roots(self) -> Iterator[PETSc.Mat]:
        for squares, weights in zip(self.owner.squares, self.owner.hessian, strict=True):
            yield algebra.diagonal_matrix(np.sqrt(squares * weights), self.system.comm)


def square_root(matrix: Array) -> Array:
    """Of a symmetric, positive semidefinite matrix."""
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


class ExactRoot(Matched):
    r"""Lemma 1's :math:`M = X^{1/2} \hat H^{1/2}`, which is dense."""

    printed = True

    def allocate(self) -> None:
        self.owner.require_small("p1_matching=exact or root", self.system.size)
        super().allocate()

    def roots(self) -> Iterator[PETSc.Mat]:
        for slab, weights in enumerate(self.owner.hessian):
            spread = algebra.dense_spread(self.system.controls[slab], self.system.regularisers[slab])
            yield algebra.dense(square_root(spread) * np.sqrt(weights))


class GatheredRoot(ExactRoot):
    """The exact root, where each observed slab also takes the X of the unobserved slabs before it.

    Their own blocks of M vanish with mu, yet their velocities move the observed state as much as its own does. The
    root is taken in the inner product of the cells' volumes, in which the step is close to the identity.
    """

    printed = False

    def roots(self) -> Iterator[PETSc.Mat]:
        system = self.system
        scale = np.sqrt(system.discretisation.volumes)
        gathered = np.zeros((system.size, system.size))
        for slab, weights in enumerate(self.owner.hessian):
            gathered += algebra.dense_spread(system.controls[slab], system.regularisers[slab])
            if system.state_hessian[slab].any():
                root = square_root(gathered / np.outer(scale, scale))
                yield algebra.dense(scale[:, None] * root * np.sqrt(weights))
                gathered[:] = 0
            else:
                yield algebra.diagonal_matrix(np.zeros(system.size), system.comm)


class Filtered(FilteredSweeps):
    r"""The matching that is exact, :math:`M_k = L C_k \hat H_k`, as far as the filter is."""

    owner: "P1"

    def make_filters(self) -> list[Filter]:
        return [*fourier_candidates(self.owner), self.elliptic_filter()]

    def elliptic_filter(self) -> Filter:
        return EllipticFilter(self.owner) if self.owner.triangular else SymmetricEllipticFilter(self.owner)

    def refresh(self) -> None:
        self.refresh_filter(self.owner.hessian)

    def solve(self, loads: Array) -> Array:
        system, hessian = self.system, self.owner.hessian
        result = np.empty_like(loads)
        for slab, load in enumerate(loads):
            if slab:
                load = load - system.coupled(slab, result[slab - 1] / hessian[slab - 1])
            result[slab] = self.filtered(slab, hessian[slab] * system.objective.solvers[slab].solve(load))
        return self.backward(result)


class Fourier(Filtered):
    """Mode by mode, whether or not that fits."""

    def make_filters(self) -> list[Filter]:
        return [FourierFilter(self.owner)]


class Elliptic(Filtered):
    """With an elliptic solve in each observed slab, even where FFTs would do."""

    solver_prefixes = ("elliptic_",)

    def make_filters(self) -> list[Filter]:
        return [self.elliptic_filter()]


class P1(SchurPreconditioner):
    r"""Block diagonal or triangular, with a perturbed state block and a matching Schur approximation.

    .. math:: P_1 = \operatorname{blkdiag}(\hat H, R, \hat S_1), \qquad \hat S_1 \approx A \hat H^{-1} A^T + X,

    where :math:`\hat H` is H with :math:`\mu` in place of its zeros, and :math:`X = J R^{-1} J^T`. The diagonal form
    is positive definite, so it suits MINRES. The triangular one halves the iterations of other methods.

    Options, after the prefix ``p1_``: ``matching`` (auto, fourier, elliptic, root, or the paper's diagonal and exact),
    ``structure`` (diagonal, triangular), ``mu``, ``schur`` (matching, exact), and the solvers ``control_`` for R,
    ``elliptic_`` for that filter, and ``schur_`` for the blocks of A + M in the last three matchings.
    """

    prefix = "p1_"
    matchings: ClassVar = {
        "fourier": Fourier,
        "elliptic": Elliptic,
        "root": GatheredRoot,
        "diagonal": DiagonalRoot,
        "exact": ExactRoot,
    }

    def allocate(self) -> None:
        kind = self.chosen_approximation()
        symmetric = PETSc.Options(self.parent_prefix).getString("ksp_type", "") in SYMMETRIC_METHODS
        structures = ("diagonal", "triangular") if kind.printed or symmetric else ("triangular", "diagonal")
        self.triangular = self.choice("structure", *structures) == "triangular"
        self.approximation = kind(self)

    def default_matching(self) -> type[Approximation]:
        dense = algebra.is_dense(self.system.controls[0])
        return GatheredRoot if dense and self.system.size <= DENSE_LIMIT else Filtered

    def measure(self) -> None:
        super().measure()
        # The paper's mu balances the two terms on average. The other matchings carry X through time, and need none.
        balanced = self.balancing_weight(self.mean(self.squares))
        self.mu = self.options.getReal("mu", balanced if self.approximation.printed else self.negligible)
        check_positive("p1_mu", self.mu)
        self.hessian = np.where(self.system.state_hessian > 0, self.system.state_hessian, self.mu)

    def schur(self, multipliers: Array) -> Array:
        """Apply the Schur complement of the perturbed system."""
        system = self.system
        return system.transport(system.transport_transpose(multipliers) / self.hessian) + self.spread(multipliers)

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system, first = self.system, states / self.hessian
        if not self.triangular:
            return first, self.solve_regulariser(velocities), self.solve_schur(multipliers)
        second = self.solve_regulariser(velocities - system.second_order(first))
        return first, second, self.solve_schur(system.transport(first) + system.control(second) - multipliers)
