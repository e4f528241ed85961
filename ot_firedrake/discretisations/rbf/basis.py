r"""Radial basis functions in cardinal form: from values at the centres to derivatives there, and to values anywhere.

The interpolant is :math:`\sum_j c_j \phi_j + q`, with :math:`\sum_j c_j p(x_j) = 0` for every polynomial p of the kind
of q: linear, or constant on a periodic image. Each :math:`\phi_j` is the kernel summed over centre j and its periodic
or mirror images, so that a centre by the edge has neighbours on all sides.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial import KDTree

from ot_firedrake.discretisations.rbf.cloud import Cloud
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array

Matrix = Any
"""A NumPy array or a SciPy sparse array."""

WIDEST = 4.0
"""The default width is at most this many times the least distance between two centres."""

FLATTEST = 0.1
"""A kernel with a smaller shape parameter spans ten thousand centres, and is refused before any work is done."""

WORST_CONDITION = 1e12
STENCIL = 21
_POINTS_AT_ONCE = 2048


class Basis(ABC):
    """One kernel, of width ``cloud.spacing / shape_parameter``, at each centre."""

    reach: ClassVar[float]
    """The distance, in widths, beyond which the kernel is zero or lost in rounding."""

    usual_shape_parameter: ClassVar[float]
    """The default for evenly spread centres. Narrower kernels differentiate badly, and wider ones amplify noise."""

    def __init__(self, cloud: Cloud, shape_parameter: float | None = None) -> None:
        self._default = max(self.usual_shape_parameter, cloud.spacing / (WIDEST * cloud.closest))
        shape_parameter = shape_parameter or self._default
        self.cloud, self.shape_parameter, self.width = cloud, shape_parameter, cloud.spacing / shape_parameter
        if shape_parameter < FLATTEST:
            raise self._ill_conditioned()
        self._sources, self._owners = cloud.copies(self.reach * self.width)
        self._tree = KDTree(self._sources)
        try:
            self._solve, condition = self._factorise(self._kernels(cloud.points))
        except (np.linalg.LinAlgError, RuntimeError):
            condition = np.inf
        if not condition < WORST_CONDITION:
            raise self._ill_conditioned()
        polynomials = self._polynomials(cloud.points)
        self._moments = self._solve(polynomials)
        self._fit = np.linalg.solve(polynomials.T @ self._moments, self._moments.T)

    @staticmethod
    @abstractmethod
    def kernel(r: Array) -> Array:
        """The kernel at a distance in widths."""

    @staticmethod
    @abstractmethod
    def slope(r: Array) -> Array:
        """Its derivative, over r."""

    @abstractmethod
    def _factorise(self, matrix: Matrix) -> tuple[Callable[[Array], Array], float]:
        """A solver for the kernels at the centres, and an estimate of their condition number."""

    @abstractmethod
    def _differentiate(self) -> list[Matrix]: ...

    @cached_property
    def derivatives(self) -> list[Matrix]:
        """The matrices that take values at the centres to the derivatives by x and by y there."""
        return self._differentiate()

    def _coefficients(self, values: Array) -> tuple[Array, Array]:
        polynomial = self._fit @ values
        return self._solve(values - self._polynomials(self.cloud.points) @ polynomial), polynomial

    def _polynomials(self, points: Array) -> Array:
        ones = np.ones((len(points), 1))
        return ones if self.cloud.periodic else np.hstack([ones, points - self.cloud.extent / 2])

    def _kernels(self, points: Array, axis: int | None = None) -> scipy.sparse.coo_array:
        """Each basis function at the points, or its derivative along an axis."""
        pairs = KDTree(points).sparse_distance_matrix(self._tree, self.reach * self.width, output_type="ndarray")
        rows, sources, r = pairs["i"], pairs["j"], pairs["v"] / self.width
        if axis is None:
            values = self.kernel(r)
        else:
            values = self.slope(r) * (points[rows, axis] - self._sources[sources, axis]) / self.width**2
        return scipy.sparse.coo_array((values, (rows, self._owners[sources])), (len(points), self.cloud.size))

    def _ill_conditioned(self) -> InputError:
        return InputError(
            f"the basis is ill-conditioned with shape_parameter {self.shape_parameter:g}; raise it (the default for "
            f"these centres is {self._default:.3g}), or spread the centres more evenly"
        )


class Interpolation:
    """The linear map from K fields (n, K) at a basis's centres to their interpolants (len(points), K)."""

    def __init__(self, basis: Basis, points: Array) -> None:
        self._basis = basis
        parts = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
        self._kernels = scipy.sparse.vstack([basis._kernels(part).tocsr() for part in parts], format="csr")
        self._polynomials = basis._polynomials(points)

    def apply(self, values: Array) -> Array:
        weights, polynomial = self._basis._coefficients(values)
        return self._kernels @ weights + self._polynomials @ polynomial

    def adjoint(self, loads: Array) -> Array:
        basis = self._basis
        by_weights = basis._solve(self._kernels.T @ loads)
        by_polynomial = self._polynomials.T @ loads - basis._polynomials(basis.cloud.points).T @ by_weights
        return by_weights + basis._fit.T @ by_polynomial


