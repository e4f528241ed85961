"""Geometric multigrid for a weighted Laplacian plus a 2 x 2 reaction, on vector fields."""

import ctypes
from ctypes import c_void_p

import numpy as np
from mpi4py import MPI

from ot_firedrake.level import Array
from ot_firedrake.stencil.kernels import shared_kernels
from ot_firedrake.stencil.strips import Strip, Strips, addresses

EAST, SOUTH, REACTION, LOAD, SOLUTION, FIELDS = slice(0, 2), slice(2, 4), slice(4, 7), slice(10, 12), slice(12, 14), 16

THIN = 16
"""Rows of a strip below which its messages cost more than its share of a level."""


class Stage(ctypes.Structure):
    """The twin of the struct in ``multigrid.c``."""

    _fields_ = (("strip", Strip), ("fields", c_void_p * FIELDS))


def pair_sums(values: Array, axis: int) -> Array:
    """Sums of neighbouring pairs along an axis; an odd one out stands alone."""
    values = np.moveaxis(values, axis, 0)
    sums = values[::2].copy(order="K")
    sums[: len(values) // 2] += values[1::2]
    return np.moveaxis(sums, 0, axis)


def pair_ends(values: Array, axis: int) -> Array:
    """The last of each pair in `pair_sums`, whose link is the one that leaves the pair."""
    count = values.shape[axis]
    return values.take(np.minimum(np.arange(1, count + 1, 2), count - 1), axis)


class Multigrid:
    """A symmetric positive definite V-cycle. Pixels merge in blocks of 2 x 2, down to one.

    The cycle is the same on any number of ranks: once the strips are thin, or a block would span two, every rank holds
    the whole of each further level.

    The operator changes in every outer iteration. Merging links costs about one cycle, where the set-up of an algebraic
    multigrid would cost more than the sweeps that it is meant to save.
    """

    def __init__(self, layout: Strips) -> None:
        self.kernels, counts, columns = shared_kernels(), layout.counts, layout.shape[1]
        strips = [layout.strip(1)]
        while max(sum(counts), columns) > 1:
            if min(counts) < THIN or any(count % 2 for count in counts[:-1]):
                counts = [sum(counts)]
            counts, columns = [(count + 1) // 2 for count in counts], (columns + 1) // 2
            strips.append(
                Strip.of(counts, columns, 1, layout.periodic, layout.comm if len(counts) > 1 else MPI.COMM_SELF)
            )
        self.comm = layout.comm
        self.fields = [strip.padded(FIELDS, np.float32) for strip in strips]
        stages = (Stage(strip, addresses(fields)) for strip, fields in zip(strips, self.fields, strict=True))
        self.stages = (Stage * len(strips))(*stages)

    def update(self, east: Array, south: Array, reaction: Array) -> None:
        """Take each component's link weights, and the reaction's xx, yy and xy entries, over this rank's pixels."""
        for stage, fields, coarse in zip(self.stages, self.fields, [*self.stages[1:], None], strict=True):
            # A link from a pixel to itself, across a periodic seam, carries nothing.
            fields[EAST] = east if stage.strip.columns > 1 else 0
            fields[SOUTH] = south if stage.strip.all_rows > 1 else 0
            fields[REACTION] = reaction
            self.kernels.prepare_stage(ctypes.addressof(stage))
            if coarse and stage.strip.rows < stage.strip.all_rows and coarse.strip.rows == coarse.strip.all_rows:
                fields = np.concatenate(self.comm.allgather(fields[: REACTION.stop]), axis=1)
            # Piecewise constant transfer doubles the energy of a smooth field, hence the halves.
            east = pair_sums(pair_ends(fields[EAST], 2), 1) / 2
            south = pair_sums(pair_ends(fields[SOUTH], 1), 2) / 2
            reaction = pair_sums(pair_sums(fields[REACTION], 1), 2)

    def solve(self, values: Array, factor: float) -> None:
        """Replace a load (2n,) by a multiple of one cycle's answer."""
        fields = self.fields[0]
        values = values.reshape(fields[LOAD].shape)
        fields[LOAD] = values
        self.kernels.cycle(ctypes.addressof(self.stages), len(self.stages) - 1)
        np.multiply(fields[SOLUTION], factor, out=values)
