"""Refuse a job that would not fit, before it allocates anything."""

import math

from ot_firedrake.errors import InputError
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.system.limits import available


def estimate(parameters: Parameters, frames: int, shape: tuple[int, ...], steps: int, *, compiled: bool) -> float:
    """Peak bytes over all ranks, from the arrays that each method holds."""
    pixels, controls = shape[0] * shape[1], 1 if parameters.stationary else steps
    images = 48 * frames * pixels
    if parameters.discretisation == "rbf":
        blocks = 8 * parameters.superpixels**2 * (20 * steps + 60) if parameters.kernel == "gaussian" else 0
        return images + pixels * (100 + 16 * steps) + blocks
    if compiled:  # work space, states and their copies in the result, iterates and history
        tracked = parameters.scheme == "lax-friedrichs" and parameters.delta > 0  # a multigrid for each step
        return images + pixels * (600 + (32 + 240 * tracked) * steps + 240 * controls)
    return images + pixels * (6000 + 2500 * steps)  # the mesh and factors; each slab's blocks and Krylov vectors


def replicated(frames: int, shape: tuple[int, ...], steps: int) -> float:
    """The bytes that each further rank adds, for its own copy of the frames and the result."""
    return shape[0] * shape[1] * (48 * frames + 32 * steps)


def check_memory(needed: float, shape: tuple[int, ...], steps: int, free: float | None = None) -> None:
    """Raise an error with the way out if an `estimate` is more than is free."""
    free = available() if free is None else free
    if needed > free:
        size = int(0.9 * max(shape) * math.sqrt(free / needed))
        raise InputError(
            f"{shape[0]} x {shape[1]} pixels with {steps} steps need about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB is free: use --size {size} or less, fewer steps, or --discretisation rbf with "
            "a few hundred superpixels"
        )
