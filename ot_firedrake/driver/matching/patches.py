"""Compare small patches of two images along a flow (2, H, W) in pixels, by ``patches.c`` and ``median.c``."""

import ctypes
import functools
from ctypes import c_float, c_int, c_long, c_void_p
from importlib.resources import files

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.sampling import lanes_for
from ot_firedrake.discretisations.strips import address
from ot_firedrake.model.geometry import Array
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.sharing import gather_rows, share_rows
from ot_firedrake.system.structs import declaration

MARGIN = 4
"""A patch's radius, and a pixel each for landing half a pixel outside and for interpolation."""


class Pair(ctypes.Structure):
    """Two padded images, with each pixel's channels side by side."""

    _fields_ = (("first", c_void_p), ("last", c_void_p), ("rows", c_int), ("columns", c_int))


@functools.cache
def kernels(lanes: int) -> ctypes.CDLL:
    parts = [f"#define LANES {lanes}", f"#define MARGIN {MARGIN}", declaration(Pair)]
    parts += [(files(__package__) / name).read_text() for name in ("patches.c", "median.c")]
    signatures: dict[str, list] = {
        "pixel_errors": [None, c_void_p, c_void_p, c_int, c_int, c_void_p],
        "borrow": [None, c_void_p, c_void_p, c_int, c_int, c_void_p, c_int, c_float, c_float, c_void_p],
        "search": [None, c_void_p, c_void_p, c_int, c_void_p, c_int, c_int, *[c_void_p] * 3],
        "arrivals": [None, *[c_void_p] * 5],
        "median_at": [None, c_void_p, c_long, c_int, c_int, c_void_p, c_void_p, c_int, c_void_p, c_void_p],
    }
    return compiled("\n".join(parts), signatures)


class Patches:
    """A first and a last image (2, channels, H, W). Ranks share the work, and each gets the whole of every answer.

    Flows and errors are contiguous arrays in single precision.
    """

    def __init__(self, images: Array, comm: MPI.Comm) -> None:
        channels, rows, columns = images.shape[1:]
        self.comm, self.shape, self.kernels = comm, (rows, columns), kernels(lanes_for(channels))
        self._images = np.zeros((2, rows + 2 * MARGIN, columns + 2 * MARGIN, lanes_for(channels)), np.float32)
        for end, channel in np.ndindex(2, channels):
            self._images[end, ..., channel] = np.pad(images[end, channel], MARGIN, "edge")
        self._pair = Pair(address(self._images[0]), address(self._images[1]), rows, columns)
        self._handle = ctypes.addressof(self._pair)
        self._counts = share_rows(rows, comm.size)
        self._rows = sum(self._counts[: comm.rank]), self._counts[comm.rank]

    def _own(self, planes: int) -> Array:
        return np.empty((planes, self._rows[1], self.shape[1]), np.float32)

    def _whole(self, parts: Array) -> Array:
        return gather_rows(self.comm, self._counts, parts, np.empty((len(parts), *self.shape), np.float32))

    def errors(self, flow: Array) -> Array:
        """Each pixel's absolute difference from where it lands, summed over the channels; zero if it leaves."""
        errors = self._own(1)
        self.kernels.pixel_errors(self._handle, address(flow), *self._rows, address(errors))
        return self._whole(errors)[0]

    def borrowed(self, flow: Array, offsets: Array, alike: float, gain: float) -> Array:
        """The flow, where each pixel takes that of another at one of the offsets (n, 2) if its patch matches better."""
        result, offsets = self._own(2), np.ascontiguousarray(offsets, np.intc)
        choices = address(offsets), len(offsets), alike, gain
        self.kernels.borrow(self._handle, address(flow), *self._rows, *choices, address(result))
        return self._whole(result)

    def arrivals(self, flow: Array, errors: Array) -> tuple[Array, Array]:
        """The index of the pixel that arrives at each of the last image's, or -1; and 1 where a pixel gets hidden."""
        winners, hidden = np.empty(self.shape, np.intc), np.empty(self.shape, np.float32)
        self.kernels.arrivals(self._handle, *map(address, (flow, errors, winners, hidden)))
        return winners, hidden

    def search(self, seeds: Array, places: Array, reach: int) -> tuple[Array, Array, Array]:
        """For each seed (x, y), the best of the places (x, y) within reach, its error, and that of its best rival."""
        own = np.ascontiguousarray(np.array_split(seeds, self.comm.size)[self.comm.rank], np.intc)
        places, work = np.ascontiguousarray(places, np.intc), np.empty(len(places), np.float32)
        found, least = np.empty(len(own), np.intc), np.empty((len(own), 2), np.float32)
        outputs = map(address, (work, found, least))
        self.kernels.search(self._handle, address(own), len(own), address(places), len(places), reach, *outputs)
        found, least = (np.concatenate(self.comm.allgather(part)) for part in (found, least))
        return places[found], least[:, 0], least[:, 1]

    def median(self, flow: Array, pixels: Array, guide: Array, trust: Array) -> Array:
        """The weighted median (2, n) of the flow around some pixels, given by their flat indices."""
        own = np.ascontiguousarray(np.array_split(pixels, self.comm.size)[self.comm.rank], np.intc)
        result = np.empty((2, len(own)), np.float32)
        weights = address(guide), len(guide), address(trust)
        self.kernels.median_at(address(own), len(own), *self.shape, address(flow), *weights, address(result))
        return np.concatenate(self.comm.allgather(result), axis=1)
