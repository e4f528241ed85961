"""Geometric multigrid for the elliptic operator that centred differences give on a periodic image."""

import ctypes
import functools
from ctypes import c_double, c_int, c_void_p
from importlib.resources import files

import numpy as np
import scipy.sparse.linalg

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.strip import Strip, addresses, preamble, strip_of
from ot_firedrake.model.level import Array
from ot_firedrake.system.compilation import compiled

COARSEST = 100
"""Every rank factorises the first level that has at most this many pixels, or cannot be halved along both axes."""


class Field(c_void_p):
    """The address of a padded field's first owned value."""


class Lattices(ctypes.Structure):
    """One level, as ``lattices.c`` sees it. Each field is padded by two pixels.

    Attributes
    ----------
    links
        To the pixel two to the east, and two to the south.
    inverse
        Of the operator's diagonal.
    lean
        Along each axis, the weight of the next coarse pixel in the interpolation.
    """

    _fields_ = (
        ("strip", Strip),
        ("links", Field * 2),
        ("lean", Field * 2),
        ("reaction", Field),
        ("inverse", Field),
        ("load", Field),
        ("solution", Field),
        ("spare", Field),
    )


class Grid:
    """The arrays of one level, and the struct that points to them."""

    def __init__(self, strip: Strip) -> None:
        fields = strip.padded(9)
        self.links = fields[:2]
        self.reaction, _, self.load, self.solution, _ = fields[4:]
        starts = tuple(addresses(fields))
        self.struct = Lattices(strip, starts[:2], starts[2:4], *starts[4:])


@functools.cache
def _kernels() -> ctypes.CDLL:
    code = (files(__package__) / "lattices.c").read_text(encoding="utf-8")
    declarations = "typedef double *Field;\n" + preamble("double", Lattices)
    on_levels = dict.fromkeys(("prepare", "descend", "ascend"), (None, c_void_p, c_int))
    return compiled(declarations + code, {"set_links": (None, c_void_p, c_void_p, c_double), **on_levels})


def merged(count: int) -> int:
    """How many pixels along an axis the next level has."""
    return count - count // 4 * 2


@functools.lru_cache(maxsize=8)
def _pattern(rows: int, columns: int) -> tuple[scipy.sparse.csc_array, Array]:
    """A level's matrix, and where in its data to add four entries for each link, then one for each reaction."""
    size = rows * columns
    pixels = np.arange(size)
    tails = np.tile(pixels, 2)
    heads = np.ravel([np.roll(pixels.reshape(rows, columns), -2, axis) for axis in (1, 0)])
    keys = size * np.r_[tails, heads, tails, heads, pixels] + np.r_[tails, heads, heads, tails, pixels]
    keys, places = np.unique(keys, return_inverse=True)
    return scipy.sparse.csc_array((np.ones(len(keys)), (keys % size, keys // size))), places


class LatticeMultigrid:
    """A V-cycle for ``reaction - D diag(weights) D``, where D takes centred differences along each axis.

    That operator links pixels two apart, so it falls into four lattices, which an odd side joins at its seam. Each
    rank needs two rows.

    It changes twice in every outer iteration, and serves only a few cycles each time. With PETSc's GAMG or Cholesky
    factors in its place, the dual method takes as many iterations on photographs of 128 pixels, and about three times
    as long.
    """

    def __init__(self, layout: Strips) -> None:
        self.kernels, self.comm = _kernels(), layout.comm
        counts, columns = layout.counts, layout.shape[1]
        strips = [strip_of(layout, 2)]
        while sum(counts) * columns > COARSEST and min(max(counts), columns) > 3:
            counts = [merged(count) for count in counts]
            columns = merged(columns)
            strips.append(Strip.of(counts, columns, 2, True, layout.comm))
        self.grids = [Grid(strip) for strip in strips]
        self._structs = (Lattices * len(strips))(*(grid.struct for grid in self.grids))
        self._levels = ctypes.addressof(self._structs)
        self._below = len(strips) - 1
        pattern, self._places = _pattern(sum(counts), columns)
        self._coarsest = pattern.copy()
        start = strips[-1].first_row * columns
        self._owned = slice(start, start + strips[-1].rows * columns)

    def update(self, weights: Array, floor: float, reaction: Array) -> None:
        """Take this rank's pixels of the operator. ``floor`` is added to every link, and must be positive.

        The reaction may be one number for all pixels.
        """
        finest, coarsest = self.grids[0], self.grids[-1]
        self.kernels.set_links(self._levels, address(weights), floor)
        finest.reaction[:] = reaction.reshape(finest.reaction.shape) if reaction.ndim else reaction
        self.kernels.prepare(self._levels, self._below)
        links = self._whole(coarsest.links)
        entries = np.concatenate([links, links, -links, -links, self._whole(coarsest.reaction)])
        self._coarsest.data[:] = np.bincount(self._places, entries)
        self._factors = scipy.sparse.linalg.splu(self._coarsest)

    def solve(self, load: Array) -> Array:
        """One cycle's answer."""
        finest, coarsest = self.grids[0], self.grids[-1]
        finest.load[:] = load.reshape(finest.load.shape)
        self.kernels.descend(self._levels, self._below)
        coarsest.solution.flat = self._factors.solve(self._whole(coarsest.load))[self._owned]
        self.kernels.ascend(self._levels, self._below)
        return finest.solution.flatten()

    def _whole(self, fields: Array) -> Array:
        """Every rank's rows of one field or of several, flattened."""
        if self.comm.size > 1:
            fields = np.concatenate(self.comm.allgather(fields), axis=-2)
        return fields.ravel()
