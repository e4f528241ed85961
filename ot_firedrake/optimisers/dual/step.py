"""The parts of a transport step that the dual method uses on their own."""

import numpy as np

from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.model.level import Array

MOST_SWEEPS = 100
"""Relaxation needs about one over the step's least eigenvalue, and the gradient magnifies errors by the square of that.
Beyond this many sweeps, the step counts as singular."""


class LaxFriedrichsStep(Step):
    """A step L new = D old, in which only L depends on the velocity. All methods act on the selected slab.

    Attributes
    ----------
    known
        The answer to the next forward solve, if it has been found in another way.
    """

    known: Array | None = None

    def solve(self, task: str, given: Array, solution: Array, guess: Array | None = None) -> bool:
        if task != "forward" or self.known is None:
            return super().solve(task, given, solution, guess)
        solution[:] = self.known
        self.known = None
        return True

    def solve_if_regular(self, task: str, given: Array, guess: Array) -> Array | None:
        """The solution, or ``None`` if L is nearly singular or indefinite. Nothing is factorised to find that out."""
        solution = np.empty_like(guess)
        if self.iteration is None:  # the user has chosen a KSP
            return solution if self.solve(task, given, solution) else None
        self.program.bind("given", given)
        sweeps = self.iteration.solve(task, True, guess, solution, self.tolerance, 0.0)
        self.iterations += max(sweeps, 0)
        return solution if 0 <= sweeps <= MOST_SWEEPS else None

    def linearise(self, new: Array, direction: Array) -> None:
        """Pose the ``"tangent"`` equation at a new state, for a change of the velocity."""
        self.program.bind("new", new)
        self.program.bind("direction", direction, self.layout.components)

    def average(self, values: Array) -> Array:
        """The product with D, which is symmetric."""
        result = np.empty_like(values)
        self.program.bind("given", values)
        self.program.bind("result", result)
        self.program.run(("carried",))
        return result
