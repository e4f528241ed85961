"""Where each pixel's path began: the maps from later times back to the first frame, and their adjoint."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ot_firedrake.discretisations.characteristics.sampling import Follower
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Array, Level


class Move(NamedTuple):
    """``result = keep * at + factor * field(pixel + reach * at)``, on displacements that go by these names."""

    result: Hashable
    field: Hashable
    at: Hashable
    reach: float
    keep: float
    factor: float


class Feet:
    r"""The displacements :math:`D_k` for which state k is :math:`y_0(x + D_k(x))`, in image lengths.

    One step goes back by the midpoint rule, :math:`d = -\tau m(x - \tau m / 2)`, and steps compose as
    :math:`D_{k+1} = d + D_k(x + d)`. Only maps are interpolated on the way, so the image is resampled once and blur
    does not build up. The steps of a stationary velocity are all alike, so its maps double their time at each move.
    """

    def __init__(self, level: Level, layout: Strips, wanted: Iterable[int]) -> None:
        self.level, self.layout = level, layout
        self._follower = Follower(layout)
        self._moves: dict[Hashable, Move] = {}
        self._names = {count: self._plan(count) for count in sorted(wanted)}
        self._maps = {name: np.empty_like(layout.velocity_volumes) for name in self._moves}
        self._loads = {name: np.zeros_like(layout.velocity_volumes) for name in self._moves}

    def _plan_step(self, control: int) -> Hashable:
        tau = self.level.tau
        return self._add(Move(("step", control), control, control, reach=-tau / 2, keep=0, factor=-tau))

    def _plan(self, count: int) -> Hashable:
        """The name of the map over the first ``count`` steps, after the moves that make it."""
        if count == 1:
            return self._plan_step(0)
        if ("map", count) in self._moves:
            return "map", count
        if self.level.parameters.stationary:
            earlier = 1 << (count - 1).bit_length() - 1  # the largest power of two below the count
            field, at = self._plan(earlier), self._plan(count - earlier)
        else:
            field, at = self._plan(count - 1), self._plan_step(count - 1)
        return self._add(Move(("map", count), field, at, reach=1, keep=1, factor=1))

    def _add(self, move: Move) -> Hashable:
        return self._moves.setdefault(move.result, move).result

    def _arguments(self, move: Move) -> tuple[Array, Array, Array, float, float]:
        reach = move.reach / self.level.geometry.widths
        return self._maps[move.field], self._maps[move.at], reach, move.keep, move.factor

    def trace(self, velocity: Array) -> None:
        """Find the maps for a velocity (controls, dimension * n)."""
        self._maps.update(enumerate(velocity))
        for move in self._moves.values():
            self._follower.follow(*self._arguments(move), self._maps[move.result])

    def displacement(self, count: int) -> Array:
        """The map back over the first ``count`` steps."""
        return self._maps[self._names[count]]

    def load(self, count: int) -> Array:
        """The array in which to add up the derivative by that map."""
        return self._loads[self._names[count]]

    def add_adjoint(self, gradient: Array) -> None:
        """Add the derivative by the velocity that follows from the loads, and clear them."""
        self._loads.update(enumerate(gradient))
        for move in reversed(self._moves.values()):
            load = self._loads[move.result]
            self._follower.add_adjoint(*self._arguments(move), load, self._loads[move.field], self._loads[move.at])
            load[:] = 0


class StraightPaths:
    """The same interface for paths that run forward from each pixel, at the velocity that it starts with."""

    def __init__(self, level: Level, layout: Strips, wanted: Iterable[int]) -> None:
        self._times = {count: count / level.steps for count in wanted}
        self._loads = {count: np.zeros_like(layout.velocity_volumes) for count in self._times}

    def trace(self, velocity: Array) -> None:
        self._velocity = velocity[0]

    def displacement(self, count: int) -> Array:
        return self._velocity if self._times[count] == 1 else self._times[count] * self._velocity

    def load(self, count: int) -> Array:
        return self._loads[count]

    def add_adjoint(self, gradient: Array) -> None:
        for count, load in self._loads.items():
            gradient[0] += load if self._times[count] == 1 else self._times[count] * load
            load[:] = 0
