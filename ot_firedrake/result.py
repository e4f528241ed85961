"""The outcome of a solve, as plain arrays that need no Firedrake."""

import os
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.images import looks_like_labels, read_image
from ot_firedrake.io.picture import as_numbers, require_finite
from ot_firedrake.io.resampling import resampled_shape
from ot_firedrake.io.sources import Source
from ot_firedrake.io.store import load_fields, save_result
from ot_firedrake.motion import kinematics
from ot_firedrake.pictures.animation import lattice_stride, render, resample_vectors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "load"]


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """A morph or a flow between images. A vector's last axis is (x to the right, y downward).

    Attributes
    ----------
    states : (N + 1, H, W) array
        The brightness at times 0, 1/N, ..., 1. ``states[0]`` is the first image.
    velocity : (N, H, W, 2) array
        On each time step, in pixels per unit time. A stationary velocity is a read-only view of one field.
    flow : (H, W, 2) array
        In pixels: what is at ``[r, c]`` in the first image ends at column ``c + flow[r, c, 0]``, row
        ``r + flow[r, c, 1]``.
    target : (H, W) array
        The last image, which ``states[-1]`` approaches.
    report : dict
        The status, parameters and history, as in ``report.json``.
    colour : (2, H, W, 3) array or None
        The first and the last image, if they have colour.
    superpixels : (H, W) integer array or None
        The superpixel of each pixel, for the RBF discretisation.
    centres : (n, 2) array or None
        The RBF centres, as (x, y) in pixels.
    comm : MPI communicator or None
        The ranks that all hold this result, so that only the first of them writes it.
    """

    states: np.ndarray
    velocity: np.ndarray
    flow: np.ndarray
    target: np.ndarray
    report: dict[str, Any]
    colour: np.ndarray | None = None
    superpixels: np.ndarray | None = None
    centres: np.ndarray | None = None
    comm: InitVar[Any] = None

    def __post_init__(self, comm: Any) -> None:
        self._ranks = comm if comm is not None and comm.size > 1 else None
        if self.states.ndim != 3 or len(self.states) < 2:
            raise InputError(f"a result's states must have shape (steps + 1, height, width), not {self.states.shape}")
        count, *pixels = self.states.shape
        expected = {
            "velocity": (count - 1, *pixels, 2),
            "flow": (*pixels, 2),
            "target": (*pixels,),
            "colour": (2, *pixels, 3),
            "superpixels": (*pixels,),
            "centres": (np.size(self.centres) // 2 if self.centres is not None else 0, 2),
        }
        for name, shape in expected.items():
            array = getattr(self, name)
            if array is not None and array.shape != shape:
                raise InputError(f"the result is inconsistent: {name} has shape {array.shape} instead of {shape}")

    @property
    def converged(self) -> bool:
        """Whether the solve met its tolerance; ``report["reason"]`` says why it stopped."""
        return bool(self.report.get("converged"))

    @property
    def objective(self) -> float:
        """The objective's final value."""
        value = self.report.get("objective")
        return float("nan") if value is None else float(value)

    @property
    def iterations(self) -> list[dict[str, Any]]:
        """One record for each outer iteration at full resolution; ``report["coarse_iterations"]`` has those before."""
        return self.report.get("iterations", [])

    @property
    def parameters(self) -> dict[str, Any]:
        """Every setting of the solve, defaults included."""
        return self.report.get("parameters", {})

    @property
    def periodic(self) -> bool:
        """Whether the images wrap around at their edges."""
        return self.parameters.get("boundary") == "periodic"

    @property
    def jacobian(self) -> np.ndarray:
        """The (H, W) determinant det(I + grad flow): the local ratio of areas, not positive where the flow folds."""
        return kinematics.jacobian_determinant(self.flow, self.periodic)

    def frames(self) -> np.ndarray:
        """Render the morph as an (N + 1, H, W) or, for colour input, (N + 1, H, W, 3) array in [0, 1].

        Brightness comes from the states. Chroma is the first image's carried forward, blended over time with the
        last image's carried backward.
        """
        return render(self)

    def warp(self, image: Source, labels: bool | None = None, *, conserve: bool = False) -> np.ndarray:
        """Carry an image or a label map from the first frame to the last.

        Parameters
        ----------
        image : (H, W) or (H, W, C) array, or path
            At the result's resolution, or at any other of the same aspect. The last of 2 or 4 unsigned channels is
            alpha.
        labels : bool, optional
            Take the nearest pixel, so that no new values appear, instead of interpolating with cubic splines. By
            default this is done for booleans, 32- and 64-bit integers, and at most 64 distinct whole values.
        conserve : bool
            Treat the image as a density: scale it by the change of area, so that its total is kept.

        Returns
        -------
        array
            Of the image's shape and type; floating-point if ``conserve``.
        """
        # An array may have any number of channels here, where a reader would take many for a stack.
        has_channels = isinstance(image, np.ndarray) and image.ndim == 3
        pixels = as_numbers(image, "the image") if has_channels else read_image(image)
        own, given = self.target.shape, pixels.shape[:2]
        if min(given) < 3 or (resampled_shape(given, max(own)) != own and resampled_shape(own, max(given)) != given):
            raise InputError(
                f"the image is {given[0]} x {given[1]} pixels but the result is {own[0]} x {own[1]} (height x width); "
                "give an image of the same aspect ratio"
            )
        if labels is None:
            labels = not conserve and looks_like_labels(pixels)
        if not labels:
            require_finite(pixels, "the image")
        displacement = kinematics.trace(self.velocity, self.periodic, stride=lattice_stride(own), backward=True)
        displacement = resample_vectors(displacement, given)
        if labels or conserve:
            return kinematics.pull_back(
                pixels, displacement, self.periodic, conserve=conserve, order=0 if labels else 3
            )
        warped = _interpolate(pixels, displacement, self.periodic)
        return (warped if pixels.dtype.kind == "f" else np.rint(warped)).astype(pixels.dtype, copy=False)

    def plot(self) -> "Figure":
        """Return one sheet with the frames, the flow, the remaining misfit, the Jacobian and the convergence."""
        from ot_firedrake.pictures.summary import draw_summary

        return draw_summary(self)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, frames: bool = False, paraview: bool = False
    ) -> None:
        """Write ``result.npz``, ``report.json``, ``flow.flo``, ``flow.png``, ``morph.gif`` and ``summary.png``.

        A save that fails or is killed leaves an earlier result in the folder loadable. After a parallel solve, every
        rank must call this.

        Parameters
        ----------
        folder : path
            Made if it is missing.
        overwrite : bool
            Whether an existing result may be replaced.
        frames : bool
            Also write each frame, as ``frames/frame_0000.png`` and so on.
        paraview : bool
            Also write the time series ``paraview/morph.pvd``, which needs meshio.
        """
        path, ranks, failure = Path(os.path.expanduser(folder)), self._ranks, None
        try:
            if ranks is None or ranks.rank == 0:
                save_result(self, path, overwrite=overwrite, frames=frames, paraview=paraview)
        except Exception as error:
            if ranks is None:
                raise
            failure = error
        if ranks is not None and (failure := ranks.bcast(failure)):
            raise failure

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        steps, height, width, _ = self.velocity.shape
        return f"<Result: {height} x {width} pixels, {steps} steps, {status}, objective {self.objective:.4g}>"

    def _repr_html_(self) -> str:
        from ot_firedrake.pictures.summary import summary_html

        return summary_html(self)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result, given its folder or its ``result.npz``.

    Raises
    ------
    InputError
        If the result is missing, damaged or in a newer format.
    """
    return Result(**load_fields(Path(os.path.expanduser(path))))


def _interpolate(pixels: np.ndarray, displacement: np.ndarray, periodic: bool) -> np.ndarray:
    """Pull back a picture, weighting colour by alpha so that what is hidden stays hidden."""
    warped = kinematics.pull_back(pixels, displacement, periodic)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and pixels.dtype.kind == "u" and np.ptp(pixels[..., -1]) > 0:
        alpha = warped[..., -1:]
        weighted = kinematics.pull_back(pixels[..., :-1] * pixels[..., -1:].astype(float), displacement, periodic)
        colour = np.divide(weighted, alpha, out=np.zeros_like(weighted), where=alpha >= 0.5)
        warped[..., :-1] = colour.clip(0, np.iinfo(pixels.dtype).max)
    return warped
