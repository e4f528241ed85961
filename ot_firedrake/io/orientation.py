"""The orientation tag that EXIF and TIFF share."""

import numpy as np

ORIENTATION_TAG = 274


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def upright_shape(height: int, width: int, orientation: int) -> tuple[int, int]:
    """The (H, W) that `upright` gives."""
    return (width, height) if orientation in (5, 6, 7, 8) else (height, width)
