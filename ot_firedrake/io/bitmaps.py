"""The formats that Pillow opens: PNG, JPEG, BMP, GIF, WebP and PBM, still or animated."""

import io
import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ot_firedrake.io.deep_animation import DeepAnimation
from ot_firedrake.io.orientation import ORIENTATION_TAG, upright, upright_shape
from ot_firedrake.io.picture import Picture, type_range
from ot_firedrake.io.stack import Key, Stack, paged

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")


def open_bitmap(path: Path, name: str) -> Iterator[Stack]:
    """Yield the file's image, or its animation."""
    from PIL import Image

    with Image.open(path, formats=_FORMATS) as image:
        # PNG's own getexif decodes the whole image in search of a late chunk.
        orientation = Image.Image.getexif(image).get(ORIENTATION_TAG, 1)
        shape = upright_shape(image.height, image.width, orientation)
        # The further images in a camera's JPEG (MPO) are previews and depth maps, not frames.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        ranged = image.mode != "F"
        is_gif = image.format == "GIF"
        is_deep = _png_depth(path, image) == 16
        posters = 1 if image.info.get("default_image") else 0  # shown only by viewers that cannot animate

    def still(key: Key) -> Picture:
        with Image.open(path, formats=_FORMATS) as image:
            if _needs_libpng(path, image):
                import imagecodecs

                pixels = upright(imagecodecs.png_decode(path.read_bytes()), image.getexif().get(ORIENTATION_TAG, 1))
                return Picture(name, pixels, type_range(pixels.dtype))
            return _current_picture(image, name, _is_lossy(path, image))

    @cache
    def player() -> Any:
        """Each frame is drawn over the one before, so the decoder is kept from one frame to the next."""
        data = path.read_bytes()
        return DeepAnimation(data) if is_deep else Image.open(io.BytesIO(data), formats=_FORMATS)

    def frame(index: int) -> Picture:
        if is_deep:
            return Picture(name, upright(player().frame(index), orientation), 2**16 - 1)
        try:
            player().seek(index + posters)
            return _current_picture(player(), name, _is_lossy(path, player()))
        except Exception:
            player.cache_clear()  # a decoder that has failed may not find the earlier frames again
            raise

    if count == 1:
        yield Stack(name, shape, "yx", still, ranged, has_samples=True)
    else:
        notes = (f"left out the poster image of {name}, which is not part of the animation",) if posters else ()
        frames = (count - posters,)
        yield Stack(name, (*frames, *shape), "tyx", paged(frames, frame), has_samples=True, notes=notes)
    if is_gif and not path.read_bytes().rstrip(b"\0\r\n").endswith(b"\0;"):
        raise ValueError("no end marker")  # Pillow takes a cut between two frames for the end


def _current_picture(image: Any, name: str, lossy: bool) -> Picture:
    palette = None
    if image.mode == "P":
        pixels, palette = np.asarray(image), _palette(image)
    elif image.mode == "1":
        pixels = np.asarray(image.convert("L")) > 0
    elif image.mode == "PA" or (image.mode in ("L", "RGB") and "transparency" in image.info):
        pixels = np.asarray(image.convert("RGBA"))
    else:
        pixels = np.asarray(image.convert("RGB") if image.mode in ("CMYK", "YCbCr") else image)
    pixels = upright(pixels, image.getexif().get(ORIENTATION_TAG, 1))
    return Picture(name, pixels, type_range(pixels.dtype), palette, lossy)


def _png_depth(path: Path, image: Any) -> int | None:
    if image.format != "PNG":
        return None
    with path.open("rb") as file:
        return file.read(25)[24]


def _needs_libpng(path: Path, image: Any) -> bool:
    """Pillow cuts 16-bit colour to 8 bits, and misses the transparent level of grey under 8 bits."""
    depth = _png_depth(path, image)
    return depth == 16 or (depth is not None and image.mode != "P" and "transparency" in image.info)


def _is_lossy(path: Path, image: Any) -> bool:
    if image.format != "WEBP":
        return image.format in ("JPEG", "MPO")
    with path.open("rb") as file:  # Pillow does not say which of WebP's two codecs a file uses
        file.seek(12)
        while len(header := file.read(8)) == 8:
            kind, length = struct.unpack("<4sI", header)
            if kind in (b"VP8 ", b"VP8L"):
                return kind == b"VP8 "
            # An animation's frame holds its own chunks, after 16 bytes. Chunks are padded to an even length.
            file.seek(16 if kind == b"ANMF" else length + length % 2, io.SEEK_CUR)
    return False


def _palette(image: Any) -> np.ndarray:
    colours = np.reshape(image.getpalette("RGB"), (-1, 3))
    palette = np.full((256, 4), (0, 0, 0, 255), np.uint8)
    palette[: len(colours), :3] = colours
    transparency = image.info.get("transparency")
    if transparency is None:
        return palette[:, :3]
    if isinstance(transparency, bytes):
        palette[: len(transparency), 3] = list(transparency)
    else:
        palette[transparency, 3] = 0
    return palette
