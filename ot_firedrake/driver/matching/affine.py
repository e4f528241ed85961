"""An affine motion between two small images, as a first guess.

The regulariser charges for a rotation, so coarse levels tend to replace a large one by sliding and compression, and
the fine levels never recover. An affine fit has no such bias.
"""

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.sampling import Spline
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.filters import blurred
from ot_firedrake.model.level import Array, Level

BLURS = 1 / 8, 1 / 16, 1 / 32, 1 / 64
"""The fit passes through these blurs, as fractions of the image's longer side."""

ITERATIONS, SETTLED = 15, 1e-3
"""The most Gauss-Newton steps for each blur, and the relative gain at which they stop sooner."""

UNEXPLAINED = 0.3
"""A fit that leaves more than this share of the first image's variance has matched images that are unrelated."""

MOST_STRETCH = 2.7
"""A fit that stretches or shrinks by more than this has collapsed the image, not matched it."""

MOST_POINTS = 20_000
"""About how many pixels the normal equations are formed from."""


class AffineFit:
    """Least squares for ``last(x + parameters @ (x, 1)) = first(x)``, with x in image lengths from the centre."""

    def __init__(self, level: Level) -> None:
        self.level, self.layout = level, Strips(level, MPI.COMM_SELF, level.frames.dtype)
        widths = level.geometry.widths
        self.points = _points(level).astype(self.layout.dtype)
        self._ends = widths[:, None] * (np.array(level.shape[::-1])[:, None] - 1) / 2
        self._observed = level.observed(level.steps - 1).ravel()
        self._values = np.empty(len(self._observed), self.layout.dtype)
        self._slopes = np.empty((len(widths), len(self._observed)), self.layout.dtype)
        self._some = slice(None, None, 1 + 2 * (len(self._observed) // (2 * MOST_POINTS)))

    def solve(self, shift: Array, blurs: tuple[float, ...]) -> tuple[float, Array]:
        """The share of the variance that is left, and the parameters (dimension, dimension + 1), from a shift."""
        level = self.level
        parameters = np.c_[np.zeros((len(shift),) * 2), shift]
        for blur in blurs:
            first, last = blurred(level.frames[:: len(level.frames) - 1], blur / level.geometry.widths)
            self._first, self._last = first.ravel(), Spline(last[None], self.layout, "open")
            error, parameters = self._descend(parameters)
        mean = np.average(self._first, weights=self._observed)
        return error / max(float(np.average((self._first - mean) ** 2, weights=self._observed)), 1e-300), parameters

    def _error(self, parameters: Array) -> float:
        """The mean squared misfit of the pixels that stay inside."""
        moves = parameters.astype(self.layout.dtype) @ self.points
        self._last.sample(moves, 1 / self.level.geometry.widths, self._values, self._slopes)
        self._values -= self._first
        self._weights = self._observed * (abs(self.points[:-1] + moves) <= self._ends + 1e-6).all(axis=0)
        overlap = float(self._weights.sum())
        # A small overlap can match by chance.
        return float(self._weights @ self._values**2) / overlap if overlap > self._observed.sum() / 4 else np.inf

    def _descend(self, parameters: Array) -> tuple[float, Array]:
        error, some = self._error(parameters), self._some
        for _ in range(ITERATIONS):
            jacobian = (self._slopes[:, None, some] * self.points[:, some]).reshape(parameters.size, -1)
            weighted = jacobian * self._weights[some]
            # Directions that the images hardly determine, as along stripes, are left alone.
            step = np.linalg.lstsq(weighted @ jacobian.T, -weighted @ self._values[some], rcond=1e-4)[0]
            for length in 1, 0.3, 0.1:
                trial = parameters + length * step.reshape(parameters.shape)
                if (lower := self._error(trial)) < error:
                    break
            else:
                break
            gain, error, parameters = error - lower, lower, trial
            if gain < SETTLED * error:
                break
        return error, parameters


def affine_fit(level: Level, shift: Array) -> Array | None:
    """The parameters of an `AffineFit` from the first frame to the last, if one explains them.

    The fit starts from rest, and from a shift in image lengths.
    """
    if not level.observed(level.steps - 1).any():
        return None
    fit = AffineFit(level)
    fits = [fit.solve(np.zeros_like(shift), BLURS), fit.solve(shift, BLURS[-2:])]
    unexplained, parameters = min(fits, key=lambda each: each[0])
    matrix = np.eye(len(shift)) + parameters[:, :-1]
    stretches = np.linalg.svd(matrix, compute_uv=False)
    upright = np.linalg.eigvals(matrix).real.min() > 0
    plausible = upright and abs(np.log(stretches)).max() < np.log(MOST_STRETCH)
    return parameters if unexplained <= UNEXPLAINED and plausible else None


def affine_velocity(level: Level, shift: Array) -> Array | None:
    """The control (1, *shape, components), in pixels, that carries out `affine_fit`."""
    generator, dimension = affine_fit(level, shift), len(shift)
    if generator is None:
        return None
    if not level.parameters.straight:
        generator = _logarithm(np.eye(dimension + 1) + np.vstack([generator, np.zeros(dimension + 1)]))[:-1]
    control = np.zeros((1, *level.shape, level.components), level.frames.dtype)
    control[..., :dimension] = ((generator @ _points(level)).T / level.geometry.widths).reshape(*level.shape, -1)
    return control


def _points(level: Level) -> Array:
    """Each pixel's (x, y[, z], 1) as a column, in image lengths from the centre."""
    offsets = np.indices(level.shape).reshape(len(level.shape), -1) - (np.array(level.shape)[:, None] - 1) / 2
    return np.vstack([offsets[::-1] * level.geometry.widths[:, None], np.ones(offsets.shape[1])])


def _logarithm(matrix: Array) -> Array:
    """The generator of a steady motion, by Gregory's series. SciPy's ``logm`` takes longer to import than the fit."""
    identity = np.eye(len(matrix))
    ratio = np.linalg.solve(matrix + identity, matrix - identity)
    return 2 * np.sum([np.linalg.matrix_power(ratio, power) / power for power in range(1, 40, 2)], axis=0)
