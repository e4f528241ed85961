"""The parts of a step that the dual Gauss-Newton method uses on their own."""

import numpy as np

from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.model.level import Array


class LaxFriedrichsStep(Step):
    """A step L new = D old, in which only L depends on the velocity."""

    def set_velocity(self, velocity: Array, control: int, transpose: bool) -> None:
        """Turn to one field of a velocity, and say whether `residual` is to be the transpose's."""
        self.select(control, velocity[control])
        self._transpose = transpose

    def solve_transpose(self, load: Array, multiplier: Array) -> None:
        """Write the solution of L^T multiplier = load."""
        self.solve("transpose", load, multiplier)

    def push_forward(self, change: Array, new: Array, direction: Array, result: Array) -> None:
        """Write the change of the new state, for a change of the old one and of the velocity."""
        self._linearise(new, direction)
        self.solve("tangent", change, result)

    def linear_residual(self, change: Array, new: Array, direction: Array, values: Array) -> Array:
        """The residual of ``values`` in the equation of `push_forward`."""
        self._linearise(new, direction)
        return self.defect("tangent", change, values)

    def residual(self, given: Array, values: Array) -> Array:
        """D given - L values, or for the transpose, given - L^T values."""
        return self.defect("transpose" if self._transpose else "forward", given, values)

    def average(self, values: Array) -> Array:
        """The product with D, which is symmetric."""
        result = np.empty_like(values)
        self.program.bind("given", values)
        self.program.bind("result", result)
        self.program.run(("carried",))
        return result

    def _linearise(self, new: Array, direction: Array) -> None:
        self.program.bind("new", new)
        self.program.bind("direction", direction, self.layout.components)
