"""One rank's rows of an image, as the C kernels see them."""

import ctypes
import functools
import math
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Array
from ot_firedrake.system.structs import declaration


class Strip(ctypes.Structure):
    """A rank's rows, the ghost layers around its padded fields, and the ranks that hold the rows beside them."""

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


def addresses(fields: Array | list[Array]) -> ctypes.Array:
    """A C array of where several fields start, which may be padded."""
    return (ctypes.c_void_p * len(fields))(*(field.ctypes.data for field in fields))


def strip_of(layout: Strips, ghost: int) -> Strip:
    return Strip.of(layout.counts, layout.shape[1], ghost, layout.periodic, layout.comm)


@functools.cache
def source(name: str) -> str:
    """A C file of this folder."""
    return (files(__package__) / name).read_text(encoding="utf-8")


def preamble(real: str, *structs: type[ctypes.Structure]) -> str:
    """What all C of this folder starts with: its precision, its structs with their checks, and ``strip.h``."""
    declarations = declaration(Strip) + "".join(map(declaration, structs))
    return f"#define REAL {real}\n{declarations}{source('strip.h')}"
