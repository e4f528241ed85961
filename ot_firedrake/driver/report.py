"""The parts of a report that every kind of solve shares, and its warnings."""

import functools
import inspect
import math
import platform
import traceback
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np

from ot_firedrake import __version__
from ot_firedrake.errors import ConvergenceWarning, FitWarning, FoldWarning
from ot_firedrake.io import Frames
from ot_firedrake.model.level import Array, Level


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("firedrake", "petsc4py", "numpy", "scipy", "scikit-image")}
    return {"ot_firedrake": __version__, "python": platform.python_version(), **packages}


def parameters(level: Level) -> dict[str, Any]:
    """A level's parameters as JSON can hold them, and whether the user's forms took part."""
    chosen = {name: None if value == math.inf else value for name, value in asdict(level.parameters).items()}
    return chosen | {"steps": level.steps, "step_form": bool(level.step_form), "cost_form": bool(level.cost_form)}


def misfits(frames: Frames, last: Array) -> dict[str, float]:
    """The root mean square distance of the first and the last state from the last frame, over the pixels that count."""
    weights = frames.mask
    if frames.valid is not None:
        weights = frames.valid[-1] * (1.0 if weights is None else weights)
    states = {"initial": frames.grey[0], "final": last}
    return {
        name: math.sqrt(np.average((state - frames.grey[-1]) ** 2, weights=weights)) for name, state in states.items()
    }


def announce(
    report: dict[str, Any], doubts: Iterable[str], raised: Iterable[str], others: Iterable[str] = (), *, speak: bool
) -> None:
    """List every warning in a report that has ``converged``, ``reason``, ``folds`` and ``notes``, and raise them.

    Those that were ``raised`` already, while reading, are only listed. The ``others`` are plain warnings.
    """
    found: list[tuple[str, type[Warning]]] = []
    if not report["converged"]:
        found.append((f"not converged: {report['reason']}", ConvergenceWarning))
    found += [(doubt, FitWarning) for doubt in doubts]
    found += [(text, UserWarning) for text in others]
    if folds := report["folds"]:
        advice = "a larger beta makes it smoother"
        if report["parameters"].get("straight"):
            advice = "that is right where something gets hidden, and stationary gives a map that does not tear"
        elif report["parameters"].get("regulariser") == "kinetic":
            advice = "the kinetic cost does not smooth the velocity, as regulariser h1 does"
        report["notes"].append(f"the flow folds on {100 * folds:.2g}% of the pixels; {advice}")
        found.append((report["notes"][-1], FoldWarning))
    report["warnings"] = [*(text for text, _ in found), *raised]
    if speak:
        for text, kind in found:
            warnings.warn(text, kind, stacklevel=_depth_of_user())


def _depth_of_user() -> int:
    """The ``stacklevel``, for this function's caller, of the nearest call from outside the package."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((depth for depth, name in enumerate(callers) if not name.startswith("ot_firedrake")), 1)
