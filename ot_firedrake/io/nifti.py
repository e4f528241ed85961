"""NIfTI files, through nibabel."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, as_numbers
from ot_firedrake.io.stack import Key, Stack

_GZIP = b"\x1f\x8b"
_UNITS = {1: "m", 2: "mm", 3: "um"}  # by the lowest three bits of xyzt_units


def is_nifti(path: Path) -> bool:
    """Whether a file is NIfTI by its content, or by its name if it is too short to tell or one of a pair."""
    return path.name.lower().endswith((".nii", ".nii.gz", ".hdr", ".img")) or _version(path) is not None


def open_nifti(path: Path, name: str) -> Iterator[Stack]:
    """Yield the file's image, volume or series."""
    image = _load(path)
    if len(image.shape) > 3 and image.shape[3] > 1:  # or each frame would decompress the file from its start
        image = _load(path, keep_open=True)
    yield nifti_stack(image, name)


def nifti_stack(image: Any, name: str) -> Stack:
    """An image of nibabel's with its axes reversed, so that x, its first, comes last."""
    lengths = dict(zip("xyztc", image.shape, strict=False))
    if len(image.shape) < 2 or max(image.shape[5:], default=1) > 1:
        raise InputError(f"{name} has shape {image.shape}; a NIfTI image has x, y, z, time and channels at most")
    axes = "".join(letter for letter in "ctzyx" if letter in "yx" or lengths.get(letter, 1) != 1)
    affine = np.array(image.header.get_best_affine() if image.affine is None else image.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"the affine in the header of {name} is singular; repair its sform or qform")
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    directions = affine[:3, :3] / sizes
    notes = []
    if abs(directions.T @ directions - np.eye(3)).max() > 0.01:  # half a degree
        notes.append(f"the axes of {name} are not at right angles; lengths and costs are taken as if they were")

    def read(key: Key) -> Picture:
        chosen = dict(zip(axes, key, strict=True))
        in_file = tuple(chosen.get(letter, 0) for letter in "xyztc--"[: len(image.shape)])
        pixels = np.asarray(image.dataobj[in_file]).T
        if pixels.dtype.names:  # RGB or RGBA
            return Picture(name, np.stack([pixels[colour] for colour in pixels.dtype.names], axis=-1), 255)
        # A scanner's integers have no white, and the next file may hold the same units as floats.
        return Picture(name, as_numbers(pixels, name), None)

    is_colour = bool(image.get_data_dtype().names)
    return Stack(
        name,
        tuple(lengths[letter] for letter in axes),
        axes,
        read,
        ranged=is_colour,
        has_samples=is_colour,
        spacing=tuple(float(f"{size:.6g}") for size in sizes),  # a turned affine holds equal sizes only to rounding
        affine=affine,
        unit=_UNITS.get(int(image.header["xyzt_units"]) % 8) if "xyzt_units" in image.header else None,
        notes=tuple(notes),
    )


def _is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _version(path: Path) -> int | None:
    """1 or 2 for a file that holds a NIfTI header and its pixels, and None for any other."""
    with gzip.open(path) if _is_compressed(path) else path.open("rb") as file:
        header = file.read(348)
    if header[344:] == b"n+1\0":
        return 1
    return 2 if header[4:8] == b"n+2\0" else None


def _load(path: Path, keep_open: bool = False) -> Any:
    import nibabel

    version = _version(path)
    if version is None:
        if path.suffix.lower() not in (".hdr", ".img"):
            raise ValueError("no NIfTI header")
        return nibabel.load(path, mmap=False, keep_file_open=keep_open)
    kind = nibabel.Nifti1Image if version == 1 else nibabel.Nifti2Image
    if _is_compressed(path) == (path.suffix.lower() == ".gz"):
        return kind.from_file_map(kind.make_file_map({"image": str(path)}), mmap=False, keep_file_open=keep_open)
    data = path.read_bytes()  # nibabel goes by the suffix, which is wrong
    return kind.from_bytes(gzip.decompress(data) if _is_compressed(path) else data)
