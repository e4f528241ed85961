"""Follow a velocity field: particle paths, carried images and the Jacobian determinant.

A velocity has shape (N, *shape, d), in pixels per unit time. It is constant on each of N equal steps of [0, 1], and
multilinear between pixel centres.
"""

import functools
from collections.abc import Iterator
from math import ceil

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.motion.kernels import interpolate
from ot_firedrake.motion.sampling import (
    ALL_ROWS,
    Sampler,
    blocks,
    derivative,
    precision,
    resize,
    resize_vectors,
)

_STRAIN_PER_SUBSTEP = 0.25  # the midpoint rule then errs by about 1% of a sub-step
_MOST_SUBSTEPS = 16  # more would only chase a discontinuity
_JACOBIAN_PIXELS = 1_000_000  # the derivatives of a volume are taken this many pixels at a time


class Paths:
    """The paths dX/dt = v(X, t), by the midpoint rule with as many sub-steps as keep dt |grad v| under 1/4.

    Paths that cross a periodic seam are not wrapped.
    """

    def __init__(self, velocity: np.ndarray, periodic: bool) -> None:
        velocity = np.asarray(velocity)
        if velocity.ndim not in (4, 5) or velocity.shape[-1] != velocity.ndim - 2 or velocity.size == 0:
            raise InputError(f"a velocity must have shape (steps, [z,] y, x, components), not {velocity.shape}")
        self.velocity, self.periodic = velocity, periodic
        self.steps = len(velocity)
        self.shape = velocity.shape[1:-1]
        self.stationary = len(stored_once(velocity)) == 1
        self.dtype = precision(self.shape)

    def resized(self, shape: tuple[int, ...]) -> "Paths":
        """Return the same motion on other counts of pixels."""
        if tuple(shape) == self.shape:
            return self
        fields = np.stack([resize_vectors(field, shape, self.periodic) for field in stored_once(self.velocity)])
        return Paths(over_steps(fields, self.steps), self.periodic)

    def displacement(self, inverse: bool = False, rows: slice = ALL_ROWS) -> np.ndarray:
        """Return how far each pixel moves from time 0 to time 1, or back from time 1 if ``inverse``."""
        rows_taken = range(self.shape[0])[rows]
        displacement = np.zeros((len(rows_taken), *self.velocity.shape[2:]), self.dtype)
        for field, substeps in self._steps(reverse=inverse):
            self._advance_pixels(displacement, field, substeps, inverse, rows_taken.start)
        return displacement

    def move(self, points: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return where points (n, d) are at time 1, or were at time 0 if ``inverse``."""
        displacement = np.zeros_like(points)
        for field, substeps in self._steps(reverse=inverse):
            self._advance(points, displacement, field, substeps, inverse)
        return points + displacement

    def origins(self, reverse: bool = False) -> Iterator[np.ndarray]:
        """Yield the displacement from each of the times 1/N, ..., 1 back to time 0.

        With ``reverse``, yield that from each of 1 - 1/N, ..., 0 on to time 1. The next may overwrite an array.
        """
        displacement = np.zeros(self.velocity.shape[1:], self.dtype)
        for field, substeps in self._steps(reverse):
            if self.stationary:  # the steps commute, so the paths just go on and no map is interpolated
                self._advance_pixels(displacement, field, substeps, not reverse)
            else:
                earlier = Sampler(displacement, self.shape, self.periodic, order=1)
                displacement = np.zeros_like(displacement)
                self._advance_pixels(displacement, field, substeps, not reverse)
                displacement += earlier(displacement)
            yield displacement

    @functools.cached_property
    def _substeps(self) -> list[int]:
        counts = []
        for field in stored_once(self.velocity):
            strain = np.max([np.abs(np.diff(field, axis=axis)).max() for axis in range(len(self.shape))])
            if self.periodic:
                seams = (field.take(0, axis) - field.take(-1, axis) for axis in range(len(self.shape)))
                strain = max(strain, *(np.abs(seam).max() for seam in seams))
            counts.append(substeps_for(strain, self.steps))
        return counts

    def _steps(self, reverse: bool) -> Iterator[tuple[np.ndarray, int]]:
        """Yield each step's field, and its number of sub-steps."""
        if self.stationary:
            yield from [(np.ascontiguousarray(self.velocity[0], self.dtype), self._substeps[0])] * self.steps
            return
        for step in reversed(range(self.steps)) if reverse else range(self.steps):
            yield np.ascontiguousarray(self.velocity[step], self.dtype), self._substeps[step]

    def _advance_pixels(
        self, displacement: np.ndarray, field: np.ndarray, substeps: int, backward: bool, first_row: int = 0
    ) -> None:
        for rows, positions in blocks(displacement.shape[:-1], self.dtype, first_row):
            self._advance(positions, displacement[rows], field, substeps, backward)

    def _advance(
        self, starts: np.ndarray, displacement: np.ndarray, field: np.ndarray, substeps: int, backward: bool
    ) -> None:
        time = (-1 if backward else 1) / (self.steps * substeps)
        for _ in range(substeps):
            points = starts + displacement
            points += time / 2 * interpolate(field, points, self.periodic)
            displacement += time * interpolate(field, points, self.periodic)


def substeps_for(strain: float, steps: int) -> int:
    """How many sub-steps a step needs, given the largest change of its velocity between neighbouring points."""
    if not np.isfinite(strain):
        raise InputError("the velocity holds NaN or infinite values")
    return min(_MOST_SUBSTEPS, max(1, ceil(strain / steps / _STRAIN_PER_SUBSTEP)))


def stored_once(fields: np.ndarray) -> np.ndarray:
    """Return the fields of all steps, or only the first if the others are views of it."""
    return fields[:1] if fields.strides[0] == 0 else fields


def over_steps(fields: np.ndarray, steps: int) -> np.ndarray:
    """Undo `stored_once`: a single field becomes a read-only view for every step."""
    return fields if len(fields) == steps else np.broadcast_to(fields, (steps, *fields.shape[1:]))


def trace(velocity: np.ndarray, periodic: bool, *, stride: int = 1, backward: bool = False) -> np.ndarray:
    """Return the displacement X(1) - X(0) of the path from each pixel, or that of the inverse map if ``backward``.

    With a ``stride``, the paths start from a lattice that many times coarser; for velocities smooth on that scale.
    """
    paths = Paths(velocity, periodic)
    return resize_vectors(_coarser(paths, stride).displacement(backward), paths.shape, periodic)


def carry(
    image: np.ndarray, velocity: np.ndarray, periodic: bool, *, conserve: bool = False, order: int = 3, stride: int = 1
) -> np.ndarray:
    """Return the image carried along the velocity, at each of the N + 1 times.

    Frame k is image(psi_k), where psi_k maps time k/N back to time 0. Each frame samples the original image, so blur
    does not accumulate, and frame 0 is the image itself.

    Parameters
    ----------
    image : (*shape) or (*shape, C) array
    velocity : (N, *shape, d) array
    periodic : bool
    conserve : bool
        Multiply by det(grad psi_k), which solves the continuity equation instead of the advection equation.
    order : int
        As in `Sampler`.
    stride : int
        As in `trace`. The image is always sampled at full resolution.
    """
    paths = Paths(velocity, periodic)
    sampler = Sampler(image, paths.shape, periodic, order)
    frames = np.empty((paths.steps + 1, *sampler.image.shape), sampler.image.dtype)
    frames[0] = sampler.image
    for frame, origin in zip(frames[1:], _coarser(paths, stride).origins(), strict=True):
        frame[:] = sampler(resize_vectors(origin, paths.shape, periodic))
        if conserve:
            channels = frame.reshape(*paths.shape, -1)
            channels *= resize(jacobian_determinant(origin, periodic), paths.shape, periodic)[..., None]
    return frames


def jacobian_determinant(flow: np.ndarray, periodic: bool) -> np.ndarray:
    """Return det(I + grad flow) by centred differences: the local ratio of sizes, not positive where the map folds."""
    determinant = np.empty(flow.shape[:-1], np.result_type(flow.dtype, np.float32))
    count = max(1, _JACOBIAN_PIXELS // determinant[0].size)
    for start in range(0, len(flow), count):
        stop = min(start + count, len(flow))
        # One more row on each side, where there is one, makes the differences centred.
        rows = np.arange(start - 1, stop + 1) if periodic else np.arange(max(start - 1, 0), min(stop + 1, len(flow)))
        block = _determinant(flow.take(rows, 0, mode="wrap"), periodic)
        determinant[start:stop] = block[start - rows[0] : stop - rows[0]]
    return determinant


def _determinant(flow: np.ndarray, periodic: bool) -> np.ndarray:
    components = range(flow.shape[-1])
    matrix = [[derivative(flow[..., row], -1 - column, periodic) for column in components] for row in components]
    for row in components:
        matrix[row][row] += 1
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return a * d - b * c
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def _coarser(paths: Paths, stride: int) -> Paths:
    return paths.resized(tuple(min(side, max(3, ceil(side / stride))) for side in paths.shape))
