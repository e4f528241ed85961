"""Improves each level's first guess for advection along characteristics, and decides which pixels count."""

from functools import cached_property

import numpy as np

from ot_firedrake.discretisations.characteristics.advection import Advection
from ot_firedrake.driver.matching.refinement import refined
from ot_firedrake.driver.matching.shifts import frame_shifts
from ot_firedrake.driver.matching.visibility import with_visibility
from ot_firedrake.model.filters import smoothed
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.pyramid import Pyramid

CORRELATED_PIXELS = 40_000
"""The largest level on which whole frames are correlated, which takes a few milliseconds there."""

WHOLE_PATCH = 0.95
"""The share of a patch that must have data in both frames. A lone missing pixel leaves that much."""


class Matcher:
    """Works on the levels of a pyramid, whose shapes run from coarse to fine."""

    def __init__(self, pyramid: Pyramid, shapes: list[tuple[int, ...]]) -> None:
        self.pyramid = pyramid
        small = [shape for shape in shapes if np.prod(shape) <= CORRELATED_PIXELS]
        self._correlated = pyramid.raw(small[-1] if small else shapes[0])

    @cached_property
    def shifts(self) -> Array:
        """The shift (F - 1, dimension) from each frame to the next, in image lengths."""
        return frame_shifts(self._correlated)

    def improve(self, objective: Advection, guess: Array) -> Array:
        """A better control (controls, *shape, dimension) in pixels. The objective then observes what stays in sight."""
        level, comm, unhidden = objective.level, objective.layout.comm, None
        if level.geometry.size <= self._correlated.geometry.size:
            guess = self._or_shift(objective, guess)
        if level.parameters.straight and level.geometry.dimension == 2 and not level.geometry.periodic:
            ends = slice(None, None, len(level.frames) - 1)
            raw = self.pyramid.raw(level.shape).channels[ends]
            flow, unhidden = refined(np.moveaxis(guess[0], -1, 0), objective.channels[ends], raw, comm)
            # Patches would match the values that fill holes in the data, and those that lie beyond the edge.
            seen = with_visibility(level, guess, comm).valid
            is_whole = smoothed((1 if seen is None else seen[-1]) * level.mask, 2.0, comm) > WHOLE_PATCH
            guess = np.where(is_whole[..., None], np.moveaxis(flow, 0, -1), guess)
            unhidden = np.where(is_whole, unhidden, 1)
        objective.observe(with_visibility(level, guess, comm, unhidden))
        return guess

    def _or_shift(self, objective: Advection, guess: Array) -> Array:
        """The guess, or the frames' shifts if it has missed them and they match better."""
        level = objective.level
        shifted = self._shifted(level)
        typical = np.median(guess.reshape(len(guess), -1, guess.shape[-1]), axis=1)
        if abs(typical - shifted).max() < 1:  # descent covers a pixel
            return guess
        shifted = np.broadcast_to(shifted.reshape(len(guess), *[1] * len(level.shape), -1), guess.shape)

        def mismatch(control: Array) -> float:
            objective.observe(with_visibility(level, control, objective.layout.comm))
            objective.value(objective.from_pixels(control))
            return objective.mismatch()

        return min(guess, shifted, key=mismatch)

    def _shifted(self, level: Level) -> Array:
        """The shifts as a velocity (controls, dimension) in pixels."""
        path = np.cumsum([0 * self.shifts[0], *self.shifts], axis=0) / level.geometry.widths
        ends = [level.blend(path, step) for step in np.linspace(0, level.steps, level.controls + 1)]
        return (level.controls * np.diff(ends, axis=0)).astype(level.frames.dtype)
