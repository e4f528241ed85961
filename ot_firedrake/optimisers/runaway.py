"""Recognise a descent that has no minimum to end in.

The paper's cost is not weighted by density, and its centred flux does not keep a state positive. So wherever a pixel
must pass on more than it holds, as beside black or in a filament, a state that alternates in sign carries that flux
more cheaply, and the more cheaply the larger it is. The objective then falls without end as the states grow, towards a
transport step that is singular.
"""

import itertools
from dataclasses import dataclass
from typing import Any

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.model.level import Array, Level

History = list[dict[str, Any]]

BLACK = 0.02
"""A pixel below this share of the peak has no mass to move."""

QUASI_NEWTON_DEPTH, NEWTON_DEPTH = 0.01, 0.02
"""States further below zero than this share of the peak are more than ringing. Long steps ring more than short ones."""

DEEP = 1.0
"""A state as far below zero as the peak is above it has ceased to be an image."""

MOST_BLACK = 0.05
"""With more than this share of black pixels, an image has a black background."""

FAR = 10
"""A step that halves an objective this many times its regulariser is still bringing the images together."""

QUASI_NEWTON_WINDOW, NEWTON_WINDOW = 25, 3
"""For how many iterations a runaway must show. A descent that has a minimum soon takes back a step below zero."""

MOSTLY = 2 / 3
"""The lowest state of L-BFGS wavers, so only this share of its window need be negative."""

SHORTEST = 0.05
"""A Gauss-Newton step that the line search cuts to less than this, and so more than once, lies beside a pole."""

HARD = 40
"""Linear iterations in one step. Photographs that have a minimum take at most about half as many."""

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
        if second_order:
            return cls(second_order, NEWTON_DEPTH)
        # L-BFGS gains slowly on any image. So without black, only deep states prove anything.
        return cls(second_order, QUASI_NEWTON_DEPTH if has_black_background(level.frames) else DEEP)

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
        return bool(entry["objective"] < FAR * entry["regulariser"] or entry["decrease"] < entry["objective"])

    def sees_runaway(self, history: History) -> bool:
        """Whether the states have stayed negative for a while, without the descent coming to an end."""
        if not self.second_order:
            window = history[-QUASI_NEWTON_WINDOW:]
            mostly = sum(map(self.is_negative, window)) >= MOSTLY * QUASI_NEWTON_WINDOW
            return len(window) == QUASI_NEWTON_WINDOW and mostly and _quasi_newton_runs_away(window)
        window = list(itertools.takewhile(self.is_negative, reversed(history[-NEWTON_WINDOW:])))[::-1]
        if window and _nearly_singular(window[-1], confirmed=len(window) > 1):
            return True
        return len(window) == NEWTON_WINDOW and _newton_runs_away(window)


def _nearly_singular(entry: dict[str, Any], confirmed: bool) -> bool:
    """Whether a step with much to gain was beyond the line search or, if ``confirmed``, beyond the linear solver."""
    hard = entry["linear_iterations"] >= HARD and not entry["linear_converged"]
    failed = entry["step_length"] < SHORTEST or (hard and confirmed)
    return bool(failed and entry["promise"] > SLIGHT * entry["objective"])


def _newton_runs_away(window: History) -> bool:
    first, last = window[0], window[-1]
    if first["undershoot"] > DEEP:
        return True
    if last["promise"] > SLIGHT * last["objective"]:  # towards a minimum, each step at least halves what is left
        return bool(last["promise"] > first["promise"] / 2 ** (len(window) - 1))
    return _creeps(window, first["promise"], last["promise"])


def _quasi_newton_runs_away(window: History) -> bool:
    gains = [entry["decrease"] for entry in window]
    earlier, later = sum(gains[: len(gains) // 2]), sum(gains[len(gains) // 2 :])
    objective = window[-1]["objective"]
    if later > SLIGHT * objective:
        return bool(later < objective)  # or it is still bringing the images together
    return _creeps(window, earlier, later)


def _creeps(window: History, earlier: float, later: float) -> bool:
    """Whether slight gains keep up, as the states sink."""
    return bool(later > STEADY * earlier and window[-1]["undershoot"] > DEEPER * window[0]["undershoot"])
