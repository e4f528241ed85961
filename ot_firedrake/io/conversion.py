"""From a picture's samples to brightness and colour, with the pixels that hold no data kept out of both."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, brightness

_USUAL_ROLES = {1: "c", 2: "ca", 3: "rgb", 4: "rgba"}
_STRIP = 2**16  # pixels converted at a time, so that there is no float64 copy of a whole colour photograph
_LEAST_WEIGHT = 1e-3  # of the pixels that a resampled one is made from; under it, rounding would show in their mean


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame, before the sequence's scale is known.

    Attributes
    ----------
    grey, colour
        Brightness, and RGB or None. Both are zero where a pixel is not usable.
    present
        Where the frame has data or is masked anyway, or None for everywhere.
    usable
        Where it has data that the mask lets count, or None for everywhere.
    extremes
        The least and the greatest usable sample, or None for data with a natural range.
    divisor
        What the samples were divided by.
    """

    grey: np.ndarray
    colour: np.ndarray | None
    present: np.ndarray | None
    usable: np.ndarray | None
    extremes: tuple[float, float] | None
    divisor: float

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Frame":
        """The frame under a linear resampling, in which only usable pixels have a say."""
        grey = move(self.grey)
        colour = None if self.colour is None else move(self.colour)
        usable = present = None
        if self.usable is not None:
            weight = move(self.usable)
            usable = weight > _LEAST_WEIGHT
            factor = np.divide(1, weight, out=np.zeros_like(weight), where=usable)
            grey = grey * factor
            colour = None if colour is None else colour * factor[..., None]
        if self.present is not None:
            share = move(self.present)
            usual = share[usable].mean() if usable is not None and usable.any() else 1.0
            present = share > usual / 2  # not a fixed share, which gaps all over the frame would never reach
        return replace(self, grey=grey, colour=colour, present=present, usable=usable)

    def within(self, region: np.ndarray) -> "Frame":
        """The frame without data outside a region."""
        colour = None if self.colour is None else self.colour * region[..., None]
        present, usable = both(self.present, region), both(self.usable, region)
        return replace(self, grey=self.grey * region, colour=colour, present=present, usable=usable)


def both(one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    """The intersection of two regions, where None is everywhere."""
    if one is None or other is None:
        return other if one is None else one
    return one & other


def scale_of(extremes: list[tuple[float, float]]) -> float:
    """What data with these ranges is divided by: its largest magnitude, unless all of it lies in [0, 1]."""
    if all(low >= 0 and high <= 1 for low, high in extremes):
        return 1.0
    return max(max(-low, high) for low, high in extremes)


def convert(picture: Picture, channel: int | None, counted: np.ndarray | None, notes: list[str]) -> Frame:
    """Return a picture as a frame on its own grid.

    Parameters
    ----------
    picture
    channel
        The one channel to take, or None for the brightness of a colour, or else the mean of the channels.
    counted
        Where the mask lets pixels count, or None for everywhere.
    notes
        Receives what was left out or assumed.
    """
    samples = picture.samples()
    roles = picture.roles or _USUAL_ROLES[samples.shape[-1]]
    chosen = _chosen_channels(roles, channel, picture.name, notes)
    alpha = samples[..., roles.index("a")] if "a" in roles and roles[chosen[0]] != "a" else None
    samples = _take(samples, chosen)
    present = _present(picture, samples, chosen, alpha)
    usable = both(present, counted)
    if usable is not None and not usable.any():
        where = "" if counted is None else " inside the mask"
        raise InputError(f"{picture.name} holds no data{where}: every pixel is NaN, infinite or masked")
    if present is not None and counted is not None:
        present |= ~counted

    opacity = None if alpha is None else _opacity(alpha, usable, picture)
    if opacity is not None:
        notes.append("transparent pixels were composited on black")
    visible = both(usable, None if opacity is None else opacity > 0)
    if visible is not None:
        samples = np.where(visible[..., None], samples, samples.dtype.type(0))
    is_colour = channel is None and roles.startswith("rgb")
    if is_colour and all(np.array_equal(samples[..., 0], samples[..., other]) for other in (1, 2)):
        samples, is_colour = samples[..., :1], False

    # The zeros that stand for hidden values change neither the largest magnitude nor whether data lies in [0, 1].
    extremes = None if picture.white else (float(samples.min()), float(samples.max()))
    divisor = picture.white or scale_of([extremes] if extremes else [])
    grey = np.empty(picture.shape)
    colour = np.empty(samples.shape, np.float32) if is_colour and picture.dimension == 2 else None
    height = max(1, _STRIP // math.prod(picture.shape[1:]))
    for start in range(0, len(grey), height):
        rows = slice(start, start + height)
        strip = samples[rows].astype(np.float64) / divisor
        if opacity is not None:
            strip *= opacity[rows][..., None]
        if is_colour:
            grey[rows] = brightness(strip)
        else:
            grey[rows] = strip[..., 0] if strip.shape[-1] == 1 else strip.mean(axis=-1)
        if colour is not None:
            colour[rows] = strip
    return Frame(grey, colour, present, usable, extremes, divisor)


def _chosen_channels(roles: str, channel: int | None, name: str, notes: list[str]) -> list[int]:
    if channel is not None:
        if channel >= len(roles):
            held = "only one channel, 0" if len(roles) == 1 else f"{len(roles)} channels, 0 to {len(roles) - 1}"
            raise InputError(f"there is no channel {channel}: {name} has {held}; see also axes")
        return [channel]
    measured = [index for index, role in enumerate(roles) if role == "c"]
    if roles.startswith("rgb"):
        if measured:
            notes.append("left out the extra samples beside red, green and blue, which are not alpha")
        return [0, 1, 2]
    if len(measured) > 1:
        notes.append(f"averaged {len(measured)} channels; choose one with --channel, which counts from 0")
    return measured


def _take(samples: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Some channels, without a copy where they are adjacent."""
    is_adjacent = chosen[-1] - chosen[0] == len(chosen) - 1
    return samples[..., chosen[0] : chosen[-1] + 1] if is_adjacent else samples[..., chosen]


def _present(picture: Picture, samples: np.ndarray, chosen: list[int], alpha: np.ndarray | None) -> np.ndarray | None:
    """Where every chosen sample holds data, or None for everywhere."""
    present = None
    if samples.dtype.kind == "f" and not np.isfinite(samples).all():
        present = np.isfinite(samples).all(axis=-1)
    if alpha is not None and alpha.dtype.kind == "f":
        present = both(present, np.isfinite(alpha))
    if picture.missing is not None:
        has_channels = picture.missing.ndim > picture.dimension
        missing = _take(picture.missing, chosen).any(axis=-1) if has_channels else picture.missing
        present = both(present, ~np.asarray(missing))
    return None if present is None or present.all() else present


def _opacity(alpha: np.ndarray, usable: np.ndarray | None, picture: Picture) -> np.ndarray | None:
    """Return alpha in [0, 1], or None if the usable pixels are opaque."""
    used = alpha if usable is None else alpha[usable]
    if not used.any():
        raise InputError(f"{picture.name} is transparent everywhere; remove its alpha channel")
    opaque = picture.white or max(1.0, float(used.max()))
    return None if used.min() >= opaque else np.nan_to_num(alpha / opaque).clip(0, 1)
