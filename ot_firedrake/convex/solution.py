"""The Wasserstein distance, map and geodesic, from coarse grids to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ot_firedrake.convex.ascent import Ascent
from ot_firedrake.convex.density import Density, fill
from ot_firedrake.convex.plan import Plan
from ot_firedrake.convex.transform import Transform
from ot_firedrake.model.geometry import Array, Geometry

Status = Literal["converged", "iteration_limit", "stalled"]
Callback = Callable[[dict[str, Any]], None]

TOLERANCE = 1e-4
MAX_ITERATIONS = 500

BLUR = 0.75
"""The standard deviation of a pixel's destinations, in pixels. At 0.65 the lattice shows through, and a shift of a
fifth of a pixel comes out 3% too long."""

SHORTEST = 0.1
"""The gap is relative to the squared distance, or to the square of this many pixels if that is more."""

COARSEST = 6
"""On a grid with this many pixels a side, the softness spans the image, and any first guess will do."""

FAINT = 1e-2
"""A pixel with less than this share of the mean mass takes part of its displacement from its surroundings."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Optimal transport between two images, each scaled to unit mass.

    Attributes
    ----------
    displacement : (*shape, d) array
        The mean move of each pixel's mass along (x, y[, z]), in pixels, continued smoothly into empty space.
    distance
        W2, in the unit of the spacing.
    gap
        The estimated duality gap, as a share of the squared distance.
    misplaced
        The share of the mass that arrives at a wrong pixel.
    status, reason
        Why the solve stopped, as a value and in words.
    """

    displacement: Array
    distance: float
    gap: float
    misplaced: float
    status: Status
    reason: str
    plan: Plan

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.displacement.shape[:-1]

    def geodesic(self, times: Array) -> Array:
        """The unit mass at some times in [0, 1], as an array (times, *shape)."""
        return self.plan.interpolate(times, self.shape)


def solve(
    first: Array,
    last: Array,
    geometry: Geometry,
    tol: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
) -> Solution:
    """Carry one image onto another at the least mean squared distance. Nothing crosses or wraps round the edge.

    Parameters
    ----------
    first, last
        Finite and not negative, each with some mass.
    geometry
        Gives the spacing.
    tol
        The solve stops once the gap is at most ``tol``, and the misplaced mass at most ``sqrt(tol) / 2``.
    max_iterations
        On each grid.
    callback
        Gets a record of each iterate. Those on the finest grid, whose "level" is 0, have a "distance" and a "gap".
    """
    spacing = np.array(geometry.spacing[::-1], float)
    start = Density.of(first, spacing)
    end = Density.of(last, spacing)
    report = callback or (lambda entry: None)
    if start.mass.shape == end.mass.shape and np.allclose(start.mass, end.mass, rtol=1e-9, atol=0):
        return _shifted(start, end, first.shape, report)

    softness = _softness(start, end)
    shift = end.centre - start.centre
    # Softness makes even a density's transport to itself cost something, and move inward. That is taken off.
    start_rest = _Rest.of(start, softness, tol)
    end_rest = _Rest.of(end, softness, tol)
    ascent = Ascent(start, end, softness, _first_guess(start, end, 1, max_iterations, report))
    offset = shift @ shift - (start_rest.value + end_rest.value) / 2

    for iteration in range(max_iterations + 1):
        squared = max(softness * ascent.iterate.value + offset, 0.0)
        gap = ascent.gap / max(squared, (SHORTEST * spacing.min()) ** 2)
        report(_record(ascent, 0, iteration) | {"distance": math.sqrt(squared), "gap": gap})
        converged = bool(gap <= tol and ascent.misplaced <= math.sqrt(tol) / 2)
        if converged or iteration == max_iterations or not ascent.step():
            break
    state = f"the duality gap is {gap:.1e} of the squared distance, and {ascent.misplaced:.2%} of the mass is misplaced"
    status: Status = "converged" if converged else "iteration_limit" if iteration == max_iterations else "stalled"
    reason = {
        "converged": state,
        "iteration_limit": f"reached the limit of {max_iterations} iterations: {state}",
        "stalled": f"stalled at the precision of the arithmetic: {state}",
    }[status]

    plan = Plan(ascent.back, ascent.iterate.potential)
    moves, cost = plan.moves()
    cost += softness * np.vdot(ascent.iterate.potential, ascent.iterate.residual)  # of setting the misplaced mass right
    cost -= (start_rest.cost + end_rest.cost) / 2
    distance = math.sqrt(shift @ shift + max(cost, 0.0))
    displacement = (_extended(start, moves - start_rest.moves, first.shape) + shift) / spacing
    displacement = np.ascontiguousarray(displacement[..., ::-1])
    return Solution(displacement, distance, float(gap), ascent.misplaced, status, reason, plan)


def _shifted(first: Density, last: Density, shape: tuple[int, ...], report: Callback) -> Solution:
    """The exact answer for densities that differ by whole pixels, or not at all. No pixel then has to split."""
    move = (last.corner - first.corner).astype(float)
    distance = float(np.linalg.norm(move * first.spacing))
    report({"level": 0, "shape": list(shape), "iteration": 0, "misplaced": 0.0, "distance": distance, "gap": 0.0})
    hard = 1e-3 * first.spacing.min() ** 2  # a neighbour's chance is then exp(-1000)
    plan = Plan(Transform(last, first, hard), np.zeros_like(last.mass))
    reason = "the last image is the first, moved by whole pixels" if move.any() else "the images are the same density"
    return Solution(np.tile(move[::-1], (*shape, 1)), distance, 0.0, 0.0, "converged", reason, plan)


@dataclass(frozen=True, eq=False)
class _Rest:
    """A density's soft transport to itself: the dual's value, and the plan's `Plan.moves`."""

    value: float
    moves: Array
    cost: float

    @classmethod
    def of(cls, density: Density, softness: float, tol: float) -> "_Rest":
        transform = Transform(density, density, softness)
        potential = np.where(density.mass > 0, -density.logarithm / 2, 0)  # right but for a constant, if it is smooth
        for _ in range(24):  # each average at least halves the error, down to single precision
            partner = transform(potential)
            error = np.vdot(abs(partner - potential), density.mass)
            potential = (potential + partner) / 2
            if error <= math.sqrt(tol) / 10:  # well below what the solve may misplace
                break
        value = 2 * softness * float(np.vdot(potential, density.mass))
        return cls(value, *Plan(transform, potential).moves())


