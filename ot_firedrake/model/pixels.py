"""Moves by whole pixels, and the pixels on an image's edge. Offsets are in the order of the array's axes."""

from collections.abc import Sequence

import numpy as np

from ot_firedrake.model.geometry import Array

Window = tuple[slice, ...]


def shared_windows(offsets: Sequence[int], shape: tuple[int, ...]) -> tuple[Window, Window]:
    """The part of an image that stays in sight when it is moved, and where that part then lies."""
    here, there = (
        tuple(
            slice(max(0, sign * offset), length + min(0, sign * offset))
            for offset, length in zip(offsets, shape, strict=True)
        )
        for sign in (-1, 1)
    )
    return here, there


def shifted(image: Array, offsets: Sequence[int]) -> Array:
    """An image moved by at most its sides, with zeros entering."""
    here, there = shared_windows(offsets, image.shape)
    moved = np.zeros_like(image)
    moved[there] = image[here]
    return moved


def outermost(image: Array) -> Array:
    """The values on the edge, as one row."""
    return np.concatenate([image.take([0, -1], axis).ravel() for axis in range(image.ndim)])
