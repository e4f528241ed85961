"""Write a result as a time series for ParaView."""

from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from ot_firedrake.errors import InputError

if TYPE_CHECKING:
    from ot_firedrake.result import Result


def require_meshio() -> ModuleType:
    """Import meshio, or say how to get it."""
    try:
        import meshio
    except ImportError as error:
        raise InputError("ParaView output needs meshio; install it with: pip install 'meshio>=5.3'") from error
    return meshio


def file_names(count: int) -> list[str]:
    """Return the files of a series of ``count`` states, with the collection last."""
    return [*(f"state_{index:04d}.vtu" for index in range(count)), "morph.pvd"]


def write_series(folder: Path, result: "Result") -> None:
    """Write one quadrilateral per pixel, with the state and the velocity of the step that starts at each time.

    Lengths are in pixels. ParaView's y axis points up, so rows and the velocity's y component are flipped to keep
    the image upright. The last state repeats the last step's velocity.
    """
    meshio = require_meshio()
    folder.mkdir()
    steps, height, width, _ = result.velocity.shape
    row, column = np.indices((height + 1, width + 1), np.float32).reshape(2, -1)
    points = np.column_stack([column, height - row, np.zeros_like(row)])
    corner = np.arange(len(points), dtype=np.int32).reshape(height + 1, width + 1)[:-1, :-1].ravel()
    cells = [("quad", np.column_stack([corner + width + 1, corner + width + 2, corner + 1, corner]))]

    *names, collection_name = file_names(steps + 1)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, name in enumerate(names):
        velocity = np.zeros((height * width, 3), np.float32)
        velocity[:, :2] = result.velocity[min(index, steps - 1)].reshape(-1, 2) * (1, -1)
        data = {"state": [result.states[index].astype(np.float32).ravel()], "velocity": [velocity]}
        meshio.Mesh(points, cells, cell_data=data).write(folder / name)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(index / steps), file=name)
    ElementTree.ElementTree(root).write(folder / collection_name, encoding="utf-8", xml_declaration=True)
