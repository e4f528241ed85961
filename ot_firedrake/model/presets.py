"""Named sets of parameters, and the defaults that depend on the images."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.model import rbf_defaults
from ot_firedrake.model.flow_defaults import sharp_advection
from ot_firedrake.model.level import Array
from ot_firedrake.model.morph_defaults import sharp_continuity
from ot_firedrake.model.parameters import Boundary, Kernel, Model, Parameters, Regulariser, Scheme, Space, Tracking
from ot_firedrake.model.preparation import mass_ratios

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
    total, variance = mask.sum(), 0.0
    for frame in frames:
        deviation = frame - np.vdot(frame, mask) / total
        variance += np.vdot(np.square(deviation, out=deviation), mask) / total
    spread = math.sqrt(variance / len(frames))
    return spread if spread > 1e-9 * max(frames.max(), -frames.min()) else 1.0


def _scheme(options: Mapping[str, Any]) -> Scheme:
    """Composed paths interpolate the velocity, which stalls a descent unless the regulariser keeps it smooth."""
    along_paths = replace(Parameters(**options), scheme="characteristics")
    rough = options.get("regulariser", "h1") != "h1" and not along_paths.straight
    return "midpoint" if along_paths.composed and rough else "characteristics"


def sharp(options: Mapping[str, Any], frames: Array, mask: Array, spacing: tuple[float, ...]) -> dict[str, Any]:
    """The defaults of ``morph`` and ``flow``, given the options that are set."""
    corrected = options.get("mass_correction", options.get("model") != "advection" and not options.get("source"))
    ratios = mass_ratios(frames, mask) if corrected else None
    solved_on = frames if ratios is None else frames / ratios.reshape(-1, *[1] * mask.ndim)
    count, spread = len(frames), contrast(solved_on, mask)
    del solved_on  # whether a change of mass is a pan's shows only in the frames as given
    defaults: dict[str, Any] = {"regulariser": "h1", "boundary": "open", "tracking": "frames"}
    defaults["scheme"] = _scheme(options)
    chosen = Parameters(**defaults | dict(options))
    defaults["delta"] = (count - 1) / chosen.gamma if count > 2 else 0.0
    if chosen.model == "continuity":
        defaults["mass_correction"] = True
    else:
        defaults["stationary"] = count == 2 and not chosen.straight
    if chosen.discretisation == "rbf":
        rbf_defaults.check_terms(chosen)
        if chosen.collocated:
            return defaults | rbf_defaults.sharp_rbf(chosen, spread)
        frames, mask, spacing = rbf_defaults.as_compared(chosen, frames, mask, spacing)
    defaults["steps"] = None
    if chosen.model == "continuity":
        return defaults | sharp_continuity(chosen, frames, mask, spread, spacing)
    return defaults | sharp_advection(chosen, options, frames, mask, spread, spacing)


def given(options: Mapping[str, Any], others: Iterable[str] = ()) -> dict[str, Any]:
    """The options that are set, after every check that needs no image. ``others`` are suggested for a misspelt one."""
    known = [field.name for field in fields(Parameters)]
    if unknown := sorted(set(options) - set(known)):
        close = difflib.get_close_matches(unknown[0], [*known, *others], n=1)
        raise TypeError(f"unknown option {unknown[0]!r}" + "".join(f"; did you mean {name!r}?" for name in close))
    options = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    options = {name: value for name, value in options.items() if value is not None}
    Parameters(**options)
    return options


def resolve(
    preset: Preset, options: Mapping[str, Any], frames: Array, mask: Array, spacing: tuple[float, ...]
) -> Parameters:
    """The parameters for some frames: the options that `given` returns, over the preset."""
    if preset not in get_args(Preset):
        raise InputError(f"preset must be one of {', '.join(get_args(Preset))}, not {preset!r}")
    defaults = sharp(options, frames, mask, spacing) if preset == "sharp" else {}
    if len(frames) > 2:
        defaults["steps"] = len(frames) - 1
    if options.get("source"):
        defaults["mass_correction"] = False
    parameters = Parameters(**defaults | dict(options))
    check_terms(parameters)
    return parameters


def check_terms(parameters: Parameters) -> None:
    """Refuse choices that do not go together."""
    if parameters.discretisation == "rbf":
        rbf_defaults.check_terms(parameters)
    if parameters.source and parameters.mass_correction:
        raise InputError("a source accounts for the change of mass, so it cannot go with mass_correction")
    if parameters.straight and not (parameters.composed and parameters.regulariser != "kinetic"):
        raise InputError(
            "straight paths need the advection model along characteristics, without diffusion, source or kinetic cost"
        )
