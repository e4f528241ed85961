"""The metric for mass that travels, which is stiff in a different place in each slab."""

import numpy as np

from ot_firedrake.discretisations.metric.multigrid import Multigrid
from ot_firedrake.discretisations.metric.operator import FAINT
from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.coefficients import vacuum
from ot_firedrake.model.densities import typical
from ot_firedrake.model.level import Array, Level

COUPLING = 0.15
"""The share of the misfit's curvature that each slab gets. All of it would suit changes that are the same in every
slab, and none those that cancel over time. From 0.05 to 0.3 the iterations hardly differ."""

SHEAR = 0.2
"""With the kinetic cost, any variation of the velocity is this share as stiff as a compression, against eddies."""


class MovingMetric:
    """As `Metric`, for the continuity equation, but with an operator for each slab from that slab's own density.

    One operator for all slabs takes two to three times the iterations once shapes move by more than their size. Each
    is set up as it is needed, which costs about a cycle and saves storing them.
    """

    def __init__(self, level: Level, layout: Strips) -> None:
        self.level, self.layout = level, layout
        parameters, self._widths = level.parameters, level.geometry.widths
        self._kinetic = parameters.regulariser == "kinetic"
        self._grids = Multigrid(layout, self._widths, compressible=True)
        self._source_grids = Multigrid(layout, self._widths, compressible=False) if parameters.source else None
        self._link_weights = self._widths**-2.0
        self._softness = (self._widths * parameters.gradient_threshold) ** -2.0
        self._beta = parameters.beta * layout.volumes
        self._drag = self._beta * (vacuum(level) if self._kinetic else parameters.drag)
        self._faint = FAINT * typical(level.frames[0] * level.mask)
        self._observed = layout.volumes * layout.scatter(level.observed(level.steps - 1)[None])[0]
        later_weights = np.cumsum([level.misfit_weight(slab) for slab in reversed(range(level.steps))])
        self._weights = (max(COUPLING, level.tau) * later_weights[::-1]).tolist()
        self._target = layout.scatter(level.frames[-1:])[0]

    def update(self, states: Array, control: Array) -> None:
        """Follow this rank's states and control, which must stay as they are until the last `solve` for them."""
        self._states, self._control, self._curvature = states, control, self._observed
        if np.isfinite(threshold := self.level.parameters.misfit_threshold):
            self._curvature = self._observed / np.hypot(1, (states[-1] - self._target) / threshold)

    def solve(self, loads: Array) -> None:
        """Replace loads (steps, components * n) by the approximate inverse's answers."""
        grids, velocities = self._grids, len(self._widths) * len(self._target)
        for slab, load in enumerate(loads):
            density = (self._states[slab] + self._states[slab + 1]) / 2
            curvature = self._weights[slab] * self._curvature
            self._set_regulariser(grids, slab, *self._regulariser(density, self._weights[slab]))
            grids.kernels.add_image(grids.finest, address(density), address(curvature), address(self._widths))
            grids.prepare()
            self._cycle(grids, load[:velocities])
        if self._source_grids:
            self._solve_source(self._source_grids, loads[:, velocities:])

    def _regulariser(self, density: Array, weight: float) -> tuple[Array, Array]:
        """The factors of the control's squared gradient, and of its square."""
        if not self._kinetic:
            return self._beta, self._drag
        density = abs(density) + self._faint
        return weight * self.layout.volumes * (self._faint**2 + SHEAR * density**2), self._drag + self._beta * density

    def _solve_source(self, grids: Multigrid, loads: Array) -> None:
        """One operator serves all slabs, and each cycle takes as many of them as a vector has components.

        Over less than the source's length, motion is cheaper than growth. So a rate that varies is made as stiff as a
        compression, or each step would give it half of the work, which the next ones would have to take back.
        """
        density, weight, dimension = abs(self._states).mean(axis=0), self._weights[0], len(self._widths)
        stiffness, mass = self._regulariser(density, weight)
        compression = weight * self._curvature * density**2
        reaction = mass + compression / float(self.level.units[-1]) ** 2
        self._set_regulariser(grids, self.level.steps // 2, stiffness + compression, reaction)
        grids.prepare()
        for start in range(0, len(loads), dimension):
            some, vector = loads[start : start + dimension], np.zeros((dimension, len(density)), np.float32)
            vector[: len(some)] = some
            self._cycle(grids, vector)
            some[:] = vector[: len(some)]

    def _set_regulariser(self, grids: Multigrid, slab: int, stiffness: Array, mass: Array) -> None:
        arrays = self._link_weights, self._softness, stiffness, self._control[slab], mass
        grids.kernels.set_regulariser(grids.finest, *map(address, arrays))

    def _cycle(self, grids: Multigrid, load: Array) -> None:
        single = load.astype(np.float32, copy=False)
        grids.solve(single, self.level.steps)
        if single is not load:
            load[:] = single
