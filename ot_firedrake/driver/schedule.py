"""Coarse to fine: which resolutions to solve at, with how many steps, and how a control passes between them."""

import math

import numpy as np

from ot_firedrake.model.filters import to_level
from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.missing import fill
from ot_firedrake.model.parameters import Parameters

COARSEST = 12
"""The fewest pixels that halving leaves along an axis, where the levels are chosen automatically."""

ELONGATED = 1.5
"""An axis is not halved while its pixels are this much longer than another's."""

THIN = 3
"""A level that is this many times longer than `COARSEST` goes on being halved, though its shorter side cannot."""

COURANT = {"advection": 1.0, "continuity": 1.5}
"""Pixels moved in one step, at most. The midpoint rule slows a wave of k radians a pixel by (k COURANT)^2 / 12,
which biases a measured flow, but which a morph makes up for."""

CAREFUL_STEPS = 32
"""On the finest level of a flow the steps are halved, which quarters that bias, until there are this many."""

MOST_STEPS = 100

FAR = 8
"""A coarse level on which mass moves more pixels than this takes the finest's steps. Interpolating its velocity in time
would leave small, fast parts behind."""


def shapes(geometry: Geometry, parameters: Parameters, levels: int | None) -> list[tuple[int, ...]]:
    """Resolutions from the coarsest to the geometry's own, each about half the next."""
    result, smallest = [geometry.shape], COARSEST if levels is None else 3
    while levels is None or len(result) < levels:
        counts, widths = np.array(result[0]), geometry.resampled(result[0]).widths[::-1]
        halved = (counts + 1) // 2
        possible = halved >= smallest
        if not possible.any():
            break
        narrow = widths <= ELONGATED * widths[possible].min()
        long_strip = parameters.scheme == "characteristics" and counts.max() > THIN * COARSEST
        if (narrow & ~possible).any() and not long_strip:
            break
        result.insert(0, tuple(np.where(narrow & possible, halved, counts).tolist()))
    return result


def top_speed(control: Array) -> float:
    """The 99th percentile of the speed in a control (K, *shape, components), which a few outliers do not decide."""
    dimension = control.ndim - 2
    velocity = control[:, *[slice(None, None, 2)] * dimension, :dimension]
    return float(np.quantile(np.linalg.norm(velocity, axis=-1), 0.99))


def steps_for(control: Array | None, parameters: Parameters, finest: bool) -> int:
    """The number of steps for a control in pixels. It is even, so that there is a middle frame."""
    if parameters.steps:
        return parameters.steps
    if parameters.scheme == "characteristics":
        return _steps_along_characteristics(control, parameters, finest)
    fewest = 10 if finest and not parameters.stationary else 4 if finest else 2
    if control is None:
        return fewest
    steps = top_speed(control) / COURANT[parameters.model]
    if finest and parameters.model == "advection":
        steps = max(steps, min(2 * steps, CAREFUL_STEPS))
    return int(np.clip(2 * math.ceil(steps / 2), fewest, MOST_STEPS))


def _steps_along_characteristics(control: Array | None, parameters: Parameters, finest: bool) -> int:
    """Any Courant number will do, so the steps only have to follow the paths' curves and give frames to look at."""
    if parameters.composed:  # a power of two suits a stationary velocity, and straight paths cost the same for any
        return 8 if parameters.single_control else 4
    return 10 if finest or (control is not None and top_speed(control) > FAR) else 4


def beyond_walls(control: Array, inside: Array | None) -> Array:
    """A control continued from within any walls. A finer level's walls lie elsewhere, and enclose more of it."""
    if inside is None or not inside.any():
        return control
    planes = np.ascontiguousarray(np.moveaxis(control, -1, 1))
    fill(list(planes.reshape(-1, *inside.shape)), inside)
    return np.moveaxis(planes, 1, -1)


def refine_space(control: Array, shape: tuple[int, ...], periodic: bool) -> Array:
    """A control (K, *shape, components) in pixels, at another resolution. A source's rate keeps its value."""
    ratios = np.ones(control.shape[-1], control.dtype)
    ratios[: len(shape)] = np.divide(shape, control.shape[1:-1])[::-1]
    planes = np.moveaxis(control, -1, 1) * ratios.reshape(-1, *[1] * len(shape))
    return np.moveaxis(to_level(planes, shape, periodic), 1, -1)


def refine_time(control: Array, count: int) -> Array:
    """A control with ``count`` fields in time, by linear interpolation between the middles of its slabs."""
    if len(control) == count:
        return control
    position = np.clip((np.arange(count) + 0.5) * len(control) / count - 0.5, 0, len(control) - 1).tolist()
    return np.array([(1 - at % 1) * control[int(at)] + at % 1 * control[math.ceil(at)] for at in position])
