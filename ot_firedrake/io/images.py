"""Read, warp and write single images in their own type."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.atomic import atomic_write, require_writable, writing
from ot_firedrake.io.formats import describe
from ot_firedrake.io.picture import Picture, as_numbers, type_range
from ot_firedrake.io.sources import Source, single_picture

if TYPE_CHECKING:
    from ot_firedrake.result import Result

_MOST_LABELS = 64
_ANY_TYPE = (".tif", ".tiff", ".npy")
_PALETTE_SUFFIXES = (".png", ".gif", ".bmp", ".tif", ".tiff")
_RAW_SUFFIXES = (".pgm", ".ppm", ".npy", ".csv")  # in all other formats, white is the largest value of the type
# The channel counts and types that each other format can hold.
_CAPACITY = {
    ".png": ((1, 2, 3, 4), ("bool", "uint8", "uint16")),
    ".jpg": ((1, 3), ("uint8",)),
    ".jpeg": ((1, 3), ("uint8",)),
    ".bmp": ((1, 3), ("bool", "uint8")),
    ".gif": ((1,), ("bool", "uint8")),
    ".webp": ((3, 4), ("uint8",)),
    ".pbm": ((1,), ("bool",)),
    ".pgm": ((1,), ("uint8", "uint16")),
    ".ppm": ((3,), ("uint8", "uint16")),
    ".csv": ((1,), ()),
}


def read_image(source: Source) -> np.ndarray:
    """Return one upright image, (H, W) or (H, W, C), in its own type. A palette image gives its indices."""
    return np.array(single_picture(source, "the image").pixels)


def write_image(path: str | os.PathLike[str], array: np.ndarray) -> None:
    """Write an image atomically, in the format that the suffix names.

    TIFF, ``.npy`` and CSV hold any type. For the other formats, floats in [0, 1] are rounded to 8 bits and wide
    integers are narrowed if their values fit; whatever else a format cannot hold is refused.
    """
    picture = single_picture(as_numbers(array, "the image"), "the image")
    _write(Path(path), picture)


def looks_like_labels(image: np.ndarray) -> bool:
    """Whether an image is boolean, has 32- or 64-bit integers, or has at most 64 distinct whole values or colours."""
    if image.dtype.kind == "b" or (image.dtype.kind in "iu" and image.dtype.itemsize >= 4):
        return True
    pixels = np.atleast_3d(image)
    if image.dtype.kind == "f" and not np.array_equal(pixels, np.rint(pixels)):
        return False
    # Every value that occurs starts a row or differs from its left neighbour; a sample of those settles a photograph.
    changes = (pixels[:, 1:] != pixels[:, :-1]).any(axis=2)
    values = np.concatenate([pixels[:, 0], pixels[:, 1:][changes]])
    return all(len(np.unique(part, axis=0)) <= _MOST_LABELS for part in (values[:: len(values) // 4096 + 1], values))


def warp_file(
    result: "Result",
    image_path: str | os.PathLike[str],
    output_path: str | os.PathLike[str],
    labels: bool | None = None,
    overwrite: bool = False,
) -> str:
    """Carry the image in a file along a result and write it with the same depth, palette and alpha.

    Parameters
    ----------
    result : Result
    image_path, output_path : path
    labels : bool, optional
        Whether to take the nearest pixel instead of interpolating. By default that is done for palette images and as
        in `Result.warp`.
    overwrite : bool
        Whether an existing output may be replaced.

    Returns
    -------
    str
        One line on what was done.
    """
    output = Path(output_path)
    if os.path.isdir(output):
        raise InputError(f"{describe(output)} is a folder; name a file, such as warped.png")
    if os.path.lexists(output) and not overwrite:
        raise InputError(f"{describe(output)} already exists; pass --overwrite to replace it, or choose another name")
    require_writable(output.parent)
    picture = single_picture(image_path, describe(Path(image_path)))
    pixels, palette = picture.pixels, picture.palette
    if labels is None:
        labels = palette is not None or looks_like_labels(pixels)
    if palette is not None and not labels:
        pixels, palette = picture.samples(), None
    warped = result.warp(pixels, labels=labels)
    if labels and warped.dtype.kind == "f" and output.suffix.lower() not in _ANY_TYPE and (warped % 1 == 0).all():
        warped = warped.astype(np.int64)  # labels from a table keep their numbers in an image file
    full = type_range(warped.dtype)
    if not labels and full and picture.white not in (None, full) and output.suffix.lower() not in _RAW_SUFFIXES:
        warped = np.rint(warped * (full / (picture.white or full))).astype(warped.dtype)
    _write(output, Picture(picture.name, warped, picture.white, palette))
    method = "as labels, by nearest neighbour" if labels else "as a picture, by cubic interpolation"
    return f"warped {picture.name} ({pixels.shape[0]} x {pixels.shape[1]}) {method}, to {describe(output)}"


def _write(path: Path, picture: Picture) -> None:
    suffix, pixels, palette = path.suffix.lower(), picture.pixels, picture.palette
    if suffix not in (*_ANY_TYPE, *_CAPACITY):
        raise InputError(f"cannot tell the format of {describe(path)}; end its name in .png, .tif, .npy or .csv")
    if palette is not None and suffix not in (".npy", ".csv"):  # those two get the indices
        suffixes = _PALETTE_SUFFIXES if palette.shape[1] == 3 else (".png", ".gif")
        if suffix not in suffixes or not pixels.dtype == palette.dtype == np.uint8:
            pixels, palette = picture.samples(), None
    if suffix in _CAPACITY:
        pixels = _fitted(pixels, path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            white = picture.white if pixels.dtype == picture.pixels.dtype and picture.palette is None else None
            _encode(temporary, pixels, palette, white)


def _fitted(pixels: np.ndarray, path: Path) -> np.ndarray:
    """Return the pixels in a type that the file's format holds."""
    channels, types = _CAPACITY[path.suffix.lower()]
    count = np.atleast_3d(pixels).shape[2]
    if count in channels:
        if not types or pixels.dtype.name in types:
            return pixels.astype(pixels.dtype.name, copy=False)
        if pixels.dtype.kind in "bf" and "uint8" in types and pixels.min() >= 0 and pixels.max() <= 1:
            return np.rint(pixels * 255.0).astype(np.uint8)
        if pixels.dtype.kind in "iu" and pixels.dtype.name != "uint16" and pixels.min() >= 0:
            for name in types:
                if name != "bool" and pixels.max() <= np.iinfo(name).max:
                    return pixels.astype(name)
    raise InputError(
        f"{describe(path)} cannot hold this image ({count}-channel {pixels.dtype.name}); write a .tif or .npy file"
    )


