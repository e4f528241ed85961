"""The paper's second preconditioner (section 4.2), and the approximations of its Schur complement."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime import sweeps
from ot_firedrake.spacetime.preconditioners.elliptic import EllipticFilter
from ot_firedrake.spacetime.preconditioners.filtering import Filter, FilteredSweeps
from ot_firedrake.spacetime.preconditioners.fourier import FourierFilter, fourier_candidates
from ot_firedrake.spacetime.preconditioners.schur import Approximation, SchurPreconditioner


class FullMatching(Approximation):
    r"""The paper's :math:`(A^T + H) A^{-1} (A + M_r)`, with :math:`M_r = X`."""

    printed = True
    solver_prefixes = "left_", "right_"

    def allocate(self) -> None:
        system, prefix = self.system, self.owner.full_prefix
        everywhere = system.discretisation.cost_depends_on_state
        slabs = [slab for slab in range(system.steps) if everywhere or system.level.misfit_weight(slab)]
        self.observed = {slab: BlockSolver(prefix + "left_", iterative=True) for slab in slabs}
        self.left = [self.observed.get(slab, solver) for slab, solver in enumerate(system.objective.solvers)]
        self.right = [self.owner.elliptic_solver("right_") for _ in range(system.steps)]
        self.owner.inner |= {"Left factor": self.left[-1], "Right factor": self.right[0]}

    def regulariser(self, slab: int) -> PETSc.Mat:
        """What stands for a slab's R in :math:`M_r`."""
        return self.system.regularisers[slab]

    def refresh(self) -> None:
        system = self.system
        for slab, left in self.observed.items():
            left.update(algebra.plus_diagonal(system.diagonals[slab], system.state_hessian[slab]))
        for slab, solver in enumerate(self.right):
            solver.update_terms(system.diagonals[slab], system.controls[slab], self.regulariser(slab), 1.0)

    def solve(self, loads: Array) -> Array:
        system = self.system
        halfway = system.transport(sweeps.backward(self.left, system.couplings, loads))
        return sweeps.forward([solver.solve_state for solver in self.right], system.couplings, halfway)


class DiagonalMatching(FullMatching):
    """The same with the diagonal of R."""

    def regulariser(self, slab: int) -> PETSc.Mat:
        return algebra.diagonal_matrix(algebra.diagonal(self.system.regularisers[slab]), self.system.comm)


class Filtered(FilteredSweeps):
    """Elimination in time, which is exact as far as the filter is.

    The forward sweep carries the filter's estimate of the state. With delta = 0 it has nothing to do before the last
    slab. What the load of an unobserved slab would add to the estimate is left out, which costs one iteration.
    """

    def make_filters(self) -> list[Filter]:
        return [*fourier_candidates(self.owner), EllipticFilter(self.owner)]

    def refresh(self) -> None:
        self.refresh_filter(np.maximum(self.system.state_hessian, self.owner.negligible))

    def solve(self, loads: Array) -> Array:
        system, result = self.system, loads.copy()
        first = min(self.weights, default=system.steps)
        estimate = np.zeros(system.size)
        for slab in range(first, system.steps):
            if slab > first:
                estimate = -system.objective.solvers[slab].solve(system.coupled(slab, estimate))
            if slab in self.weights:
                result[slab] = self.filter.apply(slab, loads[slab] - self.weights[slab] * estimate)
                estimate = (loads[slab] - result[slab]) / self.weights[slab]
        return self.backward(result)


class Fourier(Filtered):
    """Mode by mode, whether or not that fits."""

    def make_filters(self) -> list[Filter]:
        return [FourierFilter(self.owner)]


class Elliptic(Filtered):
    """With an elliptic solve in each observed slab, even where FFTs would do."""

    solver_prefixes = ("elliptic_",)

    def make_filters(self) -> list[Filter]:
        return [EllipticFilter(self.owner)]


class P2(SchurPreconditioner):
    r"""Block triangular after a permutation, so that the singular state block is never inverted.

    .. math::

        v_2 = R^{-1} w_2, \quad v_1 = A^{-1} (w_3 - J v_2), \quad v_3 = \pm \hat S_2^{-1} (w_1 - H v_1), \qquad
        \hat S_2 \approx A^T + H A^{-1} X, \quad X = J R^{-1} J^T.

    The default takes the same three solves in the order of the transpose: the multipliers, the velocities, the states.
    The eigenvalues are the same, but in the paper's order the residual of CGS first grows by up to 1e10, and the
    rounding of that spoils the answer.

    Options, after the prefix ``p2_``: ``matching`` (auto, fourier, elliptic, or the paper's full and diagonal),
    ``sign`` (plus, or the paper's minus), ``schur`` (matching, exact), and the solvers ``control_`` for R,
    ``elliptic_`` for that filter, and ``left_`` and ``right_`` for the factors of the paper's matchings.
    """

    prefix = "p2_"
    matchings: ClassVar = {"fourier": Fourier, "elliptic": Elliptic, "full": FullMatching, "diagonal": DiagonalMatching}

    def allocate(self) -> None:
        self.sign = 1 if self.choice("sign", "plus", "minus") == "plus" else -1
        self.approximation = self.chosen_approximation()(self)
        self.exact_but_last = self.sign == 1 and not self.approximation.printed

    def default_matching(self) -> type[Approximation]:
        return Filtered

    def schur(self, multipliers: Array) -> Array:
        """Apply the Schur complement of the permuted system."""
        system = self.system
        moved = system.solve_transport(self.spread(multipliers))
        return system.transport_transpose(multipliers) + system.state_hessian * moved

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system = self.system
        if not self.approximation.printed:
            return self.complete(velocities, multipliers, self.sign * self.solve_schur(states))
        second = self.solve_regulariser(velocities)
        first = system.solve_transport(multipliers, second)
        return first, second, self.sign * self.solve_schur(states - system.state_hessian * first)
