"""The defaults of ``morph`` on the grid."""

from typing import Any

from ot_firedrake.model.geometry import Array
from ot_firedrake.model.parameters import Parameters


def sharp_continuity(
    chosen: Parameters, frames: Array, mask: Array, spread: float, spacing: tuple[float, ...]
) -> dict[str, Any]:
    """The defaults for frames whose brightness has the standard deviation ``spread``, given the options that are set."""
    return {"beta": (0.03 if chosen.regulariser == "h1" else 1.0) * spread**2}
