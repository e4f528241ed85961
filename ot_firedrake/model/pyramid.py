"""A problem's prepared frames at each resolution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ot_firedrake.model.filters import blur_reach, to_level
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.preparation import filtered
from ot_firedrake.system.sharing import by_rows

COARSE_SMOOTHING = 0.8
"""The least blur of a coarse level of a morph, in its pixels. The remap smears sharper frames, and the ripples with
which a velocity undoes that would be handed on to the next level."""


class Pyramid:
    """The levels of given shapes, from coarse to fine, below a finest one whose frames are not yet filtered."""

    def __init__(self, finest: Level, shapes: Sequence[tuple[int, ...]], dtype: DTypeLike = np.float64) -> None:
        self._dtype, self._periodic = dtype, finest.geometry.periodic
        self._finest = shapes[-1]
        self._levels: dict[tuple[int, ...], Level] = {}
        level = finest
        for shape in reversed(shapes):
            level = self._levels[shape] = replace(
                finest,
                geometry=finest.geometry.resampled(shape),
                frames=self._resampled(level.frames, shape),
                mask=self._resampled(level.mask, shape),
                valid=None if level.valid is None else self._resampled(level.valid, shape),
                chroma=None if level.chroma is None else self._resampled(level.chroma, shape),
            )

    def _resampled(self, fields: Array, shape: tuple[int, ...]) -> Array:
        return to_level(fields.astype(self._dtype, copy=False), shape, self._periodic)

    def raw(self, shape: tuple[int, ...]) -> Level:
        """A level before ``smoothing`` and ``detail``."""
        return self._levels[shape]

    def level(self, shape: tuple[int, ...], steps: int, comm: Any = None) -> Level:
        """The discrete problem at one of the shapes. Any ranks that are given share the filtering."""
        raw = self._levels[shape]
        smoothing = raw.parameters.smoothing
        if raw.parameters.remapped and shape != self._finest:
            smoothing = max(smoothing, COARSE_SMOOTHING)
            if raw.inside is not None:  # nothing can change what lies beyond the walls
                raw = replace(raw, mask=raw.mask * raw.inside)
        geometry, widths = raw.geometry, (smoothing, raw.parameters.detail)
        if not any(widths):
            return replace(raw, steps=steps)
        reach = sum(blur_reach(width) for width in widths)

        def prepared(fields: Array) -> Array:
            planes, ranks = fields.reshape(-1, *shape), None if self._periodic else comm
            return by_rows(lambda part: filtered(part, geometry, *widths), planes, reach, ranks).reshape(fields.shape)

        chroma = None if raw.chroma is None else prepared(raw.chroma)
        return replace(raw, frames=prepared(raw.frames), chroma=chroma, steps=steps)
