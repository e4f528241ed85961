"""What the outer iterations share: an iterate, a line search, and a state that can be stored."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.model.level import Array

SUFFICIENT_DECREASE = 1e-4
FLATTENING = 0.9
ROUNDING = 1e-10
"""A relative change of the objective below which only its slope can be trusted."""


class Stalled(Exception):
    """No step lowers the objective. The message says why."""


class Saddle(Exception):
    """The gradient is within the tolerance, but the steps have stopped shrinking, so no minimum is near to settle in.

    The cost is not weighted by density, so on a fine grid it can pay to gather mass into filaments. That descent ends
    only at singular transport steps, and the stationary point before it is the useful answer.
    """


class Optimiser(ABC):
    """Improves a velocity (controls, 2n), one iteration at a time.

    Attributes
    ----------
    velocity, value, gradient
        The iterate, and the objective and its derivative there.
    courant_step
        A first trial changes no Courant number by more than this, or than the largest so far. The linearisation means
        nothing beyond that, and wild velocities make for slow sweeps.
    most_trials
        Of one line search.
    """

    courant_step = 1.0
    most_trials = 25

    def __init__(self, objective: Objective) -> None:
        self.objective, self.layout = objective, objective.layout
        # Trials reuse the arrays of the iterate before last. Fresh memory of this size costs as much as a sweep.
        self._spare: tuple[Array, Array] | None = None

    def start(self, velocity: Array) -> None:
        """Move to a velocity, whose array the optimiser may later overwrite."""
        self.velocity, self.value = velocity, self.objective.value(velocity)
        self.gradient = self.objective.gradient(velocity) if np.isfinite(self.value) else np.zeros_like(velocity)

    @abstractmethod
    def iterate(self) -> dict[str, Any]:
        """Take one step, and return at least its ``step_length`` and ``linear_iterations``."""

    def follow(self, relative_gradient: float, stationary: bool) -> None:  # noqa: B027
        """Learn, before an iteration, how small the gradient is, and whether that is within the tolerance."""

    def error(self, relative_gradient: float) -> float:
        """What the stopping test compares with the tolerance."""
        return relative_gradient

    def move_to_best(self) -> None:  # noqa: B027
        """Go back to the lowest objective so far, which a descent method never leaves."""

    def snapshot(self) -> dict[str, Any]:
        """Whole arrays, or functions that gather them, from which `restore` carries on exactly on any ranks."""
        return {"velocity": self.layout.gather_velocity(self.velocity)}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        self.start(self.layout.scatter_velocity(arrays["velocity"]))

    def close(self) -> None:  # noqa: B027
        """Release PETSc objects."""

    def largest(self, values: Array) -> float:
        return max(self.layout.comm.allgather(float(max(values.max(), -values.min()))))

    def search(self, direction: Array, slope: float, *, wolfe: bool, scaled: bool = True) -> float:
        """Move along a descent direction, and return the step length.

        Backtracks to Armijo's condition. With ``wolfe``, it also lengthens a step after which the slope is as steep as
        before, as a quasi-Newton update needs. A direction that is not ``scaled`` is first tried at `courant_step`.
        """
        objective, level = self.objective, self.objective.level
        size = self.largest(direction)
        # Composed paths sample the image once, so all of their steps count as one.
        limit = self.courant_step * level.h / (1 if level.parameters.composed else level.tau)
        length = 1.0 if size <= limit else min(1.0, max(limit, scaled * self.largest(self.velocity)) / size)
        trial, gradient = self._spare or (np.empty_like(self.velocity), np.empty_like(self.velocity))
        overshot = False
        for attempt in range(self.most_trials):
            np.add(self.velocity, direction if length == 1 else np.multiply(direction, length, out=trial), out=trial)
            value = self.evaluate(trial, length)
            change = value - self.value
            blurred = abs(change) <= ROUNDING * abs(self.value)
            if change <= SUFFICIENT_DECREASE * length * slope or blurred:
                objective.gradient(trial, gradient)
                new_slope = self.slope(gradient, direction) if wolfe or blurred else 0.0
                if blurred:  # Hager and Zhang's approximate Wolfe condition: the trapezium rule for the change
                    change = length * (slope + new_slope) / 2
                if change <= SUFFICIENT_DECREASE * length * slope:
                    if wolfe and new_slope < FLATTENING * slope and not overshot and attempt < 5:
                        length *= 4
                        continue
                    self._spare = self.velocity, self.gradient
                    self.velocity, self.value, self.gradient = trial, value, gradient
                    return length
            overshot, excess = True, change - length * slope
            length *= np.clip(-slope * length / (2 * excess), 0.1, 0.5) if 0 < excess < np.inf else 0.1
        self.start(self.velocity)
        raise Stalled("the line search found no lower objective")

    def evaluate(self, trial: Array, length: float) -> float:
        """The objective at a trial of the line search, which a method may first improve in place."""
        return self.objective.value(trial)

    def slope(self, gradient: Array, direction: Array) -> float:
        return self.layout.dot(gradient, direction)
