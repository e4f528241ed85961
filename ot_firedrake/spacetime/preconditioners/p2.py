"""The paper's second preconditioner (section 4.2)."""

import numpy as np
import scipy.linalg

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver, EllipticSolver
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime import sweeps
from ot_firedrake.spacetime.preconditioners.base import Preconditioner


class P2(Preconditioner):
    r"""Block triangular after a permutation, so that the singular state block is never inverted.

    .. math::

        v_2 = R^{-1} w_2, \quad v_1 = A^{-1} (w_3 - J v_2), \quad v_3 = \pm \hat S_2^{-1} (w_1 - H v_1), \qquad
        \hat S_2 = (A^T + H) A^{-1} (A + M_r),

    with :math:`M_r = J R^{-1} J^T`, or the same with the diagonal of R.

    Options, after the prefix ``p2_``: ``matching`` (full, diagonal), ``sign`` (plus, or the paper's minus), ``schur``
    (matching, exact), and the solvers ``control_`` for R, ``left_`` for the blocks of A + H and ``right_`` for those
    of A + M_r.
    """

    prefix = "p2_"

    def allocate(self) -> None:
        system = self.system
        self.full = self.choice("matching", "full", "diagonal") == "full"
        self.sign = 1 if self.choice("sign", "plus", "minus") == "plus" else -1
        self.exact_schur = self.choice("schur", "matching", "exact") == "exact"
        if self.exact_schur:
            self.require_small("p2_schur=exact", system.size * system.steps)
        self.observed = [slab for slab in range(system.steps) if system.level.misfit_weight(slab)]
        self.left = list(system.objective.solvers)
        for slab in self.observed:
            self.left[slab] = BlockSolver(self.full_prefix + "left_", iterative=True)
        self.right = [EllipticSolver(self.full_prefix + "right_") for _ in range(system.steps)]
        self.inner |= {"Left factor": self.left[-1], "Right factor": self.right[0]}

    def refresh(self) -> None:
        system = self.system
        for slab in self.observed:
            self.left[slab].update(algebra.plus_diagonal(system.diagonals[slab], system.state_hessian[slab]))
        for slab, solver in enumerate(self.right):
            regulariser = system.regularisers[slab]
            if not self.full:
                regulariser = algebra.diagonal_matrix(algebra.diagonal(regulariser), system.comm)
            solver.update_terms(system.diagonals[slab], system.controls[slab], regulariser, np.ones(system.size))
        if self.exact_schur:
            basis = np.eye(system.state_hessian.size).reshape(-1, *system.state_hessian.shape)
            self._factors = scipy.linalg.lu_factor(np.transpose([self.schur(column).ravel() for column in basis]))

    def schur(self, multipliers: Array) -> Array:
        """Apply the Schur complement of the permuted system."""
        system = self.system
        moved = system.solve_transport(system.control(self.solve_regulariser(system.control_transpose(multipliers))))
        return system.transport_transpose(multipliers) + system.state_hessian * moved

    def solve_schur(self, loads: Array) -> Array:
        """Apply the inverse of the approximation to `schur`."""
        if self.exact_schur:
            return scipy.linalg.lu_solve(self._factors, loads.ravel()).reshape(loads.shape)
        system = self.system
        halfway = system.transport(sweeps.backward(self.left, system.couplings, loads))
        return sweeps.forward([solver.solve_state for solver in self.right], system.couplings, halfway)

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system = self.system
        second = self.solve_regulariser(velocities)
        first = system.solve_transport(multipliers - system.control(second))
        return first, second, self.sign * self.solve_schur(states - system.state_hessian * first)
