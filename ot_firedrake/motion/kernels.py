"""The loops under all of `motion`: reading a field at points, following it, and finding what lands on each pixel.

They run compiled, from ``kernels.c``. A stored result must also open on a machine without a compiler, so each has a
definition in NumPy and SciPy, which gives the same values several times more slowly.
"""

import ctypes
import functools
import itertools
import math
import subprocess
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.system.compilation import compiled

REACH = 0.75
"""A point claims the pixels nearer than this along every axis: a stretch of up to 1.5 then leaves no cracks."""


def interpolate(field: np.ndarray, points: np.ndarray, periodic: bool, order: int = 1) -> np.ndarray:
    """Return the values (..., C) of a contiguous float32 or float64 field (*shape, C) at points (..., d).

    With ``order`` 3, the field holds the coefficients of a cubic B-spline.
    """
    *shape, channels = field.shape
    points = np.ascontiguousarray(points, field.dtype)
    values = np.empty((*points.shape[:-1], channels), field.dtype)
    library = _library(field.dtype, len(shape))
    if library is None:
        return _interpolate_in_scipy(field, points, periodic, order, values)
    field = np.ascontiguousarray(field)
    count = points.size // len(shape)
    library.interpolate(
        order, channels, _sides(shape), periodic, field.ctypes.data, count, points.ctypes.data, values.ctypes.data
    )
    return values


def kutta_step(field: np.ndarray, points: np.ndarray, periodic: bool, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how far a contiguous velocity moves points (n, d) in a time, by Kutta's third-order rule.

    Also return the square of each one's correction to the midpoint rule, whose error that measures.
    """
    points = np.ascontiguousarray(points, field.dtype)
    library = _library(field.dtype, field.ndim - 1)
    if library is None:
        early = time * interpolate(field, points, periodic)
        middle = time * interpolate(field, points + early / 2, periodic)
        late = time * interpolate(field, points + 2 * middle - early, periodic)
        correction = (early + late - 2 * middle) / 6
        return middle + correction, np.square(correction).sum(axis=-1)
    field = np.ascontiguousarray(field)
    moves, errors = np.empty_like(points), np.empty(len(points), field.dtype)
    addresses = [array.ctypes.data for array in (points, moves, errors)]
    library.kutta_step(_sides(field.shape[:-1]), periodic, field.ctypes.data, time, len(points), *addresses)
    return moves, errors


def land(points: np.ndarray, costs: np.ndarray, periodic: bool) -> np.ndarray:
    """Return, for each pixel, the flat index of the point that wins it, or -1 if none is within `REACH`.

    There is a point (*shape, d) for each pixel. It bids its cost plus its squared distance, and the lowest bid wins.
    """
    shape = costs.shape
    points = np.ascontiguousarray(points)
    costs = np.ascontiguousarray(costs, points.dtype)
    best = np.full(costs.size, np.inf, points.dtype)
    winners = np.full(costs.size, -1, np.int64)
    library = _library(points.dtype, len(shape))
    if library is None:
        _land_in_numpy(points, costs, periodic, best, winners)
    else:
        addresses = [array.ctypes.data for array in (points, costs, best, winners)]
        library.land(_sides(shape), periodic, REACH, costs.size, *addresses)
    return winners.reshape(shape)


def flat_index(pixels: np.ndarray, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """Return the flat indices of whole-numbered points (..., d), wrapped or clamped into the image."""
    coordinates = np.moveaxis(pixels.astype(np.intp), -1, 0)[::-1]
    return np.ravel_multi_index(tuple(coordinates), shape, mode="wrap" if periodic else "clip")


@functools.cache
def _library(dtype: np.dtype, dimension: int) -> ctypes.CDLL | None:
    name, real = {"float32": ("float", ctypes.c_float), "float64": ("double", ctypes.c_double)}[dtype.name]
    source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
    whole, count, address = ctypes.c_int, ctypes.c_int64, ctypes.c_void_p
    signatures: dict[str, list] = {
        "interpolate": [None, whole, whole, address, whole, address, count, address, address],
        "kutta_step": [None, address, whole, address, real, count, address, address, address],
        "land": [None, address, whole, real, count, address, address, address, address],
    }
    try:
        return compiled(f"typedef {name} real;\n#define DIMENSION {dimension}\n{source}", signatures)
    except (OSError, subprocess.CalledProcessError, InputError):
        return None


def _sides(shape: tuple[int, ...] | list[int]) -> ctypes.Array:
    return (ctypes.c_int * len(shape))(*shape[::-1])


def _interpolate_in_scipy(
    field: np.ndarray, points: np.ndarray, periodic: bool, order: int, values: np.ndarray
) -> np.ndarray:
    from scipy import ndimage

    if not periodic:
        points = points.clip(0, np.subtract(field.shape[-2::-1], 1))
    coordinates = np.moveaxis(points, -1, 0)[::-1]
    mode = "grid-wrap" if periodic else "mirror"
    for channel in range(field.shape[-1]):
        values[..., channel] = ndimage.map_coordinates(
            field[..., channel], coordinates, order=order, mode=mode, prefilter=False
        )
    return values


def _land_in_numpy(
    points: np.ndarray, costs: np.ndarray, periodic: bool, best: np.ndarray, winners: np.ndarray
) -> None:
    shape = costs.shape
    points = points.reshape(math.prod(shape), -1)
    for corner in itertools.product((0, 1), repeat=len(shape)):
        pixels = np.floor(points) + np.array(corner, points.dtype)
        distances = points - pixels
        near = np.abs(distances) < REACH
        if not periodic:
            near &= (pixels >= 0) & (pixels < shape[::-1])
        bidders = np.flatnonzero(near.all(axis=1) & np.isfinite(costs.ravel()))
        targets = flat_index(pixels[bidders], shape, periodic)
        bids = costs.ravel()[bidders] + np.square(distances[bidders]).sum(axis=1)
        np.minimum.at(best, targets, bids)
        won = bids == best[targets]
        winners[targets[won]] = bidders[won]
