"""From the images that a user passes to the frames that are solved on."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake import io
from ot_firedrake.io.screening import Screening
from ot_firedrake.model.geometry import Array

Image = ArrayLike | str | os.PathLike | io.Frames


def as_source(image: Any) -> Any:
    """A Firedrake Function as an array; anything else as it is."""
    if not hasattr(image, "function_space"):
        return image
    from ot_firedrake.discretisations.mesh.grid import sample

    return sample(image)


def read_inputs(
    images: Sequence[Image],
    *,
    size: int | None = None,
    mask: Image | None = None,
    axes: str | None = None,
    channel: int | None = None,
    spacing: Sequence[float] | None = None,
    screening: Screening | None = None,
) -> tuple[io.Frames, Array]:
    """Return the frames, and the weight of each pixel, which is 1 without a mask.

    The options are those of `io.FrameSeries`. Frames that it has already read, passed alone, are taken as they are.
    """
    frames = _already_read(images)
    if frames is None:
        sources = [as_source(image) for image in images]
        reading: dict[str, Any] = {"axes": axes, "channel": channel, "spacing": spacing, "screening": screening}
        frames = io.FrameSeries(sources, size, mask=as_source(mask), **reading).all()
    return frames, np.ones(frames.shape) if frames.mask is None else frames.mask


def peek(images: Sequence[Image], *, size: int | None = None, axes: str | None = None) -> tuple[int, tuple[int, ...]]:
    """Return the number of frames and the shape that would be solved on, from headers where the format has them."""
    frames = _already_read(images)
    if frames is not None:
        return len(frames.grey), frames.shape
    count, *shape = io.peek_shape([as_source(image) for image in images], axes)
    return count, io.resampled_shape(tuple(shape), size)


def _already_read(images: Sequence[Image]) -> io.Frames | None:
    return images[0] if len(images) == 1 and isinstance(images[0], io.Frames) else None
