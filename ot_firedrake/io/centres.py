"""Read RBF centres from a table."""

import os
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.formats import describe
from ot_firedrake.io.points import read_points


def read_centres(path: str | os.PathLike[str]) -> np.ndarray:
    """Return the (n, 2) centres, as x and y in pixels, in a table of points."""
    file = Path(os.path.expanduser(path))
    centres = read_points(file, 2).points
    if not np.isfinite(centres).all():
        raise InputError(f"{describe(file)} holds NaN or infinite values; give each centre's x and y in pixels")
    return centres
