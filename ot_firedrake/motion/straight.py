"""Straight motion: the point at x in the first image is at x + t u(x) at time t.

Such a map may tear and overlap, so it is inverted by landing every point on the pixels near it. Where several land on
one pixel, the one that looks most alike in both images is in front. Where none does, the gap is filled from its ends.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.motion.kernels import interpolate, land
from ot_firedrake.motion.sampling import Sampler, derivative, pixel_positions, precision, squared_length

_PIXEL_TOLERANCE = 0.02  # pixels; what is left after the last correction is smaller by the factor t |grad u|
_POINT_TOLERANCE = 1e-6  # pixels; few points are cheap to place exactly
_PIXEL_ITERATIONS = 5  # pixels that need more lie on a tear, where there is no inverse to find
_POINT_ITERATIONS = 40
_LONGEST_CORRECTION = 0.5  # pixels; a longer one could jump to the layer behind
_MISMATCH_WEIGHT = 4.0  # a typical mismatch outbids any distance within reach, which is under 2 squared pixels
_TORN_STRETCH = 0.5  # neighbours that part by more than this leave cracks between them
_TORN_MISMATCH = 3.0  # times the typical mismatch; noise alone seldom reaches it


class Lines:
    """The straight paths of a displacement (*shape, d), with the methods of `kinematics.Paths`.

    Parameters
    ----------
    displacement : (*shape, d) array
    steps : int
        How many equal steps `origins` and `velocities` take.
    periodic : bool
    images : pair of (*shape) or (*shape, C) arrays, optional
        The first and the last image, if brightness is carried. They decide what is in front, and what fills a tear.
    density : (*shape) array, optional
        The first image, if mass is carried. Points with mass are in front of those in empty space.
    """

    def __init__(
        self,
        displacement: np.ndarray,
        steps: int,
        periodic: bool,
        images: tuple[np.ndarray, np.ndarray] | None = None,
        density: np.ndarray | None = None,
    ) -> None:
        if not np.isfinite(displacement).all():
            raise InputError("the flow holds NaN or infinite values")
        self.steps, self.periodic, self.density = steps, periodic, density
        self.shape = displacement.shape[:-1]
        self.dtype = precision(self.shape)
        self.flow = np.ascontiguousarray(displacement, self.dtype)
        self.images = [Sampler(np.asarray(image, self.dtype), self.shape, periodic, 1) for image in images or ()]
        self.positions = pixel_positions(self.shape, self.dtype)

    def displacement(self, inverse: bool = False) -> np.ndarray:
        """Return how far each pixel moves from time 0 to time 1, or back from time 1 if ``inverse``."""
        return self.origin(1.0) if inverse else self.flow

    def move(self, points: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return where points (n, d) are at time 1, or were at time 0 if ``inverse``."""
        if not inverse:
            return points + interpolate(self.flow, points, self.periodic)
        guess = Sampler(self.origin(1.0), self.shape, self.periodic, order=0).at(points).astype(points.dtype)
        return points + self._refine(points, guess, 1.0, _POINT_TOLERANCE, _POINT_ITERATIONS)

    def origins(self, reverse: bool = False) -> Iterator[np.ndarray]:
        """Yield the displacement from each of the times 1/N, ..., 1 back to time 0.

        With ``reverse``, yield that from each of 1 - 1/N, ..., 0 on to time 1.
        """
        if not reverse:
            return (self.origin(step / self.steps) for step in range(1, self.steps + 1))
        times = (step / self.steps for step in reversed(range(self.steps)))
        return ((1 - time) * self.velocity(time) for time in times)

    def velocity(self, time: float) -> np.ndarray:
        """Return the Eulerian velocity: that of the point which is at each pixel at a time."""
        return self.origin(time) / -time if time else self.flow

    def velocities(self) -> np.ndarray:
        """Return the Eulerian velocities (N, *shape, d) at the times k / N."""
        fields = np.empty((self.steps, *self.flow.shape), self.dtype)
        for step, field in enumerate(fields):
            field[:] = self.velocity(step / self.steps)
        return fields

    def origin(self, time: float) -> np.ndarray:
        """Return the displacement from each pixel at a time back to where its point was at time 0."""
        travel = time * self.flow
        winners = land(self.positions + travel, self._costs(time), self.periodic)
        holes = winners < 0
        if holes.all():  # everything has left the image
            return -travel
        back = -travel.reshape(winners.size, -1).take(winners.ravel(), axis=0)
        points = self.positions.reshape(back.shape)
        torn = self._fill(back, holes, time)

        # A point lands near a pixel, not on it. One correction settles the smooth parts, and the rest take more.
        residual = self._residual(points, back, time)
        residual[torn] = 0
        rough = np.flatnonzero(_largest(residual) > _PIXEL_TOLERANCE)
        refined = self._refine(points.take(rough, 0), back.take(rough, 0), time, _PIXEL_TOLERANCE, _PIXEL_ITERATIONS)
        back -= residual
        back[rough] = refined
        return back.reshape(self.flow.shape)

    @functools.cached_property
    def mismatch(self) -> np.ndarray:
        """How unlike each point looks in the two images, averaged with its neighbours against noise."""
        first, last = self.images
        difference = last.at(self.positions + self.flow) - first.coefficients
        mismatch = _mean_size(difference)
        for axis in range(len(self.shape)):
            along = np.moveaxis(mismatch, axis, 0)
            along[1:-1] = (along[:-2] + along[2:] + 2 * along[1:-1]) / 4
        return mismatch

    def _costs(self, time: float) -> np.ndarray:
        """What each point bids for the pixels that it lands on."""
        if not self.images:
            if self.density is None:
                return np.zeros(self.shape)
            return np.where(self.density > 0, 0, _MISMATCH_WEIGHT)
        relative = self.mismatch / (self.mismatch.mean() or 1)
        costs = _MISMATCH_WEIGHT * relative
        # A solver rounds a tear off. The points on its slope belong to neither side, and would litter the gap.
        costs[(relative > _TORN_MISMATCH) & (time * self._stretch > _TORN_STRETCH)] = np.inf
        return costs

    @functools.cached_property
    def _stretch(self) -> np.ndarray:
        rates = (derivative(self.flow[..., axis], -1 - axis, self.periodic) for axis in range(len(self.shape)))
        return functools.reduce(np.maximum, rates)

    def _fill(self, back: np.ndarray, holes: np.ndarray, time: float) -> np.ndarray:
        """Give each hole a displacement from the ends of its gap, and return the flat indices of those in tears.

        A gap that is only stretched is interpolated. In a tear, the motion of one end may show the same in both
        images: it then continues what lies behind, where interpolation would smear the edge of what is in front.
        """
        torn = [np.empty(0, np.intp)]
        while holes.any():  # a corner has no end along any axis, until its sides are filled
            pixels, before, after, fraction, gap = _gaps(holes)
            ends = back.take(before, axis=0), back.take(after, axis=0)
            candidates = np.stack([ends[0] + fraction[:, None] * (ends[1] - ends[0]), *ends])
            choice = np.zeros(len(pixels), np.intp)
            if self.images:
                points = self.positions.reshape(back.shape).take(pixels, axis=0)
                first, last = self.images
                unlike = _mean_size(first.at(points + candidates) - last.at(points + (1 - 1 / time) * candidates))
                choice = np.argmin([np.bincount(gap, each) for each in unlike], axis=0)[gap]
                choice[_largest(ends[1] - ends[0]) < 1 + _TORN_STRETCH] = 0
                torn.append(pixels[choice > 0])
            back[pixels] = candidates[choice, np.arange(len(pixels))]
            holes.flat[pixels] = False
        return np.concatenate(torn)

    def _residual(self, points: np.ndarray, back: np.ndarray, time: float) -> np.ndarray:
        """By how much the paths from points + back miss the points."""
        return back + time * interpolate(self.flow, points + back, self.periodic)

    def _refine(self, points: np.ndarray, back: np.ndarray, time: float, tolerance: float, most: int) -> np.ndarray:
        """Reduce the residuals by secant steps along themselves, each point with a step length of its own."""
        refined = back.copy()
        active = np.arange(len(points))
        residual = self._residual(points, back, time)
        length = np.ones(len(points), back.dtype)
        for _ in range(most):
            size = _largest(residual)
            settled, kept = np.flatnonzero(size <= tolerance), np.flatnonzero(size > tolerance)
            refined[active[settled]] -= residual[settled]
            if not kept.size:
                break
            active, points, back, residual = (array.take(kept, 0) for array in (active, points, back, residual))
            length = np.minimum(length[kept], _LONGEST_CORRECTION / size[kept])
            trial = back - length[:, None] * residual
            remaining = self._residual(points, trial, time)
            squared = squared_length(residual)
            better = squared_length(remaining) < squared
            # The share of the residual that this step removed says how long the step should have been.
            removed = 1 - _dot(remaining, residual) / squared
            length /= np.maximum(removed, np.where(better, 0.25, 2).astype(length.dtype))
            back = np.where(better[:, None], trial, back)
            residual = np.where(better[:, None], remaining, residual)
            refined[active] = back
        return refined


