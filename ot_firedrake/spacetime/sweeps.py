"""Forward and backward substitution through the slabs."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Discretisation, Objective, Point, Variable
from ot_firedrake.linear.algebra import multiply
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array

OLD, NEW, VELOCITY, MULTIPLIER = Variable


@PETSc.Log.EventDecorator("ot.forward_sweep")
def forward(solvers: Sequence[Callable[[Array], Array]], couplings: Sequence[PETSc.Mat], loads: Array) -> Array:
    """Solve the block lower bidiagonal system whose diagonal blocks the solvers invert."""
    result = np.empty_like(loads)
    for slab, solve in enumerate(solvers):
        result[slab] = solve(loads[slab] - multiply(couplings[slab], result[slab - 1]) if slab else loads[0])
    return result


@PETSc.Log.EventDecorator("ot.backward_sweep")
def backward(solvers: Sequence[BlockSolver], couplings: Sequence[PETSc.Mat], loads: Array) -> Array:
    """Solve with the transpose of such a system."""
    result, carried = np.empty_like(loads), np.zeros(loads.shape[1])
    for slab in reversed(range(len(solvers))):
        result[slab] = solvers[slab].solve(loads[slab] - carried, transpose=True)
        if slab:
            carried = multiply(couplings[slab], result[slab], transpose=True)
    return result


class SweptObjective(Objective):
    """The objective of any `Discretisation`, through its assembled blocks.

    Attributes
    ----------
    diagonals, couplings, solvers
        The blocks of the transport operator at the latest velocity, and solvers (``<prefix>slab_``) for the diagonal.
    adjoints
        The multipliers (steps, n) of the latest call of `gradient`.
    """

    def __init__(self, discretisation: Discretisation, prefix: str = "") -> None:
        self.discretisation, self.layout, self.level = discretisation, discretisation, discretisation.level
        steps, size = self.level.steps, len(discretisation.initial)
        self.states = np.tile(discretisation.initial, (steps + 1, 1))
        self.adjoints = np.zeros((steps, size))
        self.zero = np.zeros(size)
        self.diagonals: list[PETSc.Mat] = [None] * steps
        self.couplings: list[PETSc.Mat] = [None] * steps
        self.solvers = [BlockSolver(prefix + "slab_", iterative=True) for _ in range(steps)]
        self._metric = BlockSolver(prefix + "metric_")
        self._has_metric = False

    def point(self, slab: int, velocity: Array, multiplier: Array | None = None) -> Point:
        """The variables of one slab, along the current states."""
        control = velocity[self.level.control(slab)]
        return Point(self.states[slab], self.states[slab + 1], control, self.zero if multiplier is None else multiplier)

    def assemble_step(self, slab: int, velocity: Array, load: Array | None = None) -> Array | None:
        """Refresh one slab's blocks and solver, and solve for a load if there is one."""
        point, block = self.point(slab, velocity), self.discretisation.block
        self.diagonals[slab] = block(slab, point, MULTIPLIER, NEW, self.diagonals[slab])
        self.couplings[slab] = block(slab, point, MULTIPLIER, OLD, self.couplings[slab])
        return self.solvers[slab].update(self.diagonals[slab], load)

    @PETSc.Log.EventDecorator("ot.objective")
    def value(self, velocity: Array) -> float:
        for slab in range(self.level.steps):
            point = self.point(slab, velocity)._replace(new=self.zero)
            load = -self.discretisation.derivative(slab, point, MULTIPLIER)
            self.states[slab + 1] = self.assemble_step(slab, velocity, load)
            if self.solvers[slab].ksp.getConvergedReason() < 0:
                return np.inf
        return self.cost(velocity)

    def cost(self, velocity: Array) -> float:
        """The objective along the current states, whether or not they follow from the velocity."""
        return sum(self.discretisation.cost(slab, self.point(slab, velocity)) for slab in range(self.level.steps))

    @PETSc.Log.EventDecorator("ot.gradient")
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        derivative, loads = self.discretisation.derivative, np.zeros_like(self.adjoints)
        for slab in range(self.level.steps):
            if self.level.misfit_weight(slab):
                loads[slab] = -derivative(slab, self.point(slab, velocity), NEW)
        self.adjoints = backward(self.solvers, self.couplings, loads)
        gradient = np.empty_like(velocity) if out is None else out
        gradient[:] = 0
        for slab, adjoint in enumerate(self.adjoints):
            gradient[self.level.control(slab)] += derivative(slab, self.point(slab, velocity, adjoint), VELOCITY)
        return gradient

    def update_metric(self, velocity: Array) -> None:
        if not self._has_metric:  # the regulariser's inner product at rest, which serves throughout
            point = self.point(0, np.zeros_like(velocity))
            self._metric.update(self.discretisation.block(0, point, VELOCITY, VELOCITY))
            self._has_metric = True

    def precondition(self, gradient: Array) -> Array:
        share = self.level.controls / self.level.steps
        for row in gradient:
            row[:] = share * self._metric.solve(row)
        return gradient
