"""A slab's step as a sequence of simple parts."""

from collections.abc import Iterator

import numpy as np

from ot_firedrake.discretisations.characteristics.remap.axes import axes_of
from ot_firedrake.discretisations.characteristics.remap.parts import Diffusion, Growth, Motion
from ot_firedrake.discretisations.interface import Transport
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Array, Level


class SplitTransport(Transport):
    r"""The step of :math:`y_t + \nabla\cdot(my) = \sigma\Delta y + ry`, or of its twin for advection.

    It is motion along each axis and then diffusion, between two halves of the growth. Every other slab takes them in
    the opposite order, which makes the splitting accurate to second order. It is the identity at rest, and keeps the
    sign of a density. The states between the parts are kept for the backward sweep.
    """

    def __init__(self, level: Level, layout: Strips) -> None:
        axes = axes_of(level, layout)
        self._parts: list[Transport] = [Motion(level, axis) for axis in axes]
        if level.parameters.diffusion:
            self._parts.append(Diffusion(level, axes))
        if level.parameters.source:
            growth = Growth(level, layout)
            self._parts = [growth, *self._parts, growth]
        self._between = np.empty((level.steps, len(self._parts) - 1, len(layout.volumes)), layout.dtype)
        self._control_size = len(layout.velocity_volumes)

    def _sequence(self, slab: int, old: Array, new: Array) -> Iterator[tuple[Transport, Array, Array]]:
        """Each part, with the states before and after it."""
        states = [old, *self._between[slab], new]
        return zip(self._parts[::-1] if slab % 2 else self._parts, states[:-1], states[1:], strict=True)

    def _check(self, size: int, *arrays: Array) -> None:
        """The kernels take bare addresses, so a wrong array must not reach them."""
        for array in arrays:
            if array.shape != (size,) or array.dtype != self._between.dtype:
                raise ValueError(
                    f"expected {size} values of type {self._between.dtype}, not {array.shape} {array.dtype}"
                )

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        self._check(self._control_size, control)
        self._check(self._between.shape[-1], old, new)
        return all(part.advance(slab, control, before, after) for part, before, after in self._sequence(slab, old, new))

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        self._check(self._control_size, control, gradient)
        self._check(self._between.shape[-1], old, new, load)
        for part, before, after in reversed(list(self._sequence(slab, old, new))):
            part.retreat(slab, control, before, after, load, gradient)
