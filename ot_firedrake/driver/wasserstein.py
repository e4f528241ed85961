"""One call from two images to their Wasserstein distance, optimal map and geodesic."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ot_firedrake import convex
from ot_firedrake.convex.geodesic import states
from ot_firedrake.driver.densities import Densities
from ot_firedrake.driver.inputs import Image, as_source, peek, read_inputs
from ot_firedrake.driver.memory import room_for_each
from ot_firedrake.driver.report import announce, versions
from ot_firedrake.errors import InputError
from ot_firedrake.io.nifti_writer import in_millimetres
from ot_firedrake.io.picture import sides
from ot_firedrake.io.resampling import LEAST_SIDE, resample, resampled_shape
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.parameters import check_count, check_positive
from ot_firedrake.motion.sampling import precision, resize_vectors
from ot_firedrake.result import Result
from ot_firedrake.result.deferred import Deferred
from ot_firedrake.system import ranks
from ot_firedrake.system.environment import require_petsc
from ot_firedrake.system.progress import ProgressDisplay, wanted_by_default

STEPS = 10

MOTION = {"model": "continuity", "boundary": "closed", "straight": True}
"""The parameters from which a `Result` knows that mass moves, along straight lines."""


def wasserstein(
    *images: Image,
    size: int | None = None,
    full_size: bool | None = False,
    mask: Image | None = None,
    axes: str | None = None,
    channel: int | None = None,
    spacing: Sequence[float] | None = None,
    steps: int | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
) -> Result:
    r"""Find the optimal transport between two densities, each scaled to unit mass:

    .. math:: W_2^2 = \min_\pi \int |x - y|^2 \, d\pi(x, y),

    over the plans :math:`\pi` that carry the first onto the last. The result's ``distance`` is :math:`W_2`, in pixels
    or the unit of the spacing. Its ``flow`` is the optimal map's displacement, and its ``states`` are the geodesic.

    Parameters
    ----------
    images
        The first and the last image or volume, as arrays or paths. No value may be negative.
    size, full_size, axes, channel, spacing
        As for `TransportProblem`.
    mask
        An image that is zero where there is no mass. Mass may still pass through there.
    steps
        The geodesic is given at ``steps + 1`` times; 10 steps by default.
    tol
        Stop when the duality gap is at most this share of the squared distance, and at most ``sqrt(tol) / 2`` of the
        mass is misplaced; 1e-4 by default.
    max_iterations
        The most iterations on each level; 500 by default.
    progress
        Whether to show the iterations. By default they show in a terminal or a notebook.
    comm
        The ranks that make this call together. Each solves the whole problem, and the first warns and saves.

    Examples
    --------
    ``wasserstein("before.png", "after.png").distance``
    """
    check_count("size", size, 3)
    check_count("steps", steps)
    check_count("max_iterations", max_iterations, 0)
    check_positive("tol", tol)
    steps = steps or STEPS
    tol = tol or convex.TOLERANCE
    max_iterations = convex.MAX_ITERATIONS if max_iterations is None else max_iterations
    require_petsc()
    comm = ranks.private(comm)

    sources = [as_source(image) for image in images]
    read_size = None if full_size else size
    count, shape = peek(sources, size=read_size, axes=axes)
    if count != 2:
        raise InputError(f"wasserstein takes two images, not {count} frames; for volumes in arrays, pass --axes zyx")
    solved_shape = shape
    if full_size and size and size < max(shape):
        solved_shape = tuple(max(side, LEAST_SIDE) for side in resampled_shape(shape, size))
    _check_memory(solved_shape, shape, steps, comm)
    frames, _ = read_inputs(sources, size=read_size, mask=mask, axes=axes, channel=channel, spacing=spacing)
    densities = Densities.of(frames)
    first, last = densities.grey

    geometry = Geometry(shape, frames.spacing, "closed").resampled(solved_shape)
    shown = wanted_by_default() if progress is None else progress
    with ProgressDisplay(shown and comm.rank == 0) as display:
        history = _History(display)
        start, end = (resample(image, solved_shape) for image in (first, last))
        solution = convex.solve(start, end, geometry, tol, max_iterations, history.record)

    chosen = {"steps": steps, "tol": tol, "max_iterations": max_iterations, "size": size, "full_size": bool(full_size)}
    report = _report(solution, densities) | history.summary()
    report["scale"] = frames.scale
    report["parameters"] = MOTION | chosen | {"masked": mask is not None, "ranks": comm.size}
    announce(report, densities.doubts, frames.warnings, speak=comm.rank == 0)
    flow = resize_vectors(solution.displacement, shape, periodic=False)
    return Result(
        states=Deferred((steps + 1, *shape), partial(states, solution, first, last, steps)),
        velocity=flow[None],
        flow=flow,
        target=last,
        report=report,
        colour=densities.colour,
        spacing=frames.spacing,
        affine=None if frames.affine is None else in_millimetres(frames.affine, frames.original.unit),
        comm=comm,
    )


def peak_bytes(solved_shape: tuple[int, ...], shape: tuple[int, ...], steps: int) -> float:
    """The most that one rank holds, to solve at one shape and to save a result of another."""
    solving = math.prod(solved_shape) * (500 + 8 * steps)  # measured in 3D; a picture takes a little less
    return solving + math.prod(shape) * (120 + precision(shape).itemsize * steps)


def _check_memory(solved_shape: tuple[int, ...], shape: tuple[int, ...], steps: int, comm: Any) -> None:
    free = room_for_each(comm)
    needed = peak_bytes(solved_shape, shape, steps)
    if needed > free:
        size = int(0.9 * max(shape) * (free / peak_bytes(shape, shape, steps)) ** (1 / len(shape)))
        raise InputError(
            f"{sides(shape)} pixels with {steps} steps need about {needed / 1e9:.1f} GB of memory on each rank, and "
            f"{free / 1e9:.1f} GB is free: use --size {max(size, LEAST_SIDE)} or less without --full-size, "
            "or fewer steps"
        )


class _History:
    """Keeps and shows the solver's records."""

    def __init__(self, display: ProgressDisplay) -> None:
        self._display = display
        self._started = time.perf_counter()
        self._entries: list[dict[str, Any]] = []

    def record(self, entry: dict[str, Any]) -> None:
        seconds = time.perf_counter() - self._started
        self._entries.append(entry | {"seconds": seconds})
        text = f"{seconds:.1f} s, {sides(entry['shape'])}, iteration {entry['iteration']}: "
        if "distance" in entry:
            text += f"distance {entry['distance']:.5g}, gap {entry['gap']:.1e}, "
        self._display.say(f"{text}{entry['misplaced']:.2%} of the mass misplaced")

    def summary(self) -> dict[str, Any]:
        return {
            "seconds": time.perf_counter() - self._started,
            "iterations": [entry for entry in self._entries if not entry["level"]],
            "coarse_iterations": [entry for entry in self._entries if entry["level"]],
        }


def _report(solution: convex.Solution, densities: Densities) -> dict[str, Any]:
    first, last = densities.grey
    ratio = float(last.sum() / first.sum())
    notes = list(densities.notes)
    if abs(ratio - 1) > 1e-6:  # less is rounding
        notes.append(
            f"the last image has {ratio:.4g} times the total of the first; the distance is between the two scaled to "
            "unit mass, and the frames fade from one total to the other"
        )
    return {
        "converged": solution.converged,
        "status": solution.status,
        "reason": solution.reason,
        "distance": solution.distance,
        "objective": solution.distance**2,
        "gap": solution.gap,
        "misplaced": solution.misplaced,
        "mass_ratio": ratio,
        "misfit": {"initial": math.sqrt(np.mean((first - last) ** 2)), "final": 0.0},  # the last state is the target
        "folds": 0.0,  # an optimal map is monotone
        "notes": notes,
        "versions": dict(versions()),
    }
