"""Cheap measures of how much mass two images hold, and of how far it has to go."""

from typing import NamedTuple

import numpy as np

from ot_firedrake.model.geometry import Array, Geometry

PLAIN = 0.05
"""An image has a plain background if most pixels lie within this share of its contrast from their median."""

QUANTILES = 200
"""How many parts of the mass a move along one axis is averaged over."""

MOST_SAMPLES = 50_000
"""About how many pixels a median is taken over."""


class Travel(NamedTuple):
    """The mean move of the mass along (x, y[, z]), and a lower bound on the moves' variance, in image lengths."""

    shift: Array
    variance: float

    @property
    def square(self) -> float:
        """A lower bound on W2 squared."""
        return float(self.shift @ self.shift) + self.variance


def typical(image: Array) -> float:
    """The mean density that a grain of the mass lies in, which empty space does not dilute."""
    return float(np.vdot(image, image) / (abs(image).sum() or 1))


def travelling(image: Array, mask: Array) -> Array:
    """The mass that is seen to move. On a plain background that is the shapes, be they brighter or darker."""
    values = image[mask > mask.max() / 2]
    sample = values[:: 1 + 2 * (len(values) // (2 * MOST_SAMPLES))]
    background = np.median(sample)
    deviations = abs(sample - background)
    scatter = deviations[deviations < PLAIN * max(values.max() - background, background - values.min())]
    if len(scatter) <= len(sample) / 2:
        return image.clip(0) * mask
    noise = 2.5 * np.quantile(scatter, 0.9)  # at least three standard deviations, even of a noise clipped at zero
    return (abs(image - background) - noise).clip(0) * mask


def travel(first: Array, last: Array, geometry: Geometry) -> Travel:
    """From the optimal transport between two densities' profiles along each axis."""
    shares, moves = (np.arange(QUANTILES) + 0.5) / QUANTILES, np.zeros((first.ndim, QUANTILES))
    if first.any() and last.any():
        for component, width in enumerate(geometry.widths):
            others = tuple(axis for axis in range(first.ndim) if axis != first.ndim - 1 - component)
            totals = (np.r_[0, image.sum(axis=others, dtype=float).cumsum()] for image in (first, last))
            start, end = (np.interp(shares * total[-1], total, np.arange(len(total))) for total in totals)
            moves[component] = width * (end - start)
    return Travel(moves.mean(axis=1), float(moves.var(axis=1).sum()))
