"""What the pictures show: a solve's arrays, the brightness that is black and white, and the planes to look at."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ot_firedrake.io.resampling import resample, resampled_shape
from ot_firedrake.motion.sampling import resize_vectors
from ot_firedrake.motion.warping import Motion, follow
from ot_firedrake.pictures.tones import Limits, black_and_white


@dataclass(frozen=True)
class Section:
    """A plane of an image or a volume, as it is seen.

    Attributes
    ----------
    axes : (int, int)
        The array axes that run down and across the picture.
    signs : (int, int)
        -1 where that axis is seen reversed.
    index : tuple
        What takes the plane out of a field.
    sizes : (float, float)
        A pixel's height and width.
    label : str
    """

    axes: tuple[int, int]
    signs: tuple[int, int]
    index: tuple[int | slice, ...]
    sizes: tuple[float, float]
    label: str

    def cut(self, field: np.ndarray) -> np.ndarray:
        """Return the plane of a field (*shape) or (*shape, C)."""
        plane = field[self.index]
        if self.axes[0] > self.axes[1]:
            plane = plane.swapaxes(0, 1)
        return plane[:: self.signs[0], :: self.signs[1]]

    def vectors(self, field: np.ndarray) -> np.ndarray:
        """Return the part of a vector field that lies in the plane, as lengths to the right and downward."""
        components = [-1 - axis for axis in self.axes[::-1]]
        return self.cut(field)[..., components] * np.multiply(self.signs, self.sizes, dtype=np.float32)[::-1]

    def extent(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Return the plane's height and width."""
        return shape[self.axes[0]] * self.sizes[0], shape[self.axes[1]] * self.sizes[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """The arrays of a result, under its names. A velocity or a source that serves every step may come once."""

    states: np.ndarray
    velocity: np.ndarray
    flow: np.ndarray
    target: np.ndarray
    report: dict[str, Any]
    colour: np.ndarray | None
    superpixels: np.ndarray | None
    centres: np.ndarray | None
    source: np.ndarray | None
    spacing: tuple[float, ...]
    affine: np.ndarray | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    @property
    def parameters(self) -> dict[str, Any]:
        return self.report.get("parameters", {})

    @property
    def periodic(self) -> bool:
        return self.parameters.get("boundary") == "periodic"

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last image, in colour if they have it."""
        return (self.states[0], self.target) if self.colour is None else (self.colour[0], self.colour[1])

    @functools.cached_property
    def motion(self) -> Motion:
        return follow(self.velocity, self.steps, self.parameters, *self.ends)

    @functools.cached_property
    def limits(self) -> tuple[Limits, Limits]:
        """The values that are shown as black and as white: in the states, and in the target."""
        return black_and_white(*self.ends, len(self.shape), any_gain=self.parameters.get("model") == "advection")

    def toned(self, image: np.ndarray, *, target: bool = False) -> np.ndarray:
        """Return a state, or the target, with black at 0 and white at 1."""
        black, white = self.limits[target]
        return ((image - black) / (white - black)).clip(0, 1)

    @functools.cached_property
    def sections(self) -> list[Section]:
        """An image itself, or three orthogonal slices through where a volume changes most.

        With an affine they are axial, coronal and sagittal, with the right, the front and the top to the right or up.
        """
        sizes = self.spacing[::-1] if len(set(self.spacing)) > 1 else (1.0,) * len(self.shape)
        if len(self.shape) == 2:
            return [Section((0, 1), (1, 1), (), (sizes[0], sizes[1]), "")]
        (right, front, top), signs = self._world_axes()
        change = np.abs(self.states[0] - self.target)
        sections = []
        for normal, down, across in (top, front, right), (front, top, right), (right, top, front):
            profile = change.sum(axis=(down, across), dtype=float)
            position = _middle_of_peak(profile)
            index = tuple(position if axis == normal else slice(None) for axis in range(3))
            vertical = 1 if self.affine is None else -signs[down]
            label = f"{'zyx'[normal]} = {position}"
            sections.append(
                Section((down, across), (vertical, signs[across]), index, (sizes[down], sizes[across]), label)
            )
        return sections

    def shrunk(self, longest: int) -> "Scene":
        """Return the scene of an image with at most this many pixels a side, to render it. A volume stays whole."""
        if len(self.shape) == 3 or max(self.shape) <= longest:
            return self
        shape = tuple(max(3, side) for side in resampled_shape(self.shape, longest))
        small = replace(
            self,
            states=np.stack([resample(state, shape) for state in self.states]),
            velocity=np.stack([resize_vectors(field, shape, self.periodic) for field in self.velocity]),
            flow=resize_vectors(self.flow, shape, self.periodic),
            target=resample(self.target, shape),
            colour=None if self.colour is None else np.stack([resample(image, shape) for image in self.colour]),
            superpixels=None,
            centres=None,
            source=None,
        )
        vars(small)["limits"] = self.limits  # shrinking dulls fine detail, which must not then be stretched
        return small

    def _world_axes(self) -> tuple[tuple[int, ...], list[int]]:
        """The array axes that are nearest to the world's three, and for each array axis whether it runs with that."""
        if self.affine is None:
            return (2, 1, 0), [1, 1, 1]
        directions = self.affine[:3, 2::-1]
        axes = max(itertools.permutations(range(3)), key=lambda order: abs(directions[range(3), order].prod()))
        return axes, [1 if directions[axes.index(axis), axis] > 0 else -1 for axis in range(3)]


def _middle_of_peak(profile: np.ndarray) -> int:
    """The middle one of the positions at which a profile is at least half its peak."""
    high = np.flatnonzero(profile >= profile.max() / 2)
    return int(high[len(high) // 2]) if high.size else len(profile) // 2
