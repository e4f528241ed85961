"""The defaults of ``morph`` on the grid."""

import math
from typing import Any

import numpy as np

from ot_firedrake.model.densities import travel, travelling, typical
from ot_firedrake.model.edge import find_pan, self_contained
from ot_firedrake.model.filters import blurred
from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.pixels import shifted
from ot_firedrake.model.preparation import mass_ratios

WEIGHTS = {"h1": 0.03, "l2": 1.0, "kinetic": 0.01}
"""beta over the variance of the brightness, where nothing below applies."""

BUDGET = 0.0035
"""The share of the misfit at rest that the roughness which a pair needs may cost."""

SOFTEST = 0.01
"""The least beta over the variance of the brightness, unless mass has to part. Less wrinkles the frames between."""

TEARING = 10
"""The roughness of a velocity that parts the mass, over the variance of the moves. It is 10 to 30 for two blobs."""

NUDGING = 0.75
"""The power of the share of a difference that a shift leaves, by which that remainder is cheaper than its size."""

NUMERICAL_BLUR = 0.6
"""How far ten steps smear an outline, in pixels."""

SHORTFALL = 0.01
"""About what share of a move, or of a growth, the kinetic cost holds back."""

MOST_PAIRS = 4
"""The pairs of a sequence that are looked at."""


def sharp_continuity(
    chosen: Parameters, frames: Array, mask: Array, spread: float, spacing: tuple[float, ...]
) -> dict[str, Any]:
    """The defaults for frames whose brightness has the standard deviation ``spread``, given the chosen options."""
    defaults: dict[str, Any] = {"beta": WEIGHTS[chosen.regulariser] * spread**2}
    if not all((frame * mask).any() for frame in frames):
        return defaults
    geometry = Geometry(mask.shape, spacing, "open")
    if chosen.regulariser == "kinetic":
        defaults["beta"] = _kinetic_weight(chosen, frames[:: len(frames) - 1], mask, geometry)
    elif chosen.regulariser == "h1" and chosen.remapped:
        defaults["beta"] = _h1_weight(chosen, frames, mask, spread, geometry) or defaults["beta"]
    if not (chosen.remapped and chosen.boundary == "open"):
        return defaults
    if pan := find_pan(frames[0], frames[-1], mask):
        defaults["mass_correction"] = not pan.explains_totals
        if chosen.regulariser == "h1":  # a pan is not rough, though it changes every pixel
            defaults["beta"] = max(defaults["beta"], WEIGHTS["h1"] * spread**2)
    elif mask.all() and self_contained(frames[0], frames[-1], geometry):  # closing would turn a mask into walls
        defaults["boundary"] = "closed"
    return defaults


def _h1_weight(chosen: Parameters, frames: Array, mask: Array, spread: float, geometry: Geometry) -> float:
    """As stiff as the frames allow. A softer velocity raises ridges along outlines, to undo their smearing."""
    misfit, roughness = 0.0, np.zeros(2)
    for index in range(0, len(frames) - 1, math.ceil((len(frames) - 1) / MOST_PAIRS)):
        first, last = frames[index : index + 2]
        if (ratios := mass_ratios(frames[index : index + 2], mask)) is not None:
            last = last / ratios[-1]
        misfit += np.vdot((last - first) ** 2, mask) * geometry.pixel_volume
        roughness += _roughness(travelling(first, mask), travelling(last, mask), geometry, chosen.drag)
    if not roughness.any():
        return 0.0
    budget, travel_only = BUDGET * misfit, roughness[1]
    softest = min(SOFTEST * spread**2, budget / travel_only if travel_only else math.inf)
    return float(max(budget / roughness.sum(), softest))


def _roughness(first: Array, last: Array, geometry: Geometry, drag: float) -> Array:
    """Estimates of the h1 cost, at beta = 2, of taking one density to another: by compression, and by travel."""
    moves = travel(first, last, geometry)
    offsets = [round(pixels) for pixels in (moves.shift / geometry.widths)[::-1]]
    moved = blurred(shifted(first, offsets), np.full(first.ndim, NUMERICAL_BLUR))
    compression, after_shift = (_compression(image, last) * geometry.pixel_volume for image in (first, moved))
    if after_shift < compression:  # outlines that a shift has nearly matched need only be nudged, not faded in
        compression = after_shift * (after_shift / compression) ** NUDGING
    return np.array([compression, TEARING * moves.variance + drag * moves.square])


def _compression(first: Array, last: Array) -> float:
    """The sum of the squared divergence that would turn one image into another in place. Noise on black needs none."""
    faint = max(typical(first), typical(last)) / 10
    return float(np.sum((last - first) ** 2 / ((first**2 + last**2) / 2 + faint**2))) if faint else 0.0


def _kinetic_weight(chosen: Parameters, ends: Array, mask: Array, geometry: Geometry) -> float:
    """The misfit pulls with the typical density over a length squared. The longest length that matters decides."""
    smooth = blurred(abs(ends), geometry.h / geometry.widths)  # noise is no feature
    if not chosen.source and (ratios := mass_ratios(ends, mask)) is not None:
        smooth[1] /= ratios[1]
    seen = smooth * mask
    slopes = (np.gradient(smooth, width, axis=-1 - axis) for axis, width in enumerate(geometry.widths))
    steepness = sum(np.vdot(slope * mask, slope) for slope in slopes) / np.vdot(seen, smooth)
    feature = 1 / max(steepness, 1)  # none is longer than the image
    growth = 3 * (chosen.source / geometry.length) ** 2  # thrice, as mass is also missed where a cloud is faint
    square = max(feature, travel(seen[0], seen[1], geometry).square, growth)
    return float(SHORTFALL * typical(seen) / square)
