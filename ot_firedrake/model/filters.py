"""Separable filters on fields of any dimension: blurs, changes of resolution, and spline coefficients.

They keep single precision, and are compiled: SciPy's would take a quarter of a default flow's time.
"""

import ctypes
import functools
import math
from ctypes import c_long, c_void_p
from importlib.resources import files
from typing import Any, Literal

import numpy as np

from ot_firedrake.model.geometry import Array
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.sharing import by_rows

Mode = Literal["nearest", "mirror", "wrap"]

SPLINE_POLE = math.sqrt(3) - 2
"""The ratio between neighbouring taps of the filter that inverts a cubic B-spline."""

ANTI_ALIASING = 0.4
"""The blur before a field is shrunk, in its new pixels."""

TURNED_LINES = 16
"""As in ``combine_columns``."""


@functools.cache
def _kernels(single: bool) -> ctypes.CDLL:
    code = f"#define REAL {'float' if single else 'double'}\n" + (files(__package__) / "filters.c").read_text()
    signatures = {
        "combine_rows": [None, c_void_p, *[c_long] * 3, c_void_p, c_void_p, c_long, c_long, c_void_p],
        "combine_columns": [None, c_void_p, c_long, c_long, c_void_p, c_void_p, c_long, c_long, c_void_p, c_void_p],
    }
    return compiled(code, signatures)


def _combine(fields: Array, axis: int, sources: Array, weights: Array, mode: Mode) -> Array:
    """Along a negative axis, entry i is the sum of ``weights[i]`` times the entries ``sources[i]``."""
    fields = np.ascontiguousarray(fields, np.float32 if fields.dtype == np.float32 else np.float64)
    length, (count, taps) = fields.shape[axis], sources.shape
    if mode == "mirror":
        sources = abs((sources + length - 1) % max(2 * length - 2, 1) - (length - 1))
    sources = np.ascontiguousarray(sources % length if mode == "wrap" else sources.clip(0, length - 1), np.intc)
    weights = np.ascontiguousarray(np.broadcast_to(weights, sources.shape), fields.dtype)
    outer, inner = fields.shape[:axis], fields.shape[axis:][1:]
    result = np.empty((*outer, count, *inner), fields.dtype)
    kernels = _kernels(fields.dtype == np.float32)
    source = fields.ctypes.data, math.prod(outer), length
    table = sources.ctypes.data, weights.ctypes.data, count, taps
    if inner:
        kernels.combine_rows(*source, math.prod(inner), *table, result.ctypes.data)
    else:
        turned = np.zeros((length + count, TURNED_LINES), fields.dtype)
        kernels.combine_columns(*source, *table, turned.ctypes.data, result.ctypes.data)
    return result


def correlate(fields: Array, axis: int, weights: Array, mode: Mode) -> Array:
    """Apply an odd number of centred weights along a negative axis."""
    offsets = np.arange(len(weights)) - len(weights) // 2
    return _combine(fields, axis, np.arange(fields.shape[axis])[:, None] + offsets, weights, mode)


def blur_reach(sigma: float) -> int:
    """How many pixels a blur looks to either side: four standard deviations."""
    return round(4 * sigma)


def bell(sigma: float) -> Array:
    """A Gaussian's weights."""
    offsets = np.arange(-blur_reach(sigma), blur_reach(sigma) + 1)
    weights = np.exp(-((offsets / sigma) ** 2) / 2)
    return weights / weights.sum()


def blurred(fields: Array, sigmas: Array, periodic: bool = False) -> Array:
    """Fields (..., *shape) after a Gaussian blur, whose widths in pixels along (x, y[, z]) are given."""
    for axis, sigma in enumerate(sigmas):
        fields = correlate(fields, -1 - axis, bell(sigma), "wrap" if periodic else "nearest")
    return fields


def smoothed(field: Array, sigma: float, comm: Any) -> Array:
    """One whole field after a blur of so many pixels along every axis, which the ranks share."""
    return by_rows(lambda part: blurred(part, np.full(field.ndim, sigma)), field[None], blur_reach(sigma), comm)[0]


def to_level(fields: Array, shape: tuple[int, ...], periodic: bool = False) -> Array:
    """Fields (..., *shape) at another resolution: linear interpolation, after a blur against aliasing."""
    axes = range(-len(shape), 0)
    growing = math.prod(shape) > math.prod(fields.shape[-len(shape) :])
    for axis in reversed(axes) if growing else axes:  # the last axis is the slowest, so it gets the smaller array
        length, count = fields.shape[axis], shape[axis]
        if length == count:
            continue
        blur = bell(ANTI_ALIASING * math.sqrt((length / count) ** 2 - 1)) if length > count else np.ones(1)
        before, fraction = np.divmod((np.arange(count)[:, None] + 0.5) * length / count - 0.5, 1)
        weights = (1 - fraction) * np.r_[blur, 0] + fraction * np.r_[0, blur]
        sources = before.astype(int) + np.arange(len(blur) + 1) - len(blur) // 2
        fields = _combine(fields, axis, sources, weights, "wrap" if periodic else "nearest")
    return fields


def spline_coefficients(image: Array, periodic: bool, comm: Any = None) -> Array:
    """The cubic B-spline coefficients that interpolate an image, which is periodic or mirrored about its edge."""
    reach = math.ceil(math.log(np.finfo(image.dtype).eps) / math.log(-SPLINE_POLE))
    weights = SPLINE_POLE ** abs(np.arange(-reach, reach + 1))

    def solve(part: Array) -> Array:
        for axis in range(-image.ndim, 0):
            part = correlate(part, axis, weights / weights.sum(), "wrap" if periodic else "mirror")
        return part

    return by_rows(solve, image[None], reach, None if periodic else comm)[0]
