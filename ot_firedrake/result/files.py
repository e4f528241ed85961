"""Which files are derived from a result, and what writes each."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ot_firedrake.io.flow import write_flo
from ot_firedrake.io.images import write_image, write_picture
from ot_firedrake.io.nifti_writer import write_displacement, write_nifti
from ot_firedrake.io.paraview import series_writers
from ot_firedrake.io.picture import Picture
from ot_firedrake.motion.kinematics import jacobian_determinant
from ot_firedrake.pictures.animation import flow_picture, write_gif
from ot_firedrake.pictures.rendering import render
from ot_firedrake.pictures.scene import Scene

Writers = dict[str, Callable[[Path], None]]


def data_writers(scene: Scene) -> Writers:
    """The flow of an image, and for NIfTI input the files that medical imaging tools read."""
    writers: Writers = {}
    if len(scene.shape) == 2:
        writers["flow.flo"] = lambda path: write_flo(path, scene.flow)
    affine, source = scene.affine, scene.source
    if affine is None:
        return writers

    def volume(values: Callable[[], np.ndarray]) -> Callable[[Path], None]:
        return lambda path: write_nifti(path, values().astype(np.float32, copy=False), affine)

    writers["moved.nii.gz"] = volume(lambda: _as_read(scene, scene.states[-1]))
    writers["jacobian.nii.gz"] = volume(lambda: jacobian_determinant(scene.flow, scene.periodic))
    writers["displacement.nii.gz"] = lambda path: write_displacement(path, scene.motion.displacement(True), affine)
    if source is not None:
        writers["source.nii.gz"] = volume(lambda: source.mean(axis=0))
    return writers


def picture_writers(scene: Scene) -> Writers:
    def write_sheet(path: Path) -> None:
        from ot_firedrake.pictures.summary import draw_summary

        draw_summary(scene).savefig(path, dpi="figure", pil_kwargs={"compress_level": 3})

    return {
        "flow.png": lambda path: write_image(path, flow_picture(scene)),
        "morph.gif": lambda path: write_gif(path, scene),
        "summary.png": write_sheet,
    }


def frame_writers(scene: Scene) -> Writers:
    """An image's rendered frames, or a volume's states. They are made one at a time, so must be written in order."""
    frames, states = render(scene) if len(scene.shape) == 2 else iter(()), iter(scene.states)

    def write_frame(path: Path) -> None:
        write_image(path, next(frames))

    def write_state(path: Path) -> None:
        pixels = _as_read(scene, next(states)).astype(np.float32, copy=False)
        write_picture(path, Picture("", pixels, None, dimension=3, spacing=scene.spacing, affine=scene.affine))

    if len(scene.shape) == 2:
        suffix, write = ".png", write_frame
    else:
        suffix, write = ".tif" if scene.affine is None else ".nii.gz", write_state
    return {f"frames/frame_{index:04d}{suffix}": write for index in range(scene.steps + 1)}


def paraview_writers(scene: Scene, velocity: np.ndarray, source: np.ndarray | None) -> Writers:
    """The time series, given the velocity and the source of every step."""
    writers = series_writers(scene.states, velocity, source, scene.spacing, scene.affine)
    return {f"paraview/{name}": write for name, write in writers.items()}


def _as_read(scene: Scene, state: np.ndarray) -> np.ndarray:
    """A state in the unit of the input's values."""
    return state * float(scene.report.get("scale") or 1)