def _gaps(holes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the shortest run of holes through each hole, along any axis, preferring runs with a pixel at both ends.

    Returns
    -------
    pixels, before, after : arrays
        The flat indices of the holes whose run has an end, and of those ends. A single end is given twice.
    fraction, gap : arrays
        How far along its run each hole is, and a number for that run.
    """
    pixels = np.flatnonzero(holes)
    one_end, no_end = holes.size, 2 * holes.size  # added to a run's length, to put it after all the better ones
    best = np.full(len(pixels), no_end)
    before, after, gap = (np.zeros_like(pixels) for _ in range(3))
    fraction = np.zeros(len(pixels), np.float32)
    for axis, side in enumerate(holes.shape):
        stride = math.prod(holes.shape[axis + 1 :])
        along = pixels // stride % side
        order = np.argsort(pixels - along * stride, kind="stable")  # line by line
        starts = np.append(True, (np.diff(pixels[order]) != stride) | (along[order][1:] == 0))
        run = np.empty_like(pixels)
        run[order] = np.cumsum(starts) - 1
        length = np.bincount(run)[run]
        low = along[order][starts][run] - 1
        high = low + length + 1
        rank = length + np.where(low < 0, one_end, 0) + np.where(high == side, one_end, 0)
        shorter = rank < best
        best[shorter] = rank[shorter]
        before[shorter] = (pixels + stride * (np.where(low < 0, high, low) - along))[shorter]
        after[shorter] = (pixels + stride * (np.where(high == side, low, high) - along))[shorter]
        fraction[shorter] = ((along - low) / (length + 1))[shorter]
        gap[shorter] = run[shorter] + axis * len(pixels)
    return tuple(array[best < no_end] for array in (pixels, before, after, fraction, gap))


# NumPy reduces slowly over a short last axis, so these go one component at a time.


def _largest(vectors: np.ndarray) -> np.ndarray:
    return functools.reduce(np.maximum, np.moveaxis(np.abs(vectors), -1, 0))


def _mean_size(channels: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, np.moveaxis(np.abs(channels), -1, 0)) / channels.shape[-1]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, np.moveaxis(left * right, -1, 0))
