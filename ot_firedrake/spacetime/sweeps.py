"""Forward and backward substitution through the slabs."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.assembled import Assembled
from ot_firedrake.discretisations.interface import Discretisation, ImplicitTransport, Point, SlabSolver, Variable
from ot_firedrake.discretisations.structured.discretisation import StructuredDiscretisation
from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.linear import algebra
from ot_firedrake.linear.algebra import multiply
from ot_firedrake.linear.block_solver import SLAB_TOLERANCE
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.jacobian import Jacobian, KernelJacobian
from ot_firedrake.spacetime.metrics import Preconditioning, RegulariserMetric
from ot_firedrake.spacetime.objective import TransportObjective

OLD, NEW, VELOCITY, MULTIPLIER = Variable


@PETSc.Log.EventDecorator("ot.forward_sweep")
def forward(solvers: Sequence[Callable[[Array], Array]], couplings: Sequence[PETSc.Mat], loads: Array) -> Array:
    """Solve the block lower bidiagonal system whose diagonal blocks the solvers invert."""
    result = np.empty_like(loads)
    for slab, solve in enumerate(solvers):
        result[slab] = solve(loads[slab] - multiply(couplings[slab], result[slab - 1]) if slab else loads[0])
    return result


@PETSc.Log.EventDecorator("ot.backward_sweep")
def backward(solvers: Sequence[SlabSolver], couplings: Sequence[PETSc.Mat], loads: Array) -> Array:
    """Solve with the transpose of such a system."""
    result, carried = np.empty_like(loads), np.zeros(loads.shape[1])
    for slab in reversed(range(len(solvers))):
        result[slab] = solvers[slab].solve(loads[slab] - carried, transpose=True)
        if slab:
            carried = multiply(couplings[slab], result[slab], transpose=True)
    return result


class SweptObjective(TransportObjective):
    """The objective of a `Discretisation`, with what the all-at-once system needs of it too.

    Attributes
    ----------
    solvers
        For each slab's diagonal block at the latest velocity. Their options have the prefix ``<prefix>slab_``.
    jacobian
        The derivatives of the steps, for whoever moves it to the points of the latest sweep.
    adjoints
        The multipliers (steps, n) of the latest call of `gradient`.
    """

    transport: ImplicitTransport

    def __init__(self, discretisation: Discretisation, prefix: str = "") -> None:
        level, self.discretisation, self._prefix = discretisation.level, discretisation, prefix
        if isinstance(discretisation, StructuredDiscretisation):
            step = Step(level, discretisation, SLAB_TOLERANCE, prefix)
            super().__init__(level, discretisation, step, discretisation.costs, discretisation.initial)
            self.jacobian: Jacobian = KernelJacobian(discretisation)
        else:
            assembled = Assembled(discretisation, prefix)
            super().__init__(level, discretisation, assembled, assembled, discretisation.initial)
            self.jacobian = Jacobian(discretisation, {NEW: assembled.diagonals, OLD: assembled.couplings})
        self.solvers = self.transport.solvers
        self.adjoints = np.zeros((level.steps, len(discretisation.initial)))
        self.zero = np.zeros(len(discretisation.initial))

    def point(self, slab: int, velocity: Array, multiplier: Array | None = None) -> Point:
        """The variables of one slab, along the current states."""
        control = velocity[self.level.control(slab)]
        return Point(self.states[slab], self.states[slab + 1], control, self.zero if multiplier is None else multiplier)

    def _retreat(self, slab: int, control: Array, load: Array, gradient: Array) -> None:
        super()._retreat(slab, control, load, gradient)
        self.adjoints[slab] = self.transport.multiplier

    def _make_metric(self) -> Preconditioning:
        if self.level.parameters.discretisation != "grid" or algebra.has_options(self._prefix + "metric_"):
            return RegulariserMetric(self.discretisation, self._prefix + "metric_")
        return super()._make_metric()
