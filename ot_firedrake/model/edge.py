"""Whether mass should be let across the edge, from what the first and the last frame show there."""

import math
from typing import NamedTuple

import numpy as np

from ot_firedrake.model.densities import travel, travelling, typical
from ot_firedrake.model.filters import blurred, to_level
from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.pixels import outermost

DARK = 0.25
"""An edge is dark where it has less than this share of the typical density."""

MOSTLY = 0.6
"""The share of the edge that must be dark. A shape in a corner may cover the rest."""

NEAR = 0.05
"""Shapes that move by less than this share of the image can do so while their background stays."""

PILE = 0.1
"""The most background, in pixels of the typical density, that a wall may hold up. More would show as a line."""

CORRELATED_PIXELS = 5000
"""About how many pixels the frames are reduced to before they are compared at every shift."""

SAME_SCENE = 0.95
"""The correlation above which two overlapping parts show the same thing. A disc and a square reach about 0.9."""

LEAST_OVERLAP = 0.4
"""The share of the pixels, and of each frame's variance, that must overlap. Less can match by chance."""

CROSSING = 0.01
"""The share of a frame's mass that must lie beyond the overlap for a shift to count as a pan."""


class Pan(NamedTuple):
    """The last frame's brightness over the first's: in the part of the scene that both show, and in all."""

    shared_ratio: float
    total_ratio: float

    @property
    def explains_totals(self) -> bool:
        """Whether the totals differ mostly by what has entered and left."""
        return abs(math.log(self.shared_ratio)) < abs(math.log(self.total_ratio)) / 2


def self_contained(first: Array, last: Array, geometry: Geometry) -> bool:
    """Whether either frame shows its content whole, on a dark background that need not move across the edge."""
    background = min(np.quantile(_rim(frame), MOSTLY) for frame in (first, last))
    if background > DARK:
        return False
    everywhere = np.ones(first.shape, first.dtype)
    shift = travel(travelling(first, everywhere), travelling(last, everywhere), geometry).shift
    return bool(np.linalg.norm(shift) < NEAR or background * abs(shift / geometry.widths).max() <= PILE)


def _rim(frame: Array) -> Array:
    """The outermost pixels, over the typical density."""
    return abs(outermost(frame)) / typical(frame)


def find_pan(first: Array, last: Array, mask: Array) -> Pan | None:
    """The pan between two frames, if one shift explains them and takes some of their mass out of sight."""
    if max(_rim(frame).max() for frame in (first, last)) < CROSSING:  # a shape that is missing has not visibly left
        return None
    factor = max((first.size / CORRELATED_PIXELS) ** (1 / first.ndim), 1)
    shape = tuple(math.ceil(count / factor) for count in first.shape)
    # The blur lets whole shifts stand for those between.
    first, last = (blurred(to_level(frame, shape), np.ones(len(shape))).astype(float) for frame in (first, last))
    mask, padded, axes = to_level(mask, shape), [2 * count for count in shape], range(len(shape))

    def overlapping(earlier: Array | float, later: Array | float) -> Array:
        """The sum of the product of two fields where both are seen, for every shift of one against the other."""
        spectra = [np.fft.rfftn(field * mask.astype(float), padded, axes) for field in (earlier, later)]
        return np.fft.irfftn(spectra[0].conj() * spectra[1], padded, axes).ravel()

    counts = overlapping(1, 1).clip(1)
    masses = np.array([overlapping(first, 1), overlapping(1, last)])
    variances = np.array([overlapping(first**2, 1), overlapping(1, last**2)]) - masses**2 / counts
    covariances = overlapping(first, last) - masses.prod(axis=0) / counts
    # The first entry of each of those is for no shift.
    enough = (counts > LEAST_OVERLAP * counts[0]) & (variances > LEAST_OVERLAP * abs(variances[:, :1])).all(axis=0)
    if not enough.any():
        return None
    correlations = covariances[enough] / np.sqrt(variances[:, enough].prod(axis=0))
    shared, totals = masses[:, enough][:, correlations.argmax()], masses[:, 0]
    if correlations.max() < SAME_SCENE or min(*shared, *totals) <= 0 or (shared > (1 - CROSSING) * totals).all():
        return None
    return Pan(shared[1] / shared[0], totals[1] / totals[0])
