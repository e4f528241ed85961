"""The Wasserstein geodesic between each frame and the next, as a first guess for the continuity equation.

A squared misfit has no pull between shapes that do not overlap. The convex problem has no local minima, so it tells
each part of the mass where to go, and the solve only has to smooth its velocity.
"""

import itertools
import math

import numpy as np

from ot_firedrake import convex
from ot_firedrake.convex.density import fill
from ot_firedrake.model.densities import travelling, typical
from ot_firedrake.model.filters import blurred
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.level import Level

TOLERANCE, ITERATIONS = 1e-2, 30
"""For the convex solve. A guess is good enough once the shapes overlap."""

NEAR = 2.5
"""Descent from rest covers a distance of this many pixels."""

FAINT = 0.1
"""Below this share of the typical density, a pixel takes part of its velocity from its surroundings."""


def convex_control(level: Level) -> Array | None:
    """The control (controls, *shape, components) in pixels, or ``None`` if no mass has far to go."""
    densities, dimension = [travelling(frame, level.mask) for frame in level.frames], level.geometry.dimension
    if not all(density.any() for density in densities):
        return None
    intervals = len(densities) - 1
    solutions = [_solve(first, last, level) for first, last in itertools.pairwise(densities)]
    near = max(solution.distance for solution in solutions) < NEAR * min(level.geometry.spacing)
    if near and level.parameters.regulariser != "kinetic":  # for which the geodesic is nearly the answer
        return None
    weights = np.zeros((level.controls, *level.shape))
    momenta = np.zeros((*weights.shape, dimension))
    for slab in range(level.steps):
        interval, time = divmod((slab + 0.5) * level.tau * intervals, 1)
        mass, momentum = _on_the_way(densities[int(interval)], solutions[int(interval)].displacement, time)
        weights[level.control(slab)] += mass
        momenta[level.control(slab)] += intervals * momentum
    control = np.zeros((*weights.shape, level.components), level.frames.dtype)
    for field, weight, momentum in zip(control, weights, momenta, strict=True):
        field[..., :dimension] = fill(momentum, weight, FAINT * typical(weight))
    first, last = (np.vdot(frame, level.mask) for frame in level.frames[::intervals])
    if level.parameters.source and first * last > 0:
        control[..., -1] = math.log(last / first)
    return control


def _solve(first: Array, last: Array, level: Level) -> convex.Solution:
    """The optimal transport, less the spreading that diffusion accounts for."""
    if diffusion := level.parameters.diffusion:
        deviation = math.sqrt(2 * diffusion / (len(level.frames) - 1))
        first = blurred(first, deviation / np.array(level.geometry.spacing))
    return convex.solve(first, last, level.geometry, TOLERANCE, ITERATIONS)


def _on_the_way(density: Array, move: Array, time: float) -> tuple[Array, Array]:
    """The mass and the momentum at some share of the way, with each pixel's shared among those where it then lies."""
    shape, heavy = density.shape, density > 0
    moves, masses = move[heavy], density[heavy]
    corners, fractions = np.divmod(np.argwhere(heavy) + time * moves[:, ::-1], 1)
    sums = np.zeros((1 + len(shape), density.size))
    for offset in itertools.product((0, 1), repeat=len(shape)):
        pixels = np.ravel_multi_index((corners.astype(int) + offset).T, shape, mode="clip")
        shares = masses * np.where(offset, fractions, 1 - fractions).prod(axis=1)
        for total, factor in zip(sums, (1, *moves.T), strict=True):
            total += np.bincount(pixels, shares * factor, density.size)
    return sums[0].reshape(shape), sums[1:].T.reshape(*shape, -1)
