"""Whole lines of pixels along each axis, although the ranks hold strips."""

import ctypes
import math

import numpy as np

from ot_firedrake.discretisations.characteristics.remap.kernels import Lines, kernels, scratch_bytes
from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.level import Array, Level


class Axis:
    """An axis whose lines lie within this rank's strip, so that the kernels work on its arrays in place.

    Attributes
    ----------
    component
        The component of a vector that points along the axis.
    handle
        The address of its `Lines`.
    """

    def __init__(self, level: Level, layout: Strips, index: int) -> None:
        self.layout, self.index = layout, index
        self.component = len(level.shape) - 1 - index
        self.kernels = kernels(layout.dtype == np.float32)
        self._inside = None if level.inside is None else self.part(level.inside)
        self._scratch = np.zeros(scratch_bytes(level.shape[index]), np.uint8)
        outer, inner = self._count_lines()
        self._lines = Lines(
            outer=outer,
            length=level.shape[index],
            inner=inner,
            periodic=layout.periodic,
            closed=level.parameters.boundary == "closed",
            inside=address(self._inside),
            scratch=address(self._scratch),
        )
        self.handle = ctypes.addressof(self._lines)

    def _count_lines(self) -> tuple[int, int]:
        shape = self.layout.local_shape
        return math.prod(shape[: self.index]), math.prod(shape[self.index + 1 :])

    def part(self, field: Array) -> Array:
        """This rank's lines of a whole field, which may have any length along the axis."""
        return np.ascontiguousarray(field[self.layout.rows] if self.index else field, self.layout.dtype)

    def to_lines(self, values: Array) -> Array:
        """This rank's lines of a field that is given in strips."""
        return values

    def room_for(self, values: Array) -> Array:
        """Where a kernel should write, or add, what is meant for a strip."""
        return values

    def to_strips(self, lines: Array, values: Array, add: bool = False) -> None:
        """Deliver what a kernel has written."""


class SharedAxis(Axis):
    """The first axis on several ranks. They trade their strips for equal shares of the lines, and back."""

    def __init__(self, level: Level, layout: Strips) -> None:
        comm, self._width = layout.comm, math.prod(level.shape[1:])
        cuts = [rank * self._width // comm.size for rank in range(comm.size + 1)]
        self._shares = [slice(cuts[rank], cuts[rank + 1]) for rank in range(comm.size)]
        self._own = self._shares[comm.rank]
        self._inner = self._own.stop - self._own.start
        self._strip_counts = (layout.local_shape[0] * np.diff(cuts)).tolist()
        self._line_counts = [rows * self._inner for rows in layout.counts]
        self._packed = np.empty(len(layout.volumes), layout.dtype)
        self._blocks = np.split(self._packed, np.cumsum(self._strip_counts)[:-1])
        super().__init__(level, layout, 0)

    def _count_lines(self) -> tuple[int, int]:
        return 1, self._inner

    def _pairs(self, values: Array) -> list[tuple[Array, Array]]:
        """For each rank, its lines' part of a strip, and the place of that in a message."""
        rows = values.reshape(-1, self._width)
        parts = [rows[:, share] for share in self._shares]
        return [(part, block.reshape(part.shape)) for part, block in zip(parts, self._blocks, strict=True)]

    def part(self, field: Array) -> Array:
        return np.ascontiguousarray(field.reshape(len(field), -1)[:, self._own], self.layout.dtype)

    def to_lines(self, values: Array) -> Array:
        for part, block in self._pairs(values):
            block[:] = part
        lines = np.empty(sum(self._line_counts), self.layout.dtype)
        self.layout.comm.Alltoallv((self._packed, self._strip_counts), (lines, self._line_counts))
        return lines

    def room_for(self, values: Array) -> Array:
        return np.zeros(sum(self._line_counts), self.layout.dtype)

    def to_strips(self, lines: Array, values: Array, add: bool = False) -> None:
        self.layout.comm.Alltoallv((lines, self._line_counts), (self._packed, self._strip_counts))
        for part, block in self._pairs(values):
            if add:
                part += block
            else:
                part[:] = block


def axes_of(level: Level, layout: Strips) -> list[Axis]:
    """The axes x, y and perhaps z."""
    first = SharedAxis(level, layout) if layout.comm.size > 1 else Axis(level, layout, 0)
    return [*(Axis(level, layout, index) for index in range(len(level.shape) - 1, 0, -1)), first]
