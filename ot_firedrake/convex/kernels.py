"""The compiled kernels of this package, and the structures that they take."""

import ctypes
import functools
from ctypes import c_double, c_int, c_ssize_t, c_void_p
from pathlib import Path

from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.structs import layout_check


class Pass(ctypes.Structure):
    """See ``transform.c``."""

    _fields_ = (
        *((name, c_ssize_t) for name in ("rows", "inputs", "outputs")),
        *((name, c_double) for name in ("offset", "input_step", "output_step")),
        *((name, c_void_p) for name in ("values", "result", "first", "last")),
    )


class Tree(ctypes.Structure):
    """See ``plan.c``."""

    _fields_ = (
        ("axes", c_int),
        ("passes", c_void_p),
        ("mass", c_void_p),
        ("least_share", c_double),
        ("least_mass", c_double),
        ("unseen", c_double),
        ("chances", c_void_p),
        ("longest", c_ssize_t),
    )


class Film(ctypes.Structure):
    """See ``plan.c``."""

    _fields_ = (
        ("count", c_int),
        *((name, c_void_p) for name in ("times", "shape", "strides", "from_corner", "to_corner")),
        *((name, c_void_p) for name in ("leaving", "arriving", "images")),
    )


class Grid(ctypes.Structure):
    """See ``laplacian.c``."""

    _fields_ = (
        ("shape", c_ssize_t * 3),
        ("links", c_void_p * 3),
        *((name, c_void_p) for name in ("inverse_diagonal", "load", "solution")),
    )


@functools.cache
def kernels() -> ctypes.CDLL:
    sources = [Path(__file__).with_name(name) for name in ("transform.c", "plan.c", "laplacian.c")]
    signatures = {
        "soften": (None, c_void_p, c_void_p, c_void_p),
        "mean_moves": (None, c_void_p, c_int, c_void_p, c_void_p),
        "find_fans": (None, c_void_p, c_void_p, c_ssize_t, c_ssize_t),
        "interpolate": (None, c_void_p, c_void_p),
        "cycle": (None, c_void_p, c_int, c_int),
        "coarsen": (None, c_void_p, c_int),
    }
    parts = [source.read_text(encoding="utf-8") for source in sources]
    parts += [layout_check(struct) for struct in (Pass, Tree, Film, Grid)]
    return compiled("\n".join(parts), signatures)
