"""Recognise a descent that has no minimum to end in.

The paper's cost is not weighted by density, and its centred flux does not keep a state positive. So wherever a pixel
must pass on more than it holds, as beside black or in a filament, a state that alternates in sign carries that flux
more cheaply, and the more cheaply the larger it is. The objective then falls without end as the states grow, towards a
transport step that is singular.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.model.level import Array, Level

History = list[dict[str, Any]]

BLACK = 0.02
"""A pixel below this share of the peak has no mass to move, and a state this far below zero is more than ringing."""

MOST_BLACK = 0.05
"""With more than this share of black pixels, an image has a black background."""

FAR = 10
"""A step that promises most of an objective this many times its regulariser is still bringing the images together."""

QUASI_NEWTON_WINDOW, NEWTON_WINDOW = 30, 3
"""For how many iterations a runaway must show. A descent that has a minimum soon takes back a step below zero."""

SLIGHT = 0.01
"""A gain below this share of the objective may be the slow end of a descent that does settle."""

STEADY, DEEPER = 0.8, 1.1
"""Such a descent runs away only if its gains keep this share over the window, and its undershoot grows this much."""


def has_black_background(frames: Array) -> bool:
    return bool((frames < BLACK * frames.max()).mean() >= MOST_BLACK)


def undershoot(objective: Objective) -> float:
    """How far the latest states reach below zero, and below the frames, as a share of the frames' peak."""
    frames = objective.level.frames
    lowest = min(objective.layout.comm.allgather(float(objective.states.min())))
    floor = min(0.0, float(frames.min()))
    return max(0.0, floor - lowest) / max(float(frames.max()), -floor)


@dataclass(frozen=True)
class Watch:
    """Reads a level's history, to which it adds the entries of `measure`.

    Attributes
    ----------
    second_order
        Whether each iteration promises about all that is left to gain, as a Gauss-Newton step does.
    depth
        The undershoot that counts.
    """

    second_order: bool
    depth: float

    @classmethod
    def over(cls, level: Level, *, second_order: bool) -> "Watch | None":
        """The watch for a level, or ``None`` if its problem is not of the kind that runs away."""
        parameters = level.parameters
        chosen = parameters.model, parameters.scheme, parameters.regulariser, parameters.discretisation
        if chosen != ("continuity", "lax-friedrichs", "l2", "grid") or level.cost_form or parameters.source:
            return None
        # L-BFGS gains slowly on any image. So without black, the states must be as far below zero as the peak is above.
        return cls(second_order, BLACK if second_order or has_black_background(level.frames) else 1.0)

    def measure(self, objective: Objective, velocity: Array) -> dict[str, float]:
        """The entries for an iterate, at which the objective must have been evaluated last."""
        level = objective.level
        weight = level.parameters.beta * level.geometry.pixel_volume / len(velocity)
        regulariser = weight / 2 * objective.layout.dot(velocity, velocity)
        return {"undershoot": undershoot(objective), "regulariser": regulariser}

    def is_negative(self, entry: dict[str, Any]) -> bool:
        """Whether an iterate is close to the images and has negative states. An older history cannot tell."""
        if entry.get("undershoot", 0) <= self.depth:
            return False
        return bool(entry["objective"] < FAR * entry["regulariser"] or entry["promise"] < entry["objective"] / 2)

    def sees_runaway(self, history: History) -> bool:
        """Whether the states have stayed negative for a while, without the descent coming to an end."""
        count = NEWTON_WINDOW if self.second_order else QUASI_NEWTON_WINDOW
        window = history[-count:]
        if len(window) < count or not all(map(self.is_negative, window)):
            return False
        first, last = window[0], window[-1]
        if self.second_order:
            left, shrinkage = last["promise"], last["promise"] / first["promise"]
        else:
            earlier, left = map(np.sum, np.array_split([entry["decrease"] for entry in window], 2))
            shrinkage = left / earlier if earlier else 0.0
        if left > SLIGHT * last["objective"]:
            if self.second_order:  # towards a minimum, each step at least halves what is left
                return bool(shrinkage > 1 / 2 ** (count - 1))
            return bool(left < last["objective"])  # or it is still bringing the images together
        return bool(shrinkage > STEADY and last["undershoot"] > DEEPER * first["undershoot"])