def _encode(path: Path, pixels: np.ndarray, palette: np.ndarray | None, white: int | None) -> None:
    suffix, channels = path.suffix.lower(), np.atleast_3d(pixels).shape[2]
    if suffix == ".npy":
        with path.open("wb") as file:
            np.save(file, pixels)
    elif suffix == ".csv":
        np.savetxt(path, pixels, "%.17g" if pixels.dtype.kind == "f" else "%d", delimiter=",")
    elif suffix in (".pgm", ".ppm"):
        header = f"P{5 if channels == 1 else 6}\n{pixels.shape[1]} {pixels.shape[0]}\n"
        header += f"{white or type_range(pixels.dtype)}\n"
        path.write_bytes(header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())
    elif suffix in (".tif", ".tiff") and palette is None:
        import tifffile

        photometric = "rgb" if channels > 2 else "minisblack"
        extra = ("unassalpha",) if channels in (2, 4) else None
        layout = "contig" if channels > 1 else None
        tifffile.imwrite(path, pixels, photometric=photometric, planarconfig=layout, extrasamples=extra)
    elif pixels.dtype == np.uint16:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    else:
        from PIL import Image

        image = Image.fromarray(pixels)
        if palette is not None:
            image.putpalette(palette[:, :3].tobytes())
            if palette.shape[1] == 4:
                alpha = palette[:, 3]
                image.info["transparency"] = alpha.tobytes() if suffix == ".png" else int(alpha.argmin())
        # Optimising a GIF would renumber its labels.
        image.save(path, quality=95, lossless=True, optimize=False, compress_level=3)
