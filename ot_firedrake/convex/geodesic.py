"""The images along the geodesic, in the brightness and at the resolution of its ends."""

import numpy as np

from ot_firedrake.convex.solution import Solution
from ot_firedrake.io.resampling import resample
from ot_firedrake.model.geometry import Array
from ot_firedrake.motion.sampling import Sampler, precision, resize_vectors
from ot_firedrake.motion.straight import Lines


def states(solution: Solution, first: Array, last: Array, steps: int) -> Array:
    """The images (steps + 1, *shape) from the first to the last, whose total changes linearly.

    The two may be finer than the solution, whose geodesic then gets their detail.
    """
    result = np.empty((steps + 1, *first.shape), precision(first.shape))
    result[0] = first
    result[-1] = last
    times = np.arange(1, steps) / steps
    totals = (1 - times) * first.sum() + times * last.sum()
    detail = None if solution.shape == first.shape else _Detail(solution, first, last)
    for state, mass, time, total in zip(result[1:-1], solution.geodesic(times), times, totals, strict=True):
        if detail is not None:
            mass = detail.added(mass, float(time))
        np.multiply(mass, total / mass.sum(dtype=float), out=state)
    return result


class _Detail:
    """What each end has over its coarse copy, as a factor that travels with the mass. So no value turns negative."""

    def __init__(self, solution: Solution, first: Array, last: Array) -> None:
        self._shape = first.shape
        coarse = [resample(image, solution.shape) for image in (first, last)]
        self._lines = Lines(solution.displacement, 1, periodic=False, density=coarse[0])
        self._factors = []
        for image, small in zip((first, last), coarse, strict=True):
            smooth = resample(small, self._shape)
            factor = np.divide(image, smooth, out=np.ones_like(smooth), where=smooth > 0, casting="same_kind")
            self._factors.append(Sampler(factor, self._shape, periodic=False, order=1))

    def added(self, mass: Array, time: float) -> Array:
        velocity = resize_vectors(self._lines.velocity(time), self._shape, periodic=False)
        early, late = self._factors
        factor = (1 - time) * early(-time * velocity) + time * late((1 - time) * velocity)
        smooth = resample(mass, self._shape)
        detailed = smooth * factor
        return detailed if detailed.any() else smooth  # lone pixels can miss each other
