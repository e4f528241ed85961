"""How well a flow lays the last frame's detail over the first's."""

import math

import numpy as np

from ot_firedrake.model.filters import blurred, to_level
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.level import Level
from ot_firedrake.motion.sampling import coverage, sample

_SIDES = {2: 128, 3: 48}  # of a square or cube with as many pixels as are compared, which takes a few milliseconds
_NOISE, _SHADING = 1.0, 3.0  # the blurs, in those pixels, between which detail lies
_FLOW_BLUR = 4.0  # wider than the detail, so that a flow which only chases chance likenesses loses them


def reduced_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape at which frames are compared."""
    factor = min(1.0, _SIDES[len(shape)] / math.prod(shape) ** (1 / len(shape)))
    return tuple(max(min(length, 3), round(factor * length)) for length in shape)


class Agreement:
    """The first and the last frame of a level, compared along a flow that may have another resolution.

    Attributes
    ----------
    details : (2, *shape) array
        Both frames without their noise and their shading, at the reduced shape.
    known : (2, *shape) array
        The weight of each of their pixels.
    grain
        The energy of what is finer than that detail, over the detail's own.
    in_sight
        The share of the first frame's detail that lands where the last has data.
    correlation, smooth_correlation
        Of the two frames' detail there: along the flow, and along a blurred copy of it.
    concentration
        The share of the squared misfit that lies in its worst twentieth of the pixels.
    """

    def __init__(self, level: Level, flow: Array) -> None:
        shape, ends = reduced_shape(level.shape), slice(None, None, len(level.frames) - 1)
        self._periodic = level.geometry.periodic
        self._first, self._last = frames = to_level(level.frames[ends], shape, self._periodic)
        known = level.mask[None] if level.valid is None else level.mask * level.valid[ends]
        self.known = np.broadcast_to(to_level(known, shape, self._periodic), frames.shape)
        self.details = np.array([self._detail(*each) for each in zip(frames, self.known, strict=True)])
        finer = frames - self._blurred(frames, _NOISE)
        self.grain = _ratio(np.vdot(self.known, finer**2), np.vdot(self.known, self.details**2))

        moves = np.array([to_level(component, shape, self._periodic) for component in np.moveaxis(flow, -1, 0)], float)
        moves *= np.divide(shape, flow.shape[:-1])[::-1].reshape(-1, *[1] * len(shape))
        first, last, weights = self._along(moves)
        energy = self.details[0] ** 2
        self.in_sight = _ratio(np.vdot(weights, energy), np.vdot(self.known[0], energy))
        self.correlation = _correlation(first, last, weights)
        self.smooth_correlation = _correlation(*self._along(self._blurred(moves, _FLOW_BLUR)))
        misfit = np.sort(self._blurred(weights * (first - last) ** 2, _SHADING), axis=None)
        self.concentration = _ratio(misfit[-misfit.size // 20 :].sum(), misfit.sum())

    def _blurred(self, fields: Array, width: float) -> Array:
        return blurred(fields, np.full(self._first.ndim, width), self._periodic)

    def _detail(self, image: Array, weights: Array) -> Array:
        pair = np.array([weights * (image - np.average(image)), weights])
        sums = (self._blurred(pair, width) for width in (_NOISE, _SHADING))
        sharp, soft = (total / np.maximum(weight, 1e-6) for total, weight in sums)
        return sharp - soft

    def _along(self, moves: Array) -> tuple[Array, Array, Array]:
        """The first frame's detail, that of the last where each pixel lands, and the weight of each pair."""
        flow = np.moveaxis(moves, 0, -1)
        landed = sample(np.stack([self._last, self.known[1]], axis=-1), flow, self._periodic, order=1)
        weights = self.known[0] * landed[..., 1] * (1 if self._periodic else coverage(flow))
        return self._detail(self._first, weights), self._detail(landed[..., 0], weights), weights


def _correlation(one: Array, other: Array, weights: Array) -> float:
    sizes = np.vdot(weights * one, one) * np.vdot(weights * other, other)
    return _ratio(np.vdot(weights * one, other), math.sqrt(sizes))


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0
