"""One decoded image, and what its numbers mean."""

from dataclasses import dataclass

import numpy as np

from ot_firedrake.errors import InputError

LUMA = (0.2125, 0.7154, 0.0721)  # of red, green and blue: ITU-R BT.709, as in scikit-image


@dataclass(frozen=True)
class Picture:
    """An upright image with its samples as stored.

    Attributes
    ----------
    name : str
        What messages call it.
    pixels : (H, W) or (H, W, C) array
        Grey, grey and alpha, RGB or RGBA; or indices into the palette.
    white : int or None
        The sample that means full brightness, or None for data without a natural range.
    palette : (n, 3) or (n, 4) array or None
    lossy : bool
        Whether compression may have disturbed the samples.
    notes : tuple of str
        What the reader left out or assumed.
    """

    name: str
    pixels: np.ndarray
    white: int | None
    palette: np.ndarray | None = None
    lossy: bool = False
    notes: tuple[str, ...] = ()

    def samples(self) -> np.ndarray:
        """Return the (H, W, C) samples, with the palette looked up."""
        return np.atleast_3d(self.pixels if self.palette is None else self.palette[self.pixels])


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
    """Return ``source`` as an array of real numbers, or say why it is not one."""
    if np.ma.is_masked(source):
        raise InputError(f"{name} has masked entries; fill them in, and pass a mask to leave those pixels out")
    try:
        array = np.asarray(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array; give rows of equal length") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype.name} values; give a path or an array of real numbers")
    return array


def require_finite(pixels: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity, saying where the first one is."""
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        bad = ~np.isfinite(pixels)
        row, column = np.unravel_index(bad.argmax(), bad.shape)[:2]
        raise InputError(
            f"{name} holds NaN or infinite values ({bad.sum()}, the first at row {row}, column {column}); "
            "replace them with finite numbers"
        )


def stack_shape(shape: tuple[int, ...], name: str) -> tuple[int, int, int, int]:
    """Return (frames, H, W, channels) of an array. A last axis of at most 4 entries holds channels."""
    if len(shape) == 2:
        return 1, shape[0], shape[1], 1
    if len(shape) == 3 and shape[2] > 4:
        return shape[0], shape[1], shape[2], 1
    if len(shape) == 3 and shape[2] > 0:
        return 1, shape[0], shape[1], shape[2]
    if len(shape) == 4 and 0 < shape[3] <= 4:
        return shape[0], shape[1], shape[2], shape[3]
    raise InputError(f"{name} has shape {shape}; an image is (H, W), (H, W, 3) or (H, W, 4), and a stack is (F, H, W)")


def split_array(array: np.ndarray, name: str) -> list[Picture]:
    """Return the image that an array is, or those that it stacks."""
    shape = stack_shape(array.shape, name)
    stack = array.reshape(shape if shape[3] > 1 else shape[:3])
    return [
        Picture(page_name(name, index, len(stack)), pixels, type_range(array.dtype))
        for index, pixels in enumerate(stack)
    ]


def page_name(name: str, index: int, count: int) -> str:
    """Name one of ``count`` images in a source."""
    return name if count == 1 else f"frame {index + 1} of {name}"
