"""Whether a converged solve has explained its images, and the likely cause if it has not."""

import numpy as np

from ot_firedrake.io.frames import Frames
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.level import Level

_LOST = 0.1  # of the mass


def doubts(level: Level, frames: Frames, moved: Array, flow: Array) -> list[str]:
    """Return the text of a `FitWarning` for each reason to doubt an answer.

    Parameters
    ----------
    level
        The finest level, before its frames are filtered.
    frames
        The images as read, at the result's resolution.
    moved
        The first of them at the end of its journey.
    flow
        The displacement, in those pixels.
    """
    parameters = level.parameters
    if parameters.model != "continuity" or parameters.source or parameters.boundary in ("periodic", "closed"):
        return []
    weights = np.ones(frames.shape) if frames.mask is None else frames.mask
    given, kept, wanted = (np.vdot(image, weights) for image in (frames.grey[0], moved, frames.grey[-1]))
    if frames.grey.min() < 0 or kept >= (1 - _LOST) * min(given, wanted):
        return []
    return [f"{1 - kept / wanted:.0%} of the mass left through the edge; try boundary closed, or wasserstein"]
