"""Change the resolution of an image or a volume."""

from numbers import Integral

import numpy as np

from ot_firedrake.errors import InputError

LEAST_SIDE = 3


def resampled_shape(shape: tuple[int, ...], size: int | None) -> tuple[int, ...]:
    """Return the shape of the same aspect as ``shape`` whose longest side is ``size``; None changes nothing.

    A thin volume keeps enough slices to be solved on.
    """
    if size is None:
        return tuple(shape)
    if not isinstance(size, Integral) or size < LEAST_SIDE:
        raise InputError(f"size must be a whole number of at least {LEAST_SIDE} pixels, not {size!r}")
    least = LEAST_SIDE if len(shape) == 3 else 1
    return tuple(max(least, int(side * size / max(*shape, 1) + 0.5)) for side in shape)


def resample(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample an image or a volume, with any channels last, to float32; or return it untouched if it has that shape.

    The filter is a triangle as wide as the coarser pixel, so it removes aliasing and makes no new extremes.
    """
    if image.shape[: len(shape)] == tuple(shape):
        return image
    if image.ndim > len(shape):
        return np.stack([resample(channel, shape) for channel in np.moveaxis(image, -1, 0)], axis=-1)
    if image.ndim == 3:
        slices = np.stack([resample(plane, shape[1:]) for plane in image], dtype=np.float32)
        columns = slices.reshape(len(slices), -1)
        return resample(columns, (shape[0], columns.shape[1])).reshape(shape)
    from PIL import Image

    plane = Image.fromarray(np.ascontiguousarray(image, np.float32))
    return np.array(plane.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))
