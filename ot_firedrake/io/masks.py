"""The user's mask, on the grid of any frame."""

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.conversion import convert
from ot_firedrake.io.picture import sides
from ot_firedrake.io.placement import Placement, carried, covered
from ot_firedrake.io.resampling import resample
from ot_firedrake.io.sources import Source, single_picture


class Mask:
    """Pixels count where a mask is not zero, and not where it is black, transparent or missing.

    Parameters
    ----------
    source
        An image or a volume, on the first frame's grid, the solved one, or any other if its file places it.
    first
        The first frame's grid.
    shape
        The shape that is solved on.
    axes
        The user's names for the frames' axes, whose order in space an array shares.

    Attributes
    ----------
    weights
        The weight of each solved pixel, which is a fraction at the edges if the mask was resampled.
    notes
        What the user should be told.
    """

    def __init__(self, source: Source, first: Placement, shape: tuple[int, ...], axes: str | None = None) -> None:
        space = "".join(letter for letter in (axes or "").lower() if letter in "zyx")
        is_reordered = space not in ("", "yx", "zyx")
        picture = single_picture(source, "the mask", space if is_reordered else None, len(shape))
        grey = convert(picture, None, None, []).grey
        self._counts = grey > grey.max() / 2 if picture.lossy else grey != 0  # lossy black is not quite zero
        if not self._counts.any():
            raise InputError("the mask is zero everywhere, so no pixel would count; make the pixels that count white")
        self._first = first
        self.notes: list[str] = []

        own = picture.placement
        is_placed = own.affine is not None and first.affine is not None and len(own.shape) == len(shape)
        if is_placed and not own.matches(first):
            self._counts = (carried(self._counts, own, first) >= 0.5) & covered(own, first)
            self.notes.append("the mask lies on another grid, and was resampled in world coordinates")
            if not self._counts.any():
                raise InputError("the mask does not overlap the first image in world coordinates; check their headers")
        elif own.shape not in (shape, first.shape):
            raise InputError(
                f"the mask is {sides(own.shape)} pixels but the images are {sides(first.shape)} "
                f"({side_names(shape)}); give a mask of the same size"
            )
        self.weights = resample(self._counts, shape).astype(np.float64).clip(0, 1)

    def counted(self, grid: Placement) -> np.ndarray:
        """The pixels of a frame's own grid that count. One that straddles the mask's edge may hold no data."""
        own = self._first.resampled(self._counts.shape)
        if own.matches(grid):
            return self._counts
        share = carried(self._counts, own, grid)
        return share >= 0.99 * share.max()


def side_names(shape: tuple[int, ...]) -> str:
    """What the sides of a shape are."""
    return "height x width" if len(shape) == 2 else "depth x height x width"


def read_mask(source: Source, shape: tuple[int, ...], original_shape: tuple[int, ...]) -> np.ndarray:
    """Return the weights of a `Mask` for frames that were resampled from ``original_shape`` to ``shape``."""
    return Mask(source, Placement(tuple(original_shape)), tuple(shape)).weights
