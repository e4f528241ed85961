"""The defaults of ``flow`` on the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.preparation import filtered

SLOPE_SAMPLES = 50_000
"""About how many pixels the mean slope is taken over."""


def mean_slope(frames: Array, mask: Array, spacing: tuple[float, ...]) -> float:
    """The mean change of the first and the last frame from one pixel to the next, without their noise and shading."""
    geometry = Geometry(mask.shape, spacing, "open")
    ends = filtered(frames[:: len(frames) - 1].astype(np.float32), geometry, smoothing=1.0, detail=3.0)
    stride = max(1, round((mask.size / SLOPE_SAMPLES) ** (1 / mask.ndim)))
    centres = [slice(1, -1, stride)] * mask.ndim
    squares = 0.0
    for axis, width in enumerate(geometry.widths[::-1] / geometry.h):
        after, before = ((..., *centres[:axis], side, *centres[axis + 1 :]) for side in np.s_[2::stride, :-2:stride])
        squares = squares + ((ends[after] - ends[before]) / (2 * width)) ** 2
    weights = mask[tuple(centres)]
    return float(np.average(np.sqrt(squares).mean(axis=0), weights=weights if weights.any() else None))


def sharp_advection(
    chosen: Parameters,
    options: Mapping[str, Any],
    frames: Array,
    mask: Array,
    spread: float,
    spacing: tuple[float, ...],
) -> dict[str, Any]:
    """The defaults for frames whose brightness has the standard deviation ``spread``, given the options set."""
    if chosen.regulariser != "h1":
        return {"beta": spread**2}
    # A robust misfit pulls in proportion to the image's slope, so beta follows it. Otherwise fine texture, as in
    # particle images, would tear the flow apart.
    slope = max(mean_slope(frames, mask, spacing), 0.05 * spread)
    defaults = {"beta": 0.6 * spread * slope, "misfit_threshold": 0.02 * spread, "gradient_threshold": 0.02}
    if not chosen.composed:  # a scheme with steps needs smoother images
        return defaults | {"smoothing": 1.0, "detail": 3.0}
    if mask.ndim > 2:
        return defaults | {"smoothing": 0.8, "detail": 2.0}
    if len(frames) == 2 and chosen.boundary == "open" and not {"stationary", "straight"} & set(options):
        defaults |= {"straight": True, "stationary": False}
    return defaults | {"smoothing": 0.8, "detail": 2.0}
