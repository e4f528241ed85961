"""First guesses that are tried on one small level, beside the climb from rest through the levels before it."""

from collections.abc import Callable

from ot_firedrake.driver.matching.affine import affine_velocity
from ot_firedrake.driver.matching.matcher import Matcher
from ot_firedrake.model.level import Array, Level

Start = Callable[[], Array | None]
"""Gives a control (K, *shape, components) in pixels, or ``None`` if it has nothing to offer."""


def other_starts(level: Level, matcher: Matcher) -> list[Start]:
    """The guesses that suit a level, whose frames are not filtered."""

    def affine() -> Array | None:
        guess = affine_velocity(level, matcher.shifts.sum(axis=0))
        return None if guess is None or abs(guess).max() < 1 else guess  # the climb finds what is under a pixel

    return [affine] if level.parameters.regulariser == "h1" and not level.parameters.periodic else []
