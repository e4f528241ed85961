"""Parameters that the user left open, and that depend on the method or on a first look at the motion."""

from dataclasses import replace

import numpy as np

from ot_firedrake.driver.assembly import obstacle
from ot_firedrake.driver.matching.affine import affine_fit
from ot_firedrake.driver.matching.shifts import frame_shifts
from ot_firedrake.driver.methods import needs_blocks
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.settings import Settings
from ot_firedrake.model.level import Level
from ot_firedrake.model.pyramid import Pyramid

GLANCE = 64
"""The longest side, in pixels, at which the whole image's motion is judged."""

TURNED = 0.1
"""A strain of the whole image, such as a turn of 6 degrees, that is seldom met between the frames of a film."""


def settle_open(problem: TransportProblem, asked: Settings) -> dict[str, str]:
    """Settle such parameters in the problem, and return the reason for each."""
    if needs_blocks(asked) and problem.parameters.scheme == "characteristics":
        problem.settle({"scheme": "midpoint"})
        return {"scheme": "the solver's options need a step's matrices"}
    if problem.parameters.scheme == "characteristics" and problem.cost_form and obstacle(problem.posed.level):
        problem.settle({"scheme": "midpoint"})
        return {"scheme": "the cost form needs a mesh"}
    if not problem.parameters.straight or {"straight", "stationary"} & set(problem.options):
        return {}
    if _strain(problem.posed.level) < TURNED:
        return {"paths": "straight, as between the frames of a film, where objects pass in front of each other"}
    problem.settle({"stationary": True})
    return {"paths": "along a stationary velocity, as the whole image turns or stretches"}


def _strain(level: Level) -> float:
    """The size of the linear part of an affine motion that explains the frames; 0 if none does."""
    shrink = max(1.0, max(level.shape) / GLANCE)
    shape = tuple(max(round(count / shrink), min(count, 4)) for count in level.shape)
    small = Pyramid(replace(level, chroma=None), [shape], np.float32).raw(shape)
    parameters = affine_fit(small, frame_shifts(small).sum(axis=0))
    return 0.0 if parameters is None else float(np.linalg.norm(parameters[:, :-1], 2))
