"""The image pairs that the benchmarks share, from a folder laid out as ``docs/performance.md`` describes."""

from pathlib import Path

import numpy as np

from ot_firedrake.io import read_frames

PAIRS = {
    "pepsi": ["sequences/pepsi/pepsi0.pgm", "sequences/pepsi/pepsi10.pgm"],
    "taxi": ["sequences/taxi/taxi01.pgm", "sequences/taxi/taxi11.pgm"],
    **{
        name: [f"middlebury/{name}/frame10.png", f"middlebury/{name}/frame11.png"]
        for name in ("Dimetrodon", "Grove2", "RubberWhale", "Urban2")
    },
    **{
        name: [f"between/{name}/frame10.png", f"between/{name}/frame11.png"]
        for name in ("Beanbags", "MiniCooper", "Walking")
    },
    **{name: [f"sintel/{name}/frame_0002.png", f"sintel/{name}/frame_0003.png"] for name in ("alley_1", "cave_2")},
    "particles": ["piv/exp1_001_a.bmp", "piv/exp1_001_b.bmp"],
    "hands": ["medical/hands-T.jpg", "medical/hands-R.jpg"],
    "histology": ["medical/HNSP-T.jpg", "medical/HNSP-R.jpg"],
    **{
        name: [f"dotmark/{name}_1001.csv", f"dotmark/{name}_1004.csv"]
        for name in ("ClassicImages", "MicroscopyImages", "Shapes")
    },
    **{
        f"{name}_512": [f"dotmark/512/{name}_512_1001.csv", f"dotmark/512/{name}_512_1004.csv"]
        for name in ("ClassicImages", "Shapes")
    },
}
"""Every pair of two-dimensional images in the folder."""

FILES = PAIRS | {"sequence": ["sequences/pepsi"]}
NAMES = "pepsi", "taxi", "hands", "blobs", "sequence"
"""The cases of the race against the peers."""


def of_equal_mass(images: np.ndarray) -> np.ndarray:
    """Frames with the total mass of the first: no velocity can remove a difference in mass."""
    images = images * (images[0].sum() / images.sum(axis=(1, 2), keepdims=True))
    return images / max(1, images.max())  # as the package would, but the peers would not


def frames(data: Path, name: str, size: int) -> np.ndarray:
    """A case's frames, of equal mass."""
    if name == "blobs":
        y, x = (np.indices((size, size)) + 0.5) / size
        blobs = [np.exp(-((x - at) ** 2 + (y - at) ** 2) / (2 * 0.1**2)) for at in (0.42, 0.58)]
        return of_equal_mass(np.array(blobs))
    return of_equal_mass(read_frames([data / file for file in FILES[name]], size).grey)


def options(name: str, beta: float) -> dict:
    """The paper's problem with 10 steps; the sequence is tracked."""
    return {"steps": 10, "beta": beta, "delta": 1.0 if name == "sequence" else 0.0}
