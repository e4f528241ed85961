"""An image split into strips of whole rows, one for each rank."""

import ctypes
import math

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ot_firedrake.errors import InputError
from ot_firedrake.level import Array, Level
from ot_firedrake.spacetime.interface import Layout
from ot_firedrake.stencil.tables import edge_weight


class Strip(ctypes.Structure):
    """The twin of the struct in ``strip.h``."""

    _fields_ = tuple(
        (name, ctypes.c_int)
        for name in ("rows", "columns", "ghost", "first_row", "all_rows", "periodic", "above", "below", "comm")
    )

    @classmethod
    def of(cls, counts: list[int], columns: int, ghost: int, periodic: bool, comm: MPI.Comm) -> "Strip":
        """This rank's strip, given the number of rows on each rank."""
        above, below = (
            rank % comm.size if periodic or 0 <= rank < comm.size else MPI.PROC_NULL
            for rank in (comm.rank - 1, comm.rank + 1)
        )
        first = sum(counts[: comm.rank])
        return cls(counts[comm.rank], columns, ghost, first, sum(counts), periodic, above, below, comm.py2f())

    def padded(self, count: int, dtype: DTypeLike = float) -> Array:
        """Views (count, rows, columns) of the owned values of new, zeroed, padded fields."""
        shape = self.rows + 2 * self.ghost, self.columns + 2 * self.ghost
        # The slack keeps fields of a power-of-two size from competing for the same cache lines.
        storage = np.zeros((count, shape[0] * shape[1] + 72), dtype)[:, :-72].reshape(count, *shape)
        return storage[:, self.ghost : -self.ghost, self.ghost : -self.ghost]


def aligned_zeros(*shape: int) -> Array:
    """Single-precision zeros that start on a cache line."""
    storage = np.zeros(math.prod(shape) + 16, np.float32)
    start = -storage.ctypes.data % 64 // 4
    return storage[start : start + math.prod(shape)].reshape(shape)


def address(array: Array | None) -> int | None:
    """Where an array's first value is."""
    return None if array is None else array.ctypes.data


def addresses(arrays: Array) -> ctypes.Array:
    """A C array of the addresses of several fields."""
    return (ctypes.c_void_p * len(arrays))(*map(address, arrays))


def share_rows(rows: int, ranks: int) -> list[int]:
    """Nearly equal counts, cut at multiples of a power of two so that coarser grids are cut in the same places."""
    unit = 2 ** int(math.log2(max(rows / ranks / 16, 1)))
    return np.diff([*(unit * round(rank * rows / ranks / unit + 1e-9) for rank in range(ranks)), rows]).tolist()


class Strips(Layout):
    """Row-major values of this rank's rows. A velocity holds all of its x components, then all of its y components.

    Attributes
    ----------
    counts
        The number of rows on each rank.
    links
        The weights (2, rows, columns) of the differences to the east and to the south in the h1 regulariser.
    """

    def __init__(self, level: Level, comm: MPI.Comm) -> None:
        self.comm, self.shape, self.periodic = comm, level.shape, level.parameters.periodic
        rows, columns = level.shape
        if rows < comm.size:
            raise InputError(f"an image of {rows} rows cannot be shared among {comm.size} ranks; use fewer")
        self.counts = share_rows(rows, comm.size)
        first = sum(self.counts[: comm.rank])
        self.rows = slice(first, first + self.counts[comm.rank])
        down, across = np.ones(rows), np.ones(columns)
        down[[0, -1]] = across[[0, -1]] = edge_weight(level.parameters)
        self.volumes = level.h**2 * np.outer(down[self.rows], across).ravel()
        self.velocity_volumes = np.tile(self.volumes, 2)
        east, south = np.ones(columns), np.ones(rows)
        east[-1] = south[-1] = self.periodic
        self.links = np.array([np.outer(down[self.rows], east), np.outer(south[self.rows], across)])

    def strip(self, ghost: int) -> Strip:
        return Strip.of(self.counts, self.shape[1], ghost, self.periodic, self.comm)

    def differences_down(self, fields: Array) -> Array:
        """What `numpy.gradient` gives along the rows of whole fields, for this rank's (K, rows, columns)."""
        edges, rank = self.comm.allgather(fields[:, [0, -1]]), self.comm.rank
        above, below = [edge[:, 1:] for edge in edges[:rank][-1:]], [edge[:, :1] for edge in edges[rank + 1 :][:1]]
        whole = np.concatenate([*above, fields, *below], axis=1) if above or below else fields
        return np.gradient(whole, axis=1)[:, len(above) :][:, : fields.shape[1]]

    def scatter(self, fields: Array) -> Array:
        return np.ascontiguousarray(fields[:, self.rows], float).reshape(len(fields), -1)

    def gather(self, values: Array) -> Array:
        if self.comm.size == 1:
            return values.reshape(len(values), *self.shape).copy()
        fields = np.empty((len(values), *self.shape), values.dtype)
        for part, field in zip(values, fields, strict=True):
            self.comm.Allgatherv(part, (field, [count * self.shape[1] for count in self.counts]))
        return fields

    def scatter_velocity(self, fields: Array) -> Array:
        return np.moveaxis(fields[:, self.rows], -1, 1).copy().reshape(len(fields), -1)

    def gather_velocity(self, values: Array) -> Array:
        fields = self.gather(values.reshape(2 * len(values), -1))
        return np.moveaxis(fields.reshape(len(values), 2, *self.shape), 1, -1)
