"""An objective on the pixels, restricted to the velocities that the centres can hold."""

import numpy as np

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.discretisations.rbf.centres import Centres
from ot_firedrake.discretisations.rbf.pixels import Pixels
from ot_firedrake.model.level import Array, Level

CORRECTIONS = 3
"""Rounds in which `Restriction.from_pixels` undoes the blur of a cell's mean. Each at least halves what is left."""


class Restriction(Objective):
    r""":math:`J(Bc)`, where J is the objective on the grid, c the values at the centres, and B the interpolation.

    The images are compared at every pixel, so their detail counts though the velocity has none. The preconditioner is
    :math:`S P S^T`, with P the grid's and S the mean over each cell, which is nearly a left inverse of B.

    Attributes
    ----------
    grid
        J, whose pixels may be shared among ranks.
    """

    layout: Centres

    def __init__(self, grid: Objective, centres: Centres) -> None:
        self.grid = grid
        self.layout = centres
        self._pixels = Pixels(centres.basis, grid.level.shape, grid.layout.volumes.dtype)

    @property
    def level(self) -> Level:  # type: ignore[override]
        return self.layout.described(self.grid.level)

    def value(self, velocity: Array) -> float:
        self._velocity = self.on_grid(velocity)
        return self.grid.value(self._velocity)

    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        gradient = np.empty_like(velocity) if out is None else out
        gradient[:] = self._pixels.adjoint(self._planes(self.grid.gradient(self._velocity))).reshape(gradient.shape)
        return gradient

    def update_metric(self, velocity: Array) -> None:
        self.grid.update_metric(self._velocity)

    def precondition(self, gradient: Array) -> Array:
        loads = self._local(self._pixels.spread(self._components(gradient)))
        gradient[:] = self._pixels.average(self._planes(self.grid.precondition(loads))).reshape(gradient.shape)
        return gradient

    def on_grid(self, velocity: Array) -> Array:
        """The grid's control for one at the centres."""
        return self._local(self._pixels.interpolate(self._components(velocity)))

    def in_pixels(self, velocity: Array) -> Array:
        return self.grid.in_pixels(self.on_grid(velocity))

    def from_pixels(self, whole: Array) -> Array:
        """The control at the centres that has about the same mean over each cell as a velocity at the pixels."""
        pixels = self._pixels
        means = pixels.average(self._planes(self.grid.from_pixels(whole)))
        values = means.copy()
        for _ in range(CORRECTIONS):
            values += means - pixels.average(pixels.interpolate(values))
        return values.reshape(len(whole), -1)

    def _components(self, velocity: Array) -> Array:
        return velocity.reshape(2 * len(velocity), -1)

    def _planes(self, control: Array) -> Array:
        return self.grid.layout.gather(self._components(control))

    def _local(self, planes: Array) -> Array:
        return self.grid.layout.scatter(planes).reshape(len(planes) // 2, -1)
