"""The compiled kernels that know no form."""

import ctypes
import functools
from ctypes import c_double, c_int, c_void_p

from ot_firedrake.discretisations.structured import strip
from ot_firedrake.system.compilation import compiled


@functools.cache
def shared_kernels() -> ctypes.CDLL:
    """The kernels of the lattices' multigrid and of the particle paths."""
    return compiled(
        "\n".join([strip.preamble("double"), strip.source("lattices.c"), strip.source("paths.c")]),
        {
            "set_links": [None, c_void_p, c_void_p, c_double],
            "prepare_lattices": [None, c_void_p, c_int],
            "descend": [None, c_void_p, c_int],
            "ascend": [None, c_void_p, c_int],
            "add_field": [None, *[c_void_p] * 3, c_double, c_void_p, c_void_p],
            "strain": [c_double, c_void_p, c_void_p],
            "sample_spline": [None, *[c_void_p] * 4],
        },
    )
