"""Render the frames of a morph or a flow, with black at 0 and white at 1."""

from collections.abc import Iterator

import numpy as np

from ot_firedrake.io.picture import brightness
from ot_firedrake.motion.sampling import Sampler, coverage
from ot_firedrake.motion.straight import Lines
from ot_firedrake.pictures.between import Between
from ot_firedrake.pictures.scene import Scene

_UNSEEN = 1e-3  # the weight of an image that a point has left; where it has left both, they still blend


def render(scene: Scene) -> Iterator[np.ndarray]:
    """Yield the N + 1 frames. Those of optical flow draw on both images, and all others show the states."""
    if not _is_optical_flow(scene):
        return render_states(scene)
    frames = _along_lines(scene, scene.motion) if isinstance(scene.motion, Lines) else _along_paths(scene)
    return (scene.toned(frame) for frame in frames)


def render_states(scene: Scene) -> Iterator[np.ndarray]:
    """Yield the states, with chroma if there is colour. Chroma is a colour less its own brightness.

    It is the first image's carried forward. In a morph that gives way over time to the last image's carried backward.
    """
    if scene.colour is None:
        yield from (scene.toned(state) for state in scene.states)
        return
    first, last = (image - brightness(image)[..., None] for image in scene.colour)
    chromas = _carried(scene, first, reverse=False, order=1)
    arriving = [] if _is_optical_flow(scene) else list(_carried(scene, last, reverse=True, order=1))
    for step, (state, (chroma, _)) in enumerate(zip(scene.states, chromas, strict=True)):
        if arriving:
            chroma = chroma + step / scene.steps * (arriving.pop()[0] - chroma)
        yield scene.toned(chroma + state[..., None]).astype(np.float32, copy=False)


def _is_optical_flow(scene: Scene) -> bool:
    """Whether the states are an image carried unchanged, so that the last image may stand in for the first."""
    changing = any(scene.parameters.get(name) for name in ("diffusion", "source", "step_form"))
    return scene.parameters.get("model") == "advection" and len(scene.shape) == 2 and not changing


def _carried(scene: Scene, image: np.ndarray, reverse: bool, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield an image at each time, starting at its own, with how much of each pixel it covers."""
    sampler = Sampler(image, scene.shape, scene.periodic, order)
    everywhere = np.ones(scene.shape, np.float32)
    yield sampler.image, everywhere
    for origin in scene.motion.origins(reverse):
        yield sampler(origin), everywhere if scene.periodic else coverage(origin)


def _along_lines(scene: Scene, lines: Lines) -> Iterator[np.ndarray]:
    first, last = scene.ends
    yield first
    between = Between(lines, first, last)
    for step in range(1, scene.steps):
        yield between(step / scene.steps)
    yield last


def _along_paths(scene: Scene) -> Iterator[np.ndarray]:
    first, last = scene.ends
    arriving = list(_carried(scene, last, reverse=True, order=3))
    for step, (early, seen_early) in enumerate(_carried(scene, first, reverse=False, order=3)):
        late, seen_late = arriving.pop()
        time = step / scene.steps
        weight = time * (seen_late + _UNSEEN)
        share = weight / (weight + (1 - time) * (seen_early + _UNSEEN))
        yield early + (share if scene.colour is None else share[..., None]) * (late - early)
