"""The kernels that the solvers ask for, each as derivatives of the forms.

A step's kernels are of its residual over a pixel's volume, which is :math:`L\\,\\text{new} + C\\,\\text{old} + b`.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from ot_firedrake.discretisations.structured.generator import expressions as ex
from ot_firedrake.discretisations.structured.generator.functional import Element, Functional
from ot_firedrake.discretisations.structured.generator.lowering import integrals
from ot_firedrake.discretisations.structured.generator.planning import Output, Plan
from ot_firedrake.discretisations.structured.generator.printing import Printer
from ot_firedrake.discretisations.structured.generator.symbols import SymbolicForm
from ot_firedrake.model.coefficients import Structure

LOADS = {"old": "old_load", "new": "new_load", "control": "gradient", "test": "result"}
"""The field that takes the derivative by each variable."""

CHANGES = {"old": "given", "new": "solution", "control": "direction"}
"""The field that holds a change of each."""


@functools.lru_cache(16)
def functional_of(symbolic: SymbolicForm) -> Functional:
    return Functional.of(integrals(symbolic), symbolic.structure.dimension, symbolic.structure.parameters.periodic)


def facts(symbolic: SymbolicForm) -> dict[str, Any]:
    """What a solver needs to know of a form before it asks for any kernel."""
    found: dict[str, Any] = {"names": sorted(symbolic.names.values())}
    if symbolic.part == "step":
        symbolic.statement.check_step()
    functional = functional_of(symbolic)
    if symbolic.part == "step":
        entries = functional.second_derivatives("test", "new")
        bodies = [share.element.body for shares in entries.values() for share in shares]
        found["matrix_names"] = sorted({name for body in bodies for name in body.names})
        found["diagonal_neighbours"] = any(sum(map(abs, offset)) > 1 for *_, offset in entries)
    return found


class Recipes:
    """Each public method lists the outputs of one kind of kernel."""

    def __init__(self, parts: Mapping[str, SymbolicForm], structure: Structure) -> None:
        self.structure, self._origin = structure, (0,) * structure.dimension
        functionals = {name: functional_of(part) for name, part in parts.items()}
        if "step" in parts:
            volume = ex.product((ex.symbol(f"width_{axis}"), 1) for axis in range(structure.dimension))
            self._step = functionals["step"].times(volume**-1)
            functionals["step"] = functionals["step"].times(ex.symbol("tau"))
        self._lagrangian = functools.reduce(Functional.__add__, functionals.values())
        self._multiply_out = "step" in parts
        self._entries: list[Any] = []

    def kernel(self, recipe: Sequence[str]) -> dict[str, Any]:
        """The description of a kernel, given a method's name and its arguments."""
        outputs = getattr(self, recipe[0])(*recipe[1:])
        plan = Plan(outputs, self._multiply_out)
        if recipe[0] == "block":  # some entries turn out to cancel only when they are gathered
            on_faces = {number for values in plan.faces.values() for number in values}
            kept = [k for k, result in enumerate(plan.results) if result is not ex.ZERO or k in on_faces]
            self._entries = [self._entries[k] for k in kept]
            plan = Plan([outputs[k]._replace(component=plane) for plane, k in enumerate(kept)], self._multiply_out)
        printer = Printer(plan, self.structure.dimension, self.structure.parameters.periodic)
        return printer.description() | {"entries": self._entries, "outputs": sorted({out.field for out in outputs})}

    def derivatives(self, *names: str) -> list[Output]:
        """The Lagrangian times ``scale``: its derivatives by some variables, and its ``value`` if that is named."""
        functional = self._lagrangian.times(ex.symbol("scale"))
        outputs = self._vectors(functional, [name for name in names if name != "value"])
        return [*outputs, Output("total", 0, functional.value())] if "value" in names else outputs

    def block(self, row: str, column: str) -> list[Output]:
        """A second derivative of the Lagrangian, as one plane for each entry of its stencil."""
        entries = self._lagrangian.second_derivatives(row, column)
        self._entries = sorted(entries)
        return [Output("entries", plane, entries[key]) for plane, key in enumerate(self._entries)]

    def product(self, *names: str) -> list[Output]:
        """The change of the Lagrangian's derivative by the multiplier, for changes of some variables."""
        return self._vectors(self._lagrangian.along(**{name: CHANGES[name] for name in names}), ["test"])

    def defect(self, task: str, destination: str, stencil: str = "") -> list[Output]:
        """What ``solution`` leaves over in one of a step's equations, then the matrix if a ``stencil`` is named.

        The total is the square of ``given``, which is the measure of the equation.
        """
        functional, row, column = self._equation(task)
        outputs = [Output(destination, 0, functional.times(-1).derivatives(row)[row, 0])]
        if stencil:
            entries = self._step.second_derivatives(row, column)
            box = (offset[::-1] for offset in itertools.product((-1, 0, 1), repeat=self.structure.dimension))
            offsets = [offset for offset in box if stencil == "box" or sum(map(abs, offset)) <= 1]
            outputs += [Output("hook", 0, entries[0, 0, offset]) for offset in offsets]
        if destination == "hook":
            outputs.append(Output("total", 0, self._pointwise(self._here("given") ** 2).value()))
        return outputs

    def adjoint(self) -> list[Output]:
        """What the multiplier passes to the old state and to the control."""
        return self._vectors(self._step.times(-1), ["old", "control"])

    def carried(self) -> list[Output]:
        """:math:`-C` times ``given``."""
        return self._vectors(self._step.along(old="given").times(-1), ["test"])

    def _equation(self, task: str) -> tuple[Functional, str, str]:
        """A functional whose derivative by a variable should vanish; that variable; and the one solved for."""
        step = self._step
        if task == "forward":
            return step.renamed(old="given", new="solution"), "test", "new"
        if task == "tangent":
            return step.along(**CHANGES), "test", "new"
        row, column = ("test", "new") if task == "inverse" else ("new", "test")
        load = self._pointwise(-self._here("given") * self._here(row))
        return step.along(**{column: "solution"}) + load, row, column

    def _vectors(self, functional: Functional, names: Sequence[str]) -> list[Output]:
        found = functional.derivatives(*names)
        counts = {name: self.structure.components if name == "control" else 1 for name in names}
        return [Output(LOADS[name], part, found[name, part]) for name in names for part in range(counts[name])]

    def _here(self, name: str) -> ex.Expression:
        return ex.symbol(name, 0, self._origin)

    def _pointwise(self, body: ex.Expression) -> Functional:
        return Functional((Element(None, ex.ONE, body),), self.structure.dimension)
