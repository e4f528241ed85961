"""The paths of seeds through a whole sequence."""

import math
from typing import NamedTuple

import numpy as np

from ot_firedrake.motion.kernels import flat_index, interpolate
from ot_firedrake.motion.kinematics import Paths

MOST_SEGMENTS = 500
"""A line keeps no more than this many, so that its size does not grow with the sequence."""


class Traced(NamedTuple):
    """Pathlines, which are NaN from where they have left the image.

    Attributes
    ----------
    points : (n, T, d) array
        As (x, y[, z]) in pixels. They are not wrapped at a periodic seam.
    times : (T,) array
        In frames since the first.
    speeds : (n, T) array
        On the way to each point, in the unit of the spacing for each frame.
    """

    points: np.ndarray
    times: np.ndarray
    speeds: np.ndarray


class Pathlines:
    """Carries seeds (n, d) through one pair after another."""

    def __init__(
        self, seeds: np.ndarray, spacing: tuple[float, ...], shape: tuple[int, ...], periodic: bool, pairs: int
    ) -> None:
        self.spacing, self.sides, self.periodic, self.pairs = spacing, np.array(shape[::-1]), periodic, pairs
        self._now, self._inside = np.array(seeds, float), np.ones(len(seeds), bool)
        self._points, self._times, self._passed = [self._now.copy()], [0.0], 0

    def advance(self, flow: np.ndarray, velocity: np.ndarray | None) -> None:
        """Go through a pair: step by step if its velocity is given, or else by its flow."""
        if velocity is not None:
            for step, field in enumerate(velocity, start=1):
                self._move(Paths(field[None] / len(velocity), self.periodic).move(self._now))
                self._keep(self._passed + step / len(velocity))
        else:
            self._move(self._now + interpolate(flow, self._now, self.periodic))
            if (self.pairs - 1 - self._passed) % math.ceil(self.pairs / MOST_SEGMENTS) == 0:
                self._keep(self._passed + 1)
        self._passed += 1

    def lines(self) -> Traced:
        points, times = np.stack(self._points, axis=1), np.array(self._times)
        speeds = np.linalg.norm(np.diff(points, axis=1) * self.spacing, axis=-1) / np.diff(times)
        return Traced(points, times, np.concatenate([np.nan_to_num(speeds[:, :1]), speeds], axis=1))

    def _move(self, points: np.ndarray) -> None:
        self._now = points
        if not self.periodic:
            self._inside &= ((points >= -0.5) & (points <= self.sides - 0.5)).all(axis=1)

    def _keep(self, time: float) -> None:
        self._points.append(np.where(self._inside[:, None], self._now, np.nan))
        self._times.append(time)


def visits(lines: np.ndarray, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """Return how many of the lines (n, T, d) pass through each pixel."""
    counts = np.zeros(math.prod(shape), np.int32)
    for line in lines:
        known = line[np.isfinite(line).all(axis=1)]
        along = np.r_[0, np.linalg.norm(np.diff(known, axis=0), axis=1).cumsum()]
        samples = np.linspace(0, along[-1], 2 + int(2 * along[-1]))  # half a pixel apart, which skips none
        points = np.stack([np.interp(samples, along, coordinate) for coordinate in known.T], axis=-1)
        counts[flat_index(np.rint(points), shape, periodic)] += 1  # once for a pixel that comes several times
    return counts.reshape(shape)
