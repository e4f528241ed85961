"""The defaults of ``morph`` and ``flow`` on superpixels."""

from typing import Any

from ot_firedrake.model.parameters import Parameters

WEIGHTS = {("advection", "h1"): 0.2, ("advection", "l2"): 30.0, ("continuity", "h1"): 0.1, ("continuity", "l2"): 10.0}
"""beta over the variance of the brightness. Much less lets the velocity fit what the centres fail to resolve."""


def sharp_rbf(chosen: Parameters, spread: float) -> dict[str, Any]:
    """The defaults that belong to superpixels, for images whose brightness has the standard deviation ``spread``."""
    return {"beta": WEIGHTS[chosen.model, chosen.regulariser] * spread**2}
