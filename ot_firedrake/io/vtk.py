"""Write grids and lines in VTK's legacy format, which ParaView, Slicer and meshio all read.

meshio cannot write a structured grid, and a volume as its hexahedra is several times the size.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

_LINE = 3  # VTK's number for that kind of cell


def write_grid(path: Path, fields: Mapping[str, np.ndarray], affine: np.ndarray) -> None:
    """Write images or volumes as values at the pixels' centres. The affine takes (x, y, z) to the world."""
    shape = next(iter(fields.values())).shape
    slices, rows, columns = (1, *shape)[-3:]
    with path.open("wb") as file:
        _header(file, "STRUCTURED_GRID")
        file.write(f"DIMENSIONS {columns} {rows} {slices}\nPOINTS {slices * rows * columns} float\n".encode())
        pixels = np.stack([*np.meshgrid(np.arange(columns), np.arange(rows)), np.zeros((rows, columns))], axis=-1)
        for index in range(slices):
            pixels[..., 2] = index
            file.write(_in_world(pixels, affine).tobytes())
        _point_data(file, fields)


def write_lines(path: Path, lines: np.ndarray, values: Mapping[str, np.ndarray], affine: np.ndarray) -> None:
    """Write lines (n, T, d) in pixels, which end where they turn NaN, with values (n, T) and each line's number."""
    known = np.isfinite(lines).all(axis=-1)
    numbers = np.cumsum(known).reshape(known.shape) - 1
    ends = numbers[:, 1:][known[:, 1:] & known[:, :-1]]
    segments = np.stack([np.full(len(ends), 2), ends - 1, ends], axis=1)
    with path.open("wb") as file:
        _header(file, "UNSTRUCTURED_GRID")
        file.write(f"POINTS {known.sum()} float\n".encode() + _in_world(lines[known], affine).tobytes())
        file.write(f"\nCELLS {len(ends)} {segments.size}\n".encode() + segments.astype(">i4").tobytes())
        file.write(f"\nCELL_TYPES {len(ends)}\n".encode() + np.full(len(ends), _LINE, ">i4").tobytes())
        _point_data(file, {name: each[known] for name, each in values.items()} | {"seed": np.nonzero(known)[0]})


def _header(file: BinaryIO, kind: str) -> None:
    file.write(f"# vtk DataFile Version 4.2\not-firedrake SPACE=RAS\nBINARY\nDATASET {kind}\n".encode())


def _in_world(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return (points @ affine[:3, : points.shape[-1]].T + affine[:3, 3]).astype(">f4")


def _point_data(file: BinaryIO, fields: Mapping[str, np.ndarray]) -> None:
    count = next(iter(fields.values())).size
    file.write(f"\nPOINT_DATA {count}\nFIELD values {len(fields)}\n".encode())
    for name, values in fields.items():
        file.write(f"{name} 1 {count} float\n".encode() + values.astype(">f4").tobytes() + b"\n")