def _softness(first: Density, last: Density) -> float:
    """Twice the variance of the blur, which is the same along every axis."""
    long = _long_axes(first, last)
    spacing = first.spacing[long] if long.any() else first.spacing
    # The widest pixel decides, up to the point at which the blur would wipe out detail along the other axes.
    return float(2 * (BLUR * min(spacing.max(), 4 * spacing.min())) ** 2)


def _long_axes(first: Density, last: Density) -> Array:
    """Flags the axes that coarsening would shorten."""
    return np.maximum(first.mass.shape, last.mass.shape) > 2


def _first_guess(first: Density, last: Density, level: int, max_iterations: int, report: Callback) -> Array:
    """The potential from the solution on the next coarser grid, which is ``level`` below the finest."""
    if max(first.mass.shape + last.mass.shape) <= COARSEST:
        return np.zeros_like(last.mass)
    long = _long_axes(first, last)
    axes = long & (first.spacing < 1.5 * first.spacing[long].min())  # so that the pixels tend to squares
    start = first.coarsened(axes)
    end = last.coarsened(axes)
    ascent = Ascent(start, end, _softness(start, end), _first_guess(start, end, level + 1, max_iterations, report))
    for iteration in range(max_iterations):
        report(_record(ascent, level, iteration))
        # With these, the map is right to a thirtieth of a pixel, which is finer than the next grid can use.
        if (ascent.gap <= 1e-3 * ascent.softness and ascent.misplaced <= 5e-3) or not ascent.step():
            break
    potential = Transform(start, last, ascent.softness)(ascent.iterate.partner)
    return potential * (ascent.softness / _softness(first, last))


def _record(ascent: Ascent, level: int, iteration: int) -> dict[str, Any]:
    return {
        "level": level,
        "shape": list(ascent.last.mass.shape),
        "iteration": iteration,
        "misplaced": ascent.misplaced,
    }


def _extended(density: Density, moves: Array, shape: tuple[int, ...]) -> Array:
    """The mean move of every pixel of the image, from the mass times the move of those in the density's box."""
    mass = np.zeros(shape)
    mass[density.box] = density.mass
    weighted = np.zeros((*shape, len(shape)))
    weighted[density.box] = moves
    return fill(weighted, mass, FAINT / np.count_nonzero(mass))
