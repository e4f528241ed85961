"""A preconditioner for problems that observe only the last state."""

from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.base import Preconditioner
from ot_firedrake.spacetime.preconditioners.filtering import block_at_rest
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD


class FinalTime(Preconditioner):
    r"""Eliminate everything but the last state, and approximate what is left by one elliptic operator.

    Let B map a change of velocity to the change of the last state. With :math:`\delta = 0`, two sweeps reduce the
    Gauss-Newton system exactly to :math:`I + H_N B R^{-1} B^T`, one image's worth of unknowns. Each slab contributes
    about :math:`J R^{-1} J^T` to :math:`B R^{-1} B^T`, blurred by the steps that follow it. Summing that geometric
    series gives the approximate inverse

    .. math:: T (T + N_t H_N J R^{-1} J^T)^{-1}, \qquad T = L_0^2 + N_t (L_0^2 - D_t^2),

    where J belongs to the last slab, and :math:`L_0` and :math:`D_t` are the step's blocks at rest, unscaled.

    Options, after the prefix ``final_time_``: the solvers ``control_`` for R and ``elliptic_``.
    """

    prefix = "final_time_"
    exact_but_last = True

    def allocate(self) -> None:
        system = self.system
        self.unscale = 1 / (system.level.tau * system.discretisation.volumes)
        new = algebra.scaled(block_at_rest(system, MULTIPLIER, NEW), self.unscale)
        old = algebra.scaled(block_at_rest(system, MULTIPLIER, OLD), self.unscale)
        terms = (1 + system.steps, new.matMult(new)), (-system.steps, old.matMult(old))
        self.blur = algebra.sparse(algebra.combination(*terms))
        self.elliptic = self.inner["Elliptic"] = self.elliptic_solver("elliptic_")

    def refresh(self) -> None:
        system = self.system
        control = algebra.scaled(system.controls[-1], self.unscale)
        self.elliptic.update_terms(self.blur, control, system.regularisers[-1], system.steps * system.state_hessian[-1])

    def solve(self, states: Array, velocities: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        system, loads = self.system, states.copy()
        loads[-1] = algebra.multiply(self.blur, self.elliptic.solve_state(states[-1]))
        return self.complete(velocities, multipliers, system.solve_transport_transpose(loads))
