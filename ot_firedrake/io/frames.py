"""Read the frames of a problem, and its mask, on one scale and one grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, brightness, require_finite
from ot_firedrake.io.resampling import resample, resampled_shape
from ot_firedrake.io.sources import Source, pictures, shapes, single_picture


@dataclass(frozen=True, eq=False)
class Frames:
    """A sequence of images, ready to solve on.

    Attributes
    ----------
    grey : (F, H, W) float64 array
        Brightness: in [0, 1], or in [-1, 1] for signed data.
    colour : (F, H, W, 3) float32 array or None
        RGB in [0, 1]; None if every frame is grey.
    scale : float
        What data without a natural range was divided by; 1 if there was no need.
    notes : tuple of str
        What the user should be told about the reading.
    original_shape : (int, int)
        The first frame's (H, W) before resampling.
    """

    grey: np.ndarray
    colour: np.ndarray | None
    scale: float
    notes: tuple[str, ...]
    original_shape: tuple[int, int]


class _Frame(NamedTuple):
    """One frame divided by ``unit``, which is its own peak if it has no natural range and None otherwise."""

    grey: np.ndarray
    colour: np.ndarray | None
    unit: float | None
    in_unit_interval: bool


def read_frames(sources: Sequence[Source], size: int | None = None) -> Frames:
    """Read two or more frames.

    Images of up to 16 bits are divided by their type's range, and floats in [0, 1] are taken as they are. All other
    data is divided by its largest magnitude over the frames. Transparent pixels are composited on black.

    Parameters
    ----------
    sources : sequence of arrays or paths
        Each is an image (H, W), (H, W, 3) or (H, W, 4), a stack (F, H, W), a file of one or more pages, or a folder.
    size : int, optional
        Resample, with anti-aliasing, so that the longer side has this many pixels.

    Raises
    ------
    InputError
        If a source cannot be read or is not finite, if shapes differ or are under 3 x 3, or with under two frames.
    """
    notes: list[str] = []
    frames: list[_Frame] = []
    for picture in pictures(sources, notes):
        shape = _working_shape(picture, size)
        if not frames:
            first_name, original_shape = picture.name, picture.pixels.shape[:2]
        elif shape != frames[0].grey.shape:
            raise _mismatch(first_name, original_shape, picture, size)
        frames.append(_convert(picture, shape, notes))
    _require_two(len(frames))
    if shape != original_shape:
        notes.append(f"resampled from {_sides(original_shape)} to {_sides(shape)} pixels (height x width)")

    scale = 1.0
    if not all(frame.in_unit_interval for frame in frames):
        scale = max(frame.unit or 0.0 for frame in frames)
    if scale != 1:
        notes.append(f"divided the values by {scale:.10g}, their largest magnitude")
        if any(frame.unit is None for frame in frames):
            notes.append("8- and 16-bit frames were divided by their type's range instead, so brightness may not match")
    grey = np.empty((len(frames), *shape))
    coloured = any(frame.colour is not None for frame in frames)
    colour = np.empty((*grey.shape, 3), np.float32) if coloured else None
    while frames:
        frame = frames.pop()
        index, factor = len(frames), 1.0 if frame.unit is None else frame.unit / scale
        grey[index] = frame.grey
        grey[index] *= factor
        if colour is not None:
            colour[index] = grey[index, ..., None] if frame.colour is None else frame.colour * factor
            colour[index].clip(0, 1, out=colour[index])
    return Frames(grey, colour, scale, tuple(dict.fromkeys(notes)), original_shape)


def peek_shape(sources: Sequence[Source]) -> tuple[int, int, int]:
    """Return (frames, H, W) before any resampling, from headers alone where the format has them.

    If the frames differ in shape, (H, W) is that of the largest.
    """
    found = shapes(sources)
    _require_two(len(found))
    return len(found), *max(found, key=lambda shape: shape[0] * shape[1])


def read_mask(source: Source, shape: tuple[int, int], original_shape: tuple[int, int]) -> np.ndarray:
    """Return the (H, W) weight of each pixel: 1 where the mask is not zero, and 0 where it is black or transparent.

    A mask of the frames' ``original_shape`` is resampled to ``shape`` as they were, which gives fractions at its edges.
    """
    picture = single_picture(source, "the mask")
    if picture.pixels.shape[:2] not in (tuple(shape), tuple(original_shape)):
        raise InputError(
            f"the mask is {_sides(picture.pixels.shape)} pixels but the images are {_sides(original_shape)} "
            "(height x width); give a mask of the same size"
        )
    grey = _convert(picture, picture.pixels.shape[:2], []).grey
    counts = grey > grey.max() / 2 if picture.lossy else grey != 0  # JPEG's black is not quite zero near an edge
    if not counts.any():
        raise InputError("the mask is zero everywhere, so no pixel would count; make the pixels that count white")
    return resample(counts, shape).astype(np.float64).clip(0, 1)


def _require_two(count: int) -> None:
    if count < 2:
        raise InputError(f"at least 2 frames are needed, but the input holds {count}; give a first and a last image")


def _sides(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} x {shape[1]}"


def _working_shape(picture: Picture, size: int | None) -> tuple[int, int]:
    original = picture.pixels.shape[:2]
    if min(original) < 3:
        raise InputError(f"{picture.name} is {_sides(original)} pixels; images must be at least 3 x 3")
    shape = resampled_shape(original, size)
    if min(shape) < 3:
        raise InputError(f"size {size} leaves {_sides(shape)} pixels, but at least 3 x 3 are needed; raise --size")
    return shape


def _mismatch(name: str, shape: tuple[int, int], picture: Picture, size: int | None) -> InputError:
    other = picture.pixels.shape[:2]
    common = max(3, min(max(shape), max(other)))
    if size is None and resampled_shape(shape, common) == resampled_shape(other, common):
        remedy = f"pass --size {common} to resample both"
    else:
        remedy = "crop or pad them to the same shape"
    return InputError(
        f"the images differ in size: {name} is {_sides(shape)} but {picture.name} is {_sides(other)} "
        f"(height x width); {remedy}"
    )


def _convert(picture: Picture, shape: tuple[int, ...], notes: list[str]) -> _Frame:
    samples = picture.samples()
    require_finite(samples, picture.name)
    opacity = None
    if samples.shape[2] in (2, 4):
        samples, opacity = samples[..., :-1], _opacity(samples[..., -1], picture)
    if opacity is not None:
        notes.append("transparent pixels were composited on black")
        samples = np.where(opacity > 0, samples, samples.dtype.type(0))  # hidden values must not set the scale either
    if samples.shape[2] == 3 and all(np.array_equal(samples[..., 0], samples[..., channel]) for channel in (1, 2)):
        samples = samples[..., :1]

    unit, in_unit_interval = None, True
    if picture.white is None:
        low, high = float(samples.min()), float(samples.max())
        in_unit_interval = low >= 0 and high <= 1
        unit = max(-low, high)
    divisor = picture.white or unit or 1.0
    # Data in [0, 1] is left undivided, so that it comes through to the last bit.
    if unit and in_unit_interval:
        unit = divisor = 1.0

    grey = np.empty(samples.shape[:2])
    colour = np.empty(samples.shape, np.float32) if samples.shape[2] == 3 else None
    for start in range(0, len(grey), 32):  # by strips, to make no float64 copy of a whole colour photograph
        rows = slice(start, start + 32)
        strip = samples[rows].astype(np.float64) / divisor
        if opacity is not None:
            strip *= opacity[rows]
        grey[rows] = strip[..., 0] if colour is None else brightness(strip)
        if colour is not None:
            colour[rows] = strip
    return _Frame(resample(grey, shape), None if colour is None else resample(colour, shape), unit, in_unit_interval)


def _opacity(alpha: np.ndarray, picture: Picture) -> np.ndarray | None:
    """Return alpha as (H, W, 1) in [0, 1], or None if the picture is opaque."""
    if not alpha.any():
        raise InputError(f"{picture.name} is transparent everywhere; remove its alpha channel")
    opaque = picture.white or max(1.0, float(alpha.max()))
    return None if alpha.min() >= opaque else (alpha[..., None] / opaque).clip(0, 1)
