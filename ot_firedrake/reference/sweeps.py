"""Direct solves with one slab, and sweeps through the block bidiagonal matrices that time stepping gives."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def factorise(matrix: sparse.sparray) -> SuperLU:
    """Return the LU factors of a matrix with a symmetric pattern, ordered for that pattern."""
    return splu(
        sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
    )


class AugmentedFactors:
    """The factors of ``C + J R^-1 J^T``, which is dense unless R is diagonal.

    For any other R they are those of the sparse matrix ``[[C, J], [J^T, -R]]``, scaled to a diagonal of size one.
    """

    def __init__(self, C: sparse.sparray, J: sparse.sparray, R: sparse.sparray) -> None:
        if R.count_nonzero() == R.shape[0]:
            matrix = C + J @ sparse.diags_array(1 / R.diagonal()) @ J.T
        else:
            matrix = sparse.bmat([[C, J], [J.T, -R]])
        self._scale = np.abs(matrix.diagonal()) ** -0.5
        self._factors = factorise(sparse.diags_array(self._scale) @ matrix @ sparse.diags_array(self._scale))

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """Solve with the matrix, or with its transpose for ``trans="T"``."""
        padded = np.zeros_like(self._scale)
        padded[: right.size] = right
        return (self._scale * self._factors.solve(self._scale * padded, trans))[: right.size]


class Sweep:
    """A block lower bidiagonal matrix, held as the factors of its diagonal blocks.

    Parameters
    ----------
    factors
        The factors of each slab's diagonal block.
    coupling
        Minus the block below the diagonal: D_t, or Q D_t.
    """

    def __init__(self, factors: Sequence[SuperLU | AugmentedFactors], coupling: sparse.sparray) -> None:
        self.factors = factors
        self._coupling = sparse.csr_array(coupling)
        self._coupling_transposed = sparse.csr_array(coupling.T)

    def forward(self, right: np.ndarray) -> np.ndarray:
        """Solve with the matrix, from the first slab to the last; the result is flat."""
        slabs = np.array(right, dtype=float).reshape(len(self.factors), -1)
        for k, factors in enumerate(self.factors):
            if k > 0:
                slabs[k] += self._coupling @ slabs[k - 1]
            slabs[k] = factors.solve(slabs[k])
        return slabs.ravel()

    def backward(self, right: np.ndarray) -> np.ndarray:
        """Solve with the transpose, from the last slab to the first; the result is flat."""
        slabs = np.array(right, dtype=float).reshape(len(self.factors), -1)
        for k in reversed(range(len(slabs))):
            if k + 1 < len(slabs):
                slabs[k] += self._coupling_transposed @ slabs[k + 1]
            slabs[k] = self.factors[k].solve(slabs[k], "T")
        return slabs.ravel()
