"""Whole fields that every rank holds, and work on them that the ranks share by rows."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

FEWEST_PIXELS = 20_000
"""A smaller field is filtered in less time than its parts take to gather."""


def share_rows(rows: int, ranks: int) -> list[int]:
    """Nearly equal counts, cut at multiples of a power of two so that coarser grids are cut in the same places."""
    unit = 2 ** int(math.log2(max(rows / ranks / 16, 1)))
    return np.diff([*(unit * round(rank * rows / ranks / unit + 1e-9) for rank in range(ranks)), rows]).tolist()


def gather_rows(comm: "MPI.Comm", counts: list[int], parts: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Fill whole fields (K, *shape) with every rank's rows of them, and return them."""
    for part, field in zip(parts, fields, strict=True):
        comm.Allgatherv(part, (field, [count * field[0].size for count in counts]))
    return fields


def by_rows(
    local: Callable[[np.ndarray], np.ndarray], fields: np.ndarray, reach: int, comm: "MPI.Comm | None"
) -> np.ndarray:
    """``local(fields)``, for a function from (K, *shape) to (L, *shape) that looks ``reach`` rows to either side.

    The answer has the same bits on any number of ranks. Rows must not wrap around.
    """
    rows = fields.shape[1]
    if comm is None or comm.size == 1 or fields[0].size < FEWEST_PIXELS or rows < comm.size * max(reach, 1):
        return local(fields)
    counts = share_rows(rows, comm.size)
    first, count = sum(counts[: comm.rank]), counts[comm.rank]
    before = min(first, reach)
    parts = np.ascontiguousarray(local(fields[:, first - before : first + count + reach])[:, before : before + count])
    return gather_rows(comm, counts, parts, np.empty((len(parts), *fields.shape[1:]), parts.dtype))
