"""From two frames as read to the masses that optimal transport carries."""

from dataclasses import dataclass

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io import Frames
from ot_firedrake.model.brightness import outlier_warnings
from ot_firedrake.model.geometry import Array

ROUNDING = 1e-6
"""A negative value within this share of the peak is what single precision leaves of a zero."""

WIDE = 7
"""A gap in the data that is this many pixels wide holds no mass. Across less, its neighbours are a fair guess."""

MUCH_GUESSED = 0.25
"""If more than this share of an image's mass is guessed, the distance is in doubt."""


@dataclass(frozen=True, eq=False)
class Densities:
    """The first and the last image, which are zero wherever they are masked or have no data to go by.

    Attributes
    ----------
    grey : (2, *shape) array
    colour : (2, H, W, 3) array or None
    notes
        Those of the reading, and what was done since.
    doubts
        Why the images may not be the densities that were meant.
    """

    grey: Array
    colour: Array | None
    notes: list[str]
    doubts: list[str]

    @classmethod
    def of(cls, frames: Frames) -> "Densities":
        """Raises an `InputError` for a frame that is not a density."""
        grey = frames.grey.copy()
        colour = None if frames.colour is None else frames.colour.copy()
        notes = list(frames.notes)
        doubts = outlier_warnings(grey, frames.valid, np.ones(frames.shape) if frames.mask is None else frames.mask)
        for index, name in enumerate(("the first image", "the last image")):
            missing = None if frames.valid is None or frames.valid[index].all() else ~frames.valid[index]
            weights = _weights(frames.mask, missing)
            if weights is not None:
                grey[index] *= weights
                if colour is not None:
                    colour[index] *= weights[..., None]
            _require_density(grey[index], name, frames)
            grey[index].clip(0, out=grey[index])
            if missing is not None:
                guessed = grey[index][missing].sum() / grey[index].sum()
                (doubts if guessed > MUCH_GUESSED else notes).append(
                    f"in {name}, gaps in the data that are {WIDE} or more pixels wide hold no mass; narrower ones "
                    f"were filled from their neighbours, which gave {100 * guessed:.2g}% of its mass"
                )
        return cls(grey, colour, notes, doubts)


def _weights(mask: Array | None, missing: Array | None) -> Array | None:
    """The share of each pixel's value that counts, or ``None`` if all of it does."""
    if missing is None:
        return mask
    from scipy import ndimage

    # What is masked, or beyond the edge, widens any gap that touches it.
    unseen = np.pad(missing if mask is None else missing | (mask == 0), WIDE, constant_values=True)
    wide = ndimage.grey_opening(unseen, WIDE)[(slice(WIDE, -WIDE),) * missing.ndim]
    return ~wide if mask is None else mask * ~wide


def _require_density(image: Array, name: str, frames: Frames) -> None:
    least = float(image.min())
    peak = float(image.max())
    if least < -ROUNDING * peak:
        raise InputError(
            f"{name} has negative values, down to {least * frames.scale:.3g}, so it is not a density; "
            "clip them to zero, mask them, or use morph"
        )
    if not peak > 0:
        where = "everywhere" if frames.mask is None and frames.valid is None else "wherever it counts"
        raise InputError(f"{name} is zero {where}, so it has no mass to transport")
