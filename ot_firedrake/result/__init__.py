"""The outcome of a solve, as plain arrays that need no Firedrake."""

import os
from dataclasses import InitVar, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.errors import InputError
from ot_firedrake.io import store
from ot_firedrake.io.sources import Source
from ot_firedrake.motion.kinematics import Paths, jacobian_determinant, over_steps, stored_once
from ot_firedrake.motion.straight import Lines
from ot_firedrake.motion.warping import Motion
from ot_firedrake.pictures import captions
from ot_firedrake.pictures.rendering import render
from ot_firedrake.pictures.scene import Scene
from ot_firedrake.result import files, warp
from ot_firedrake.result.deferred import Derived, OnFirstUse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "load"]


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """A morph or a flow between images of shape (H, W), or volumes of shape (Z, H, W).

    A vector's last axis is (x to the right, y downward), followed in a volume by z along the slices.

    Attributes
    ----------
    states : (N + 1, *shape) array
        The brightness at times 0, 1/N, ..., 1. ``states[0]`` is the first image.
    velocity : (N, *shape, d) array
        On each time step, in pixels per unit time. A stationary velocity is a read-only view of one field. For straight
        motion, ``velocity[k]`` is that of the points at each pixel at time k/N. Either may be given as one field.
    flow : (*shape, d) array
        In pixels: what is at ``[r, c]`` in the first image ends at column ``c + flow[r, c, 0]``, row
        ``r + flow[r, c, 1]``.
    target : (*shape) array
        The last image, which ``states[-1]`` approaches.
    report : dict
        The status, parameters and history, as in ``report.json``.
    colour : (2, H, W, 3) array or None
        The first and the last image, if they have colour.
    superpixels : (H, W) integer array or None
        The superpixel of each pixel, for the RBF discretisation.
    centres : (n, 2) array or None
        The RBF centres, as (x, y) in pixels.
    source : (N, *shape) array or None
        The relative rate at which mass grows on each time step.
    spacing : tuple of float
        A pixel's size along (x, y[, z]); ones if it is not known.
    affine : (4, 4) array or None
        For NIfTI input, from a voxel's (x, y, z) to the world's right, anterior and superior millimetres.
    comm : MPI communicator or None
        The ranks that all hold this result, so that only the first of them writes it.
    """

    states: OnFirstUse = OnFirstUse()  # noqa: RUF009  (descriptors, not defaults)
    velocity: OnFirstUse = OnFirstUse()  # noqa: RUF009
    flow: np.ndarray
    target: np.ndarray
    report: dict[str, Any]
    colour: np.ndarray | None = None
    superpixels: np.ndarray | None = None
    centres: np.ndarray | None = None
    source: np.ndarray | None = None
    spacing: tuple[float, ...] = ()
    affine: np.ndarray | None = None
    comm: InitVar[Any] = None

    def __post_init__(self, comm: Any) -> None:
        self._ranks = comm if comm is not None and comm.size > 1 else None
        given = vars(self)  # which leaves deferred arrays as they are
        count, *shape = given["states"].shape or (0,)
        if len(shape) not in (2, 3) or count < 2:
            raise InputError(f"a result's states must have shape (steps + 1, [z,] y, x), not {given['states'].shape}")
        self._steps, dimension = count - 1, len(shape)
        sizes = () if self.spacing is None else np.ravel(self.spacing)
        self.spacing = tuple(map(float, sizes)) or (1.0,) * dimension
        for name in "velocity", "source":
            if given[name] is not None and given[name].shape[:1] == (1,):
                given[name] = over_steps(given[name], self._steps)
        expected = {
            "velocity": (self._steps, *shape, dimension),
            "flow": (*shape, dimension),
            "target": (*shape,),
            "colour": (2, *shape, 3),
            "superpixels": (*shape,),
            "centres": (np.size(self.centres) // 2 if self.centres is not None else 0, 2),
            "source": (self._steps, *shape),
            "spacing": (dimension,),
            "affine": (4, 4),
        }
        for name, wanted in expected.items():
            if given[name] is not None and (found := np.shape(given[name])) != wanted:
                raise InputError(f"the result is inconsistent: {name} has shape {found} instead of {wanted}")
        if self.parameters.get("straight") and len(stored_once(self.velocity)) < self._steps:
            self.velocity = Derived(expected["velocity"], Result._eulerian_velocities)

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
    def distance(self) -> float | None:
        """The Wasserstein distance W2, in the unit of `spacing`; None unless the result is from ``wasserstein``."""
        return self.report.get("distance")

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
        """The determinant det(I + grad flow): the local ratio of sizes, not positive where the flow folds."""
        return jacobian_determinant(self.flow, self.periodic)

    def frames(self) -> np.ndarray:
        """Render the motion as an (N + 1, *shape) or, for colour input, (N + 1, H, W, 3) array in [0, 1].

        The frames of optical flow draw on both images, each where it is visible. Those of a morph or a volume show
        the states, with the chroma of both images. Data that fills little of its type's range is stretched.
        """
        rendered = render(scene_of(self))
        first = next(rendered)
        frames = np.empty((self._steps + 1, *first.shape), first.dtype)
        frames[0] = first
        for index, frame in enumerate(rendered, start=1):
            frames[index] = frame
        return frames

    def warp(
        self, image: Source, labels: bool | None = None, *, conserve: bool = False, inverse: bool = False
    ) -> np.ndarray:
        """Carry an image, a volume or a label map from the first frame to the last.

        Parameters
        ----------
        image : (*shape) or (*shape, C) array, or path
            At the result's resolution, or at any other of the same aspect. If both it and the result come from NIfTI,
            it may lie on any grid. The last of 2 or 4 unsigned channels is alpha. NaN and masked values stay missing.
        labels : bool, optional
            Take the nearest pixel, so that no new values appear, instead of interpolating with cubic splines. By
            default this is done for palettes, booleans, 32- and 64-bit integers, and whole values that are few or
            that form flat regions.
        conserve : bool
            Treat the image as a density: scale it by the change of size, so that its total is kept.
        inverse : bool
            Carry it from the last frame to the first instead.

        Returns
        -------
        array
            On the image's grid and of its type; floating-point if ``conserve``.
        """
        picture = warp.read_to_warp(image, self.target.ndim)
        if labels is None:
            labels = not conserve and warp.is_label_map(picture)
        motion = self._motion()
        return warp.warp_picture(picture, motion, self.affine, labels=labels, conserve=conserve, inverse=inverse)

    def warp_points(self, points: ArrayLike, inverse: bool = False) -> np.ndarray:
        """Carry points from the first frame to the last, or back if ``inverse``.

        Points are (n, 2) or (n, 3), as (x, y[, z]) in the result's pixels, with the first pixel's centre at zero. They
        move as `warp` moves the image under them, and are not wrapped at a periodic seam. NaN stays NaN.
        """
        return warp.warp_points(points, self._motion(), inverse)

    def plot(self) -> "Figure":
        """Return one sheet with the states, the flow, the remaining misfit, the Jacobian and the convergence."""
        from ot_firedrake.pictures.summary import draw_summary

        return draw_summary(scene_of(self))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        frames: bool = False,
        paraview: bool = False,
        pictures: bool = True,
    ) -> None:
        """Write ``result.npz``, ``report.json`` and the other files that ``docs/results.md`` lists.

        A save that fails or is killed leaves an earlier result in the folder loadable. After a parallel solve, every
        rank must call this.

        Parameters
        ----------
        folder : path
            Made if it is missing.
        overwrite : bool
            Whether an existing result may be replaced.
        frames : bool
            Also write each frame, as ``frames/frame_0000.png`` and so on; a volume's as NIfTI or TIFF.
        paraview : bool
            Also write the time series ``paraview/morph.pvd``, which needs meshio.
        pictures : bool
            Whether to write ``flow.png``, ``morph.gif`` and ``summary.png``.
        """
        ranks, failure = self._ranks, None
        try:
            if ranks is None or ranks.rank == 0:
                scene = scene_of(self)
                writers = files.data_writers(scene)
                if pictures:
                    writers |= files.picture_writers(scene)
                if frames:
                    writers |= files.frame_writers(scene)
                if paraview:
                    writers |= files.paraview_writers(scene, self.velocity, self.source)
                arrays = self._arrays() | {"states": self.states}
                store.save(Path(os.path.expanduser(folder)), arrays, self.report, writers, overwrite=overwrite)
        except Exception as error:
            if ranks is None:
                raise
            failure = error
        if ranks is not None and (failure := ranks.bcast(failure)):
            raise failure

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        figure = f"objective {self.objective:.4g}" if self.distance is None else f"distance {self.distance:.5g}"
        return f"<Result: {captions.size(self.target.shape)}, {self._steps} steps, {status}, {figure}>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds arrays, and not what would compute them."""
        return vars(self) | {"states": self.states, "velocity": self.velocity}

    def _repr_html_(self) -> str:
        return captions.summary_html(scene_of(self))

    def _arrays(self) -> dict[str, Any]:
        """Every array but the states, with a field that serves every step only once."""
        arrays = {
            field.name: vars(self)[field.name] for field in fields(self) if field.name not in ("states", "report")
        }
        arrays["velocity"] = self.flow[None] if self.parameters.get("straight") else stored_once(self.velocity)
        arrays["source"] = None if self.source is None else stored_once(self.source)
        return arrays

    def _motion(self) -> Motion:
        """Only straight motion looks at the images, so the states of any other may stay deferred."""
        return scene_of(self).motion if self.parameters.get("straight") else Paths(self.velocity, self.periodic)

    def _eulerian_velocities(self) -> np.ndarray:
        lines = self._motion()
        assert isinstance(lines, Lines)
        return lines.velocities()


def scene_of(result: Result) -> Scene:
    """Return what the pictures and files of a result are made from."""
    return Scene(states=result.states, report=result.report, **result._arrays())


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result, given its folder or its ``result.npz``.

    Raises
    ------
    InputError
        If the result is missing, damaged or in a newer format.
    """
    return Result(**store.load_fields(Path(os.path.expanduser(path))))
