"""The defaults of ``morph`` and ``flow`` on superpixels, and the resolution at which they compare the images."""

import math
from typing import Any

from ot_firedrake.errors import InputError
from ot_firedrake.model.filters import to_level
from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.parameters import Parameters

WEIGHTS = {("advection", "h1"): 0.2, ("advection", "l2"): 30.0, ("continuity", "h1"): 0.1, ("continuity", "l2"): 10.0}
"""beta over the variance of the brightness. Much less lets the velocity fit what the centres fail to resolve."""

PIXELS_TO_A_CENTRE = {"advection": 24**2, "continuity": 12**2}
"""With more, the error is that of the centres alone. A morph has ten times the work a pixel, and measures nothing."""

FEWEST_CENTRES = 500
"""Fewer centres than this get as many pixels as this, so that they still see fine texture."""


def sharp_rbf(chosen: Parameters, spread: float) -> dict[str, Any]:
    """The defaults of collocation, for images whose brightness has the standard deviation ``spread``."""
    return {"beta": WEIGHTS[chosen.model, chosen.regulariser] * spread**2}


def compared_shape(parameters: Parameters, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The finest pixels that a velocity on centres is held to, along characteristics."""
    pixels = PIXELS_TO_A_CENTRE[parameters.model] * max(parameters.superpixels, FEWEST_CENTRES)
    scale = min(1.0, math.sqrt(pixels / math.prod(shape)))
    return tuple(max(min(side, 4), round(side * scale)) for side in shape)


def as_compared(
    parameters: Parameters, frames: Array, mask: Array, spacing: tuple[float, ...]
) -> tuple[Array, Array, tuple[float, ...]]:
    """The frames, the mask and the spacing at `compared_shape`, for the grid's defaults to be taken from."""
    shape = compared_shape(parameters, mask.shape)
    small = Geometry(mask.shape, spacing, parameters.boundary).resampled(shape)
    return to_level(frames, shape), to_level(mask, shape).round(6), small.spacing  # a mask of ones stays one


def check_terms(parameters: Parameters) -> None:
    """Refuse the terms that superpixels do not have."""
    lacking = {
        "diffusion": parameters.diffusion,
        "source": parameters.source,
        "regulariser kinetic": parameters.regulariser == "kinetic",
    }
    for name, asked in lacking.items():
        if asked:
            raise InputError(f"{name} needs discretisation grid; for a large image, use size with full_size")
    if parameters.collocated and parameters.boundary == "closed":
        raise InputError("collocation on superpixels has no closed boundary; use scheme characteristics, or the grid")
