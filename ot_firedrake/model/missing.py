"""Stand-ins for the pixels that hold no data."""

import numpy as np

from ot_firedrake.model.geometry import Array

_FEW = 0.02  # of the pixels. Among more holes than this, some are sure to touch
_SWEEPS = 3  # on each level, which hide the blocks of the one before


def neighbours(indices: Array, shape: tuple[int, ...], offsets: Array) -> Array:
    """The flat indices (n, k) at ``offsets`` (k, d) from n flat indices, mirrored at the edges of ``shape``."""
    flat = np.zeros((len(indices), len(offsets)), np.intp)
    for position, steps, length in zip(np.unravel_index(indices, shape), offsets.T, shape, strict=True):
        last = length - 1
        flat = flat * length + last - abs(last - abs(position[:, None] + steps))
    return flat


def fill(planes: list[Array], known: Array) -> None:
    """Give the pixels that are not ``known`` values that continue their surroundings smoothly, in place.

    Filters and coarse levels spread these values, so they must draw no edge that would stand still as the scene moves.

    Parameters
    ----------
    planes
        The channels of one image, each of the shape of ``known``.
    known
        True where a pixel has data, which at least one must.
    """
    holes = ~known
    count = np.count_nonzero(holes)
    if not count:
        return
    if count < _FEW * known.size and _fill_lone(planes, known, np.flatnonzero(holes)):
        return
    for plane in planes:
        np.copyto(plane, _continued(plane, known), where=holes)


def _fill_lone(planes: list[Array], known: Array, indices: Array) -> bool:
    """Give each hole the mean of its known neighbours, unless there is one that is not mostly surrounded by them."""
    steps = np.eye(known.ndim, dtype=int)
    around = neighbours(indices, known.shape, np.concatenate([steps, -steps]))
    counted = known.flat[around]
    counts = counted.sum(axis=1)
    if counts.min() < known.ndim:
        return False
    for plane in planes:
        plane.flat[indices] = np.where(counted, plane.flat[around], 0).sum(axis=1) / counts
    return True


def _continued(image: Array, known: Array) -> Array:
    """An image whose holes nearly solve Laplace's equation: filled at half the resolution, and then smoothed."""
    if known.all():
        return image
    values = np.where(known, image, 0)
    counts = _halved(known.view(np.uint8))
    guess = _continued(_halved(values) / np.maximum(counts, 1), counts > 0)
    for axis in range(image.ndim):
        guess = guess.take(np.arange(image.shape[axis]) // 2, axis)
    for _ in range(_SWEEPS):
        np.copyto(guess, values, where=known)
        _smooth(guess)
    np.copyto(guess, values, where=known)
    return guess


def _halved(field: Array) -> Array:
    """The sums over blocks of two pixels a side, or of one at an odd end."""
    for axis in range(field.ndim):
        along = np.moveaxis(field, axis, 0)
        sums = along[::2].copy(order="K")
        sums[: len(along) // 2] += along[1::2]
        field = np.moveaxis(sums, 0, axis)
    return field


def _smooth(field: Array) -> None:
    """Replace each pixel by the mean of the block of three a side around it."""
    for axis in range(field.ndim):
        along = np.moveaxis(field, axis, 0)
        flux = along[1:] - along[:-1]
        flux /= 3
        along[:-1] += flux
        along[1:] -= flux
