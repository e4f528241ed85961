"""Middlebury's flow format and colour wheel (Baker, Scharstein, Lewis, Roth, Black and Szeliski)."""

import os
import struct
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.atomic import atomic_write

_HEADER = struct.Struct("<4sii")
_UNKNOWN = 1e9  # larger components mark a pixel whose flow is not known
# Red, yellow, green, cyan, blue, magenta and red again, spaced by how many shades the eye tells apart between them.
_HUE_POSITIONS = np.cumsum([0, 15, 6, 4, 11, 13, 6])
_HUES = np.array([(1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1), (1, 0, 1), (1, 0, 0)])


def write_flo(path: str | os.PathLike[str], flow: np.ndarray) -> None:
    """Write an (H, W, 2) flow as a ``.flo`` file, atomically."""
    flow = _checked(flow)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.write(_HEADER.pack(b"PIEH", flow.shape[1], flow.shape[0]))
        file.write(np.ascontiguousarray(flow, "<f4").data)


def read_flo(path: str | os.PathLike[str]) -> np.ndarray:
    """Return the (H, W, 2) float32 flow in a ``.flo`` file. Values over 1e9, which mean unknown, are kept."""
    name = repr(str(path))
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    if len(data) < _HEADER.size or not data.startswith(b"PIEH"):
        raise InputError(f"{name} is not a Middlebury .flo file")
    _, width, height = _HEADER.unpack_from(data)
    if min(width, height) < 1 or len(data) != _HEADER.size + 8 * width * height:
        raise InputError(f"{name} is damaged or truncated: its length does not fit {height} x {width} pixels")
    return np.frombuffer(data, "<f4", offset=_HEADER.size).reshape(height, width, 2).astype(np.float32)


def flow_colours(flow: np.ndarray, largest: float | None = None) -> np.ndarray:
    """Return the (H, W, 3) uint8 picture of a flow, with direction as hue and length as saturation.

    Rest is white, right is red, down is yellow, left is cyan, up is violet, and unknown flow is black.

    Parameters
    ----------
    flow : (H, W, 2) array
    largest : float, optional
        The length drawn fully saturated, by default the longest. Longer vectors are darkened.
    """
    flow = _checked(flow)
    known = (np.abs(flow[..., 0]) < _UNKNOWN) & (np.abs(flow[..., 1]) < _UNKNOWN)
    # Adding zero turns -0.0 into 0.0, which would otherwise land on the other side of the wheel's seam.
    x, y = (np.where(known, flow[..., axis], 0).astype(np.float32) + 0 for axis in (0, 1))
    length = np.hypot(x, y)
    length /= largest or length.max() or 1
    position = (np.arctan2(-y, -x) / np.pi + 1) / 2 * (_HUE_POSITIONS[-1] - 1)
    picture = np.empty((*length.shape, 3), np.uint8)
    for channel in range(3):
        hue = np.interp(position, _HUE_POSITIONS, _HUES[:, channel]).astype(np.float32)
        picture[..., channel] = np.rint(255 * np.where(length <= 1, 1 - length * (1 - hue), 0.75 * hue)) * known
    return picture


def _checked(flow: np.ndarray) -> np.ndarray:
    flow = np.asarray(flow)
    if flow.ndim != 3 or flow.shape[2] != 2 or flow.size == 0:
        raise InputError(f"a flow must have shape (height, width, 2), not {flow.shape}")
    return flow
