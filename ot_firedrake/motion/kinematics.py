"""Follow a velocity field: particle paths and the Jacobian determinant.

A velocity has shape (N, *shape, d), in pixels per unit time. It is constant on each of N equal steps of [0, 1], and
multilinear between pixel centres.
"""

from collections.abc import Iterator

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.motion.kernels import kutta_step
from ot_firedrake.motion.sampling import ALL_ROWS, Sampler, blocks, derivative, precision

_STEP_ERROR = 0.005  # pixels, by the midpoint rule; the third-order step that is taken errs several times less
_MOST_HALVINGS = 4  # more would only chase a discontinuity
_JACOBIAN_PIXELS = 1_000_000  # the derivatives of a volume are taken this many pixels at a time


class Paths:
    """The paths dX/dt = v(X, t), by Kutta's third-order rule. Each path halves those of its steps that are rough.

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

    def displacement(self, inverse: bool = False, rows: slice = ALL_ROWS) -> np.ndarray:
        """Return how far each pixel moves from time 0 to time 1, or back from time 1 if ``inverse``."""
        rows_taken = range(self.shape[0])[rows]
        displacement = np.zeros((len(rows_taken), *self.velocity.shape[2:]), self.dtype)
        for field in self._steps(reverse=inverse):
            self._advance_pixels(displacement, field, inverse, rows_taken.start)
        return displacement

    def move(self, points: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return where points (n, d) are at time 1, or were at time 0 if ``inverse``."""
        displacement = np.zeros_like(points)
        for field in self._steps(reverse=inverse):
            displacement += self._step(points + displacement, field, (-1 if inverse else 1) / self.steps)
        return points + displacement

    def origins(self, reverse: bool = False) -> Iterator[np.ndarray]:
        """Yield the displacement from each of the times 1/N, ..., 1 back to time 0.

        With ``reverse``, yield that from each of 1 - 1/N, ..., 0 on to time 1. The next may overwrite an array.
        """
        displacement = np.zeros(self.velocity.shape[1:], self.dtype)
        for field in self._steps(reverse):
            if self.stationary:  # the steps commute, so the paths just go on and no map is interpolated
                self._advance_pixels(displacement, field, not reverse)
            else:
                earlier = Sampler(displacement, self.shape, self.periodic, order=1)
                displacement = np.zeros_like(displacement)
                self._advance_pixels(displacement, field, not reverse)
                displacement += earlier(displacement)
            yield displacement

    def _steps(self, reverse: bool) -> Iterator[np.ndarray]:
        """Yield each step's field."""
        fields = stored_once(self.velocity)
        for stored in fields[::-1] if reverse else fields:
            if not np.isfinite(stored).all():
                raise InputError("the velocity holds NaN or infinite values")
            yield from [np.ascontiguousarray(stored, self.dtype)] * (self.steps // len(fields))

    def _advance_pixels(self, displacement: np.ndarray, field: np.ndarray, backward: bool, first_row: int = 0) -> None:
        time = (-1 if backward else 1) / self.steps
        for rows, positions in blocks(displacement.shape[:-1], self.dtype, first_row):
            points = positions + displacement[rows]
            displacement[rows] += self._step(points.reshape(-1, points.shape[-1]), field, time).reshape(points.shape)

    def _step(self, points: np.ndarray, field: np.ndarray, time: float, halvings: int = 0) -> np.ndarray:
        """Return how far points (n, d) move in a time."""
        move, errors = kutta_step(field, points, self.periodic, time)
        rough = np.flatnonzero(errors > _STEP_ERROR**2)
        if rough.size and halvings < _MOST_HALVINGS:
            starts = points.take(rough, axis=0)
            half = self._step(starts, field, time / 2, halvings + 1)
            move[rough] = half + self._step(starts + half, field, time / 2, halvings + 1)
        return move


def stored_once(fields: np.ndarray) -> np.ndarray:
    """Return the fields of all steps, or only the first if the others are views of it."""
    return fields[:1] if fields.strides[0] == 0 else fields


def over_steps(fields: np.ndarray, steps: int) -> np.ndarray:
    """Undo `stored_once`: a single field becomes a read-only view for every step."""
    return fields if len(fields) == steps else np.broadcast_to(fields, (steps, *fields.shape[1:]))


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
