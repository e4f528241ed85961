"""Read and write single images and volumes in their own type."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.atomic import atomic_write, writing
from ot_firedrake.io.formats import describe
from ot_firedrake.io.nifti_writer import in_millimetres, names_nifti, write_nifti
from ot_firedrake.io.picture import Picture, as_numbers, type_range
from ot_firedrake.io.sources import Source, single_picture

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
    write_picture(Path(path), single_picture(as_numbers(array, "the image"), "the image"))


def write_picture(path: Path, picture: Picture) -> None:
    """Write an image or a volume atomically, with as much of its depth, palette and position as the format holds."""
    suffix, pixels, palette = path.suffix.lower(), picture.pixels, picture.palette
    if suffix not in (*_ANY_TYPE, *_CAPACITY) and not names_nifti(path):
        raise InputError(f"cannot tell the format of {describe(path)}; end its name in .png, .tif, .npy, .csv or .nii")
    if picture.dimension == 3 and suffix in _CAPACITY:
        raise InputError(f"{describe(path)} cannot hold a volume; write a .nii.gz, .tif or .npy file")
    if names_nifti(path) and pixels.ndim > picture.dimension:
        raise InputError(f"{describe(path)} cannot hold this image's channels; write a .tif or .npy file")
    if palette is not None and suffix in (*_CAPACITY, ".tif", ".tiff") and suffix != ".csv":  # the rest get indices
        suffixes = _PALETTE_SUFFIXES if palette.shape[1] == 3 else (".png", ".gif")
        if suffix not in suffixes or not pixels.dtype == palette.dtype == np.uint8:
            pixels, palette = picture.samples(), None
    if suffix in _CAPACITY:
        pixels = _fitted(pixels, path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            if names_nifti(path):
                write_nifti(temporary, pixels, _affine_in_millimetres(picture))
            elif picture.dimension == 3 and suffix != ".npy":
                _encode_stack(temporary, picture)
            else:
                white = picture.white if pixels.dtype == picture.pixels.dtype and picture.palette is None else None
                _encode(temporary, pixels, palette, white)


def with_values(picture: Picture, pixels: np.ndarray, labels: bool, path: Path) -> Picture:
    """Return a picture with other pixels, which will mean the same in the file that they are written to."""
    suffix = path.suffix.lower()
    if labels and pixels.dtype.kind == "f" and suffix in _CAPACITY and (pixels % 1 == 0).all():
        pixels = pixels.astype(np.int64)  # labels from a table keep their numbers in an image file
    full = type_range(pixels.dtype)
    raw = suffix in _RAW_SUFFIXES or names_nifti(path)
    if not labels and not raw and full and picture.white and picture.white != full:
        pixels = np.rint(pixels * (full / picture.white)).astype(pixels.dtype)
    return replace(picture, pixels=pixels)


def _affine_in_millimetres(picture: Picture) -> np.ndarray:
    affine = picture.affine
    if affine is None:
        affine = np.diag([*(picture.spacing or ()), 1, 1, 1, 1][:4]).astype(float)
    return in_millimetres(affine, picture.unit)


def _encode_stack(path: Path, picture: Picture) -> None:
    """Write a volume as OME-TIFF, which says that its pages are slices, and how large a voxel is."""
    import tifffile

    pixels = picture.pixels
    metadata: dict[str, object] = {"axes": "ZYX" if pixels.ndim == 3 else "ZYXS"}
    for letter, size in zip("XYZ", picture.spacing or (), strict=False):
        metadata[f"PhysicalSize{letter}"] = size
        if picture.unit:
            metadata[f"PhysicalSize{letter}Unit"] = picture.unit.replace("um", "\N{MICRO SIGN}m")
    # OME has no 64-bit integers and no half precision; tifffile's own description still names the axes.
    in_ome = pixels.dtype.name not in ("int64", "uint64", "float16")
    photometric = "rgb" if pixels.shape[3:] in ((3,), (4,)) else "minisblack"
    layout = "contig" if pixels.ndim == 4 else None
    tifffile.imwrite(path, pixels, ome=in_ome, metadata=metadata, photometric=photometric, planarconfig=layout)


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
