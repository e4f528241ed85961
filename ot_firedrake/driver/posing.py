"""From the frames as read, and the options that are set, to the finest level of a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ot_firedrake.io import Frames
from ot_firedrake.io.screening import Screening
from ot_firedrake.model import preparation, presets
from ot_firedrake.model.brightness import steadied
from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.level import Level

USUAL_STEPS = 10
"""Stands for a number of steps that the solver has yet to choose."""


@dataclass(frozen=True)
class Posed:
    """A problem, ready to be solved.

    Attributes
    ----------
    level
        The finest level, before its frames are filtered.
    mass_ratios
        What each frame was divided by to give them all one total, if that was done.
    shown
        The frames as read, but without the defects that were found: what a result should hold.
    notes, warnings
        What the user should be told about the frames, and what about them puts an answer in doubt.
    """

    level: Level
    mass_ratios: Array | None
    shown: Frames
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _keeps_brightness(options: Mapping[str, Any], step_form: Callable | None) -> bool:
    """A user's equation or a source may be there to explain a change of brightness."""
    return options.get("model") == "advection" and not (step_form or options.get("source"))


def screening(
    size: int | None, preset: presets.Preset | None, options: Mapping[str, Any], step_form: Callable | None
) -> Screening | None:
    """The defects that the reader must leave out, because `pose` could not tell them after resampling."""
    if size is None or preset == "paper":
        return None
    return "all" if _keeps_brightness(options, step_form) else "gross"


def pose(
    frames: Frames,
    mask: Array,
    spacing: tuple[float, ...],
    preset: presets.Preset,
    options: Mapping[str, Any],
    step_form: Callable | None,
    cost_form: Callable | None,
) -> Posed:
    """Steady the brightness, choose the parameters that were left open, and correct the mass."""
    grey, colour, valid, notes = frames.grey, frames.colour, frames.valid, list(frames.notes)
    warnings: tuple[str, ...] = ()
    if preset == "sharp":
        steady = steadied(grey, colour, valid, mask, conserve=not _keeps_brightness(options, step_form))
        grey, colour, valid = steady.grey, steady.colour, steady.valid
        frames = replace(frames, grey=steady.cleaned, colour=steady.cleaned_colour)
        notes += steady.notes
        warnings = steady.warnings
    parameters = presets.resolve(preset, options, grey, mask, spacing)
    if len(grey) > 2 and not parameters.delta:
        notes.append("delta is 0, so the frames between the first and the last are not tracked")
    ratios = _mass_ratios(grey, mask, notes) if parameters.mass_correction else None
    if ratios is not None:
        grey = grey / ratios.reshape(-1, *[1] * mask.ndim)
    in_colour = parameters.composed and preset == "sharp"
    level = Level(
        frames=grey,
        mask=mask,
        parameters=parameters,
        steps=parameters.steps or USUAL_STEPS,
        geometry=Geometry(frames.shape, spacing, parameters.boundary),
        step_form=step_form,
        cost_form=cost_form,
        valid=valid,
        chroma=preparation.chroma(grey, colour) if in_colour and colour is not None else None,
    )
    return Posed(level, ratios, frames, tuple(notes), warnings)


def _mass_ratios(grey: Array, mask: Array, notes: list[str]) -> Array | None:
    ratios = preparation.mass_ratios(grey, mask)
    if ratios is None:
        notes.append("total brightness was not corrected, because a frame's total is not clearly positive")
    elif abs(ratios - 1).max() > 1e-6:  # less is rounding
        notes.append(
            f"the last image has {ratios[-1]:.4g} times the total brightness of the first; it was scaled to match "
            "for the solve, and the frames fade from one brightness to the other"
        )
    return ratios
