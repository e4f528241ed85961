"""The frames between two images that move along straight lines."""

import numpy as np

from ot_firedrake.motion.sampling import Sampler, coverage
from ot_firedrake.motion.straight import Lines


class Between:
    """Renders the frame at any time from both images."""

    def __init__(self, lines: Lines, first: np.ndarray, last: np.ndarray) -> None:
        self.lines = lines
        self.images = [Sampler(image, lines.shape, lines.periodic) for image in (first, last)]

    def __call__(self, time: float) -> np.ndarray:
        velocity = self.lines.velocity(time)
        back, ahead = -time * velocity, (1 - time) * velocity
        early, late = (1 - time) * (coverage(back) + 1e-3), time * (coverage(ahead) + 1e-3)
        first, last = self.images[0](back), self.images[1](ahead)
        share = late / (early + late)
        return first + share.reshape(share.shape + (1,) * (first.ndim - share.ndim)) * (last - first)
