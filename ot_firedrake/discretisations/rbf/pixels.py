"""From values at the centres to values at the pixels, and back."""

from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline

from ot_firedrake.discretisations.rbf.basis import Basis, Interpolation
from ot_firedrake.model.level import Array

EVALUATIONS = 4
"""Points to a spacing, or to a kernel's width if that is less, at which the kernels are summed. Splines do the rest."""


class Pixels:
    """The interpolants at the pixels of the centres' image, at any resolution.

    Values at the centres are (K, n), and fields are (K, *shape) of some type.
    """

    def __init__(self, basis: Basis, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> None:
        self._cloud = cloud = basis.cloud
        self._shape = shape
        self._dtype = dtype
        summed = cloud.reduced_shape(EVALUATIONS * max(1.0, basis.shape_parameter))
        self._summed = tuple(map(min, summed, shape))
        self._interpolation = Interpolation(basis, cloud.lattice(self._summed))
        sizes = zip(self._summed, shape, strict=True)
        self._down, self._across = (_splines(old, new, cloud.periodic).astype(dtype) for old, new in sizes)

    def interpolate(self, values: Array) -> Array:
        coarse = self._interpolation.apply(values.T).T.reshape(-1, *self._summed)
        return self._down @ coarse.astype(self._dtype) @ self._across.T

    def adjoint(self, loads: Array) -> Array:
        """The transpose of `interpolate`."""
        coarse = self._down.T @ loads @ self._across
        return self._interpolation.adjoint(coarse.reshape(len(loads), -1).T.astype(float)).T

    def average(self, fields: Array) -> Array:
        """The mean over each Voronoi cell, which undoes `interpolate` but for a blur."""
        return np.array([self._means @ field.ravel() for field in fields], float)

    def spread(self, values: Array) -> Array:
        """The transpose of `average`."""
        return np.array([self._means.T @ row for row in values.astype(self._dtype)]).reshape(-1, *self._shape)

    @cached_property
    def _means(self) -> scipy.sparse.csc_array:
        cloud = self._cloud
        nearest = cloud.tree.query(cloud.lattice(self._shape))[1]
        # A cell may be too small to hold any pixel's middle, so each also has the pixel that its centre is in.
        columns, rows = (cloud.points / cloud.extent * self._shape[::-1]).astype(int).T
        cells = np.r_[nearest, np.arange(cloud.size)]
        pixels = np.r_[np.arange(len(nearest)), rows * self._shape[1] + columns]
        weights = (1 / np.bincount(cells))[cells].astype(self._dtype)
        return scipy.sparse.csc_array((weights, (cells, pixels)), (cloud.size, len(nearest)))


def _splines(old: int, new: int, periodic: bool) -> Array:
    """The matrix (new, old) of cubic spline interpolation between two resolutions of one axis."""
    if old == new:
        return np.eye(old)
    nodes, positions = np.arange(old + periodic), (np.arange(new) + 0.5) * old / new - 0.5
    matrix = CubicSpline(nodes, np.eye(old)[nodes % old], bc_type="periodic" if periodic else "not-a-knot")(positions)
    return np.where(abs(matrix) > 1e-15, matrix, 0)  # the far entries would be denormal, and slow, in single precision
