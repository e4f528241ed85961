"""Change an image's resolution."""

from numbers import Integral

import numpy as np

from ot_firedrake.errors import InputError


def resampled_shape(shape: tuple[int, ...], size: int | None) -> tuple[int, int]:
    """Return the (H, W) of the same aspect as ``shape`` whose longer side is ``size``; None changes nothing."""
    height, width = shape
    if size is None:
        return height, width
    if not isinstance(size, Integral) or size < 3:
        raise InputError(f"size must be a whole number of at least 3 pixels, not {size!r}")
    longer = max(height, width)
    return max(1, int(height * size / longer + 0.5)), max(1, int(width * size / longer + 0.5))


def resample(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample an (H, W) or (H, W, C) image to float32, or return it untouched if it has that shape.

    The filter is a triangle as wide as the coarser pixel, so it removes aliasing and makes no new extremes.
    """
    if image.shape[:2] == tuple(shape):
        return image
    if image.ndim == 3:
        return np.stack([resample(image[..., channel], shape) for channel in range(image.shape[2])], axis=-1)
    from PIL import Image

    plane = Image.fromarray(np.ascontiguousarray(image, np.float32))
    return np.array(plane.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))
