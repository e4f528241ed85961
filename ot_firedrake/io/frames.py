"""The frames of a problem, on one scale and one grid."""

from dataclasses import dataclass

import numpy as np

from ot_firedrake.io.placement import Placement


@dataclass(frozen=True, eq=False)
class Frames:
    """A sequence of images or volumes, ready to solve on. Missing and masked pixels hold their neighbours' values.

    Attributes
    ----------
    grey : (F, *shape) float64 array
        Brightness: in [0, 1], or in [-1, 1] for signed data.
    colour : (F, H, W, 3) float32 array or None
        RGB on the same scale; None for volumes, and if every frame is grey.
    valid : (F, *shape) bool array or None
        False where the mask would let a pixel count but the frame has no data; None if there is no such pixel.
    mask : (*shape) float64 array or None
        The weight that the user's mask gives each pixel, or None without one.
    scale : float
        What data without a natural range was divided by; 1 if there was no need.
    spacing : tuple of float
        A solved pixel's size along (x, y[, z]). If neither the user nor a file gave one, the unit is a solved pixel.
    affine : (4, 4) array or None
        From a solved pixel's indices (x, y, z) to world coordinates, if the first frame's file has them.
    original, last_original : Placement
        The grids of the first and the last frame before resampling.
    notes, warnings : tuple of str
        What the user should be told about the reading, and where it may be wrong.
    """

    grey: np.ndarray
    colour: np.ndarray | None
    valid: np.ndarray | None
    mask: np.ndarray | None
    scale: float
    spacing: tuple[float, ...]
    affine: np.ndarray | None
    original: Placement
    last_original: Placement
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that is solved on."""
        return self.grey.shape[1:]

    @property
    def original_shape(self) -> tuple[int, ...]:
        """The first frame's shape before resampling."""
        return self.original.shape
