"""The files of a sequence's maps and pathlines."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ot_firedrake.io import vtk
from ot_firedrake.io.atomic import atomic_write, writing
from ot_firedrake.io.nifti_writer import write_nifti
from ot_firedrake.io.paraview import upright_affine
from ot_firedrake.model.geometry import Array
from ot_firedrake.motion.pathlines import Traced, visits
from ot_firedrake.result import Result, scene_of


def write_maps(
    folder: Path, total: Result, maps: Mapping[str, Array], lines: Traced, mask: Array | None, pictures: bool
) -> None:
    """Write NIfTI and VTK files in the inputs' world coordinates, the arrays themselves, and the sheet."""
    shape, dimension = total.target.shape, total.target.ndim
    affine = np.diag([*total.spacing, *[1.0] * (4 - dimension)]) if total.affine is None else total.affine
    to_world = upright_affine(shape, total.spacing) if total.affine is None else total.affine
    volumes = {name: values.astype(np.float32) for name, values in maps.items()}
    volumes["pathlines"] = visits(lines.points, shape, total.periodic)
    along = {"time": np.broadcast_to(lines.times, lines.speeds.shape), "speed": lines.speeds}

    writers: dict[str, Callable[[Path], None]] = {
        f"{name}.nii.gz": partial(write_nifti, volume=values, affine=affine) for name, values in volumes.items()
    }
    writers["maps.vtk"] = partial(vtk.write_grid, fields=volumes, affine=to_world)
    writers["pathlines.vtk"] = partial(vtk.write_lines, lines=lines.points, values=along, affine=to_world)
    arrays: dict[str, Any] = {"pathlines": lines.points, "times": lines.times, **maps}
    writers["maps.npz"] = partial(np.savez, **arrays)
    if pictures:
        from ot_firedrake.pictures.maps import draw_maps

        scene = scene_of(total)
        if mask is not None:  # the frames hold made-up values there, which would pass for a glow
            scene = replace(scene, states=scene.states[[0, -1]] * (mask > 0), target=scene.target * (mask > 0))
        writers["maps.png"] = lambda path: draw_maps(scene, maps, lines).savefig(path, dpi="figure")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, write in writers.items():
            with atomic_write(folder / name) as temporary:
                write(temporary)
