"""Where pathlines start."""

import os
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.errors import InputError
from ot_firedrake.io.points import read_points
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.parameters import check_count

Seeds = int | ArrayLike | str | os.PathLike

USUAL_COUNT = 400
"""More lines than this hide each other on the sheet."""

FAINT = 0.1
"""Where a density is under this share of that which a typical grain of it lies in, there is too little to follow."""


def read_seeds(seeds: Seeds | None, shape: tuple[int, ...]) -> int | Array:
    """A count of seeds, or the points (n, d) themselves in the results' pixels."""
    if seeds is None:
        return USUAL_COUNT
    if isinstance(seeds, Integral):
        check_count("seeds", seeds)
        return int(seeds)
    letters = ", ".join("xyz"[: len(shape)])
    if isinstance(seeds, str | os.PathLike):
        points = read_points(Path(seeds).expanduser(), len(shape)).points
    else:
        try:
            points = np.atleast_2d(np.asarray(seeds, float))
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.shape[1:] != (len(shape),) or not points.size:
            raise InputError(
                f"seeds must be a count, a table's path, or points (n, {len(shape)}) as {letters} in pixels"
            )
    outside = ~(abs(points + 0.5 - np.divide(shape[::-1], 2)) <= np.divide(shape[::-1], 2)).all(axis=1)
    if outside.any():
        place = ", ".join(f"{value:g}" for value in points[outside][0])
        raise InputError(f"the seed at ({place}) is outside the frames; give {letters} in pixels, counted from 0")
    return points


def spread_seeds(count: int, mask: Array | None, shape: tuple[int, ...], density: Array | None) -> Array:
    """About ``count`` points on a lattice, inside the mask and where there is any density to follow."""
    allowed = np.ones(shape, bool) if mask is None else mask > 0
    if density is not None and (mass := density.clip(0) * allowed).any():
        allowed = mass > FAINT * np.vdot(mass, mass) / mass.sum()
    spacing = max(1.0, (allowed.sum() / count) ** (1 / len(shape)))
    lattice = np.zeros(shape, bool)
    lattice[np.ix_(*(np.arange(min(spacing, side) / 2, side, spacing).astype(int) for side in shape))] = True
    points = np.argwhere(lattice & allowed)
    if not len(points):  # the lattice has missed a thin region
        points = np.argwhere(allowed)[:: max(1, allowed.sum() // count)]
    return points[:, ::-1].astype(float)
