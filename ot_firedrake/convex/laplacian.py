"""An approximate inverse of the Laplacian with a variable weight."""

import math

import numpy as np

from ot_firedrake.convex.kernels import Grid, kernels
from ot_firedrake.model.geometry import Array


class Laplacian:
    """One symmetric multigrid cycle for ``-div(weights * factors * grad u)``, where each axis has its own factor."""

    def __init__(self, weights: Array, factors: Array) -> None:
        shapes = [(1,) * (3 - weights.ndim) + weights.shape]
        while max(shapes[-1]) > 1:
            shapes.append(tuple((count + 1) // 2 for count in shapes[-1]))
        self._grids = (Grid * len(shapes))()
        self._arrays = [[_with_margins(shape) for _ in range(6)] for shape in shapes]
        for index, (shape, arrays) in enumerate(zip(shapes, self._arrays, strict=True)):
            addresses = [array.ctypes.data for array in arrays]
            self._grids[index] = Grid(shape, tuple(addresses[:3]), *addresses[3:])
        *links, _, self._load, self._solution = (array.reshape(weights.shape) for array in self._arrays[0])
        for axis, link in enumerate(links[-weights.ndim :]):
            along = np.moveaxis(weights, axis, 0)
            np.moveaxis(link, axis, 0)[:-1] = factors[axis] * np.sqrt(along[:-1] * along[1:])
        kernels().coarsen(self._grids, len(shapes))
        # Two visits to each coarser grid cost a bounded multiple of one only if more than one axis is coarsened.
        self._visits = 2 if max(weights.shape) ** 2 <= 64 * weights.size else 1

    def solve(self, load: Array) -> Array:
        """The answer, to within a constant, for a load that sums to zero. The next call overwrites it."""
        self._load[...] = load
        self._solution[...] = 0
        kernels().cycle(self._grids, len(self._grids), self._visits)
        return self._solution


def _with_margins(shape: tuple[int, ...]) -> Array:
    """Zeros, which may be read one layer, or in a flat grid one row, beyond either end."""
    margin = math.prod(shape[1:]) if shape[0] > 1 else shape[2]
    return np.zeros(math.prod(shape) + 2 * margin)[margin:-margin]
