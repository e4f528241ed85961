"""First guesses that are tried on one small level, beside the climb from rest through the levels before it."""

from collections.abc import Callable
from functools import partial

from ot_firedrake.driver.matching.affine import affine_velocity
from ot_firedrake.driver.matching.matcher import Matcher
from ot_firedrake.model.level import Array, Level

Start = Callable[[], Array | None]
"""Gives a control (K, *shape, components) in pixels, or ``None`` if it has nothing to offer."""

LEAST = 1.0
"""The climb finds any motion of fewer pixels than this."""

LEAST_MORPH = 0.05
"""A morph's climb takes part of even a small motion for compression, and is slow to correct that."""


def other_starts(level: Level, matcher: Matcher) -> list[Start]:
    """The guesses that suit a level, whose frames are not filtered."""

    def affine() -> Array | None:
        if level.parameters.regulariser != "h1" or level.parameters.periodic:
            return None
        guess = affine_velocity(level, matcher.shifts.sum(axis=0))
        least = LEAST_MORPH if level.parameters.remapped else LEAST
        return None if guess is None or abs(guess).max() < least else guess

    return [affine, partial(geodesic_start, level)]


def geodesic_start(level: Level) -> Array | None:
    """The start from the convex problem. Only the remap can follow it, as it tears and moves far in a step."""
    if not level.parameters.remapped:
        return None
    from ot_firedrake.driver.convex_start import convex_control

    return convex_control(level)
