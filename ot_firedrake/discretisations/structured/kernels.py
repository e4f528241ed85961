"""Compile the C kernels through PyOP2, which caches them on disk, and declare their signatures."""

import ctypes
import functools
from collections.abc import Mapping
from ctypes import c_double, c_int, c_void_p
from typing import Any

from mpi4py import MPI
from pyop2 import compilation

from ot_firedrake.discretisations.structured import strip, tables
from ot_firedrake.model.parameters import Boundary, Model, Parameters

FLAGS = "-O3", "-fno-finite-math-only"
"""Added to PyOP2's own. The iterations recognise divergence by infinities and NaN, so those must survive."""


def _compile(preamble: str, names: list[str], signatures: Mapping[str, Any], real: str = "double") -> ctypes.CDLL:
    """A signature is the result type followed by the argument types."""
    code = "\n".join([preamble, strip.preamble(real), *map(strip.source, names)])
    library = compilation.load(code, "c", cppargs=FLAGS, ldargs=("-lm",), comm=MPI.COMM_SELF)
    for name, (result, *arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


@functools.cache
def lax_friedrichs_kernels(model: Model, boundary: Boundary) -> ctypes.CDLL:
    """The kernels of one step form. They serve every image size and number of steps."""
    return _compile(
        tables.header(Parameters(model=model, scheme="lax-friedrichs", boundary=boundary)),
        ["form.h", "relaxation.c", "lax_friedrichs.c"],
        {
            "set_velocity": [None, c_void_p, c_void_p],
            "set_task": [None, c_void_p, c_int, *[c_void_p] * 4],
            "solve": [c_int, c_void_p, c_void_p, c_double, c_double],
            "find_residual": [None, *[c_void_p] * 3],
            "find_matrix": [None, c_void_p, c_void_p],
            "average": [None, *[c_void_p] * 3],
            "differentiate": [None, *[c_void_p] * 5, c_int],
        },
    )


@functools.cache
def midpoint_kernels(model: Model, boundary: Boundary, single: bool) -> ctypes.CDLL:
    """The same for the midpoint scheme, in single or double precision."""
    return _compile(
        tables.header(Parameters(model=model, scheme="midpoint", boundary=boundary)),
        ["form.h", "midpoint.c", "factorisation.c"],
        {
            "set_velocity": [None, c_void_p, c_void_p, c_double, c_int],
            "solve": [c_int, c_void_p, c_double],
            "begin_forward": [None, *[c_void_p] * 3],
            "end_forward": [None, *[c_void_p] * 3],
            "begin_backward": [None, c_void_p, c_void_p, c_int],
            "end_backward": [None, *[c_void_p] * 4, c_double, c_void_p, c_void_p],
        },
        "float" if single else "double",
    )


@functools.cache
def shared_kernels() -> ctypes.CDLL:
    """The kernels of the cost, the multigrids and the particle paths."""
    return _compile(
        "",
        ["cost.c", "multigrid.c", "metric.c", "lattices.c", "paths.c"],
        {
            "misfit": [c_double, c_int, *[c_void_p] * 3, c_double, c_double, c_void_p],
            "regularise": [c_double, *[c_void_p] * 3],
            "set_metric": [None, *[c_void_p] * 4, *[c_int] * 3, c_void_p],
            "prepare_stages": [None, c_void_p, c_int],
            "precondition": [None, c_void_p, c_int, c_void_p, c_int],
            "set_links": [None, c_void_p, c_void_p, c_double],
            "prepare_lattices": [None, c_void_p, c_int],
            "descend": [None, c_void_p, c_int],
            "ascend": [None, c_void_p, c_int],
            "add_field": [None, *[c_void_p] * 3, c_double, c_void_p, c_void_p],
            "strain": [c_double, c_void_p, c_void_p],
            "sample_spline": [None, *[c_void_p] * 4],
        },
    )
