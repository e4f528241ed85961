"""The compiled work along lines of pixels, and the structs that it reads."""

import ctypes
import functools
from ctypes import c_double, c_int, c_long, c_void_p
from importlib.resources import files

from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.structs import declaration

FIELDS = 25
GHOSTS = 2
WIDEST_VECTOR = 64
"""In bytes."""


class Lines(ctypes.Structure):
    """The lines along the middle axis of an array (outer, length, inner)."""

    _fields_ = (
        ("outer", c_long),
        ("length", c_long),
        ("inner", c_long),
        ("periodic", c_int),
        ("closed", c_int),
        ("inside", c_void_p),  # such an array, of 1 within the walls and 0 beyond; null if only the ends are walls
        ("scratch", c_void_p),
    )


class Remap(ctypes.Structure):
    """What stays the same in every step along an axis."""

    _fields_ = (
        ("scale", c_double),  # from a velocity in image lengths to pixels a step
        ("slow", c_double),  # `parts.SLOW`, in pixels a step
        ("contrast", c_double),  # the range of the frames' values
        ("positive", c_int),  # whether no frame has a negative value
        ("conservative", c_int),  # the continuity equation, and not advection
    )


def scratch_bytes(length: int) -> int:
    """Room for all fields of a bundle of lines, and for aligning them."""
    return WIDEST_VECTOR * (FIELDS * (length + 2 * GHOSTS + 1) + 1)


@functools.cache
def kernels(single: bool) -> ctypes.CDLL:
    """The library for arrays in single or double precision."""
    parts = [
        "typedef float real; typedef int integer;" if single else "typedef double real; typedef long long integer;",
        f"#define FIELDS {FIELDS}\n#define GHOSTS {GHOSTS}",
        declaration(Lines),
        declaration(Remap),
    ]
    names = "lanes.h", "departure.c", "parabolas.c", "seams.c", "remap.c", "diffusion.c"
    parts += [(files(__package__) / name).read_text() for name in names]
    signatures: dict[str, list] = {
        "advance": [None, *[c_void_p] * 6],
        "retreat": [None, *[c_void_p] * 7],
        "diffuse": [None, c_void_p, c_double, c_int, c_void_p],
    }
    return compiled("\n".join(parts), signatures)
