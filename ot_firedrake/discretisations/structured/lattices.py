"""Geometric multigrid for the elliptic operator that centred differences give on a periodic image."""

import ctypes
from ctypes import c_void_p

import numpy as np
import scipy.sparse.linalg

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import shared_kernels
from ot_firedrake.discretisations.structured.strip import Strip, addresses, strip_of
from ot_firedrake.model.level import Array

REACTION, LOAD, SOLUTION, FIELDS = 2, 6, 7, 9

COARSEST = 100
"""Every rank factorises the first level that has at most this many pixels, or cannot be halved along both axes."""


class Lattices(ctypes.Structure):
    """The twin of the struct in ``lattices.c``."""

    _fields_ = (("strip", Strip), ("fields", c_void_p * FIELDS))


def merged(count: int) -> int:
    """How many pixels along an axis the next level has."""
    return count - count // 4 * 2


class LatticeMultigrid:
    """A V-cycle for ``reaction - D diag(weights) D``, where D takes centred differences along each axis.

    That operator links pixels two apart, so it falls into four lattices, which an odd side joins at its seam. It
    changes in every outer iteration, which costs about two cycles here, and hundreds with algebraic multigrid. Each
    rank needs two rows.
    """

    def __init__(self, layout: Strips) -> None:
        self.kernels, self.comm, counts, columns = shared_kernels(), layout.comm, layout.counts, layout.shape[1]
        strips = [strip_of(layout, 2)]
        while sum(counts) * columns > COARSEST and min(max(counts), columns) > 3:
            counts, columns = [merged(count) for count in counts], merged(columns)
            strips.append(Strip.of(counts, columns, 2, True, layout.comm))
        self.fields = [strip.padded(FIELDS) for strip in strips]
        levels = (Lattices(strip, addresses(fields)) for strip, fields in zip(strips, self.fields, strict=True))
        self.levels = (Lattices * len(strips))(*levels)
        self._handle = ctypes.addressof(self.levels), len(strips) - 1
        pixels = np.arange(sum(counts) * columns).reshape(-1, columns)
        here, start = pixels.ravel(), strips[-1].first_row * columns
        tails, heads = np.tile(here, 2), np.ravel([np.roll(pixels, -2, axis) for axis in (1, 0)])  # of the links
        self._pattern = np.r_[tails, heads, tails, heads, here], np.r_[tails, heads, heads, tails, here]
        self._owned = slice(start, start + strips[-1].rows * columns)

    def update(self, weights: Array, floor: float, reaction: Array) -> None:
        """Take this rank's pixels of the operator. ``floor`` is added to every link, and must be positive.

        The reaction may be one number for all pixels.
        """
        finest = self.fields[0]
        self.kernels.set_links(self._handle[0], address(weights), floor)
        finest[REACTION] = reaction.reshape(finest.shape[1:]) if reaction.ndim else reaction
        self.kernels.prepare_lattices(*self._handle)
        coarsest = np.concatenate(self.comm.allgather(self.fields[-1][: REACTION + 1]), axis=1)
        links, reaction = coarsest[:REACTION].ravel(), coarsest[REACTION].ravel()
        entries = np.concatenate([links, links, -links, -links, reaction])
        self._factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array((entries, self._pattern)))

    def solve(self, load: Array) -> Array:
        """One cycle's answer."""
        finest, coarsest = self.fields[0], self.fields[-1]
        finest[LOAD] = load.reshape(finest[LOAD].shape)
        self.kernels.descend(*self._handle)
        whole = coarsest[LOAD] if self.comm.size == 1 else np.concatenate(self.comm.allgather(coarsest[LOAD]))
        coarsest[SOLUTION].flat = self._factors.solve(whole.ravel())[self._owned]
        self.kernels.ascend(*self._handle)
        return finest[SOLUTION].flatten()
