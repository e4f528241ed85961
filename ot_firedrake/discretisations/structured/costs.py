"""The terms of the objective on strips of pixels, by kernels generated from their UFL."""

from functools import cached_property

from ot_firedrake.discretisations.interface import Cost
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.program import OUTPUTS, Program
from ot_firedrake.model.level import Array, Level

VARIABLES = {"gradient": "control", "old_load": "old", "new_load": "new"}
"""What each output is the derivative by."""


class Costs(Cost):
    """`misfit` and `running` return this rank's share, and add derivatives to any arrays that they are given for them.

    All arrays are contiguous and have the layout's precision. Every rank must make the same calls.

    Attributes
    ----------
    steady
        Whether `running` is one function of the control alone, for every slab.
    """

    def __init__(self, level: Level, layout: Strips) -> None:
        self.level, self.layout = level, layout
        self._misfit, self._running = Program(level, layout, ["misfit"]), Program(level, layout, ["running"])
        self.depends_on_state = not self._running.names.isdisjoint(("old", "new"))
        self.steady = self._running.steady and not self.depends_on_state

    def misfit(self, state: Array, target: Array, weights: Array, factor: float, load: Array | None = None) -> float:
        """The penalty on a state's distance from a target, with a weight for each pixel and a factor for all."""
        program = self._misfit
        program.assign("factor", factor)
        fields = {"new": state, "target": target, "weights": weights, "new_load": load}
        return self._evaluate(program, fields, OUTPUTS)

    def running(
        self,
        slab: int,
        control: Array,
        old: Array | None,
        new: Array | None,
        gradient: Array | None = None,
        old_load: Array | None = None,
        new_load: Array | None = None,
        *,
        factor: float = 1.0,
        add: bool = True,
    ) -> float:
        """One slab's regulariser and cost form. The states may be ``None`` unless it `depends_on_state`."""
        program = self._running
        program.move_to(slab)
        program.assign("scale", factor)
        fields = {"control": control, "gradient": gradient}
        if self.depends_on_state:
            fields |= {"old": old, "new": new, "old_load": old_load, "new_load": new_load}
        return self._evaluate(program, fields, OUTPUTS if add else ("old_load", "new_load"))

    def value(self, slab: int, control: Array, old: Array, new: Array) -> float:
        repeats = self._repeats(slab)
        return self.tracking(slab, new) + (self.running(slab, control, old, new, factor=repeats) if repeats else 0.0)

    def differentiate(
        self, slab: int, control: Array, old: Array, new: Array, gradient: Array, old_load: Array, new_load: Array
    ) -> None:
        self.tracking(slab, new, new_load)
        if repeats := self._repeats(slab):
            later = self.level.controls == 1 and slab < self.level.steps - 1
            self.running(slab, control, old, new, gradient, old_load, new_load, factor=repeats, add=later)

    def _repeats(self, slab: int) -> int:
        """How many slabs' running costs to take with this one. If all are the same, the last takes them."""
        if self.steady and self.level.controls == 1:
            return self.level.steps if slab == self.level.steps - 1 else 0
        return 1

    def tracking(self, slab: int, new: Array, load: Array | None = None) -> float:
        """The level's own misfit of the state that ends a slab."""
        if not (factor := self.level.misfit_weight(slab)):
            return 0.0
        return self.misfit(new, self.target(slab), self.weights(slab), factor, load)

    def target(self, slab: int) -> Array:
        """What the state that ends a slab should be."""
        return self.level.blend(self._frames, slab + 1)

    def weights(self, slab: int) -> Array:
        """Each pixel's weight in the misfit of the state that ends a slab."""
        return self._mask if self.level.valid is None else self.layout.scatter(self.level.observed(slab)[None])[0]

    @cached_property
    def _frames(self) -> Array:
        return self.layout.scatter(self.level.frames)

    @cached_property
    def _mask(self) -> Array:
        return self.layout.scatter(self.level.mask[None])[0]

    def _evaluate(self, program: Program, fields: dict[str, Array | None], adding: tuple[str, ...]) -> float:
        recipe = ["derivatives", "value"]
        for name, array in fields.items():
            if array is not None:
                program.bind(name, array, self.layout.components if name in ("control", "gradient") else 1)
                if name in VARIABLES:
                    recipe.append(VARIABLES[name])
        value = program.run(tuple(recipe), adding)
        program.release()
        return value
