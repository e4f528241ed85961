"""One decoded image, and what its numbers mean."""

from dataclasses import dataclass

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.placement import Placement

LUMA = (0.2125, 0.7154, 0.0721)  # of red, green and blue: ITU-R BT.709, as in scikit-image


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright image or volume with its samples as stored.

    Attributes
    ----------
    name : str
        What messages call it.
    pixels : ([Z, ]H, W) or ([Z, ]H, W, C) array
        Samples, or indices into the palette.
    white : int or None
        The sample that means full brightness, or None for data without a natural range.
    palette : (n, 3) or (n, 4) array or None
    lossy : bool
        Whether compression may have disturbed the samples.
    notes : tuple of str
        What the reader left out or assumed.
    roles : str or None
        A letter for each channel: ``rgb`` for colours, ``a`` for alpha and ``c`` for any other measurement. None
        stands for grey, grey and alpha, RGB or RGBA, by the count.
    missing : bool array of the shape of ``pixels``, or None
        The samples that are marked as holding no data. NaN needs no mark.
    dimension : int
        2 for an image, 3 for a volume.
    spacing, affine, unit
        As in `Placement`.
    """

    name: str
    pixels: np.ndarray
    white: int | None
    palette: np.ndarray | None = None
    lossy: bool = False
    notes: tuple[str, ...] = ()
    roles: str | None = None
    missing: np.ndarray | None = None
    dimension: int = 2
    spacing: tuple[float, ...] | None = None
    affine: np.ndarray | None = None
    unit: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The pixels along each axis of space."""
        return self.pixels.shape[: self.dimension]

    @property
    def placement(self) -> Placement:
        return Placement(self.shape, self.spacing, self.affine, self.unit)

    def samples(self) -> np.ndarray:
        """Return the ([Z, ]H, W, C) samples, with the palette looked up."""
        samples = self.pixels if self.palette is None else self.palette[self.pixels]
        return samples if samples.ndim > self.dimension else samples[..., None]


def type_range(dtype: np.dtype) -> int | None:
    """Return white for the types that images use. Wider integers hold counts or labels, which have no white."""
    if dtype.kind == "b":
        return 1
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else None


def brightness(colour: np.ndarray) -> np.ndarray:
    """Return the luma of floating-point RGB, in a form that is exact where the three channels agree."""
    red, green, blue = np.moveaxis(colour, -1, 0)
    return green + LUMA[0] * (red - green) + LUMA[2] * (blue - green)


def as_numbers(source: object, name: str) -> np.ndarray:
    """Return ``source`` as an array of real numbers, or say why it is not one. A masked array keeps its mask."""
    try:
        array = np.ma.asarray(source) if np.ma.is_masked(source) else np.asarray(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array; give rows of equal length") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype.name} values; give a path or an array of real numbers")
    return array


def sides(shape: tuple[int, ...]) -> str:
    """A shape as messages give it."""
    return " x ".join(map(str, shape))


def page_name(name: str, index: int, count: int) -> str:
    """Name one of ``count`` images in a source."""
    return name if count == 1 else f"frame {index + 1} of {name}"
