"""The paper's first preconditioner (section 4.1)."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import check_positive
from ot_firedrake.spacetime import sweeps
from ot_firedrake.spacetime.preconditioners.base import Preconditioner


class P1(Preconditioner):
    r"""Block diagonal or triangular, with a perturbed state block and a matching Schur approximation.

    .. math:: P_1 = \operatorname{blkdiag}(\hat H, R, \hat S_1), \qquad \hat S_1 = (A + M) \hat H^{-1} (A + M)^T,

    where :math:`\hat H` is H with :math:`\mu` in place of its zeros, and :math:`M \hat H^{-1} M^T` matches
    :math:`J R^{-1} J^T`. The diagonal form is positive definite, so it suits MINRES.

    Options, after the prefix ``p1_``: ``structure`` (diagonal, triangular), ``matching`` (diagonal, exact), ``mu``,
    ``schur`` (matching, exact), and the solvers ``control_`` for R and ``schur_`` for the blocks of A + M.
    """

    prefix = "p1_"

    def allocate(self) -> None:
        system = self.system
        self.triangular = self.choice("structure", "diagonal", "triangular") == "triangular"
        self.exact_root = self.choice("matching", "diagonal", "exact") == "exact"
        self.exact_schur = self.choice("schur", "matching", "exact") == "exact"
        if self.exact_root:
            self.require_small("p1_matching=exact", system.size)
        if self.exact_schur:
            self.require_small("p1_schur=exact", system.size * system.steps)
        self.solvers = [BlockSolver(self.full_prefix + "schur_", iterative=True) for _ in range(system.steps)]
        self.inner["Matched step"] = self.solvers[0]

    def refresh(self) -> None:
        system = self.system
        pairs = zip(system.controls, system.regularisers, strict=True)
        squares = np.array([algebra.row_squares(J, 1 / algebra.diagonal(R)) for J, R in pairs])
        self.mu = self.options.getReal("mu", self.default_mu(squares))
        check_positive("p1_mu", self.mu)
        self.hessian = np.where(system.state_hessian > 0, system.state_hessian, self.mu)
        for slab, solver in enumerate(self.solvers):
            solver.update(algebra.combination((1, system.diagonals[slab]), (1, self.matching(slab, squares[slab]))))
        if self.exact_schur:
            basis = np.eye(self.hessian.size).reshape(-1, *self.hessian.shape)
            self._factors = scipy.linalg.cho_factor(np.array([self.schur(column).ravel() for column in basis]))

    def default_mu(self, squares: Array) -> float:
        r"""The mu that gives both terms of the Schur complement one size, on modes that vary slowly in time.

        On those A is about its scaling ``tau h^2`` over the number of steps, so
        :math:`\mu = (\tau h^2 / N_t)^2 / \operatorname{mean} \operatorname{diag}(J R^{-1} J^T)`, up to the size of
        the block that is not zero.
        """
        system, level = self.system, self.system.level
        volume, mean = (
            system.comm.allreduce(values.sum()) / system.comm.allreduce(values.size)
            for values in (system.discretisation.volumes, squares)
        )
        largest = volume / level.parameters.gamma
        return min((level.tau * volume / level.steps) ** 2 / mean, largest) if mean else largest

    def matching(self, slab: int, squares: Array) -> PETSc.Mat:
        """One slab's block of M, given the diagonal of its J R^-1 J^T."""
        if not self.exact_root:
            return algebra.diagonal_matrix(np.sqrt(squares * self.hessian[slab]), self.system.comm)
        control, regulariser = algebra.whole(self.system.controls[slab]), algebra.whole(self.system.regularisers[slab])
        values, vectors = scipy.linalg.eigh(control @ scipy.linalg.solve(regulariser, control.T, assume_a="sym"))
        return algebra.dense((vectors * np.sqrt(values.clip(0))) @ vectors.T * np.sqrt(self.hessian[slab]))

    def schur(self, multipliers: Array) -> Array:
        """Apply the Schur complement of the perturbed system."""
        system = self.system
        first = system.transport(system.transport_transpose(multipliers) / self.hessian)
        return first + system.control(self.solve_regulariser(system.control_transpose(multipliers)))

    def solve_schur(self, loads: Array) -> Array:
        """Apply the inverse of the approximation to `schur`."""
        if self.exact_schur:
            return scipy.linalg.cho_solve(self._factors, loads.ravel()).reshape(loads.shape)
        couplings = self.system.couplings
        halfway = sweeps.forward([solver.solve for solver in self.solvers], couplings, loads)
        return sweeps.backward(self.solvers, couplings, self.hessian * halfway)

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system, first = self.system, states / self.hessian
        if not self.triangular:
            return first, self.solve_regulariser(velocities), self.solve_schur(multipliers)
        second = self.solve_regulariser(velocities - system.second_order(first))
        return first, second, self.solve_schur(system.transport(first) + system.control(second) - multipliers)
