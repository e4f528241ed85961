"""Named sets of parameters, and the defaults that depend on the images."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from ot_firedrake.driver.settings import SOLVER_OPTIONS
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Boundary, Kernel, Model, Parameters, Regulariser, Scheme, Space, Tracking
from ot_firedrake.model.preparation import filtered
from ot_firedrake.model.rbf_defaults import sharp_rbf

Preset = Literal["sharp", "paper"]


class ProblemOptions(TypedDict, total=False):
    """The fields of `Parameters` as keyword arguments. One that is absent or ``None`` comes from the preset."""

    model: Model | None
    scheme: Scheme | None
    boundary: Boundary | None
    regulariser: Regulariser | None
    steps: int | None
    beta: float | None
    gamma: float | None
    delta: float | None
    drag: float | None
    tracking: Tracking | None
    stationary: bool | None
    straight: bool | None
    diffusion: float | None
    source: float | None
    misfit_threshold: float | None
    gradient_threshold: float | None
    smoothing: float | None
    detail: float | None
    mass_correction: bool | None
    discretisation: Space | None
    superpixels: int | None
    kernel: Kernel | None
    shape_parameter: float | None


def contrast(frames: Array, mask: Array) -> float:
    """The standard deviation of the brightness, which the default weights scale with; 1 for a blank sequence."""
    variances = [np.average((frame - np.average(frame, weights=mask)) ** 2, weights=mask) for frame in frames]
    spread = math.sqrt(np.mean(variances))
    return spread if spread > 1e-9 * abs(frames).max() else 1.0


def sharp(chosen: Parameters, frames: Array, mask: Array) -> dict[str, Any]:
    """The defaults of ``morph`` and ``flow``, given the model, discretisation and regulariser."""
    count, spread, smooth = len(frames), contrast(frames, mask), chosen.regulariser == "h1"
    defaults: dict[str, Any] = {"scheme": "midpoint", "boundary": "open", "tracking": "frames"}
    defaults["delta"] = (count - 1) / chosen.gamma if count > 2 else 0.0
    if chosen.model == "continuity":
        defaults["mass_correction"] = True
    else:
        defaults["stationary"] = count == 2
    if chosen.discretisation == "rbf":
        return defaults | sharp_rbf(chosen, spread)
    defaults |= {"steps": None, "beta": (0.03 if smooth else 1.0) * spread**2}
    if chosen.model == "continuity" or not smooth:
        return defaults
    # A robust misfit pulls in proportion to the image's slope, so beta follows it. Otherwise fine texture, as in
    # particle images, would tear the flow apart.
    ends = filtered(frames[[0, -1]], Parameters(smoothing=1.0, detail=3.0))
    slope = max(np.average(np.hypot(*np.gradient(ends, axis=(1, 2))).mean(axis=0), weights=mask), 0.05 * spread)
    robust = {"misfit_threshold": 0.02 * spread, "gradient_threshold": 0.02}
    return defaults | robust | {"beta": float(0.6 * spread * slope), "smoothing": 1.0, "detail": 3.0}


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are set, after every check that needs no image."""
    known = [field.name for field in fields(Parameters)]
    if unknown := sorted(set(options) - set(known)):
        close = difflib.get_close_matches(unknown[0], [*known, *SOLVER_OPTIONS, "size", "mask", "preset"], n=1)
        raise TypeError(f"unknown option {unknown[0]!r}" + "".join(f"; did you mean {name!r}?" for name in close))
    options = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    options = {name: value for name, value in options.items() if value is not None}
    Parameters(**options)
    return options


def resolve(preset: Preset, options: Mapping[str, Any], frames: Array, mask: Array) -> Parameters:
    """The parameters for some frames: the options, over the preset."""
    if preset not in get_args(Preset):
        raise InputError(f"preset must be one of {', '.join(get_args(Preset))}, not {preset!r}")
    options = given(options)
    defaults: dict[str, Any] = {"steps": len(frames) - 1} if len(frames) > 2 else {}
    if preset == "sharp":
        defaults["regulariser"] = "h1"
        defaults = sharp(Parameters(**defaults | options), frames, mask) | defaults
    return Parameters(**defaults | options)
