"""The derivatives of every slab's residual along one trajectory: the blocks of A and J, and their products."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Discretisation, Point, Variable
from ot_firedrake.discretisations.structured.discretisation import StructuredDiscretisation
from ot_firedrake.errors import InputError
from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array

Fields = Mapping[Variable, Array]


class Blocks(Sequence[PETSc.Mat]):
    """A matrix for each slab, which is assembled when it is first asked for."""

    def __init__(self, steps: int, assemble: Callable[[int, PETSc.Mat | None], PETSc.Mat]) -> None:
        self._assemble = assemble
        self._matrices: list[PETSc.Mat] = [None] * steps
        self._current: set[int] = set()

    def expire(self) -> None:
        """Assemble each again before it is next used, in the same storage."""
        self._current.clear()

    def __len__(self) -> int:
        return len(self._matrices)

    def __getitem__(self, index: Any) -> Any:
        slab = range(len(self))[index]
        if isinstance(slab, range):
            return [self[each] for each in slab]
        if slab not in self._current:
            self._matrices[slab] = self._assemble(slab, self._matrices[slab])
            self._current.add(slab)
        return self._matrices[slab]


class Jacobian:
    """Products by PETSc's matrices. It reads the states and the velocity in place, so it lasts until the next sweep.

    Parameters
    ----------
    swept
        The blocks that each sweep assembles in any case.

    Attributes
    ----------
    blocks
        The derivatives by the old state, by the new one and by the velocity.
    """

    def __init__(self, discretisation: Discretisation, swept: Mapping[Variable, Sequence[PETSc.Mat]]) -> None:
        self._points: list[Point] = []
        self._own = {
            variable: Blocks(discretisation.level.steps, partial(_assemble, discretisation, self._points, variable))
            for variable in (Variable.OLD, Variable.NEW, Variable.VELOCITY)
            if variable not in swept
        }
        self.blocks = {**swept, **self._own}

    def move_to(self, points: Sequence[Point]) -> None:
        """Take the variables of each slab."""
        self._points[:] = points
        for blocks in self._own.values():
            blocks.expire()

    def add_product(self, slab: int, changes: Fields, result: Array) -> None:
        """Add what changes of some of a slab's variables do to its residual."""
        for variable, change in changes.items():
            result += algebra.multiply(self.blocks[variable][slab], change)

    def add_transpose(self, slab: int, multiplier: Array, results: Fields) -> None:
        """Add what a slab's multiplier passes to some of its variables."""
        for variable, result in results.items():
            result += algebra.multiply(self.blocks[variable][slab], multiplier, transpose=True)


def _assemble(
    discretisation: Discretisation, points: list[Point], variable: Variable, slab: int, reuse: PETSc.Mat | None
) -> PETSc.Mat:
    block = discretisation.block(slab, points[slab], Variable.MULTIPLIER, variable, reuse)
    if block is None:
        raise InputError("the step form does not involve the velocity, so there is no optimality system to solve")
    return block


class KernelJacobian(Jacobian):
    """Products by generated kernels, which take a third of the time. Only a preconditioner asks for matrices."""

    def __init__(self, discretisation: StructuredDiscretisation) -> None:
        super().__init__(discretisation, {})
        self._discretisation = discretisation

    def add_product(self, slab: int, changes: Fields, result: Array) -> None:
        self._discretisation.add_product(slab, self._points[slab], changes, result)

    def add_transpose(self, slab: int, multiplier: Array, results: Fields) -> None:
        self._discretisation.add_transpose(slab, self._points[slab]._replace(multiplier=multiplier), results)
