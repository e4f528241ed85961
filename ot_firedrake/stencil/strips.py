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
    """Where a contiguous array starts. ``array.ctypes`` would cost more than the kernels do on a coarse level."""
    return None if array is None else MPI.Get_address(array)


def addresses(fields: Array | list[Array]) -> ctypes.Array:
    """A C array of where several fields start, which may be padded."""
    return (ctypes.c_void_p * len(fields))(*(field.ctypes.data for field in fields))


def share_rows(rows: int, ranks: int) -> list[int]:
    """Nearly equal counts, cut at multiples of a power of two so that coarser grids are cut in the same places."""
    unit = 2 ** int(math.log2(max(rows / ranks / 16, 1)))
    return np.diff([*(unit * round(rank * rows / ranks / unit + 1e-9) for rank in range(ranks)), rows]).tolist()


def gather_rows(comm: MPI.Comm, counts: list[int], parts: Array, fields: Array) -> Array:
    """Fill whole fields (K, H, W) with every rank's rows of them, and return them."""
    for part, field in zip(parts, fields, strict=True):
        comm.Allgatherv(part, (field, [count * field.shape[1] for count in counts]))
    return fields


class Strips(Layout):
    """Row-major values of this rank's rows. A velocity holds all of its x components, then all of its y components.

    Attributes
    ----------
    counts
        The number of rows on each rank.
    down, across
        How much of each of this rank's rows, and of each column, lies in the mesh.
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
        self.down, self.across = down[self.rows], across
        self.volumes = level.h**2 * np.outer(self.down, across).ravel()
        self.velocity_volumes = np.tile(self.volumes, 2)

    def strip(self, ghost: int) -> Strip:
        return Strip.of(self.counts, self.shape[1], ghost, self.periodic, self.comm)

    def scatter(self, fields: Array) -> Array:
        return np.ascontiguousarray(fields[:, self.rows], float).reshape(len(fields), -1)

    def gather(self, values: Array) -> Array:
        return gather_rows(self.comm, self.counts, values, np.empty((len(values), *self.shape), values.dtype))

    def scatter_velocity(self, fields: Array) -> Array:
        return np.moveaxis(fields[:, self.rows], -1, 1).copy().reshape(len(fields), -1)

    def gather_velocity(self, values: Array) -> Array:
        fields = self.gather(values.reshape(2 * len(values), -1))
        return np.moveaxis(fields.reshape(len(values), 2, *self.shape), 1, -1)
