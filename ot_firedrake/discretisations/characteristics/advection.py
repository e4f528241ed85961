"""The objective of the advection equation, along composed or straight paths."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.characteristics.feet import Feet, StraightPaths
from ot_firedrake.discretisations.characteristics.sampling import Spline
from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.discretisations.metric import Metric
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.costs import Costs
from ot_firedrake.model.level import Array, Level

LEAST_OVERLAP = 0.2
"""The share of the pixels that must stay in sight for a motion to be judged."""


@dataclass
class Comparison:
    """An image that is sampled along the paths up to the end of a slab, and what it should match there.

    All arrays are this rank's, with a row for each channel. ``loads`` is the cost's derivative by the values.
    """

    slab: int
    spline: Spline
    targets: Array
    weights: Array
    values: Array
    slopes: Array
    loads: Array


class Advection(Objective):
    r"""Each state is the first frame, sampled by cubic splines at the `Feet` of the pixels' paths.

    `StraightPaths` start at the first frame's pixels instead, and compare it with each later frame where they have
    got to. That needs no inverse map, so the flow may tear and fold, as it does at the outline of a moving object.

    The misfit is summed over the brightness and any chroma. Nearly every value is followed by its gradient, so the
    costs are differentiated in the same pass.

    Attributes
    ----------
    channels
        The level's whole frames with their chroma, (F, channels, *shape).
    """

    layout: Strips

    def __init__(self, level: Level, layout: Strips) -> None:
        self.level, self.layout = level, layout
        self.costs, self.metric = Costs(level, layout), Metric(level, layout)
        self.channels = level.channels
        self._first = None if level.parameters.straight else self._spline(self.channels[0])
        slabs = [slab for slab in range(level.steps) if level.misfit_weight(slab) or self.costs.depends_on_state]
        self.comparisons = [self._comparison(slab) for slab in slabs]
        kind = StraightPaths if level.parameters.straight else Feet
        self.paths = kind(level, layout, [slab + 1 for slab in slabs])
        self._reach = 1 / level.geometry.widths
        self._free = free_components(level, layout)
        self._cost_gradient = np.empty((level.controls, len(layout.velocity_volumes)), layout.dtype)

    def _spline(self, channels: Array) -> Spline:
        return Spline(channels, self.layout, self.level.parameters.boundary)

    def _comparison(self, slab: int) -> Comparison:
        layout, later = self.layout, self.level.blend(self.channels, slab + 1)
        targets = layout.scatter(later if self._first else self.channels[0])
        return Comparison(
            slab,
            self._first or self._spline(later),
            targets,
            weights=layout.scatter(self.level.observed(slab)[None])[0],
            values=np.empty_like(targets),
            slopes=np.empty((len(targets), len(layout.velocity_volumes)), layout.dtype),
            loads=np.empty_like(targets),
        )

    def observe(self, level: Level) -> None:
        """Take the weights of a level that differs from this one in ``valid`` alone."""
        self.level = level
        for comparison in self.comparisons:
            comparison.weights = self.layout.scatter(level.observed(comparison.slab)[None])[0]

    def mismatch(self) -> float:
        """The misfit of the latest `value`, for each pixel that is observed."""
        observed = sum(float(comparison.weights.sum()) for comparison in self.comparisons)
        misfit, observed = self.layout.comm.allreduce(np.array([self._misfit, observed]))
        # A small overlap can match by chance.
        return misfit / observed if observed > LEAST_OVERLAP * len(self.comparisons) * self.level.mask.sum() else np.inf

    @PETSc.Log.EventDecorator("ot.objective")
    def value(self, velocity: Array) -> float:
        self._velocity = velocity if self._free is None else velocity * self._free
        self.paths.trace(self._velocity)
        self._misfit = sum(self._compare(comparison) for comparison in self.comparisons)
        value = self.layout.comm.allreduce(self._misfit + self._running_cost())
        return value if np.isfinite(value) else np.inf

    def _compare(self, comparison: Comparison) -> float:
        displacement = self.paths.displacement(comparison.slab + 1)
        comparison.spline.sample(displacement, self._reach, comparison.values, comparison.slopes)
        comparison.loads[:] = 0
        factor = self.level.misfit_weight(comparison.slab)
        channels = zip(comparison.values, comparison.targets, comparison.loads, strict=True)
        return sum(
            self.costs.misfit(value, target, comparison.weights, factor, load) for value, target, load in channels
        )

    def _running_cost(self) -> float:
        level, gradient = self.level, self._cost_gradient
        if self.costs.steady:
            repeats = level.steps // level.controls
            controls = enumerate(zip(self._velocity, gradient, strict=True))
            return sum(self.costs.running(k, m, None, None, row, factor=repeats, add=False) for k, (m, row) in controls)
        gradient[:] = 0
        states = [self.layout.scatter(level.frames[:1])[0]] * (level.steps + 1)
        loads = [np.zeros_like(states[0])] * (level.steps + 1)
        for comparison in self.comparisons:
            states[comparison.slab + 1] = comparison.values[0]
            loads[comparison.slab + 1] = comparison.loads[0]
        value = 0.0
        for slab in range(level.steps):
            control = level.control(slab)
            variables = self._velocity[control], states[slab], states[slab + 1]
            value += self.costs.running(slab, *variables, gradient[control], loads[slab], loads[slab + 1])
        return value

    @PETSc.Log.EventDecorator("ot.gradient")
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        gradient = np.empty_like(velocity) if out is None else out
        gradient[:] = self._cost_gradient
        for comparison in self.comparisons:
            comparison.spline.add_adjoint(comparison.slopes, comparison.loads, self.paths.load(comparison.slab + 1))
        self.paths.add_adjoint(gradient)
        return self._held(gradient)

    @PETSc.Log.EventDecorator("ot.update_metric")
    def update_metric(self, velocity: Array) -> None:
        level = self.level

        def terms(comparison: Comparison) -> list[tuple[Array, Array]]:
            factor = level.misfit_weight(comparison.slab) * ((comparison.slab + 1) * level.tau) ** 2
            curvatures = self.metric.secant(comparison.values - comparison.targets)
            curvatures *= factor * comparison.weights * self.layout.volumes
            return list(zip(comparison.slopes, curvatures, strict=True))

        self.metric.update_from_slopes((term for each in self.comparisons for term in terms(each)), velocity)

    @PETSc.Log.EventDecorator("ot.precondition")
    def precondition(self, gradient: Array) -> Array:
        self.metric.solve(gradient)
        return self._held(gradient)

    def in_pixels(self, velocity: Array) -> Array:
        return super().in_pixels(velocity if self._free is None else velocity * self._free)

    def _held(self, velocity: Array) -> Array:
        if self._free is not None:
            velocity *= self._free
        return velocity

    def all_states(self) -> Array:
        """The whole brightness (steps + 1, *shape) at the latest `value`'s velocity, if the paths are composed."""
        level, layout = self.level, self.layout
        feet, spline = Feet(level, layout, range(1, level.steps + 1)), self._spline(level.frames[:1])
        feet.trace(self._velocity)
        states = np.repeat(layout.scatter(level.frames[:1]), level.steps + 1, axis=0)
        for count in range(1, level.steps + 1):
            spline.sample(feet.displacement(count), self._reach, states[count])
        return layout.gather(states)


def free_components(level: Level, layout: Strips) -> Array | None:
    """For a closed boundary, 0 for each of this rank's velocity values that crosses a wall or lies in one, else 1."""
    if level.parameters.boundary != "closed":
        return None
    inside = np.ones(level.shape, bool) if level.inside is None else level.inside
    free = []
    for axis in reversed(range(inside.ndim)):
        along = np.pad(np.moveaxis(inside, axis, 0), [(1, 1)] + [(0, 0)] * (inside.ndim - 1))
        free.append(np.moveaxis(along[:-2] & along[1:-1] & along[2:], 0, axis))
    return layout.scatter(np.array(free)).ravel()
