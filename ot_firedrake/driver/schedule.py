"""Coarse to fine: which resolutions to solve at, with how many steps, and how a velocity passes between them."""

import math

import numpy as np

from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.preparation import to_level

COARSEST = 12
"""The fewest pixels on the shorter side of a level that is chosen automatically."""

COURANT = {"advection": 1.0, "continuity": 1.5}
"""Pixels moved in one step, at most. The midpoint rule slows a wave of k radians a pixel by (k COURANT)^2 / 12,
which biases a measured flow, but which a morph makes up for."""

CAREFUL_STEPS = 32
"""On the finest level of a flow the steps are halved, which quarters that bias, until there are this many."""

MOST_STEPS = 100


def shapes(shape: tuple[int, int], levels: int | None) -> list[tuple[int, int]]:
    """Resolutions from the coarsest to ``shape``, each about half the next."""
    result, smallest = [shape], COARSEST if levels is None else 3
    while levels is None or len(result) < levels:
        rows, columns = ((size + 1) // 2 for size in result[0])
        if min(rows, columns) < smallest:
            break
        result.insert(0, (rows, columns))
    return result


def top_speed(velocity: Array) -> float:
    """The 99th percentile of the speed in a velocity (K, H, W, 2), so that a few outliers do not decide it."""
    return float(np.quantile(np.hypot(*np.moveaxis(velocity[:, ::2, ::2], -1, 0)), 0.99))


def steps_for(velocity: Array | None, parameters: Parameters, finest: bool) -> int:
    """The number of steps for a velocity in pixels. It is even, so that there is a middle frame."""
    if parameters.steps:
        return parameters.steps
    fewest = 10 if finest and not parameters.stationary else 4 if finest else 2
    if velocity is None:
        return fewest
    steps = top_speed(velocity) / COURANT[parameters.model]
    if finest and parameters.model == "advection":
        steps = max(steps, min(2 * steps, CAREFUL_STEPS))
    return int(np.clip(2 * math.ceil(steps / 2), fewest, MOST_STEPS))


def refine_space(velocity: Array, shape: tuple[int, int], periodic: bool) -> Array:
    """A velocity (K, H, W, 2) in pixels, at another resolution."""
    ratios = np.array([shape[1] / velocity.shape[2], shape[0] / velocity.shape[1]])
    return np.moveaxis(to_level(np.moveaxis(velocity, -1, 1) * ratios[:, None, None], shape, periodic), 1, -1)


def refine_time(velocity: Array, count: int) -> Array:
    """A velocity with ``count`` fields in time, by linear interpolation between the middles of its slabs."""
    if len(velocity) == count:
        return velocity
    position = np.clip((np.arange(count) + 0.5) * len(velocity) / count - 0.5, 0, len(velocity) - 1)
    return np.array([(1 - at % 1) * velocity[int(at)] + at % 1 * velocity[math.ceil(at)] for at in position])
