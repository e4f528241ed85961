"""From the last iterate to a `Result`: whole arrays in pixel units, and the report."""

import functools
import inspect
import math
import platform
import time
import traceback
import warnings
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

import numpy as np

from ot_firedrake import __version__
from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.discretisations.structured.paths import Paths
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.run import Ending
from ot_firedrake.driver.schedule import top_speed
from ot_firedrake.errors import ConvergenceWarning, FoldWarning, InputError
from ot_firedrake.model.level import Array
from ot_firedrake.motion import kinematics
from ot_firedrake.result import Result
from ot_firedrake.spacetime.objective import StencilObjective
from ot_firedrake.spacetime.sweeps import SweptObjective


def grid_fields(problem: TransportProblem, objective: Objective, local: Array) -> dict[str, Any]:
    """The states, velocity and flow on a grid.

    The states are those of the first image as read. If the solve saw filtered images, which the discrete scheme
    resolves and the raw one may not, the raw one is carried along the characteristics.
    """
    parameters, level, layout, first = problem.parameters, objective.level, objective.layout, problem.frames.grey[0]
    velocity, filtered = objective.in_pixels(local), parameters.smoothing or parameters.detail
    velocity = np.broadcast_to(velocity, (level.steps, *level.shape, 2)) if parameters.stationary else velocity
    paths = Paths(velocity, parameters.periodic, layout.comm)
    if filtered and problem.step_form is None:
        states = paths.carry(first, conserve=parameters.model == "continuity")
    else:
        if filtered:  # characteristics would not solve the user's equation
            objective = SweptObjective(problem.discretise(replace(level, frames=problem.prepared)))
        # The methods on the stencils end with a sweep at their last iterate.
        if not (isinstance(objective, StencilObjective) and np.array_equal(level.frames[0], first)):
            objective.states[0] = layout.scatter(first[None])[0]
            if not math.isfinite(objective.value(local)):
                raise InputError(
                    "the first image cannot be carried along the velocity found: a transport step is singular"
                )
        states = layout.gather(objective.states)
    return {"states": states, "velocity": velocity, "flow": paths.trace()}


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("firedrake", "petsc4py", "numpy", "scipy", "scikit-image")}
    return {"ot_firedrake": __version__, "python": platform.python_version(), **packages}


def result(
    problem: TransportProblem,
    objective: Objective,
    ending: Ending,
    settings: dict[str, Any],
    progress: dict[str, Any],
    started: float,
) -> Result:
    """Assemble the result on every rank, and warn on the first about what the user should know."""
    parameters, level, frames = problem.parameters, objective.level, problem.frames
    if parameters.discretisation == "rbf":
        from ot_firedrake.discretisations.rbf import pixel_fields

        fields = pixel_fields(objective.layout, ending.velocity, frames.grey[0])
    else:
        fields = grid_fields(problem, objective, ending.velocity)
    states, target = fields["states"], frames.grey[-1]
    if problem.mass_ratios is not None:
        for step in range(1, len(states)):
            states[step] *= level.blend(problem.mass_ratios, step)
    misfits = [math.sqrt(np.average((state - target) ** 2, weights=problem.mask)) for state in (states[0], states[-1])]
    folds = float(np.mean(kinematics.jacobian_determinant(fields["flow"], parameters.periodic) <= 0))
    chosen = {name: None if value == math.inf else value for name, value in asdict(level.parameters).items()}
    chosen |= {"steps": level.steps, "preset": problem.preset, "size": problem.size, "masked": not problem.mask.all()}
    report = {
        "converged": ending.converged,
        "reason": ending.reason,
        "objective": ending.objective,
        "objective_at_rest": ending.objective_at_rest,
        "gradient_norm": ending.gradient_norm,
        "misfit": dict(zip(("initial", "final"), misfits, strict=True)),
        "folds": folds,
        "seconds": time.perf_counter() - started,
        "scale": frames.scale,
        "mass_ratio": None if problem.mass_ratios is None else float(problem.mass_ratios[-1]),
        "notes": list(problem.notes),
        "parameters": chosen | settings,
        "versions": dict(versions()),
        "iterations": progress["iterations"],
        "coarse_iterations": progress["coarse_iterations"],
    }
    if ending.converged and not progress["iterations"] and misfits[1] > 1e-6 * abs(frames.grey).max():
        report["notes"].append("the images differ, but no small motion brings them closer, so the velocity is zero")
    if parameters.scheme == "midpoint" and parameters.discretisation == "grid":
        speed = top_speed(fields["velocity"][:: 1 + level.steps // 4])
        if speed > 2 * level.steps:
            report["notes"].append(
                f"the image moves {speed / level.steps:.1f} pixels in a step, which is inaccurate; use more steps"
            )
    if folds:
        report["notes"].append(f"the flow folds on {100 * folds:.2g}% of the pixels; a larger beta makes it smoother")
    if problem.comm.rank == 0:
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
        depth = next(
            (n for n, name in enumerate(callers, 1) if not name.startswith("ot_firedrake")), 1
        )  # the user's call
        if not ending.converged:
            warnings.warn(f"not converged: {ending.reason}", ConvergenceWarning, stacklevel=depth)
        if folds:
            warnings.warn(report["notes"][-1], FoldWarning, stacklevel=depth)
    colour = None if frames.colour is None else frames.colour[[0, -1]]
    return Result(target=target, report=report, colour=colour, comm=problem.comm, **fields)
