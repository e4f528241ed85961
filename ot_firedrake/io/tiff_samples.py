"""What the samples of a TIFF page mean."""

from typing import Any

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.orientation import ORIENTATION_TAG, upright, upright_shape
from ot_firedrake.io.picture import Picture, as_numbers, type_range

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6  # photometric interpretations
_COLOUR_SAMPLES = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _PALETTE: 1, _RGB: 3, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT = 1, 2  # the extra samples that are alpha
_JPEG = (6, 7, 34892)  # compressions
_WEBP = 50001
_NO_DATA_TAG = 42113  # GDAL's


def page_axes(page: Any) -> tuple[str, tuple[int, ...]]:
    """The letters and the shape of what `page_picture` returns, but for samples that come last."""
    axes = "yx"
    shape: tuple[int, ...] = upright_shape(page.imagelength, page.imagewidth, page.tags.valueof(ORIENTATION_TAG, 1))
    if "Z" in page.axes:
        axes, shape = "z" + axes, (page.imagedepth, *shape)
    if page.axes.startswith("S"):
        inks_dropped = 1 if page.photometric == _CMYK else 0
        axes, shape = "s" + axes, (page.samplesperpixel - inks_dropped, *shape)
    return axes, shape


def page_picture(stored: np.ndarray, page: Any, name: str) -> Picture:
    """The upright picture in a page's decoded array, with its axes as stored."""
    pixels = as_numbers(stored, name)
    pixels = np.moveaxis(pixels, page.axes.index("S"), -1) if "S" in page.axes else pixels[..., None]
    orientation = page.tags.valueof(ORIENTATION_TAG, 1)
    if "Z" in page.axes:
        pixels = np.moveaxis(upright(np.moveaxis(pixels, 0, 2), orientation), 2, 0)
    else:
        pixels = upright(pixels, orientation)
    kind = page.photometric
    if kind == _YCBCR and page.compression in _JPEG:  # the decoder has converted it
        kind = _RGB
    white = type_range(pixels.dtype)
    if white is not None and pixels.dtype.kind == "u" and isinstance(page.bitspersample, int):
        white = 2**page.bitspersample - 1
    count = _COLOUR_SAMPLES.get(kind)
    is_possible = count is not None and count <= pixels.shape[-1]
    if not is_possible or (kind == _CMYK and white is None) or (kind == _PALETTE and pixels.shape[-1] > 1):
        raise InputError(f"{name} has channels that are neither grey nor RGB; save it as one of these")
    if kind == _PALETTE:
        palette = _palette(page)
        indices = pixels[..., 0].astype(np.uint8) if pixels.dtype == bool else pixels[..., 0]
        return Picture(name, indices, type_range(palette.dtype), palette)

    pixels, roles = _as_light(pixels, kind, tuple(page.extrasamples), white)
    if _NO_DATA_TAG in page.tags:
        pixels = np.ma.masked_equal(pixels, page.nodata)
    if page.axes.startswith("S"):
        pixels = pixels.transpose(-1, *range(pixels.ndim - 1))
    elif "S" not in page.axes:
        pixels = pixels[..., 0]
    return Picture(name, pixels, white, lossy=page.compression in (*_JPEG, _WEBP), roles=roles)


def _palette(page: Any) -> np.ndarray:
    palette = page.colormap.T
    if palette.max() < 256:
        return palette.astype(np.uint8)
    is_widened = (palette % 256 == 0).all() or (palette % 257 == 0).all()
    return (palette >> 8).astype(np.uint8) if is_widened else palette


def _as_light(pixels: np.ndarray, kind: int, extra_kinds: tuple[int, ...], white: int | None) -> tuple[np.ndarray, str]:
    """Return samples that grow with the light and are not multiplied by alpha, and the role of each."""
    colour, extras = np.split(pixels, [_COLOUR_SAMPLES[kind]], axis=-1)
    if kind == _RGB and not extra_kinds and extras.shape[-1] == 1:  # old writers leave the tag out
        extra_kinds = (_STRAIGHT,)
    extra_kinds = extra_kinds[: extras.shape[-1]]
    roles = ["c"] * extras.shape[-1]
    alpha = next((index for index, extra in enumerate(extra_kinds) if extra in (_PREMULTIPLIED, _STRAIGHT)), None)

    converted = colour
    if kind == _WHITE_IS_ZERO:
        converted = ~colour if colour.dtype == bool else (white or max(1, np.nanmax(colour))) - colour
    elif kind == _CMYK and white is not None:
        converted = np.rint((white - colour[..., :3]) * (1 - colour[..., 3:] / white)).astype(pixels.dtype)
    if alpha is not None:
        roles[alpha] = "a"
    if alpha is not None and extra_kinds[alpha] == _PREMULTIPLIED:
        opacity = extras[..., alpha, None] / (white or 1)
        straight = np.divide(converted, opacity, out=np.zeros(converted.shape), where=opacity > 0)
        converted = (np.rint(straight).clip(0, white) if white else straight).astype(pixels.dtype)
    if converted is not colour:
        pixels = np.concatenate([converted, extras], axis=-1)
    return pixels, ("rgb" if converted.shape[-1] == 3 else "c") + "".join(roles)
