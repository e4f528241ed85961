"""The defaults of ``flow`` on the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.preparation import filtered

SLOPE_SAMPLES = 50_000
"""About how many pixels the mean slope is taken over."""

NOISY = 3.0
"""Noise of this many times the mean slope doubles beta, and widens the blur by half. Interpolation averages noise, so
otherwise it draws the flow towards half pixels."""

FLATTEST = 0.05
"""The least that is taken for the slope, relative to the contrast, so that beta does not vanish for a smooth image."""


def slopes(frames: Array, mask: Array, spacing: tuple[float, ...]) -> tuple[Array, Array | None]:
    """Samples of the end frames' change from one pixel to the next, without noise and shading, and their weights."""
    geometry = Geometry(mask.shape, spacing, "open")
    ends = filtered(frames[:: len(frames) - 1].astype(np.float32), geometry, smoothing=1.0, detail=3.0)
    stride = max(1, round((mask.size / SLOPE_SAMPLES) ** (1 / mask.ndim)))
    centres = [slice(1, -1, stride)] * mask.ndim
    squares = np.zeros((), np.float32)
    for axis, width in enumerate(geometry.widths[::-1] / geometry.h):
        after, before = ((..., *centres[:axis], side, *centres[axis + 1 :]) for side in np.s_[2::stride, :-2:stride])
        squares = squares + ((ends[after] - ends[before]) / (2 * width)) ** 2
    weights = np.broadcast_to(mask[tuple(centres)], squares.shape)
    return np.sqrt(squares), weights if weights.any() else None


def _noisiness(image: Array, slope: float) -> float:
    """0 for a picture whose noise is below its mean slope, rising to 1 where it is `NOISY` times that."""
    stride = max(1, round(len(image) * image.shape[1] / SLOPE_SAMPLES))
    across = np.diff([image[:-2:stride], image[1:-1:stride], image[2::stride]], 2, axis=0)[0]
    # Second differences along both axes multiply white noise by 6, and half of a normal sample is within 0.6745.
    noise = float(np.median(abs(np.diff(across, 2)))) / 6 / 0.6745
    return float(np.clip((noise / slope - 1) / (NOISY - 1), 0, 1))


def _for_volumes(sizes: Array, weights: Array | None, spread: float) -> dict[str, Any]:
    """Tissue does not tear, so the regulariser is a square. Against that, a pull that is bounded seldom folds the map.

    A scan is often mostly empty. The slope is therefore weighted by itself, so that the empty share does not count.
    """
    mean = float(np.average(sizes, weights=weights))
    slope = max(float(np.average(sizes**2, weights=weights)) / mean if mean else 0.0, FLATTEST * spread)
    return {"beta": 0.18 * slope**2, "misfit_threshold": 0.25 * slope, "smoothing": 0.5, "detail": 2.0}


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
    sizes, weights = slopes(frames, mask, spacing)
    if mask.ndim > 2 and chosen.composed:
        return _for_volumes(sizes, weights, spread)
    # A robust misfit pulls in proportion to the image's slope, so beta follows it. Otherwise fine texture, as in
    # particle images, would tear the flow apart.
    slope = max(float(np.average(sizes, weights=weights)), FLATTEST * spread)
    defaults = {"beta": 0.6 * spread * slope, "misfit_threshold": 0.02 * spread, "gradient_threshold": 0.02}
    if not chosen.composed:  # a scheme with steps needs smoother images
        return defaults | {"smoothing": 1.0, "detail": 3.0}
    if len(frames) == 2 and chosen.boundary == "open" and not {"stationary", "straight"} & set(options):
        defaults |= {"straight": True, "stationary": False}
    noisiness = _noisiness(frames[0], slope)
    return defaults | {"beta": (1 + noisiness) * defaults["beta"], "smoothing": 0.8 + 0.4 * noisiness, "detail": 2.0}
