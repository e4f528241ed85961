"""The shift of a whole image, by phase correlation. It finds fine texture that a coarse level has blurred away."""

import functools
import itertools

import numpy as np

from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.pixels import shared_windows

TAPER = 0.1
"""The share of each side over which an image fades out, so that its edges do not match each other."""

WHITENING = 1e-3
"""Frequencies that are weaker than this share of the mean are not raised to full strength, as they are mostly noise."""

FURTHEST = 0.75
"""The longest shift that is considered, as a share of the side. A smaller overlap can match by chance."""


def frame_shifts(level: Level) -> Array:
    """The shift (F - 1, dimension) from each frame to the next, in image lengths."""
    fades = []
    for count in level.shape:
        from_edge = np.minimum(np.arange(count) + 0.5, count - 0.5 - np.arange(count)) / count
        fades.append(
            np.ones(count) if level.geometry.periodic else np.sin(np.pi / 2 * np.minimum(from_edge / TAPER, 1)) ** 2
        )
    window = functools.reduce(np.multiply.outer, fades) * level.mask
    spectra = (np.fft.rfftn(window * (frame - np.average(frame, weights=window))) for frame in level.frames)
    shifts, earlier = [], next(spectra)
    for pair, later in zip(itertools.pairwise(level.frames), spectra, strict=True):
        product = later * earlier.conj()
        strength = abs(product)
        product /= strength + WHITENING * strength.mean() + 1e-300
        shift = _peak(np.fft.irfftn(product, level.shape, range(len(level.shape))))
        shifts.append(shift if level.geometry.periodic else _unwrapped(shift, *pair))
        earlier = later
    return np.array(shifts)[:, ::-1] * level.geometry.widths


def _peak(correlation: Array) -> list[float]:
    """Where the peak is along each array axis: between pixels by a parabola, and as near to zero as it wraps."""
    top, place = np.unravel_index(correlation.argmax(), correlation.shape), []
    for axis, count in enumerate(correlation.shape):
        line = np.moveaxis(correlation, axis, -1)[top[:axis] + top[axis + 1 :]]
        before, middle, after = line.take(top[axis] + np.arange(-1, 2), mode="wrap")
        bend = 2 * middle - before - after
        offset = (after - before) / (2 * bend) if bend > 0 else 0.0
        place.append((top[axis] + offset + count / 2) % count - count / 2)
    return place


def _unwrapped(shift: list[float], first: Array, last: Array) -> list[float]:
    """The shift, or one that differs from it by a whole side and matches better. A spectrum cannot tell them apart."""
    options = []
    for move, count in zip(shift, first.shape, strict=True):
        other = move - np.sign(move) * count
        options.append([move, other] if move and abs(other) < FURTHEST * count else [move])

    def error(moves: tuple[float, ...]) -> float:
        here, there = shared_windows([round(move) for move in moves], first.shape)
        return float(np.var(first[here] - last[there]) / (np.var(first[here]) + np.var(last[there]) or 1))

    return list(min(itertools.product(*options), key=error))
