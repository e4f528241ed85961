"""Render a result's morph as frames and as a GIF."""

from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from ot_firedrake.io.picture import LUMA, brightness
from ot_firedrake.io.resampling import resample, resampled_shape
from ot_firedrake.motion import kinematics

if TYPE_CHECKING:
    from ot_firedrake.result import Result

_SMALLEST_SIDE = 256
_MORPH_MILLISECONDS, _PAUSE_MILLISECONDS = 1500, 600


def render(result: "Result", longest: int | None = None) -> np.ndarray:
    """Return the frames of `Result.frames`, shrunk first if their longer side is over ``longest``.

    In colour, frame k is state_k + (1 - t_k) (first chroma carried forward) + t_k (last chroma carried backward),
    where chroma is a colour less its own brightness.
    """
    shape = display_shape(result.target.shape, longest)
    if result.colour is None:
        black = min(0.0, float(result.states[0].min()), float(result.target.min()))
        return np.stack([((resample(state, shape) - black) / (1 - black)).clip(0, 1) for state in result.states])

    velocity = result.velocity
    if shape != result.target.shape:
        stationary = velocity.strides[0] == 0
        small = np.stack([resample_vectors(step, shape) for step in (velocity[:1] if stationary else velocity)])
        velocity = np.broadcast_to(small, (len(velocity), *small.shape[1:]))
    steps = len(velocity)
    frames = np.zeros((steps + 1, *shape, 3), np.float32)
    for end, backward in zip(result.colour, (False, True), strict=True):
        colour = resample(end, shape)
        chroma = colour[..., ::2] - brightness(colour)[..., None]  # red and blue; green follows from them
        carried = kinematics.carry_each(
            chroma, velocity, result.periodic, order=1, stride=lattice_stride(shape), backward=backward
        )
        for distance, frame in zip(range(steps), carried, strict=False):
            frames[steps - distance if backward else distance, ..., ::2] += (1 - distance / steps) * frame
    for frame, state in zip(frames, result.states, strict=True):
        frame[..., 1] = -(LUMA[0] * frame[..., 0] + LUMA[2] * frame[..., 2]) / LUMA[1]
        frame += resample(state, shape)[..., None]
    return frames.clip(0, 1, out=frames)


def write_gif(file: Path | IO[bytes], result: "Result", longest: int = 720) -> None:
    """Write the morph as a looping GIF that pauses at both ends. Tiny images are enlarged by a whole factor."""
    from PIL import Image

    frames = np.rint(255 * np.nan_to_num(render(result, longest))).astype(np.uint8)
    zoom = -(-_SMALLEST_SIDE // max(frames.shape[1:3]))
    frames = frames.repeat(zoom, axis=1).repeat(zoom, axis=2)
    images = [Image.fromarray(frame) for frame in frames]
    if frames.ndim == 4:  # one palette for all frames, or flat regions would flicker
        sample = np.concatenate(frames[np.linspace(0, len(frames) - 1, 9).astype(int), ::4, ::4])
        palette = Image.fromarray(sample).quantize(256, Image.Quantize.MAXCOVERAGE)  # keeps small vivid regions
        images = [image.quantize(palette=palette) for image in images]
    between = max(20, _MORPH_MILLISECONDS // len(images))
    durations = [_PAUSE_MILLISECONDS, *[between] * (len(images) - 2), _PAUSE_MILLISECONDS]
    images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0, optimize=False)


def display_shape(shape: tuple[int, ...], longest: int | None) -> tuple[int, int]:
    """Return ``shape``, shrunk if its longer side is over ``longest``."""
    return resampled_shape(shape, longest if longest and max(shape) > longest else None)


def resample_vectors(vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Resample an (H, W, 2) field that is measured in pixels, so that it is measured in the new pixels."""
    ratios = np.array([shape[1] / vectors.shape[1], shape[0] / vectors.shape[0]], np.float32)
    return resample(vectors, shape) * ratios


def lattice_stride(shape: tuple[int, ...]) -> int:
    """Return the stride that keeps a trace to about a million paths; 1 up to two megapixels."""
    return max(1, round((shape[0] * shape[1] / 1e6) ** 0.5))
