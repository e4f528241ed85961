"""One call from images to a result."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

import ot_firedrake
from ot_firedrake.driver.inputs import Image
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.settings import SOLVER_OPTIONS, Assembly, Method, PreconditionerName, Settings
from ot_firedrake.model.parameters import Model
from ot_firedrake.model.presets import Preset, ProblemOptions
from ot_firedrake.result import Result
from ot_firedrake.system.progress import ProgressDisplay, wanted_by_default


class Options(ProblemOptions, total=False):
    """The keyword arguments of `TransportProblem`, `TransportSolver` and its ``solve``, and ``progress``."""

    preset: Preset | None
    size: int | None
    full_size: bool
    mask: Image | None
    axes: str | None
    channel: int | None
    spacing: Sequence[float] | None
    step_form: Callable | None
    cost_form: Callable | None
    centres: ArrayLike | None
    comm: Any
    method: Method
    preconditioner: PreconditionerName
    solver_parameters: Mapping[str, Any] | None
    options_prefix: str | None
    tol: float | None
    max_iterations: int | None
    levels: int | None
    undamped: bool
    assembly: Assembly
    checkpoint: str | os.PathLike | None
    resume: bool
    progress: bool | None


def morph(*images: Image, **options: Unpack[Options]) -> Result:
    """Move the brightness of the first image onto the last, conserving it as a mass.

    Parameters
    ----------
    images
        The first image, any frames between, and the last, as arrays or paths.
    options
        Any keyword of `TransportProblem` (``steps``, ``beta``, ``size``, ``mask``, ``preset``, ...) or of
        `TransportSolver` (``method``, ``tol``, ...), ``checkpoint`` and ``resume``, and ``progress``, which by default
        shows in a terminal or a notebook.

    Examples
    --------
    ``morph("before.png", "after.png", steps=10).save("out")``
    """
    return _solve("continuity", images, dict(options))


def flow(*images: Image, **options: Unpack[Options]) -> Result:
    """Find the optical flow: the motion that carries the first image onto the last, each point keeping its brightness.

    It takes the same arguments as `morph`.
    """
    return _solve("advection", images, dict(options))


def _solve(model: Model, images: tuple[Image, ...], options: dict[str, Any]) -> Result:
    options = {name: value for name, value in options.items() if value is not None}
    shown = options.pop("progress", wanted_by_default())
    checkpoint, resume = options.pop("checkpoint", None), options.pop("resume", False)
    prefix = options.pop("options_prefix", None)
    settings = {name: options.pop(name) for name in SOLVER_OPTIONS if name in options}
    Settings(**settings)  # so that a bad option is refused before the images are read and Firedrake is imported
    options.setdefault("model", model)
    problem = TransportProblem(*images, **options)
    solver = ot_firedrake.TransportSolver(problem, options_prefix=prefix, **settings)
    with ProgressDisplay(shown and problem.comm.rank == 0) as display:
        return solver.solve(callback=display, checkpoint=checkpoint, resume=resume)
