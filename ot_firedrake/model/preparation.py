"""From the frames as read to the frames that a level is solved on."""

import numpy as np
from scipy import ndimage, sparse

from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Parameters

SHADING_REMOVED = 0.9
"""The share of the local mean that ``detail`` takes away. The rest keeps a hold on objects with no texture."""


def resampler(count: int, size: int, periodic: bool) -> sparse.csr_array:
    """The matrix that `to_level` applies along an axis."""

    def taps(centres: Array, offsets: Array, weights: Array) -> sparse.csr_array:
        columns = centres[:, None] + offsets
        columns = columns % count if periodic else columns.clip(0, count - 1)
        entries = np.broadcast_to(weights, columns.shape).ravel(), columns.ravel()
        return sparse.csr_array((*entries, len(offsets) * np.arange(len(centres) + 1)), shape=(len(centres), count))

    before, fraction = np.divmod((np.arange(size) + 0.5) * count / size - 0.5, 1)
    matrix = taps(before.astype(int), np.arange(2), np.c_[1 - fraction, fraction])
    if count <= size:
        return matrix
    sigma = 0.4 * np.sqrt((count / size) ** 2 - 1)
    offsets = np.arange(-round(4 * sigma), round(4 * sigma) + 1)
    bell = np.exp(-((offsets / sigma) ** 2) / 2)
    return matrix @ taps(np.arange(count), offsets, bell / bell.sum())


def to_level(fields: Array, shape: tuple[int, int], periodic: bool = False) -> Array:
    """Fields (..., H, W) at another level: linear interpolation, after a blur against aliasing.

    Unlike the readers' resampling, it keeps double precision and can wrap around. A constant stays exactly constant.
    """
    if fields.shape[-2:] == shape:
        return fields
    down, across = (resampler(count, size, periodic) for count, size in zip(fields.shape[-2:], shape, strict=True))
    result = np.empty((*fields.shape[:-2], *shape), np.result_type(fields, np.float32))
    for index in np.ndindex(fields.shape[:-2]):
        field = fields[index]
        if not np.ptp(field):
            result[index] = field[0, 0]
        else:  # the transposes fall on the smaller array
            result[index] = (down @ field) @ across.T if len(field) > shape[0] else down @ (field @ across.T)
    return result


def fill_masked(frames: Array, mask: Array) -> Array:
    """Replace the pixels that do not count by their nearest neighbours that do, so that they cannot leak out."""
    if mask.all():
        return frames
    rows, columns = ndimage.distance_transform_edt(mask == 0, return_distances=False, return_indices=True)
    return frames[:, rows, columns]


def mass_ratios(frames: Array, mask: Array) -> Array | None:
    """Each frame's total brightness over the first's, or ``None`` if the frames are not densities."""
    masses = np.array([np.vdot(frame, mask) for frame in frames])
    sizes = np.array([np.vdot(abs(frame), mask) for frame in frames])
    return masses / masses[0] if np.all(masses > sizes / 2) else None


def filtered(frames: Array, parameters: Parameters) -> Array:
    """The frames without their noise (``smoothing``) and their shading (``detail``)."""
    mode = "wrap" if parameters.periodic else "nearest"
    if parameters.smoothing:
        frames = ndimage.gaussian_filter(frames, parameters.smoothing, mode=mode, axes=(1, 2))
    if parameters.detail:
        frames = frames - SHADING_REMOVED * ndimage.gaussian_filter(frames, parameters.detail, mode=mode, axes=(1, 2))
    return frames
