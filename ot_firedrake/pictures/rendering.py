"""Render the frames of a morph or a flow, with black at 0 and white at 1."""

from collections.abc import Iterator

import numpy as np

from ot_firedrake.io.picture import brightness
from ot_firedrake.motion.sampling import Sampler
from ot_firedrake.pictures.between import frames_between
from ot_firedrake.pictures.scene import Scene


def render(scene: Scene) -> Iterator[np.ndarray]:
    """Yield the N + 1 frames. Those of optical flow draw on both images, and all others show the states."""
    if not _is_optical_flow(scene):
        return render_states(scene)
    first, last = scene.ends
    return frames_between(scene.motion, scene.toned(first), scene.toned(last, target=True))


def render_states(scene: Scene) -> Iterator[np.ndarray]:
    """Yield the states, with chroma if there is colour. Chroma is a colour less its own brightness.

    It is the first image's carried forward. In a morph that gives way over time to the last image's carried backward.
    """
    if scene.colour is None:
        yield from (scene.toned(state) for state in scene.states)
        return
    first, last = (image - brightness(image)[..., None] for image in scene.colour)
    arriving = [] if _is_optical_flow(scene) else list(_carried(scene, last, reverse=True))
    for step, (state, chroma) in enumerate(zip(scene.states, _carried(scene, first, reverse=False), strict=True)):
        if arriving:
            chroma = chroma + step / scene.steps * (arriving.pop() - chroma)
        yield scene.toned(chroma + state[..., None]).astype(np.float32, copy=False)


def _is_optical_flow(scene: Scene) -> bool:
    """Whether the states are an image carried unchanged, so that the last image may stand in for the first."""
    changing = any(scene.parameters.get(name) for name in ("diffusion", "source", "step_form"))
    return scene.parameters.get("model") == "advection" and len(scene.shape) == 2 and not changing


def _carried(scene: Scene, image: np.ndarray, reverse: bool) -> Iterator[np.ndarray]:
    """Yield an image at each time, starting at its own."""
    sampler = Sampler(image, scene.shape, scene.periodic, order=1)
    yield sampler.image
    for origin in scene.motion.origins(reverse):
        yield sampler(origin)
