"""All-at-once Gauss-Newton for the paper's problem, with a second-order correction of each step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.interface import Point
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Array, Level
from ot_firedrake.optimisers.dual import DualGaussNewton
from ot_firedrake.optimisers.dual.elliptic import LEAST_LINK
from ot_firedrake.optimisers.dual.lattices import LatticeMultigrid
from ot_firedrake.optimisers.dual.steering import REDUCTION
from ot_firedrake.optimisers.newton import Newton
from ot_firedrake.optimisers.optimiser import Stalled
from ot_firedrake.optimisers.trust import FORCING, TrustRegion, least_damping
from ot_firedrake.spacetime.preconditioners.final_time import FinalTime
from ot_firedrake.spacetime.preconditioners.p2 import P2
from ot_firedrake.spacetime.sweeps import MULTIPLIER, VELOCITY, SweptObjective

MOST_MISS = 0.1
"""The share of the last objective that missing the goal may cost. Only a nearly singular step misses by more."""

SHORTEST = 0.25
"""A steered step that must be cut below this length shows that the linear model is no guide."""


def can_steer(level: Level) -> bool:
    """Whether, with the built-in step, only the last state is observed and `LatticeMultigrid` inverts its J J^T."""
    parameters = level.parameters
    chosen = parameters.discretisation, parameters.model, parameters.scheme, parameters.boundary, parameters.regulariser
    extras = parameters.delta, parameters.robust, parameters.stationary, parameters.diffusion, parameters.source
    return (
        chosen == ("grid", "continuity", "lax-friedrichs", "periodic", "l2")
        and not any([*extras, level.cost_form, level.valid is not None, np.ptp(level.mask)])
        and level.geometry.dimension == 2
        and level.geometry.isotropic
    )


class SteeredGaussNewton(Newton):
    """Steers each trial to the last state that the linear model predicts, for as long as that works.

    With the states on both sides given, the last step is linear in its velocity, and the least change that meets it is
    an elliptic problem. That removes the error of the linearisation and of the linear solve from the misfit, so it
    takes half the steps, with a third of the Krylov iterations in each. Once it fails, the steps are those of `Newton`.

    Attributes
    ----------
    steering
        Whether it is still on. It needs the linear tolerance left open, and final-time or the mended P2.
    """

    def __init__(self, objective: SweptObjective, prefix: str) -> None:
        super().__init__(objective, prefix, second_order=False)
        context = self.ksp.pc.getPythonContext() if self.ksp.pc.getType() == "python" else None
        self.steering = self.inexact and isinstance(context, FinalTime | P2)
        # Every rank cycles on the whole image, which is little work beside a sweep, and suits any layout.
        self._multigrid = LatticeMultigrid(Strips(objective.level, MPI.COMM_SELF))
        if self.steering:
            self.region, self.courant_step = TrustRegion(), DualGaussNewton.courant_step

    def take_step(self) -> dict[str, Any]:
        if self.steering:
            try:
                return self.advance(self._find_steered_step()) | {"second_order": False, "steered": True}
            except Stalled:
                self._stop_steering()
        return super().take_step() | {"steered": False}

    def _stop_steering(self) -> None:
        self.steering, self.courant_step = False, Newton.courant_step
        self.start(self.velocity)
        if not self.region.first_decrease:
            self.region = TrustRegion.at_rest(self.objective.level)

    def _find_steered_step(self) -> float:
        """Solve for ``step`` and the last state's change, and return the model's slope."""
        level, system, region, dot = self.objective.level, self.system, self.region, self.layout.dot
        region.damping = max(region.damping, least_damping(level, dot(self.velocity, self.velocity)))
        self.linearise(second_order=False)
        self.ksp.setUp()
        if not self.ksp.pc.getPythonContext().exact_but_last:
            raise Stalled
        # After the preconditioner's own answer only the last state's equation has a residual. At rest it starts so.
        moving = bool(region.first_decrease)
        residual = self.load.copy()
        if moving:
            self.ksp.pc.apply(self.load, self.solution)
            system.matrix.mult(self.solution, residual)
            residual.aypx(-1, self.load)
        # That residual can far exceed the load, which PETSc would take for divergence.
        self.ksp.setTolerances(rtol=0, atol=FORCING * residual.norm(), divtol=1e300)
        residual.destroy()
        _, velocity, multipliers = self.step = self.solve(carry_on=moving)
        if not self.counts["linear_converged"]:
            raise Stalled
        weight = self.largest(system.state_hessian)
        regulariser = (1 + region.damping) * level.parameters.beta * level.tau * level.geometry.pixel_volume
        self._compliance = regulariser / weight
        self._anchor = self.objective.states[-1].copy()
        self._change = (system.split(self.load.array_r)[0] - system.transport_transpose(multipliers))[-1] / weight
        return -regulariser * dot(velocity, velocity) - weight * dot(self._change, self._change)

    def evaluate(self, trial: Array, length: float) -> float:
        if not self.steering:
            return super().evaluate(trial, length)
        if length < SHORTEST:
            raise Stalled
        last, goal = len(trial) - 1, self._anchor + length * self._change
        value = self.objective.value(trial, lambda slab: self._steer(trial[last], goal) if slab == last else None)
        miss = self.objective.states[-1] - goal
        if not self.largest(self.system.state_hessian) * self.layout.dot(miss, miss) / 2 <= MOST_MISS * self.value:
            raise Stalled
        return value

    def _steer(self, velocity: Array, goal: Array) -> None:
        """Change the last slab's velocity in place, so that it leads from the state before it to a goal."""
        objective, level, layout = self.objective, self.objective.level, self.layout
        derivative, slab = objective.discretisation.derivative, level.steps - 1
        scale = level.tau * level.geometry.pixel_volume  # of the Lagrangian's blocks
        links = (layout.gather(goal[None]).ravel() * level.tau / (2 * level.h)) ** 2
        self._multigrid.update(links, LEAST_LINK * self._compliance, np.array(self._compliance))
        point = Point(objective.states[slab], goal, velocity, objective.zero)
        sizes: list[float] = []
        while True:
            defect = layout.gather(derivative(slab, point, MULTIPLIER)[None]) / scale
            sizes.append(float(np.linalg.norm(defect)))
            if len(sizes) > 1 and not REDUCTION * sizes[0] < sizes[-1] < sizes[-2] / 2:
                return
            potential = layout.scatter(self._multigrid.solve(defect.ravel()).reshape(defect.shape))[0]
            with_potential = derivative(slab, point._replace(multiplier=potential / scale), VELOCITY)
            velocity -= with_potential - derivative(slab, point, VELOCITY)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"steering": self.steering}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        super().restore(arrays)
        if not arrays.get("steering", False):
            self.steering, self.courant_step = False, Newton.courant_step
