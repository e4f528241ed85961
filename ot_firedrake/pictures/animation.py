"""Pictures of whole pixels: the animation, and the flow's colours. A volume's three slices stand side by side."""

from pathlib import Path
from typing import IO

import numpy as np

from ot_firedrake.io.flow import flow_colours
from ot_firedrake.pictures.rendering import render
from ot_firedrake.pictures.scene import Scene

_SMALLEST_SIDE, _LONGEST_SIDE = 256, 720
_GAP = 4  # pixels between slices
_MORPH_MILLISECONDS, _PAUSE_MILLISECONDS = 1500, 600


def write_gif(file: Path | IO[bytes], scene: Scene, longest: int = _LONGEST_SIDE) -> None:
    """Write the frames as a looping GIF that pauses at both ends. Tiny images are enlarged."""
    from PIL import Image

    scene = scene.shrunk(longest)
    if len(scene.shape) == 2:
        planes = [[frame] for frame in render(scene)]
    else:
        planes = [[scene.toned(section.cut(state)) for section in scene.sections] for state in scene.states]
    frames = np.stack([_side_by_side(scene, [to_bytes(plane) for plane in each], longest) for each in planes])
    images = [Image.fromarray(frame) for frame in frames]
    if frames.ndim == 4:  # one palette for all frames, or flat regions would flicker
        sample = np.concatenate(frames[np.linspace(0, len(frames) - 1, 9).astype(int), ::4, ::4])
        palette = Image.fromarray(sample).quantize(256, Image.Quantize.MAXCOVERAGE)  # keeps small vivid regions
        images = [image.quantize(palette=palette) for image in images]
    between = max(20, _MORPH_MILLISECONDS // len(images))
    durations = [_PAUSE_MILLISECONDS, *[between] * (len(images) - 2), _PAUSE_MILLISECONDS]
    images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0, optimize=False)


def flow_picture(scene: Scene) -> np.ndarray:
    """Return the flow on the colour wheel: an image's pixel for pixel, and a volume's within its three slices."""
    if len(scene.shape) == 2:
        return flow_colours(scene.flow)
    planes = [section.vectors(scene.flow) for section in scene.sections]
    largest = max(longest_vector(plane) for plane in planes) * 1.0001  # rounding must not darken the longest
    return _side_by_side(scene, [flow_colours(plane, largest) for plane in planes], _LONGEST_SIDE)


def longest_vector(vectors: np.ndarray) -> float:
    """Return the greatest finite length."""
    return float(np.nan_to_num(np.einsum("...i,...i", vectors, vectors), posinf=0).max(initial=0)) ** 0.5


def to_bytes(image: np.ndarray) -> np.ndarray:
    """Round an image in [0, 1] to 8 bits."""
    return (255 * np.nan_to_num(image) + 0.5).astype(np.uint8)


def _side_by_side(scene: Scene, planes: list[np.ndarray], longest: int) -> np.ndarray:
    """Join the 8-bit pictures of the sections, at their true aspect and on one scale."""
    from PIL import Image

    extents = np.array([section.extent(scene.shape) for section in scene.sections])
    finest = min(min(section.sizes) for section in scene.sections)
    zoom = np.ceil(_SMALLEST_SIDE * finest / extents.max())
    room = longest * (1 if len(planes) == 1 else 1.5)  # three slices need more width than one image
    scale = min(zoom / finest, room / extents[:, 0].max(), room / extents[:, 1].sum())
    shapes = np.rint(scale * extents).astype(int).clip(1)
    height, width = shapes[:, 0].max(), shapes[:, 1].sum() + _GAP * (len(planes) - 1)
    picture = np.full((height, width, *planes[0].shape[2:]), 128, np.uint8)
    left = 0
    for plane, (rows, columns) in zip(planes, shapes.tolist(), strict=True):
        top = (height - rows) // 2
        picture[top : top + rows, left : left + columns] = Image.fromarray(plane).resize(
            (columns, rows), Image.Resampling.BOX
        )
        left += columns + _GAP
    return picture
