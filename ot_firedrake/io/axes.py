"""Name a stack's axes as the user says, and notice where a convention may have misread them."""

from dataclasses import replace

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture
from ot_firedrake.io.stack import MOST_SAMPLES, Stack


class AxesWarning(UserWarning):
    """An input could be read in two ways, and ``axes`` was not given."""


def checked_axes(axes: str | None) -> str | None:
    """Return the user's ``axes`` in lower case, or refuse it."""
    if axes is None:
        return None
    letters = axes.lower() if isinstance(axes, str) else ""
    if not set("yx") <= set(letters) <= set("tzyxcs") or len(set(letters)) < len(letters):
        raise InputError(
            f"axes must name each axis once, with y, x and any of t (time), z and c (channel), as in zyx, not {axes!r}"
        )
    return letters


def fitted(stack: Stack, axes: str) -> str | None:
    """The letters that the user's ``axes`` give a stack, or None if their number does not fit.

    The user need not name the time or the channels that a file declares, and a single frame has no time.
    """
    if stack.affine is not None and axes.startswith("xy"):  # as NIfTI's own tools list them
        axes = axes[::-1]
    if stack.has_samples and axes[-1] in "cs":
        axes = axes[:-1]
    completed = axes
    if not stack.guessed:
        for position, letter in enumerate(stack.axes):
            if letter in "tcs" and letter not in axes.replace("c", "cs"):
                completed = completed[:position] + letter + completed[position:]
    fits = (letters for letters in (axes, completed, axes.replace("t", "")) if len(letters) == len(stack.shape))
    return next(fits, None)


def with_axes(stack: Stack, axes: str | None) -> Stack:
    """Return a stack under the user's ``axes``, or under its own if they are None."""
    if axes is None:
        if "?" in stack.axes:
            raise InputError(
                f"{stack.name} has shape {stack.shape}; an image is (H, W), (H, W, 3) or (H, W, 4), and a stack is "
                "(F, H, W); name any other layout with axes, such as --axes tzyx"
            )
        return stack
    letters = fitted(stack, axes)
    if letters is None and not stack.guessed and [letter for letter in axes if letter in stack.axes] == [*stack.axes]:
        letters = stack.axes if ("z" in axes) == ("z" in stack.axes) else None  # files drop their axes of length 1
    if letters is None:
        raise InputError(
            f"axes {axes!r} names {len(axes)} axes, but {stack.name} has shape {stack.shape}; give one letter for each"
        )
    named = replace(stack, axes=letters, guessed=False, slices_may_be_time=False)
    declared_channels = not stack.guessed and "c" in stack.axes
    if "c" in letters and "s" not in letters and not declared_channels and _holds_colour(named):
        return replace(named, axes=letters.replace("c", "s"))
    return named


def _holds_colour(stack: Stack) -> bool:
    """Whether channels that only the user has named are RGB or RGBA."""
    channels = stack.length("c")
    return channels == 3 or (channels == 4 and stack.count > 0 and _ends_in_alpha(stack.picture(0)))


def _ends_in_alpha(picture: Picture) -> bool:
    """Whether the last channel is like an opacity: full on many pixels, where a measurement seldom is."""
    last = picture.samples()[..., -1]
    fulls = [1, 255] if picture.white is None else [picture.white]
    many = max(2, 0.05 * np.count_nonzero(last))
    return any(np.count_nonzero(last == full) >= many and not (last > full).any() for full in fulls)


def ambiguities(stacks: list[Stack]) -> list[str]:
    """Warnings on the stacks that a convention has read in one of two likely ways."""
    guessed = [stack for stack in stacks if stack.guessed and stack.count and stack.length("yx")]
    films = [stack for stack in guessed if stack.count > 1]
    for stack in films:
        reading = f"{stack.name} has shape {stack.shape} and was read as {stack.count} frames"
        is_beside_its_like = len(films) > 1 or (len(stacks) > 1 and stack.count > 2)
        if is_beside_its_like and stack.axes == "tyx" and stack.count <= MOST_SAMPLES:
            return [f"{reading}; give axes cyx if those are channels, zyx for a volume, or tyx to confirm"]
        # Images are seldom more than twice as tall as they are wide, and MATLAB puts time last.
        if stack.axes == "tyx" and 2 * stack.shape[2] < min(stack.shape[:2]):
            return [f"{reading}; give axes yxt, yxc or yxz if time, channels or depth come last, or tyx to confirm"]
        if len(films) > 1:
            volume = stack.axes.replace("t", "z").replace("s", "c")
            return [f"{reading}; give axes {volume} if it is a volume, or {volume.replace('z', 't')} to confirm"]
    for stack in guessed:
        if stack.length("s") in (2, 4) and not _ends_in_alpha(stack.picture(0)):
            stated = stack.axes.replace("s", "c")
            return [
                f"the last channel of {stack.name} was read as alpha, but does not look like it; give axes {stated} "
                f"if it is a measurement, or {stack.axes} to confirm"
            ]
    return []
