"""The regulariser plus the misfit's curvature for small motion: the matrix of Horn and Schunck."""

from collections.abc import Iterable

import numpy as np

from ot_firedrake.discretisations.metric.multigrid import Multigrid
from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.model.coefficients import vacuum
from ot_firedrake.model.densities import typical
from ot_firedrake.model.level import Array, Level

MOST_SAMPLES = 5
"""States along the way whose slopes are averaged. More change the iterations little."""

FAINT = 0.2
"""With the kinetic cost, empty space is made as stiff as this share of the typical density. Nothing else holds the
velocity there, and a step would make it wild."""


class Metric:
    """A positive definite approximation of the Hessian, which one multigrid cycle inverts.

    It only sets the speed of convergence, never the answer. Robust penalties enter by their secant weights. For the l2
    regulariser it is the mass matrix alone: there the misfit's curvature is far from local, and slows L-BFGS down.
    """

    def __init__(self, level: Level, layout: Strips) -> None:
        self.level, self.layout = level, layout
        parameters, widths = level.parameters, level.geometry.widths
        self._multigrid = None
        if parameters.regulariser == "l2":
            self._inverse_mass = (level.controls / parameters.beta / layout.velocity_volumes).astype(np.float32)
            return
        self._multigrid = Multigrid(layout, widths, compressible=parameters.model == "continuity")
        self._widths = widths
        self._link_weights = (parameters.beta if parameters.regulariser == "h1" else 0.0) / widths**2
        self._softness = (widths * parameters.gradient_threshold) ** -2.0
        self._mass = parameters.beta * parameters.drag * layout.volumes
        weight = sum(level.misfit_weight(slab) * ((slab + 1) * level.tau) ** 2 for slab in range(level.steps))
        self._curvature = weight * layout.volumes * layout.scatter(level.observed(level.steps - 1)[None])[0]
        self._target = layout.scatter(level.frames[-1:])[0]

    def update(self, states: Array, control: Array) -> None:
        """Follow this rank's states (steps + 1, n) and control (controls, components * n)."""
        if self._multigrid is None:
            return
        parameters = self.level.parameters
        samples = [states[time] for time in np.unique(np.linspace(0, len(states) - 1, MOST_SAMPLES).astype(int))]
        curvature = self._curvature / len(samples)
        if np.isfinite(parameters.misfit_threshold):
            curvature *= self.secant(states[-1] - self._target)
        mass = self._mass
        if parameters.regulariser == "kinetic":
            density = np.abs(samples).mean(axis=0) + FAINT * typical(self.level.frames[0]) + vacuum(self.level)
            mass = parameters.beta * self.layout.volumes * density
        if parameters.source:
            growth = np.square(samples).sum(axis=0) / float(self.level.units[-1]) ** 2
            self._source_diagonal = (mass + curvature * growth) / self.level.controls
        self._set_regulariser(control, mass)
        for sample in samples:
            image = np.ascontiguousarray(sample, self.layout.dtype)
            self._multigrid.kernels.add_image(self._multigrid.finest, *map(address, (image, curvature, self._widths)))
        self._multigrid.prepare()

    def update_from_slopes(self, terms: Iterable[tuple[Array, Array]], control: Array) -> None:
        """As `update`, given each state's derivative (dimension, n) by the velocity, and its misfit's curvature."""
        if self._multigrid is None:
            return
        self._set_regulariser(control, self._mass)
        for slopes, curvature in terms:
            self._multigrid.kernels.add_slopes(self._multigrid.finest, address(slopes), address(curvature))
        self._multigrid.prepare()

    def secant(self, errors: Array) -> Array:
        """Replace misfits by the weight of each under the penalty, relative to a square's."""
        errors *= errors
        errors *= self.level.parameters.misfit_threshold**-2
        errors += 1
        return np.reciprocal(np.sqrt(errors, out=errors), out=errors)

    def _set_regulariser(self, control: Array, mass: Array) -> None:
        assert self._multigrid is not None
        velocity = control[0] if len(control) == 1 or not self._softness.any() else control.mean(axis=0)
        fields = [np.ascontiguousarray(field, self.layout.dtype) for field in (self.layout.volumes, velocity, mass)]
        arrays = self._link_weights, self._softness, *fields
        self._multigrid.kernels.set_regulariser(self._multigrid.finest, *map(address, arrays))

    def solve(self, loads: Array) -> None:
        """Replace loads (controls, components * n) by the approximate inverse's answers."""
        if self._multigrid is None:
            loads *= self._inverse_mass
            return
        velocities = len(self._widths) * len(self.layout.volumes)
        for load in loads:
            single = np.ascontiguousarray(load[:velocities], np.float32)
            self._multigrid.solve(single, len(loads))
            if not np.shares_memory(single, load):
                load[:velocities] = single
        if self.level.parameters.source:
            loads[:, velocities:] /= self._source_diagonal
