"""The parts that a step is split into. Each is a `Transport` of its own, with an exact adjoint."""

import ctypes
import math

import numpy as np

from ot_firedrake.discretisations.characteristics.remap.axes import Axis
from ot_firedrake.discretisations.characteristics.remap.kernels import Remap
from ot_firedrake.discretisations.interface import Transport
from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.level import Array, Level

MOST_DIFFUSION_STEPS = 8
"""Implicit Euler steps in a slab. Any number spreads a point by the right variance; more make it more Gaussian."""

DIFFUSION_NUMBER = 0.25
"""The diffusion number of each of those steps, if there may be enough. The error in time is then like that in space."""

SLOW = 0.25
"""In pixels per unit time. Below this speed, what enters is more like the edge pixel than like the outside."""


def _on_end_faces(frame: Array, axis: int) -> Array:
    """A frame's values half a pixel beyond its first and its last centres along an axis."""
    outer = frame.take([0, -1], axis)
    return outer + (outer - frame.take([1, -2], axis, mode="wrap")) / 2


class Motion(Transport):
    """Motion along one axis, by ``remap.c``: each cell receives what lay between the feet of its two faces.

    The feet share the line out among the cells, so mass is kept at any Courant number. The density between them is
    made of limited parabolas, which keep its sign and its outlines. Pushing the pixels forward as points would be
    simpler, but leaves stripes wherever the flow stretches.
    """

    def __init__(self, level: Level, axis: Axis) -> None:
        self.axis = axis
        size = len(axis.layout.volumes)
        self._velocity = slice(axis.component * size, (axis.component + 1) * size)
        lowest, highest = float(level.frames.min()), float(level.frames.max())
        self._settings = Remap(
            scale=level.tau / level.geometry.widths[axis.component],
            slow=SLOW * level.tau,
            contrast=(highest - lowest) or abs(highest) or 1.0,
            positive=lowest >= 0,
            conservative=level.parameters.model == "continuity",
        )
        self._handles = axis.handle, ctypes.addressof(self._settings)
        self._outside: list[Array | None] = [None] * level.steps
        if level.parameters.boundary == "open":
            ends = np.array(
                [axis.part(_on_end_faces(frame, axis.index).clip(lowest, highest)) for frame in level.frames]
            )
            self._outside = [level.entering(ends, slab) for slab in range(level.steps)]

    def _inputs(self, slab: int, control: Array, old: Array) -> tuple[Array | None, ...]:
        return self.axis.to_lines(control[self._velocity]), self._outside[slab], self.axis.to_lines(old)

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        inputs, lines = self._inputs(slab, control, old), self.axis.room_for(new)
        self.axis.kernels.advance(*self._handles, *map(address, (*inputs, lines)))
        self.axis.to_strips(lines, new)
        return True

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        axis, inputs = self.axis, self._inputs(slab, control, old)
        load_lines, gradient_lines = axis.to_lines(load), axis.room_for(gradient[self._velocity])
        axis.kernels.retreat(*self._handles, *map(address, (*inputs, load_lines, gradient_lines)))
        axis.to_strips(load_lines, load)
        axis.to_strips(gradient_lines, gradient[self._velocity], add=True)


class Diffusion(Transport):
    """Diffusion along each axis in turn, by ``diffusion.c``. Nothing diffuses through a wall, or an edge that ends."""

    def __init__(self, level: Level, axes: list[Axis]) -> None:
        self._sweeps = []
        for axis in axes:
            number = level.parameters.diffusion * level.tau / level.geometry.spacing[axis.component] ** 2
            steps = min(math.ceil(number / DIFFUSION_NUMBER), MOST_DIFFUSION_STEPS)
            self._sweeps.append((axis, number / steps, steps))

    def _diffuse(self, values: Array, reverse: bool) -> None:
        for axis, number, steps in self._sweeps[::-1] if reverse else self._sweeps:
            lines = axis.to_lines(values)
            axis.kernels.diffuse(axis.handle, number, steps, address(lines))
            axis.to_strips(lines, values)

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        new[:] = old
        self._diffuse(new, reverse=slab % 2 == 1)
        return True

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        self._diffuse(load, reverse=slab % 2 == 0)


class Growth(Transport):
    """Half a slab of growth within the walls, at the relative rate in the control's last component."""

    def __init__(self, level: Level, layout: Strips) -> None:
        self._rate = slice(-len(layout.volumes), None)
        self._exponent: Array | float = level.tau / 2 / float(level.units[-1])
        if level.inside is not None:
            self._exponent = self._exponent * layout.scatter(level.inside[None])[0]

    def _factor(self, control: Array) -> Array:
        exponents = self._exponent * control[self._rate]
        return np.exp(exponents, out=exponents)

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(old, self._factor(control), out=new)
        return True

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        gradient[self._rate] += self._exponent * load * new
        load *= self._factor(control)
