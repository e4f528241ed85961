"""Read an image at displaced pixels, push a density along a displacement, and change a field's resolution."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.motion.kernels import flat_index, interpolate

SINGLE_PRECISION_PIXELS = 250_000  # larger motions are worked in float32, which still resolves 0.001 pixels
_DOUBLE_PRECISION_IMAGE = 2_000_000  # up to here float64 is cheap, and keeps an unmoved image as it is
_BLOCK_PIXELS = 32_768  # the temporaries of one block of rows stay in cache
_MOST_PARTS = 64  # into which `push` cuts a pixel; the cost grows with them
ALL_ROWS = slice(None)


def precision(shape: tuple[int, ...]) -> np.dtype:
    """Return the type in which a motion of this shape is worked."""
    return np.dtype(np.float32 if math.prod(shape) > SINGLE_PRECISION_PIXELS else np.float64)


def image_precision(dtype: np.dtype, shape: tuple[int, ...]) -> np.dtype:
    """Return the type in which an image is interpolated."""
    return dtype if dtype == np.float64 and math.prod(shape) <= _DOUBLE_PRECISION_IMAGE else precision(shape)


def pixel_positions(shape: tuple[int, ...], dtype: np.dtype, first_row: int = 0) -> np.ndarray:
    """Return the point (*shape, d) at each pixel of a block that starts at ``first_row``."""
    positions = np.empty((*shape, len(shape)), dtype)
    for axis, indices in enumerate(np.indices(shape, dtype, sparse=True)):
        positions[..., -1 - axis] = indices + first_row if axis == 0 else indices
    return positions


def blocks(shape: tuple[int, ...], dtype: np.dtype, first_row: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few rows at a time, with the positions of their pixels."""
    count = max(1, _BLOCK_PIXELS // math.prod(shape[1:]))
    positions = pixel_positions((min(count, shape[0]), *shape[1:]), dtype, first_row)
    for start in range(0, shape[0], count):
        yield slice(start, start + count), positions[: shape[0] - start]
        positions[..., -1] += count


class Sampler:
    """An image (*shape) or (*shape, C), prepared once for reading at displaced pixels.

    Order 0 takes the nearest pixel and keeps the type, and order 1 is linear. Order 3 is a cubic spline, clipped to
    the range of each channel so that a density does not ring below zero.
    """

    def __init__(self, image: np.ndarray, shape: tuple[int, ...], periodic: bool, order: int = 3) -> None:
        image = np.asarray(image)
        if image.shape[: len(shape)] != tuple(shape) or image.ndim > len(shape) + 1:
            raise InputError(f"the image has shape {image.shape}, but the motion has shape {tuple(shape)}")
        self.shape, self.periodic, self.order = tuple(shape), periodic, order
        self.image = image.astype(image_precision(image.dtype, shape), copy=False) if order else image
        self.coefficients = np.ascontiguousarray(self.image).reshape(*shape, -1)
        if order == 3:
            from scipy import ndimage

            channels = np.moveaxis(self.coefficients, -1, 0)
            self.ranges = [(channel.min(), channel.max()) for channel in channels]
            self.coefficients = self.coefficients.copy()
            for axis in range(len(shape)):
                mode = "grid-wrap" if periodic else "mirror"
                ndimage.spline_filter1d(self.coefficients, 3, axis, self.coefficients, mode)

    def __call__(self, displacement: np.ndarray, first_row: int = 0) -> np.ndarray:
        """Return image(x + displacement(x)), for all rows or for those from ``first_row`` on."""
        shape = displacement.shape[:-1]
        frame = np.empty((*shape, self.coefficients.shape[-1]), self.image.dtype)
        for rows, positions in blocks(shape, displacement.dtype, first_row):
            frame[rows] = self.at(positions + displacement[rows])
        return frame.reshape(shape + self.image.shape[len(shape) :])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values (..., C) at points (..., d)."""
        if self.order == 0:
            nearest = flat_index(np.floor(points + 0.5), self.shape, self.periodic)
            return self.coefficients.reshape(math.prod(self.shape), -1).take(nearest, axis=0)
        values = interpolate(self.coefficients, points, self.periodic, self.order)
        if self.order == 3:
            for channel, limits in zip(np.moveaxis(values, -1, 0), self.ranges, strict=True):
                channel.clip(*limits, out=channel)
        return values


def sample(image: np.ndarray, displacement: np.ndarray, periodic: bool, *, order: int = 3) -> np.ndarray:
    """Return image(x + displacement(x)); the orders are those of `Sampler`."""
    return Sampler(image, displacement.shape[:-1], periodic, order)(displacement)


def coverage(displacement: np.ndarray) -> np.ndarray:
    """Return how much of each displaced pixel still lies in the image, from 0 to 1."""
    shape = displacement.shape[:-1]
    covered = np.ones(shape, displacement.dtype)
    for axis, indices in enumerate(np.indices(shape, displacement.dtype, sparse=True)):
        position = indices + displacement[..., -1 - axis]
        covered *= np.minimum(position + 1, shape[axis] - position).clip(0, 1)
    return covered


def squared_length(vectors: np.ndarray) -> np.ndarray:
    """Return that of vectors (..., d), one component at a time: NumPy reduces slowly over a short last axis."""
    return functools.reduce(np.add, np.moveaxis(np.square(vectors), -1, 0))


def derivative(field: np.ndarray, axis: int, periodic: bool) -> np.ndarray:
    """Return centred differences along an array axis; one-sided at an edge that does not wrap."""
    if periodic:
        return (np.roll(field, -1, axis) - np.roll(field, 1, axis)) / 2
    return np.gradient(field, axis=axis)


def push(density: np.ndarray, displacement: np.ndarray, periodic: bool) -> np.ndarray:
    """Move each pixel's mass to x + displacement(x). The total is kept, but for what leaves the image.

    This needs no inverse map, so the motion may fold. A pixel is cut into as many parts as it is stretched, and each
    part is a box that shares its mass among the pixels that it overlaps.
    """
    shape, dimension = displacement.shape[:-1], displacement.shape[-1]
    masses, moves = density.reshape(math.prod(shape), -1), displacement.reshape(-1, dimension)
    pushed = np.zeros(masses.shape)
    heavy = np.flatnonzero(masses.any(axis=1))
    for start in range(0, len(heavy), _BLOCK_PIXELS):
        pixels = heavy[start : start + _BLOCK_PIXELS]
        places = np.stack(np.unravel_index(pixels, shape)[::-1], axis=-1)
        gradients = _landing_gradients(displacement, places, periodic)
        extents = np.linalg.norm(gradients, axis=-1)  # of a box with the same spread as the sheared pixel
        counts = np.ceil(extents.max(axis=-1)).clip(1, round(_MOST_PARTS ** (1 / dimension))).astype(int)
        for cuts in np.unique(counts).tolist():
            chosen = counts == cuts
            centres, gradient = places[chosen] + moves[pixels[chosen]], gradients[chosen]
            parts, widths = masses[pixels[chosen]] / cuts**dimension, (extents[chosen] / cuts).clip(1e-6, 1)
            for offset in itertools.product((np.arange(cuts) + 0.5) / cuts - 0.5, repeat=dimension):
                _deposit(pushed, parts, centres + gradient @ offset, widths, shape, periodic)
    return pushed.reshape(density.shape)


def _landing_gradients(displacement: np.ndarray, places: np.ndarray, periodic: bool) -> np.ndarray:
    """Entry [n, i, j] is the derivative of a landing point's coordinate i by the starting point's coordinate j.

    A centred difference is limited to twice either one-sided one, so that a pixel beside a tear is not spread over it.
    """
    shape, dimension = displacement.shape[:-1], displacement.shape[-1]
    moves = displacement.reshape(-1, dimension)
    own = moves.take(flat_index(places, shape, periodic), axis=0)
    columns = []
    for axis, unit in enumerate(np.eye(dimension, dtype=int)):
        behind = own - moves.take(flat_index(places - unit, shape, periodic), axis=0)
        ahead = moves.take(flat_index(places + unit, shape, periodic), axis=0) - own
        if not periodic:
            on_first, on_last = places[:, axis] == 0, places[:, axis] == shape[-1 - axis] - 1
            behind[on_first], ahead[on_last] = ahead[on_first], behind[on_last]
        limit = 2 * np.minimum(np.abs(behind), np.abs(ahead))
        columns.append(unit + ((behind + ahead) / 2).clip(-limit, limit))
    return np.stack(columns, axis=-1)


def _deposit(
    total: np.ndarray,
    masses: np.ndarray,
    points: np.ndarray,
    widths: np.ndarray,
    shape: tuple[int, ...],
    periodic: bool,
) -> None:
    """Add to a flat image the masses (n, C) of boxes around points, which are at most a pixel wide."""
    before = np.floor(points)
    beyond = ((points - before - 0.5) / widths + 0.5).clip(0, 1)  # the share that lies in the next pixel
    for corner in itertools.product((False, True), repeat=len(shape)):
        pixels = before + corner
        shares = np.where(corner, beyond, 1 - beyond)
        if not periodic:
            shares[(pixels < 0) | (pixels >= shape[::-1])] = 0
        targets, weights = flat_index(pixels, shape, periodic), functools.reduce(np.multiply, shares.T)
        for channel in range(masses.shape[1]):
            np.add.at(total[:, channel], targets, weights * masses[:, channel])


def resize(field: np.ndarray, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """Interpolate a smooth field linearly to other counts of pixels in the same box, without filtering.

    The field is extrapolated between its outermost centres and the edge, so that a linear one stays linear.
    """
    for axis in reversed(range(len(shape))):
        old, new = field.shape[axis], shape[axis]
        if old == new:
            continue
        positions = (np.arange(new) + 0.5) * old / new - 0.5
        before = np.floor(positions if periodic else positions.clip(0, old - 2)).astype(np.intp)
        fractions = (positions - before).astype(field.dtype).reshape(-1, *[1] * (field.ndim - axis - 1))
        lower = field.take(before, axis, mode="wrap")
        field = field.take(before + 1, axis, mode="wrap")
        field -= lower
        field *= fractions
        field += lower
    return field


def resize_vectors(vectors: np.ndarray, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """Resize a field (*old, d) that is measured in pixels, so that it is measured in the new pixels."""
    if vectors.shape[:-1] == tuple(shape):
        return vectors
    ratios = np.divide(shape, vectors.shape[:-1])[::-1]
    return resize(np.multiply(vectors, ratios, dtype=precision(shape)), shape, periodic)
