"""From the last iterate to a `Result`."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.driver import report as reporting
from ot_firedrake.driver.assembly import exact_objective
from ot_firedrake.driver.doubt import doubts
from ot_firedrake.driver.fields import Fields, grid_fields
from ot_firedrake.driver.posing import Posed
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.run import Ending, Status
from ot_firedrake.driver.schedule import top_speed
from ot_firedrake.errors import InputError
from ot_firedrake.io import Frames
from ot_firedrake.model.level import Array, Level
from ot_firedrake.motion.sampling import precision
from ot_firedrake.result import Result

FASTEST_STEP = 2
"""The pixels that a step of the midpoint rule may move before its phase error shows."""


def discrete_states(posed: Posed, objective: Objective, control: Array) -> Array | None:
    """The whole states of the first image as read, or ``None`` if it is better carried along the paths.

    That is so if the solve saw filtered images, which an Eulerian scheme resolves and the raw one may not, unless the
    equation has terms that paths alone would miss.
    """
    level, first = objective.level, posed.shown.grey[0]
    parameters, layout = level.parameters, objective.layout
    filtered = bool(parameters.smoothing or parameters.detail)
    if parameters.composed or (filtered and parameters.scheme != "characteristics" and not level.has_further_terms):
        return None
    if filtered:  # what enters is unfiltered too
        objective = exact_objective(replace(posed.level, steps=level.steps), layout.comm, None)
        control = objective.layout.scatter_velocity(layout.gather_velocity(control))
    current = objective.has_swept(control) and np.array_equal(level.frames[0], first)
    objective.states[0] = objective.layout.scatter(first[None])[0]
    if not (current or math.isfinite(objective.value(control))):
        raise InputError("the first image cannot be carried along the velocity found: a transport step is singular")
    states = objective.layout.gather(objective.states).astype(precision(level.shape), copy=False)
    states[0] = first
    return states


def fields_of(frames: Frames, posed: Posed, objective: Objective, control: Array, comm: Any) -> Fields:
    """The result's arrays, at the resolution of some frames."""
    level = objective.level
    ratios = posed.mass_ratios
    gains = None if ratios is None else [float(level.blend(ratios, step)) for step in range(level.steps + 1)]
    if level.parameters.discretisation == "rbf":
        from ot_firedrake.driver.superpixels import superpixel_fields

        return superpixel_fields(frames, objective, control, comm, gains)
    velocity, states = objective.in_pixels(control), discrete_states(posed, objective, control)
    return grid_fields(frames, velocity, level.parameters, level.steps, comm, gains=gains, states=states)


def _notes(level: Level, fields: Fields, ending: Ending, iterations: list, misfit: float) -> list[str]:
    """What the user should know about how the solve went."""
    notes, parameters = [], level.parameters
    if ending.converged and not iterations and misfit > 1e-6 * abs(fields.last).max():  # less is rounding
        notes.append("the images differ, but no small motion brings them closer, so the velocity is zero")
    if parameters.scheme == "midpoint" and parameters.discretisation == "grid":
        coarser = max(level.shape) / max(fields.last.shape)
        pixels = coarser * top_speed(fields.arrays["velocity"][:: 1 + level.steps // 4]) / level.steps
        if pixels > FASTEST_STEP:
            notes.append(f"the image moves {pixels:.1f} pixels in a step, which is inaccurate; use more steps")
    return notes


def result(
    problem: TransportProblem,
    posed: Posed,
    objective: Objective,
    ending: Ending,
    settings: dict[str, Any],
    history: dict[str, Any],
    started: float,
) -> Result:
    """Assemble the result on every rank, and warn on the first about what the user should know."""
    level, frames = objective.level, problem.full_frames() or posed.shown
    fields = fields_of(frames, posed, objective, ending.velocity, problem.comm)
    misfit = reporting.misfits(frames, fields.last)
    doubted = list(posed.warnings)
    if ending.converged and not doubted:
        doubted = doubts(posed.level, frames, fields.last, fields.flow)
    if ending.status == Status.SADDLE:
        doubted.append(ending.reason)
    report = {
        "converged": ending.converged,
        "status": ending.status.value,
        "reason": ending.reason,
        "objective": ending.objective,
        "objective_at_rest": ending.objective_at_rest,
        "gradient_norm": ending.gradient_norm,
        "misfit": misfit,
        "folds": fields.folds,
        "seconds": time.perf_counter() - started,
        "scale": frames.scale,
        "mass_ratio": None if posed.mass_ratios is None else float(posed.mass_ratios[-1]),
        "notes": [*posed.notes, *_notes(level, fields, ending, history["iterations"], misfit["final"])],
        "choices": history["choices"],
        "parameters": reporting.parameters(level) | _options(problem) | settings,
        "versions": dict(reporting.versions()),
        "iterations": history["iterations"],
        "coarse_iterations": history["coarse_iterations"],
    }
    reporting.announce(report, doubted, frames.warnings, history["unused"], speak=problem.comm.rank == 0)
    return Result(report=report, comm=problem.comm, **fields.arrays)


def _options(problem: TransportProblem) -> dict[str, Any]:
    given = {"preset": problem.preset, "size": problem.size, "full_size": problem.full_size}
    return given | {"masked": not np.all(problem.mask)}
