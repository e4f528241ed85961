"""The image pairs that the benchmarks share, from a folder laid out as ``docs/performance.md`` describes."""

from pathlib import Path

import numpy as np

from ot_firedrake.io import read_frames

FILES = {
    "pepsi": ["sequences/pepsi/pepsi0.pgm", "sequences/pepsi/pepsi10.pgm"],
    "taxi": ["sequences/taxi/taxi01.pgm", "sequences/taxi/taxi11.pgm"],
    "hands": ["medical/hands-T.jpg", "medical/hands-R.jpg"],
    "sequence": ["sequences/pepsi"],
}
NAMES = "pepsi", "taxi", "hands", "blobs", "sequence"


def frames(data: Path, name: str, size: int) -> np.ndarray:
    """A case's frames, each with the total mass of the first: no velocity can remove a difference in mass."""
    if name == "blobs":
        y, x = (np.indices((size, size)) + 0.5) / size
        images = np.array([np.exp(-((x - at) ** 2 + (y - at) ** 2) / (2 * 0.1**2)) for at in (0.42, 0.58)])
    else:
        images = read_frames([data / file for file in FILES[name]], size).grey
    images = images * (images[0].sum() / images.sum(axis=(1, 2), keepdims=True))
    return images / max(1, images.max())  # as the package would, but the peers would not


def options(name: str, beta: float) -> dict:
    """The paper's problem with 10 steps; the sequence is tracked."""
    return {"steps": 10, "beta": beta, "delta": 1.0 if name == "sequence" else 0.0}
