"""The sweeps' view of a discretisation that offers only its Lagrangian's derivatives."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Cost, Discretisation, ImplicitTransport, Point, Variable
from ot_firedrake.linear.algebra import multiply
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array

OLD, NEW, VELOCITY, MULTIPLIER = Variable


class Assembled(ImplicitTransport, Cost):
    """Both the step and the cost, through assembled blocks.

    The Lagrangian's derivatives by the control and by the old state include the cost's. So `retreat` adds those, and
    `differentiate` gives only the load that the multiplier is solved for.

    Attributes
    ----------
    diagonals, couplings
        The blocks of the transport operator at the latest velocity.
    """

    solvers: list[BlockSolver]

    def __init__(self, discretisation: Discretisation, prefix: str) -> None:
        self.discretisation, self.level = discretisation, discretisation.level
        self.diagonals: list[PETSc.Mat] = [None] * self.level.steps
        self.couplings: list[PETSc.Mat] = [None] * self.level.steps
        self.solvers = [BlockSolver(prefix + "slab_", iterative=True) for _ in range(self.level.steps)]
        self._zero = self._multiplier = np.zeros(len(discretisation.initial))

    @property
    def multiplier(self) -> Array:
        return self._multiplier

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        point, block = Point(old, self._zero, control, self._zero), self.discretisation.block
        load = -self.discretisation.derivative(slab, point, MULTIPLIER)
        self.diagonals[slab] = block(slab, point, MULTIPLIER, NEW, self.diagonals[slab])
        self.couplings[slab] = block(slab, point, MULTIPLIER, OLD, self.couplings[slab])
        new[:] = self.solvers[slab].update(self.diagonals[slab], load)
        return bool(self.solvers[slab].ksp.getConvergedReason() >= 0)

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        self._multiplier = self.solvers[slab].solve(-load, transpose=True)
        point = Point(old, new, control, self._multiplier)
        gradient += self.discretisation.derivative(slab, point, VELOCITY)
        if self.discretisation.cost_depends_on_state:
            load[:] = self.discretisation.derivative(slab, point, OLD)
        else:
            load[:] = multiply(self.couplings[slab], self._multiplier, transpose=True)

    def value(self, slab: int, control: Array, old: Array, new: Array) -> float:
        return self.discretisation.cost(slab, Point(old, new, control, self._zero)) / self.discretisation.comm.size

    def differentiate(
        self, slab: int, control: Array, old: Array, new: Array, gradient: Array, old_load: Array, new_load: Array
    ) -> None:
        if self.level.controls > 1 or slab == self.level.steps - 1:
            gradient[:] = 0
        if self.level.misfit_weight(slab) or self.discretisation.cost_depends_on_state:
            new_load += self.discretisation.derivative(slab, Point(old, new, control, self._zero), NEW)
