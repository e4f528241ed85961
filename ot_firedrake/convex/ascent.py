"""Ascent of the dual problem on one grid."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ot_firedrake.convex.density import Density
from ot_firedrake.convex.laplacian import Laplacian
from ot_firedrake.convex.transform import Transform
from ot_firedrake.model.geometry import Array

HISTORY = 6
"""The steps that L-BFGS remembers. Each takes two arrays, and more save few iterations."""

VACUUM = 0.03
"""The weight of empty space in the Laplacian, as a share of the typical density. Without any, a part of the density
that lies apart from the rest would get an infinite step."""

TRIALS = 12
"""A line search that has shrunk its step this often is lost in rounding."""

PATIENCE = 20
ROUNDING = 1e-7
"""The ascent has stalled if that many steps gain less than this, which is the precision of the transform's sums."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A potential on the last density, and what follows from it.

    Attributes
    ----------
    partner
        Its transform: the potential with which the plan sends exactly the first density.
    value
        The dual objective, in units of the softness.
    shortfall
        The logarithm of the last density over what arrives.
    residual
        The last density less what arrives, which is the gradient of the value.
    """

    potential: Array
    partner: Array
    value: float
    shortfall: Array
    residual: Array


class Ascent:
    """L-BFGS on the concave dual of entropic transport. Each evaluation is a transform back and a transform forth.

    Over a pixel or two, the Hessian is the last density, whose inverse gives Sinkhorn's step. Over longer distances
    it is the Laplacian weighted by that density. The sum of the two inverses is the preconditioner.
    """

    def __init__(self, first: Density, last: Density, softness: float, potential: Array) -> None:
        self.first = first
        self.last = last
        self.softness = softness
        self.back = Transform(last, first, softness)
        self._forth = Transform(first, last, softness)
        # The variance of the destinations of one pixel, in pixels squared
        variances = (last.spread / first.spread) * softness / (2 * last.spacing**2)
        self._laplacian = Laplacian(last.mass + VACUUM * last.typical, variances)
        self._history: deque[tuple[Array, Array, float]] = deque(maxlen=HISTORY)
        self._values: deque[float] = deque(maxlen=PATIENCE)
        self._damping = 1.0
        self.iterate = self._evaluate(self._forth(self.back(potential)))
        self._direction = self._choose_direction()

    @property
    def gap(self) -> float:
        """What the quadratic model expects the dual objective still to gain, as a squared length."""
        return self.softness * abs(float(np.vdot(self._direction, self.iterate.residual))) / 2

    @property
    def misplaced(self) -> float:
        """The share of the mass that the plan delivers to the wrong pixel."""
        return float(abs(self.iterate.residual).sum()) / 2

    def step(self) -> bool:
        """Move to a better potential, and return whether there was one."""
        old = self.iterate
        self._values.append(old.value)
        if len(self._values) == PATIENCE and old.value - self._values[0] < ROUNDING:
            return False
        new = self._search()
        if new is None:  # Sinkhorn's step always ascends, but for rounding
            self._history.clear()
            new = self._evaluate(old.potential + old.shortfall)
            if new.value <= old.value:
                return False
        change = new.potential - old.potential
        response = old.residual - new.residual
        curvature = float(np.vdot(change, response))
        if curvature > 0:
            self._history.append((change, response, curvature))
            # Where the map tears, it links distant pixels, and the Hessian is stiffer than the Laplacian.
            self._damping = curvature / max(curvature, float(np.vdot(response, self._laplacian.solve(response))))
        self.iterate = new
        self._direction = self._choose_direction()
        return True

    def _evaluate(self, potential: Array) -> Iterate:
        partner = self.back(potential)
        value = np.vdot(partner, self.first.mass) + np.vdot(potential, self.last.mass)
        shortfall = self._forth(partner) - potential
        residual = self.last.mass - np.exp(self.last.logarithm - shortfall)
        return Iterate(potential, partner, float(value), shortfall, residual)

    def _search(self) -> Iterate | None:
        """A step that meets Wolfe's conditions with their usual constants, or at least the first of them."""
        start = self.iterate
        slope = float(np.vdot(self._direction, start.residual))
        if not slope > 0:
            return None
        length = 1.0
        best = None
        for _ in range(TRIALS):
            trial = self._evaluate(start.potential + length * self._direction)
            gain = trial.value - start.value
            new_slope = np.vdot(self._direction, trial.residual)
            # A concave function that still rises has risen, even if rounding hides the gain.
            risen = gain > 1e-4 * length * slope or new_slope > 0
            if best is not None and not (risen and trial.value >= best.value):
                break
            if risen:
                best = trial
                if new_slope < 0.9 * slope or length < 1:
                    break
                length *= 4
            else:
                top_of_parabola = slope * length / (2 * (slope * length - gain))
                length *= min(max(top_of_parabola, 0.1), 0.5)
        return best

    def _choose_direction(self) -> Array:
        load = self.iterate.residual.copy()
        factors = []
        for change, response, curvature in reversed(self._history):
            factors.append(np.vdot(change, load) / curvature)
            load -= factors[-1] * response
        direction = self._local_step(load) + self._damping * self._laplacian.solve(load)
        for (change, response, curvature), factor in zip(self._history, reversed(factors), strict=True):
            direction += (factor - np.vdot(response, direction) / curvature) * change
        return direction

    def _local_step(self, load: Array) -> Array:
        """Divide by the logarithmic mean of what should and does arrive, which turns a residual into a shortfall."""
        shortfall = self.iterate.shortfall
        size = abs(shortfall)
        differ = size > 1e-3  # otherwise either is the mean, and the quotient would be rounding
        mean = np.divide(self.iterate.residual, shortfall, out=self.last.mass.copy(), where=differ)
        step = np.divide(load, mean, out=np.zeros_like(load), where=mean > 0)
        # A faint pixel's load may be left from an earlier iterate, at which far more arrived there.
        return step.clip(-size - 1, size + 1)
