"""From the frames as read to the frames that a level is solved on."""

import numpy as np

from ot_firedrake.model.filters import blurred
from ot_firedrake.model.geometry import Array, Geometry

SHADING_REMOVED = 0.9
"""The share of the local mean that ``detail`` takes away. The rest keeps a hold on objects with no texture."""


def mass_ratios(frames: Array, mask: Array) -> Array | None:
    """Each frame's total brightness over the first's, or ``None`` if the frames are not densities."""
    masses = np.array([np.vdot(frame, mask) for frame in frames])
    sizes = np.array([np.vdot(abs(frame), mask) for frame in frames])
    return masses / masses[0] if np.all(masses > sizes / 2) else None


def chroma(grey: Array, colour: Array) -> Array:
    """Red and blue less the brightness, (F, 2, H, W), of frames in grey and in colour. Green follows from them."""
    planes = np.empty((len(grey), 2, *grey.shape[1:]), np.float32)
    for plane, channel in enumerate((0, 2)):
        np.subtract(colour[..., channel], grey, out=planes[:, plane], casting="same_kind")
    return planes


def filtered(frames: Array, geometry: Geometry, smoothing: float, detail: float) -> Array:
    """Frames (..., *shape) without their noise and their shading. Both widths are in the narrowest pixels."""
    pixels = geometry.h / geometry.widths
    if smoothing:
        frames = blurred(frames, smoothing * pixels, geometry.periodic)
    if detail:
        shading = blurred(frames, detail * pixels, geometry.periodic)
        shading *= -SHADING_REMOVED
        frames = np.add(shading, frames, out=shading)
    return frames
