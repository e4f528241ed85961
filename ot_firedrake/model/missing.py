"""Stand-ins for the pixels that hold no data."""

import numpy as np

from ot_firedrake.model.geometry import Array


def neighbours(indices: Array, shape: tuple[int, ...], offsets: Array) -> Array:
    """The flat indices (n, k) at ``offsets`` (k, d) from n flat indices, mirrored at the edges of ``shape``."""
    flat = np.zeros((len(indices), len(offsets)), np.intp)
    for position, steps, length in zip(np.unravel_index(indices, shape), offsets.T, shape, strict=True):
        last = length - 1
        flat = flat * length + last - abs(last - abs(position[:, None] + steps))
    return flat


def fill(images: list[Array], known: Array, wanted: Array | None = None) -> None:
    """Give the pixels that are not ``known`` the values of their neighbours, in place.

    A pixel next to known ones takes their mean, which shifts nothing to one side, and a pixel deeper in a hole takes
    the nearest known value.

    Parameters
    ----------
    images
        Contiguous arrays of the shape of ``known``, or with channels after it.
    known
        True where a pixel has data, which at least one must.
    wanted
        True where a pixel will be used. The others only need the nearest value.
    """
    holes = ~known
    if not holes.any():
        return
    rows = [image.reshape(known.size, -1) for image in images]
    steps = np.eye(known.ndim, dtype=int)
    offsets = np.concatenate([steps, -steps])
    candidates = np.flatnonzero(holes if wanted is None else holes & wanted)
    batch = 2**16  # keeps the neighbours' indices small beside a volume
    for start in range(0, len(candidates), batch):
        indices = candidates[start : start + batch]
        around = neighbours(indices, known.shape, offsets)
        counted = known.ravel()[around]
        reached = counted.any(axis=1)
        indices, around, counted = indices[reached], around[reached], counted[reached]
        for values in rows:
            total = np.where(counted[..., None], values[around], 0).sum(axis=1)
            values[indices] = total / counted.sum(axis=1, keepdims=True)
        holes.flat[indices] = False
    if holes.any():
        from scipy import ndimage

        nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        sources = tuple(axis[holes] for axis in nearest)
        for image in images:
            image[holes] = image[sources]
