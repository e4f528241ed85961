"""The collocated rate of transport, and its derivatives by the state and the velocity."""

import numpy as np
import scipy.sparse

from ot_firedrake.discretisations.rbf.basis import Basis, Matrix
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Model


def rows_scaled(factors: Array, matrix: Matrix) -> Matrix:
    """``diag(factors) @ matrix``."""
    return scipy.sparse.diags_array(factors) @ matrix if scipy.sparse.issparse(matrix) else factors[:, None] * matrix


def add_diagonal(matrix: Matrix, values: Array) -> Matrix:
    """``matrix + diag(values)``. A dense matrix is overwritten."""
    if scipy.sparse.issparse(matrix):
        return matrix + scipy.sparse.diags_array(values)
    matrix[np.diag_indices_from(matrix)] += values
    return matrix


def side_by_side(blocks: list[Matrix]) -> Matrix:
    return scipy.sparse.hstack(blocks, format="csr") if scipy.sparse.issparse(blocks[0]) else np.hstack(blocks)


class Transport:
    r"""The rate :math:`f(y, m) = m \cdot \nabla y + [y \nabla \cdot m] + e(m) (y - y_\text{outside})` at the centres.

    The term in brackets belongs to the continuity model. In a cell on the image's edge, e is the volume that enters in
    unit time over the cell's own, as in `ot_firedrake.forms.inflow`, with the spacing for the pixel size.

    A velocity m has shape (2, n). The arguments y and ``excess`` are the state and :math:`y - y_\text{outside}`.
    """

    def __init__(self, basis: Basis, model: Model) -> None:
        cloud, faces = basis.cloud, basis.cloud.boundary
        self.derivatives, self.conserves, self.spacing = basis.derivatives, model == "continuity", cloud.spacing
        self._cells, self._normals = faces.inner, faces.offsets.T / faces.distances
        entries = faces.lengths / cloud.areas[faces.inner], (faces.inner, np.arange(len(faces.inner)))
        self._collect = scipy.sparse.csr_array(entries, (cloud.size, len(faces.inner)))

    def rate(self, y: Array, m: Array, excess: Array) -> Array:
        return (m * self._gradient(y)).sum(axis=0) + self._divergence(m) * y + self._inflow(m)[0] * excess

    def by_state(self, m: Array, scale: Array) -> Matrix:
        """The derivative (n, n) by y, with its rows scaled."""
        matrix = rows_scaled(scale * m[0], self.derivatives[0])
        matrix += rows_scaled(scale * m[1], self.derivatives[1])
        return add_diagonal(matrix, scale * (self._divergence(m) + self._inflow(m)[0]))

    def by_velocity(self, y: Array, m: Array, excess: Array, scale: Array) -> Matrix:
        """The derivative (n, 2n) by m, with its rows scaled."""
        local = scale * (self._gradient(y) + self._inflow(m)[1] * excess)
        spread = self.conserves * scale * y
        return side_by_side([add_diagonal(rows_scaled(spread, D), local[i]) for i, D in enumerate(self.derivatives)])

    def state_gradient(self, p: Array, m: Array) -> Array:
        """The derivative (n,) of p . f by y."""
        carried = sum(D.T @ (p * part) for D, part in zip(self.derivatives, m, strict=True))
        return carried + p * (self._divergence(m) + self._inflow(m)[0])

    def velocity_gradient(self, p: Array, y: Array, m: Array, excess: Array) -> Array:
        """The derivative (2n,) of p . f by m."""
        result = p * (self._gradient(y) + self._inflow(m)[1] * excess)
        if self.conserves:
            result += [D.T @ (p * y) for D in self.derivatives]
        return result.ravel()

    def mixed(self, p: Array, m: Array) -> Matrix:
        """The second derivative (2n, n) of p . f by m and y."""
        blocks = []
        for D, entering in zip(self.derivatives, self._inflow(m)[1], strict=True):
            block = rows_scaled(p, D)
            blocks.append(add_diagonal(block + block.T if self.conserves else block, p * entering).T)
        return side_by_side(blocks).T

    def curvature(self, p: Array, m: Array, excess: Array) -> Matrix:
        """The second derivative (2n, 2n) of p . f by m. It is diagonal, as each normal lies along an axis."""
        return scipy.sparse.diags_array((p * excess * self._inflow(m)[2]).ravel())

    def _gradient(self, y: Array) -> Array:
        return np.array([D @ y for D in self.derivatives])

    def _divergence(self, m: Array) -> Array | float:
        return self.derivatives[0] @ m[0] + self.derivatives[1] @ m[1] if self.conserves else 0.0

    def _inflow(self, m: Array) -> tuple[Array, Array, Array]:
        """e (n,), and its first and second derivatives (2, n) by each component of the velocity."""
        speed, rounding = (m[:, self._cells] * self._normals).sum(axis=0), self.spacing**2
        root = np.sqrt(speed**2 + rounding)
        value = (speed**2 / root - speed) / 2
        first = (speed * (speed**2 + 2 * rounding) / root**3 - 1) / 2 * self._normals
        second = rounding * (2 * rounding - speed**2) / root**5 / 2 * self._normals**2
        return self._collect @ value, (self._collect @ first.T).T, (self._collect @ second.T).T
