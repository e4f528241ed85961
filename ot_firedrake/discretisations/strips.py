"""An image or a volume split along its first axis into strips of whole rows or slices, one for each rank."""

import functools

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ot_firedrake.discretisations.interface import Layout
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array, Level
from ot_firedrake.system.sharing import gather_rows, share_rows


def address(array: Array | None) -> int | None:
    """Where a contiguous array starts. ``array.ctypes`` would cost more than the kernels do on a coarse level."""
    return None if array is None else MPI.Get_address(array)


class Strips(Layout):
    """Row-major values of this rank's rows. A control holds all of its x components, then all of its y, and so on.

    Attributes
    ----------
    counts
        The number of rows on each rank.
    rows, local_shape
        This rank's rows, and the shape of its part of a field.
    shares
        For each array axis, how much of each of this rank's pixels lies in the mesh. Q1's vertices are the pixels'
        centres, so only half of a pixel on the edge does.
    """

    def __init__(self, level: Level, comm: MPI.Comm, dtype: DTypeLike = np.float64) -> None:
        self.comm, self.shape, self.periodic = comm, level.shape, level.parameters.periodic
        self.components, self.dtype = level.components, np.dtype(dtype)
        if level.shape[0] < comm.size:
            raise InputError(f"an image of {level.shape[0]} rows cannot be shared among {comm.size} ranks; use fewer")
        self.counts = share_rows(level.shape[0], comm.size)
        first = sum(self.counts[: comm.rank])
        self.rows = slice(first, first + self.counts[comm.rank])
        self.local_shape = self.counts[comm.rank], *level.shape[1:]
        self.shares = [np.ones(count) for count in level.shape]
        if level.parameters.nodal and not self.periodic:
            for share in self.shares:
                share[[0, -1]] = 0.5
        self.shares[0] = self.shares[0][self.rows]
        volumes = level.geometry.pixel_volume * functools.reduce(np.multiply.outer, self.shares)
        self.volumes = volumes.ravel().astype(dtype, copy=False)
        self.velocity_volumes = np.tile(self.volumes, self.components)

    def scatter(self, fields: Array) -> Array:
        return np.ascontiguousarray(fields[:, self.rows], self.dtype).reshape(len(fields), -1)

    def gather(self, values: Array) -> Array:
        return gather_rows(self.comm, self.counts, values, np.empty((len(values), *self.shape), values.dtype))

    def scatter_velocity(self, fields: Array) -> Array:
        return np.moveaxis(fields[:, self.rows], -1, 1).astype(self.dtype, order="C").reshape(len(fields), -1)

    def gather_velocity(self, values: Array) -> Array:
        fields = self.gather(values.reshape(self.components * len(values), -1))
        return np.moveaxis(fields.reshape(len(values), self.components, *self.shape), 1, -1)
