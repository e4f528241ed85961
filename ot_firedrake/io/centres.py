"""Read RBF centres from a table."""

import csv
import os
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.formats import describe
from ot_firedrake.io.tables import read_table


def read_centres(path: str | os.PathLike[str]) -> np.ndarray:
    """Return the (n, 2) centres in a text file with x and y, in pixels, on each line. A header is left out."""
    file = Path(os.path.expanduser(path))
    name = describe(file)
    try:
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the centres in {name}: {error.strerror}") from error
    try:
        centres, _ = read_table(data, name)
    except (InputError, csv.Error) as error:  # the table's own advice is about images
        cause = str(error).rpartition("; ")[0] or f"{name} is not a table"
        raise InputError(f"{cause}; the centres need x and y on each line") from error
    if centres.shape[1] != 2:
        raise InputError(
            f"{name} is a table of width {centres.shape[1]}; the centres need two columns, x and y in pixels"
        )
    if not np.isfinite(centres).all():
        raise InputError(f"{name} holds NaN or infinite values; give each centre's x and y in pixels")
    return centres
