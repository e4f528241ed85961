"""Fields and images at displaced pixels, with the adjoints, in any dimension and on any number of ranks.

A displacement is this rank's array (dimension, n) of x, y and z components. ``reach`` turns each into pixels.
"""

import ctypes
import functools
import math
from collections.abc import Iterator
from ctypes import c_double, c_int, c_long, c_void_p
from importlib.resources import files

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.filters import spline_coefficients
from ot_firedrake.model.geometry import Array, Boundary
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.structs import declaration

ZERO_MARGIN = 4
"""Pixels of zero around an image with a Dirichlet boundary. Paths that end beyond them see exactly zero."""


class Box(ctypes.Structure):
    """This rank's strip. Arrays run over (x, y, z), and the last axis is shared among ranks."""

    _fields_ = (
        ("count", c_long * 3),
        ("whole", c_long * 3),  # the counts over all ranks
        ("first", c_long),  # this rank's first index along the shared axis
        ("margin", c_int),  # how many pixels the sampled field reaches beyond each edge
        ("periodic", c_int),
    )

    @classmethod
    def of(cls, layout: Strips, margin: int = 0) -> "Box":
        count, whole = ((*shape[::-1], 1)[:3] for shape in (layout.local_shape, layout.shape))
        return cls(count, whole, layout.rows.start, margin, layout.periodic)


def lanes_for(channels: int) -> int:
    """The next power of two, which vector instructions need."""
    return 1 << (channels - 1).bit_length()


@functools.cache
def kernels(dimension: int, channels: int, order: int, single: bool) -> ctypes.CDLL:
    macros = {"DIM": dimension, "CHANNELS": channels, "LANES": lanes_for(channels), "ORDER": order}
    parts = [f"#define {name} {value}" for name, value in macros.items()]
    parts += [f"#define REAL {'float' if single else 'double'}", declaration(Box)]
    parts.append((files(__package__) / "sampling.c").read_text())
    linear: dict[str, list] = {
        "pack": [None, *[c_void_p] * 3],
        "unpack": [None, *[c_void_p] * 3],
        "follow": [None, *[c_void_p] * 4, c_double, c_double, c_void_p],
        "follow_adjoint": [None, *[c_void_p] * 4, c_double, c_double, *[c_void_p] * 3],
    }
    cubic: dict[str, list] = {
        "sample": [None, *[c_void_p] * 6],
        "sample_adjoint": [None, *[c_void_p] * 3, c_double, c_void_p],
    }
    return compiled("\n".join(parts), linear if order == 1 else cubic)


class Spline:
    """The cubic spline through whole images (channels, *shape). Beyond an open or closed edge it is constant."""

    def __init__(self, images: Array, layout: Strips, boundary: Boundary) -> None:
        dimension = len(layout.shape)
        self.kernels = kernels(dimension, len(images), 3, layout.dtype == np.float32)
        margin = ZERO_MARGIN if boundary == "dirichlet" else 0
        self._box = Box.of(layout, margin)
        padded = tuple(side + 2 * margin + 3 for side in layout.shape)
        self._coefficients = np.zeros((*padded, lanes_for(len(images))), layout.dtype)
        for channel, image in enumerate(images):
            image = np.pad(image, margin) if margin else image
            spline = spline_coefficients(image.astype(layout.dtype, copy=False), layout.periodic, layout.comm)
            self._coefficients[..., channel] = np.pad(spline, (1, 2), "wrap" if layout.periodic else "reflect")

    def sample(self, at: Array, reach: Array, values: Array, slopes: Array | None = None) -> None:
        """Write the values (channels, n), and their derivatives (channels, dimension, n) by the displacement."""
        self.kernels.sample(ctypes.addressof(self._box), *map(address, (self._coefficients, at, reach, values, slopes)))

    def add_adjoint(self, slopes: Array, loads: Array, by_at: Array) -> None:
        """Add the derivative by the displacement, given that (channels, n) by the values."""
        self.kernels.sample_adjoint(ctypes.addressof(self._box), address(slopes), address(loads), 1, address(by_at))


class Follower:
    """Computes ``keep * at + factor * field(pixel + reach * at)`` for a vector field that is linear between pixels.

    The field is this rank's too. Each rank fetches from the others only the rows that its points can reach; the rest
    of its whole-sized arrays is never touched, and so takes no memory.
    """

    def __init__(self, layout: Strips) -> None:
        dimension = len(layout.shape)
        self.layout = layout
        self.kernels = kernels(dimension, dimension, 1, layout.dtype == np.float32)
        self._box = Box.of(layout)
        self._field = np.zeros((*layout.shape, lanes_for(dimension)), layout.dtype)
        self._by_field = np.zeros(self._field.shape, layout.dtype)
        self._starts = np.cumsum([0, *layout.counts]).tolist()

    def follow(self, field: Array, at: Array, reach: Array, keep: float, factor: float, result: Array) -> None:
        self._fetch(field, at, reach)
        arrays = map(address, (self._field, at, reach))
        self.kernels.follow(ctypes.addressof(self._box), *arrays, keep, factor, address(result))

    def add_adjoint(
        self, field: Array, at: Array, reach: Array, keep: float, factor: float, load: Array, *sums: Array
    ) -> None:
        """Add the derivatives by the field and by ``at`` to two ``sums``, given ``load``, that by the result."""
        by_field, by_at = sums
        box, comm = ctypes.addressof(self._box), self.layout.comm
        rows = self._fetch(field, at, reach)
        self._by_field[self._window(comm.rank, rows)] = 0
        inputs, outputs = map(address, (self._field, at, reach)), map(address, (load, self._by_field, by_at))
        self.kernels.follow_adjoint(box, *inputs, keep, factor, *outputs)
        for above, below, lent, borrowed in self._neighbours(rows):
            received = np.empty_like(self._by_field[lent])
            comm.Sendrecv(self._by_field[borrowed], below, recvbuf=received, source=above)
            self._by_field[lent] += received
        self.kernels.unpack(box, address(self._by_field[self.layout.rows]), address(by_field))

    def _fetch(self, field: Array, at: Array, reach: Array) -> int:
        """Fill this rank's window of the whole field, and return how many rows that reaches beyond its own."""
        layout = self.layout
        self.kernels.pack(ctypes.addressof(self._box), address(field), address(self._field[layout.rows]))
        rows = layout.shape[0]
        if layout.comm.size > 1 and not layout.periodic:
            moves = at.reshape(len(layout.shape), -1)[-1]
            furthest = abs(reach[-1]) * max(float(moves.max()), -float(moves.min()))
            rows = layout.comm.allreduce(math.ceil(furthest) + 2 if furthest < rows else rows, MPI.MAX)
        for above, below, lent, borrowed in self._neighbours(rows):
            layout.comm.Sendrecv(self._field[lent], above, recvbuf=self._field[borrowed], source=below)
        return rows

    def _window(self, rank: int, rows: int) -> slice:
        return slice(max(self._starts[rank] - rows, 0), self._starts[rank + 1] + rows)

    def _neighbours(self, rows: int) -> Iterator[tuple[int, int, slice, slice]]:
        """For each distance: the rank above and below, and the rows lent to one and borrowed from the other."""

        def overlap(owner: int, reader: int) -> slice:
            window = self._window(reader, rows)
            return slice(max(window.start, self._starts[owner]), min(window.stop, self._starts[owner + 1]))

        comm = self.layout.comm
        for distance in range(1, comm.size):
            above, below = (comm.rank + distance) % comm.size, (comm.rank - distance) % comm.size
            yield above, below, overlap(comm.rank, above), overlap(below, comm.rank)
