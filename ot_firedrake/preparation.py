"""From the frames as read to the frames that a level is solved on."""

import numpy as np
from scipy import ndimage

from ot_firedrake.level import Array
from ot_firedrake.parameters import Parameters

SHADING_REMOVED = 0.9
"""The share of the local mean that ``detail`` takes away. The rest keeps a hold on objects with no texture."""


def to_level(fields: Array, shape: tuple[int, int], periodic: bool = False) -> Array:
    """Fields (..., H, W) at another level: linear interpolation, after a blur against aliasing.

    Unlike the readers' resampling, it keeps double precision and can wrap around.
    """
    if fields.shape[-2:] == shape:
        return fields
    for axis, size in zip((-2, -1), shape, strict=True):
        count = fields.shape[axis]
        if count > size:
            sigma = 0.4 * np.sqrt((count / size) ** 2 - 1)
            fields = ndimage.gaussian_filter1d(fields, sigma, axis, mode="wrap" if periodic else "nearest")
        position = (np.arange(size) + 0.5) * count / size - 0.5
        before = np.floor(position).astype(int)
        fraction = (position - before).reshape(-1, *[1] * (-1 - axis))
        low, high = (fields.take(index, axis, mode="wrap" if periodic else "clip") for index in (before, before + 1))
        high -= low
        high *= fraction
        fields = np.add(low, high, out=high)
    return fields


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
