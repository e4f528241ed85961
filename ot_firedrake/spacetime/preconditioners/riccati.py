"""An exact factorisation in time, for slabs that are small enough to be dense."""

import numpy as np
import scipy.sparse.linalg
from scipy.linalg import lu_factor, lu_solve

from ot_firedrake.linear import algebra
from ot_firedrake.linear.algebra import multiply, whole
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.base import Preconditioner


class Riccati(Preconditioner):
    r"""The inverse of the Gauss-Newton matrix, by eliminating one slab at a time from the last.

    With L the diagonal block of slab k, C its coupling to the slab before, and :math:`S = H` at the last state,

    .. math::

        \hat S = L^{-T} S_k L^{-1}, \qquad K = I + \hat S J R^{-1} J^T, \qquad S_{k-1} = H_{k-1} + C^T K^{-1} \hat S C.

    A stationary velocity couples all slabs, so there the states are eliminated instead, which leaves the Hessian
    :math:`R + J^T A^{-T} H A^{-1} J` of one velocity field.

    Either way this is a direct method: GMRES needs one iteration for Gauss-Newton, whatever the weights, and a few for
    Newton. Each update costs about :math:`20 n^3` operations and keeps :math:`2 n^2` numbers for each slab of size n.

    Options, after the prefix ``riccati_``: the solver ``control_`` for R.
    """

    prefix = "riccati_"

    def allocate(self) -> None:
        self.require_small("riccati", self.system.size)

    def refresh(self) -> None:
        if self.system.level.parameters.stationary:
            self._eliminate_states()
        else:
            self._eliminate_slabs()

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        solve = self._solve_stationary if self.system.level.parameters.stationary else self._solve_by_slabs
        return solve(states, velocities, multipliers)

    def _eliminate_slabs(self) -> None:
        system, future, previous = self.system, np.zeros((self.system.size,) * 2), None
        self._factors: dict[int, tuple[Array, Array]] = {}
        self._gains: dict[int, Array] = {}
        for slab in reversed(range(system.steps)):
            if system.regularisers[slab] is not previous:
                previous = system.regularisers[slab]
                regulariser = scipy.sparse.linalg.splu(algebra.local_rows(previous).tocsc(), "MMD_AT_PLUS_A")
            step, control = lu_factor(whole(system.diagonals[slab])), whole(system.controls[slab])
            weight = lu_solve(step, lu_solve(step, future + np.diag(system.state_hessian[slab]), 1).T, 1)
            self._factors[slab] = lu_factor(np.eye(system.size) + weight @ (control @ regulariser.solve(control.T)))
            self._gains[slab] = lu_solve(self._factors[slab], weight)
            if slab:
                coupling = whole(system.couplings[slab])
                future = coupling.T @ self._gains[slab] @ coupling

    def _solve_by_slabs(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system, solvers = self.system, self.system.objective.solvers
        drift = system.control(self.solve_regulariser(velocities))
        first, second, third = np.zeros_like(states), np.empty_like(velocities), np.empty_like(multipliers)
        carried = np.zeros(system.size)
        for slab in reversed(range(system.steps)):  # each multiplier, as it would be if the state before were zero
            third[slab] = lu_solve(self._factors[slab], solvers[slab].solve(states[slab] - carried, transpose=True))
            third[slab] -= self._gains[slab] @ (multipliers[slab] - drift[slab])
            carried = multiply(system.couplings[slab], third[slab], transpose=True)
        for slab in range(system.steps):
            carried = multiply(system.couplings[slab], first[slab - 1]) if slab else np.zeros(system.size)
            third[slab] += self._gains[slab] @ carried
            control, regulariser = system.controls[slab], self._regularisers[0 if self._shared else slab]
            second[slab] = regulariser.solve(velocities[slab] - multiply(control, third[slab], transpose=True))
            first[slab] = solvers[slab].solve(multipliers[slab] - carried - multiply(control, second[slab]))
        return first, second, third

    def _eliminate_states(self) -> None:
        system = self.system
        hessian = whole(algebra.combination(*((1, block) for block in system.regularisers)))
        response = np.zeros((system.size, system.level.components * system.size))  # of the state to the velocity
        for slab in range(system.steps):
            load = whole(system.controls[slab]) + (whole(system.couplings[slab]) @ response if slab else 0)
            response = -lu_solve(lu_factor(whole(system.diagonals[slab])), load)
            if system.state_hessian[slab].any():
                hessian += response.T @ (system.state_hessian[slab][:, None] * response)
        self._hessian = lu_factor(hessian)

    def _solve_stationary(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system = self.system
        third = system.solve_transport_transpose(states - system.state_hessian * system.solve_transport(multipliers))
        second = lu_solve(self._hessian, (velocities - system.control_transpose(third))[0])[None]
        first = system.solve_transport(multipliers, second)
        return first, second, system.solve_transport_transpose(states - system.state_hessian * first)
