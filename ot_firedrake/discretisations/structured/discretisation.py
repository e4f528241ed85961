"""The slab interface on strips of pixels: the mesh's Lagrangian, with every derivative a generated kernel."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Discretisation, Point, Variable
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured import catalogue
from ot_firedrake.discretisations.structured.costs import Costs
from ot_firedrake.discretisations.structured.matrices import Block
from ot_firedrake.discretisations.structured.program import Program
from ot_firedrake.model.level import Array, Level

FIELDS = "old", "new", "control", "test"
LOADS = "old_load", "new_load", "gradient", "result"
"""For each `Variable`, the kernels' names of its values and of the derivative by it."""

CHANGES = "given", "solution", "direction"
"""And of a change of the old state, the new one or the control."""

STEP: tuple[str, ...] = ("step",)
COST: tuple[str, ...] = "misfit", "running"


class StructuredDiscretisation(Strips, Discretisation):
    """The same numbers as `VariationalDiscretisation` gives, in the order of `Strips`."""

    def __init__(self, level: Level, comm: MPI.Comm) -> None:
        super().__init__(level, comm)
        self.level = level
        self.initial = self.scatter(level.frames[:1])[0]
        # A layout of its own keeps this object out of a reference cycle, which would hold on to its matrices.
        self.costs = Costs(level, Strips(level, comm))
        self.cost_depends_on_state = self.costs.depends_on_state
        self._programs = {parts: Program(level, self.costs.layout, parts) for parts in (STEP, COST, STEP + COST)}
        self._blocks: dict[tuple[tuple[str, ...], str, str], Block] = {}

    def _move_to(self, parts: tuple[str, ...], slab: int, point: Point, recipe: tuple[str, ...]) -> Program:
        """The program of some parts, with all bound that one of its kernels reads of a slab."""
        program = self._programs[parts]
        program.move_to(slab)
        needed = program.kernel(recipe).fields
        for name, values in zip(FIELDS, point, strict=True):
            if name in needed:
                program.bind(name, np.ascontiguousarray(values, float), self.components if name == "control" else 1)
        if "misfit" in parts:
            program.assign("factor", self.level.misfit_weight(slab))
        if "weights" in needed:
            program.bind("target", self.costs.target(slab))
            program.bind("weights", self.costs.weights(slab))
        return program

    def cost(self, slab: int, point: Point) -> float:
        share = self.costs.tracking(slab, point.new) + self.costs.running(slab, point.velocity, point.old, point.new)
        return self.comm.allreduce(share)

    def derivative(self, slab: int, point: Point, variable: Variable) -> Array:
        result = np.empty(len(point[variable.value]))
        recipe = "derivatives", FIELDS[variable.value]
        program = self._move_to(STEP + COST, slab, point, recipe)
        program.bind(LOADS[variable.value], result, self._planes(variable))
        program.run(recipe)
        return result

    def add_product(self, slab: int, point: Point, changes: Mapping[Variable, Array], result: Array) -> None:
        """Add the products of the blocks in the multiplier's row with changes of some variables."""
        recipe = "product", *(FIELDS[variable.value] for variable in changes)
        program = self._move_to(STEP, slab, point, recipe)
        for variable, change in changes.items():
            program.bind(CHANGES[variable.value], np.ascontiguousarray(change, float), self._planes(variable))
        program.bind("result", result)
        program.run(recipe, adding=("result",))

    def add_transpose(self, slab: int, point: Point, results: Mapping[Variable, Array]) -> None:
        """Add the products of their transposes with the point's multiplier."""
        recipe = "derivatives", *(FIELDS[variable.value] for variable in results)
        program = self._move_to(STEP, slab, point, recipe)
        for variable, result in results.items():
            program.bind(LOADS[variable.value], result, self._planes(variable))
        program.run(recipe, adding=LOADS)

    def _planes(self, variable: Variable) -> int:
        return self.components if variable is Variable.VELOCITY else 1

    def block(
        self, slab: int, point: Point, row: Variable, column: Variable, reuse: PETSc.Mat | None = None
    ) -> PETSc.Mat | None:
        names = FIELDS[row.value], FIELDS[column.value]
        parts = STEP
        if Variable.MULTIPLIER not in (row, column):
            # The step's share vanishes with the multiplier, and without it all slabs may have one regulariser.
            curved = self.comm.allreduce(bool(point.multiplier.any()), MPI.LOR) and self._has_entries(STEP, names)
            parts, reuse = STEP + COST if curved else COST, None
        if not self._has_entries(parts, names):
            return None
        program = self._move_to(parts, slab, point, ("block", *names))
        if (parts, *names) not in self._blocks:
            self._blocks[parts, *names] = Block(program, *names)
        return self._blocks[parts, *names].matrix(reuse)

    def _has_entries(self, parts: tuple[str, ...], names: tuple[str, str]) -> bool:
        return bool(catalogue.description(self._programs[parts].forms, ("block", *names))["entries"])