class Gaussian(Basis):
    r"""The paper's :math:`e^{-r^2}`. The derivatives are those of the interpolant, so they are dense."""

    reach, usual_shape_parameter = 6.0, 0.6

    @staticmethod
    def kernel(r: Array) -> Array:
        return np.exp(-(r**2))

    @staticmethod
    def slope(r: Array) -> Array:
        return -2 * np.exp(-(r**2))

    def _factorise(self, matrix: Matrix) -> tuple[Callable[[Array], Array], float]:
        entries = matrix.toarray()
        factors = scipy.linalg.cho_factor(entries)
        reciprocal = scipy.linalg.lapack.dpocon(factors[0], entries.sum(axis=0).max())[0]
        return partial(scipy.linalg.cho_solve, factors, check_finite=False), 1 / reciprocal if reciprocal else np.inf

    def _differentiate(self) -> list[Matrix]:
        weights, polynomial = self._coefficients(np.eye(self.cloud.size))
        slopes = np.zeros((2, 1)) if self.cloud.periodic else polynomial[1:]
        return [  # in the order of PETSc's dense matrices
            np.asfortranarray(self._kernels(self.cloud.points, axis).toarray() @ weights + slopes[axis])
            for axis in range(2)
        ]


class Wendland(Basis):
    r"""Wendland's :math:`(1 - s)_+^6 (35 s^2 + 18 s + 3) / 3` with :math:`s = r / 3`, which is close to the Gaussian.

    The inverse of its sparse matrix is dense. So that the blocks are sparse, the derivatives at a centre are those of
    the interpolant, with a quadratic polynomial, through its `STENCIL` nearest centres alone. Where those are too few
    or too nearly on a conic to fix a quadratic, the polynomial is linear.
    """

    reach, usual_shape_parameter = 3.0, 0.4

    @staticmethod
    def kernel(r: Array) -> Array:
        s = np.minimum(r / 3, 1)
        return (1 - s) ** 6 * (35 * s**2 + 18 * s + 3) / 3

    @staticmethod
    def slope(r: Array) -> Array:
        s = np.minimum(r / 3, 1)
        return -56 / 27 * (1 - s) ** 5 * (5 * s + 1)

    def _factorise(self, matrix: Matrix) -> tuple[Callable[[Array], Array], float]:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        inverse = scipy.sparse.linalg.LinearOperator(matrix.shape, factors.solve, factors.solve, dtype=float)
        return factors.solve, matrix.sum(axis=0).max() * scipy.sparse.linalg.onenormest(inverse, t=1)

    def _differentiate(self) -> list[Matrix]:
        cloud, size = self.cloud, min(STENCIL, self.cloud.size)
        points, owners = cloud.copies(cloud.extent.max() if cloud.periodic else 0.0)
        neighbours = KDTree(points).query(cloud.points, size)[1]
        offsets = (points[neighbours] - cloud.points[:, None]) / self.width
        if np.linalg.matrix_rank(offsets, tol=1e-6).min() < 2:
            raise InputError(f"the {size} centres nearest to one of them lie on a line; spread the centres more evenly")
        x, y = np.moveaxis(offsets / abs(offsets).max(axis=(1, 2), keepdims=True), -1, 0)
        polynomials = np.stack([np.ones_like(x), *np.moveaxis(offsets, -1, 0), x * x, x * y, y * y], axis=-1)
        linear = np.linalg.matrix_rank(polynomials, tol=0.02) < 6
        polynomials[linear, :, 3:] = 0
        system, loads = np.zeros((cloud.size, size + 6, size + 6)), np.zeros((cloud.size, size + 6, 2))
        system[:, :size, :size] = self.kernel(np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1))
        system[:, :size, size:], system[:, size:, :size] = polynomials, polynomials.swapaxes(1, 2)
        system[linear, -3:, -3:] = np.eye(3)
        loads[:, :size] = -self.slope(np.linalg.norm(offsets, axis=-1, keepdims=True)) * offsets
        loads[:, size + 1 : size + 3] = np.eye(2)
        weights = np.linalg.solve(system, loads)[:, :size] / self.width
        entries = np.repeat(np.arange(cloud.size), size), owners[neighbours].ravel()
        return [scipy.sparse.csr_array((weights[..., axis].ravel(), entries), (cloud.size,) * 2) for axis in range(2)]


BASES: dict[str, type[Basis]] = {"gaussian": Gaussian, "wendland": Wendland}
