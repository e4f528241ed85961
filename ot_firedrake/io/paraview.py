"""Write a result as a time series for ParaView."""

import functools
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

import numpy as np

from ot_firedrake.errors import InputError

# The corners of a cell along (x, y, z), in VTK's order. A quadrilateral has the first four.
_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


def require_meshio() -> ModuleType:
    """Import meshio, or say how to get it."""
    try:
        import meshio
    except ImportError as error:
        raise InputError("ParaView output needs meshio; install it with: pip install 'meshio>=5.3.5'") from error
    return meshio


def series_writers(
    states: np.ndarray,
    velocity: np.ndarray,
    source: np.ndarray | None,
    spacing: tuple[float, ...],
    affine: np.ndarray | None,
) -> dict[str, Callable[[Path], None]]:
    """Return a writer for each file of a series with one cell per pixel, and the collection last.

    A file holds the state, and the velocity and source of the step that starts there; the last repeats the last
    step's. Lengths are in the world's coordinates if there is an affine, and otherwise in the unit of the spacing.
    """
    meshio = require_meshio()
    steps, shape = len(velocity), states.shape[1:]
    to_world = upright_affine(shape, spacing) if affine is None else affine
    axes = to_world[:3, : len(shape)].T.astype(np.float32)
    points, cells = _mesh(shape, axes, to_world[:3, 3].astype(np.float32))

    def write_state(index: int, path: Path) -> None:
        step = min(index, steps - 1)
        data = {"state": states[index].ravel(), "velocity": velocity[step].reshape(-1, len(shape)) @ axes}
        if source is not None:
            data["source"] = source[step].ravel()
        cell_data = {name: [values.astype(np.float32, copy=False)] for name, values in data.items()}
        meshio.Mesh(points, [cells], cell_data=cell_data).write(path)

    names = [f"state_{index:04d}.vtu" for index in range(steps + 1)]
    writers: dict[str, Callable[[Path], None]]
    writers = {name: functools.partial(write_state, index) for index, name in enumerate(names)}
    return writers | {"morph.pvd": functools.partial(_write_collection, names)}


def upright_affine(shape: tuple[int, ...], spacing: tuple[float, ...]) -> np.ndarray:
    """The affine of a box with a corner at the origin. ParaView's y axis points up, so an image's rows are flipped."""
    affine = np.eye(4)
    for axis, size in enumerate(spacing):
        affine[axis, [axis, 3]] = size, size / 2
    if len(shape) == 2:
        affine[1, [1, 3]] = -spacing[1], (shape[0] - 0.5) * spacing[1]
    return affine


def _mesh(shape: tuple[int, ...], axes: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, tuple[str, np.ndarray]]:
    """Return the corners of the pixels, and the cells that join them."""
    dimension, lattice = len(shape), np.add(shape, 1)
    points = (np.indices(lattice.tolist(), np.float32).reshape(dimension, -1)[::-1].T - 0.5) @ axes + origin
    corners = _CORNERS[: 2**dimension, :dimension].copy()
    if np.linalg.det(axes[:, :dimension]) < 0:  # a mirror would turn the cells inside out
        corners[:, 1] = 1 - corners[:, 1]
    offsets = np.ravel_multi_index(tuple(corners.T[::-1]), lattice).astype(np.int32)
    firsts = np.arange(len(points), dtype=np.int32).reshape(lattice)[(slice(-1),) * dimension]
    return points, ("quad" if dimension == 2 else "hexahedron", firsts.reshape(-1, 1) + offsets)


def _write_collection(names: list[str], path: Path) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, name in enumerate(names):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(index / (len(names) - 1)), file=name)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
