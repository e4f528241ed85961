"""The frames between two images, drawn from both of them, each where it is visible."""

from collections.abc import Iterator

import numpy as np

from ot_firedrake.motion.sampling import Sampler, coverage, squared_length
from ot_firedrake.motion.straight import Lines
from ot_firedrake.motion.warping import Motion

_UNSEEN = 1e-3  # the weight of an image that a point has left; where it has left both, they still blend
_OTHER_LAYER = 4.0  # pixels; flows that differ by less may be one surface, whose edge the solve has rounded off


def frames_between(motion: Motion, first: np.ndarray, last: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the N + 1 frames, of which the first and the last are the images themselves."""
    images = [Sampler(image, motion.shape, motion.periodic) for image in (first, last)]
    yield first
    views = _along_lines(motion) if isinstance(motion, Lines) else _along_paths(motion)
    for step, (back, ahead, in_first, in_last) in zip(range(1, motion.steps), views, strict=False):
        time = step / motion.steps
        if not motion.periodic:
            in_first = in_first * (coverage(back) + _UNSEEN)
            in_last = in_last * (coverage(ahead) + _UNSEEN)
        share = np.asarray(time * in_last / (time * in_last + (1 - time) * in_first), images[0].image.dtype)
        early, late = images[0](back), images[1](ahead)
        late -= early
        late *= share if first.ndim == len(motion.shape) else share[..., None]
        yield np.add(early, late, out=early)
    yield last


Views = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | float, np.ndarray | float]]
"""For each time between: the displacements to the first and the last image, and how far each shows that point."""


def _along_paths(motion: Motion) -> Views:
    """The paths of a velocity never cross, so nothing is hidden."""
    onward = [displacement.copy() for displacement in motion.origins(reverse=True)][:-1]
    for back in motion.origins():
        yield back, onward.pop(), 1.0, 1.0


def _along_lines(lines: Lines) -> Views:
    """An image hides a point if what it shows in that place moves in another way."""
    at_first, at_last = (Sampler(lines.velocity(end), lines.shape, lines.periodic, order=1) for end in (0, 1))
    for step in range(1, lines.steps):
        time = step / lines.steps
        velocity = lines.velocity(time)
        back, ahead = -time * velocity, (1 - time) * velocity
        yield back, ahead, _alike(at_first(back), velocity), _alike(at_last(ahead), velocity)


def _alike(velocity: np.ndarray, other: np.ndarray) -> np.ndarray:
    return 1 / (1 + squared_length(velocity - other) / _OTHER_LAYER**2)
