"""Geometric multigrid for diffusion and reaction of a vector field, by ``multigrid.c``."""

import ctypes
import functools
import math
from ctypes import c_double, c_int, c_long, c_void_p
from importlib.resources import files

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.level import Array
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.structs import declaration

THIN = 16
"""Rows of a strip below which its messages cost more than its share of a grid."""

ELONGATED = 1.5
"""Pixels do not merge along an axis on which they are this much longer than on another, as smoothing fails there."""

SLACK = 80
"""Values between fields, which keep those of a power-of-two size from competing for the same cache lines."""


class Grid(ctypes.Structure):
    """This rank's strip of one grid, with a layer of ghosts. Arrays run over (x, y, z), and the last axis is shared."""

    _fields_ = (
        ("count", c_long * 3),
        ("step", c_long * 3),  # the distance in memory to the next pixel
        ("merged", c_long * 3),  # 1 where two pixels make one of the next grid, else 0
        ("first", c_long),  # this rank's first index along the shared axis
        ("whole", c_long),  # the count along that axis, over all ranks
        ("pitch", c_long),  # the distance from one field to the next
        ("origin", c_void_p),  # the first owned value of the first field
        ("periodic", c_int),
        ("below", c_int),  # the ranks on either side
        ("above", c_int),
        ("comm", c_int),
    )


@functools.cache
def kernels(dimension: int, compressible: bool, single: bool) -> ctypes.CDLL:
    """The cycle and the operator's coefficients, for arrays in single or double precision."""
    macros = {"DIM": dimension, "COMPRESSIBLE": int(compressible), "REAL": "float" if single else "double"}
    parts = [f"#define {name} {value}" for name, value in macros.items()] + [declaration(Grid)]
    parts += [(files(__package__) / name).read_text() for name in ("grid.h", "multigrid.c", "operator.c")]
    signatures: dict[str, list] = {
        "field_count": [c_int],
        "prepare": [None, c_void_p, c_int],
        "precondition": [None, c_void_p, c_int, c_void_p, c_double],
        "set_regulariser": [None, *[c_void_p] * 6],
        "add_slopes": [None, *[c_void_p] * 3],
        "add_image": [None, *[c_void_p] * 4],
    }
    return compiled("\n".join(parts), signatures)


class Multigrid:
    """A symmetric V-cycle, with red-black smoothing of whole vectors, for an operator written into `finest`.

    The operator changes in every outer iteration. Merging its links costs about one cycle, where the set-up of an
    algebraic multigrid would cost more than the sweeps that it is meant to save. The grids are the same on any number
    of ranks: once the strips are thin, or a merged pixel would span two, every rank holds each further grid whole.

    Attributes
    ----------
    finest
        The address of the first `Grid`.
    """

    def __init__(self, layout: Strips, widths: Array, compressible: bool) -> None:
        self.kernels = kernels(len(widths), compressible, layout.dtype == np.float32)
        self._periodic = layout.periodic
        self._storage: list[Array] = []
        grids, shape, counts = [], np.array(layout.shape[::-1]), layout.counts
        while True:
            merged = (shape > 1) & (widths <= ELONGATED * widths[shape > 1].min(initial=np.inf))
            grids.append(self._grid(shape, merged, counts, layout.comm if len(counts) > 1 else MPI.COMM_SELF))
            if not merged.any():
                break
            if merged[-1]:
                gathered = min(counts) < THIN or any(count % 2 for count in counts[:-1])
                counts = [(count + 1) // 2 for count in ([sum(counts)] if gathered else counts)]
            shape = np.where(merged, (shape + 1) // 2, shape)
            widths = np.where(merged, 2 * widths, widths)
        self._grids = (Grid * len(grids))(*grids)
        self.finest = ctypes.addressof(self._grids)

    def _grid(self, shape: Array, merged: Array, counts: list[int], comm: MPI.Comm) -> Grid:
        local = [*shape[:-1].tolist(), counts[comm.rank]]
        steps = [math.prod(count + 2 for count in local[:axis]) for axis in range(len(local) + 1)]
        pitch = steps.pop() + SLACK
        self._storage.append(np.zeros(self.kernels.field_count() * pitch, np.float32))
        below, above = (
            rank % comm.size if self._periodic or 0 <= rank < comm.size else MPI.PROC_NULL
            for rank in (comm.rank - 1, comm.rank + 1)
        )
        return Grid(
            count=(*local, 1)[:3],
            step=tuple(steps),
            merged=tuple(merged.tolist()),
            first=sum(counts[: comm.rank]),
            whole=sum(counts),
            pitch=pitch,
            origin=self._storage[-1][sum(steps) :].ctypes.data,
            periodic=self._periodic,
            below=below,
            above=above,
            comm=comm.py2f(),
        )

    def prepare(self) -> None:
        """Make the coarse operators, once the finest is written."""
        self.kernels.prepare(self.finest, len(self._grids) - 1)

    def solve(self, load: Array, factor: float) -> None:
        """Replace this rank's part of a contiguous, single-precision load by ``factor`` times a cycle's answer."""
        self.kernels.precondition(self.finest, len(self._grids) - 1, address(load), factor)
