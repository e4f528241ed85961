"""Unit mass on a box of pixels, and its coarser versions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ot_firedrake.model.geometry import Array

EMPTY = -1e30
"""The logarithm of no mass. It is finite, so that zero times it is zero."""

NEGLIGIBLE = 1e-12
"""All the pixels that are dropped for being faint hold less than this share of the mass."""


@dataclass(frozen=True, eq=False)
class Density:
    """Masses that sum to one. Unlike a `Geometry`, everything here is in the order of the array's axes.

    Attributes
    ----------
    mass
        Of each pixel.
    spacing
        The distance between pixels along each axis.
    origin
        The position of the first pixel, measured from the centre of mass.
    corner
        The index of the first pixel in the image that this was cut from.
    """

    mass: Array
    spacing: Array
    origin: Array
    corner: Array

    @classmethod
    def of(cls, image: Array, spacing: Array) -> "Density":
        """The smallest box that holds an image's mass."""
        mass = np.divide(image, image.max(), dtype=float)
        mass /= mass.sum()
        mass[mass < NEGLIGIBLE / mass.size] = 0
        occupied = [np.flatnonzero(profile) for profile in _profiles(mass)]
        mass = np.ascontiguousarray(mass[tuple(slice(indices[0], indices[-1] + 1) for indices in occupied)])
        centre = np.array([profile @ np.arange(len(profile)) for profile in _profiles(mass)])
        return cls(mass, spacing, -centre * spacing, np.array([indices[0] for indices in occupied]))

    @property
    def box(self) -> tuple[slice, ...]:
        """Where the masses are in the image."""
        return tuple(slice(start, start + count) for start, count in zip(self.corner, self.mass.shape, strict=True))

    @property
    def centre(self) -> Array:
        """The centre of mass, measured from the image's first pixel."""
        return self.corner * self.spacing - self.origin

    @cached_property
    def logarithm(self) -> Array:
        return np.log(self.mass, out=np.full_like(self.mass, EMPTY), where=self.mass > 0)

    @cached_property
    def typical(self) -> float:
        """The mass of the pixel that a grain of it lies in, as a geometric mean over the grains."""
        return float(np.exp(np.vdot(self.mass, self.logarithm)))

    @cached_property
    def spread(self) -> Array:
        """The standard deviation along each axis, with each pixel's mass spread evenly over it."""
        variances = [
            profile @ (origin + step * np.arange(len(profile))) ** 2 + step**2 / 12
            for profile, origin, step in zip(_profiles(self.mass), self.origin, self.spacing, strict=True)
        ]
        return np.sqrt(variances)

    def coarsened(self, axes: Array) -> "Density":
        """Every other pixel along the axes that are flagged, with the same centre of mass."""
        mass = self.mass
        for axis in np.flatnonzero(axes).tolist():
            mass = restrict(mass, axis)
        return replace(self, mass=np.ascontiguousarray(mass), spacing=np.where(axes, 2, 1) * self.spacing)


def restrict(values: Array, axis: int) -> Array:
    """Keep the even pixels along an axis, and share each odd one between its neighbours."""
    fine = np.moveaxis(values, axis, 0)
    halves = fine[1::2] / 2
    coarse = np.zeros((len(halves) + 1, *fine.shape[1:]))
    coarse[: len(fine) - len(halves)] = fine[::2]
    coarse[:-1] += halves
    coarse[1:] += halves
    return np.moveaxis(coarse, 0, axis)


def prolong(values: Array, axis: int, count: int) -> Array:
    """Interpolate linearly, back to the ``count`` pixels that `restrict` was given."""
    coarse = np.moveaxis(values, axis, 0)
    fine = np.empty((2 * len(coarse) - 1, *coarse.shape[1:]))
    fine[::2] = coarse
    fine[1::2] = (coarse[:-1] + coarse[1:]) / 2
    return np.moveaxis(fine[:count], 0, axis)


def fill(weighted: Array, weights: Array, enough: float) -> Array:
    """Divide vectors (*shape, d) by their weights, and continue them smoothly where the weights fall short of enough.

    What is short is made up from the same field on a grid half as fine.
    """
    axes = [axis for axis, count in enumerate(weights.shape) if count > 2]
    if weights.min() >= enough:
        return weighted / weights[..., None]
    if axes:
        coarse_weighted = weighted
        coarse_weights = weights
        for axis in axes:
            coarse_weighted = restrict(coarse_weighted, axis)
            coarse_weights = restrict(coarse_weights, axis)
        surroundings = fill(coarse_weighted, coarse_weights, enough)
        for axis in axes:
            surroundings = prolong(surroundings, axis, weights.shape[axis])
    else:
        surroundings = weighted.reshape(weights.size, -1).sum(axis=0) / weights.sum()
    short = np.maximum(enough - weights, 0)[..., None]
    return (weighted + short * surroundings) / (weights[..., None] + short)


def _profiles(mass: Array) -> list[Array]:
    """The mass in each layer across each axis."""
    axes = range(mass.ndim)
    return [mass.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]
