"""Write NIfTI files, whose affine takes a voxel's (x, y, z) to the world's right, anterior and superior millimetres."""

import gzip
from pathlib import Path

import numpy as np

from ot_firedrake.io.placement import METRES

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0])
_VECTOR_INTENT = "vector"  # ITK takes these as they are, but would flip those of the "displacement vector" intent


def names_nifti(path: Path) -> bool:
    """Whether a file's name is that of a NIfTI file."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def in_millimetres(affine: np.ndarray, unit: str | None) -> np.ndarray:
    """Convert an affine from its file's unit. A file that names none is in millimetres."""
    factor = METRES[unit or "mm"] / METRES["mm"]
    return np.diag([factor, factor, factor, 1]) @ affine


def write_nifti(path: Path, volume: np.ndarray, affine: np.ndarray) -> None:
    """Write an image (y, x) or a volume (z, y, x) in its own type, or in the nearest that NIfTI has."""
    substitutes = {"bool": np.uint8, "float16": np.float32}
    _write(path, volume.astype(substitutes.get(volume.dtype.name, volume.dtype), copy=False).T, affine, "none")


def write_displacement(path: Path, displacement: np.ndarray, affine: np.ndarray) -> None:
    """Write a displacement (*shape, d) in voxels as ITK, ANTs and Slicer read one.

    That is float32 of shape (x, y, z, 1, d), in millimetres towards the left, posterior and superior.
    """
    *shape, dimension = displacement.shape
    to_lps = (_RAS_TO_LPS @ affine[:3, :3])[:dimension, :dimension].astype(np.float32)
    planes = to_lps @ displacement.reshape(-1, dimension).astype(np.float32, copy=False).T
    _write(path, planes.reshape(dimension, 1, -1, *shape[-2:]).T, affine, _VECTOR_INTENT)


def _write(path: Path, data: np.ndarray, affine: np.ndarray, intent: str) -> None:
    import nibabel

    image = nibabel.Nifti1Image(data, affine, dtype=data.dtype)
    image.header.set_intent(intent)
    image.header.set_xyzt_units("mm")
    image.set_sform(affine, "scanner")  # programs differ in which of the two forms they believe
    image.set_qform(affine, "scanner")
    # Harder compression takes several times as long, and saves little on floats.
    with gzip.open(path, "wb", compresslevel=1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        image.to_stream(file)
