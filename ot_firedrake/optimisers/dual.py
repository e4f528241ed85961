"""Gauss-Newton for the paper's problem, reduced to one image of unknowns for each target, on the compiled sweeps."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.structured.elliptic import Elliptic
from ot_firedrake.discretisations.structured.segments import Segments
from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.optimiser import Optimiser, Saddle, Stalled
from ot_firedrake.optimisers.trust import FORCING, REASONS, TrustRegion, make_ksp
from ot_firedrake.spacetime.objective import StencilObjective

CURVATURE = 3.0
"""The least damping, over the mean squared Courant number. It stands for the second-order terms that are left out."""

FLAT = 0.1
"""A curvature, relative to the regulariser's, below which steps shrink so slowly that they show a `Saddle`."""


class DualGaussNewton(Optimiser):
    r"""Damped Gauss-Newton steps, with the nonlinear error of each removed before it is judged.

    Let B map a change of the velocity m to that of the states with a target, whose misfit is r. Let C be the damped
    regulariser over the misfit's weight, and A the transport steps from each of those states to the next. The step is
    :math:`s = B^T A^T \phi - m / (1 + \text{damping})`, for the potential that solves

    .. math:: A (B s + r + C A^T \phi) = 0.

    This object is also the Python context of that system's matrix, which is symmetric and not negative.

    The misfit weighs so much more than the regulariser that the error of the linearisation would cut nearly every step
    short. So each trial is steered to the states that the model predicted; see `Elliptic.steer`.

    Attributes
    ----------
    potential
        The one whose step from rest is closest to the velocity, from which the linear solves start.
    step, changes
        The latest step, and what it should add to the states with a target.
    """

    objective: StencilObjective
    courant_step = 3.0

    def __init__(self, objective: StencilObjective, prefix: str) -> None:
        super().__init__(objective)
        self.segments = Segments(objective)
        self.elliptic = Elliptic(self.segments)
        self.potential = np.zeros_like(self.segments.targets)
        self.matrix = PETSc.Mat().createPython(((self.potential.size, None),) * 2, self, comm=self.layout.comm)
        self.matrix.setUp()
        self.ksp = make_ksp(self.matrix, prefix + "dual_", self.elliptic)
        self.inexact = "dual_ksp_rtol" not in PETSc.Options(prefix) and self.ksp.getType() == "fcg"
        if self.inexact:  # the natural norm of the residual is the step's error; steering removes that of the states
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            self.ksp.setTolerances(rtol=FORCING)
        self.correction, self.load = self.matrix.createVecs()
        self.step, self.work = (np.empty((objective.level.controls, 2 * len(objective.weights))) for _ in range(2))
        self.region, self.masked = TrustRegion(), np.ptp(objective.level.mask) > 0
        self.stationary, self.steady = False, np.inf  # what the next step would promise where the objective is flat

    def follow(self, relative_gradient: float, stationary: bool) -> None:
        self.stationary = stationary

    def conserve(self, changes: Array) -> Array:
        """The nearest changes that some velocity can make. Masked pixels take most of the difference."""
        return self.segments.conserve(changes, self.elliptic.compliance if self.masked else None)

    def respond(self, potential: Array, step: Array, add: bool) -> Array:
        """Write or add a potential's part of a step, and return its part of the changes."""
        changes = self.segments.pull_back(self.velocity, potential.reshape(self.potential.shape), step, add=add)
        changes *= -self.elliptic.compliance
        return self.conserve(changes)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        changes = self.respond(x.array_r, self.work, add=False)
        y.setArray(self.segments.defects(self.velocity, self.work, changes))

    def find_step(self, moving: bool) -> tuple[Array, float, int]:
        """Solve for ``step`` and ``changes``. Returns the potential's correction, the slope, and the iterations."""
        level, segments, elliptic, dot = self.objective.level, self.segments, self.elliptic, self.layout.dot
        share = 1 / (1 + self.region.damping)
        regulariser = level.parameters.beta * level.tau * level.h**2 / share
        elliptic.refresh(regulariser)
        self.states = segments.states()
        wanted = elliptic.weights * elliptic.compliance / regulariser  # 1, except under a mask
        self.changes = self.conserve(wanted * (segments.targets - self.states))
        np.multiply(self.velocity, -share, out=self.step)
        if moving:  # the two terms cancel at the minimum, so this sweep must be exact
            self.changes += self.respond(share * self.potential, self.step, add=True)
        correction, count = np.zeros(self.potential.size), 0
        with segments.inexact(self.inexact):
            for _ in range(5):
                self.load.setArray(-segments.defects(self.velocity, self.step, self.changes))
                self.ksp.solve(self.load, self.correction)
                self.changes += self.respond(self.correction.array_r, self.step, add=True)
                correction += self.correction.array_r
                count, square = count + self.ksp.getIterationNumber(), dot(self.step, self.step)
                accurate = self.ksp.getResidualNorm() ** 2 <= (2 * FORCING) ** 2 * square
                if accurate or not self.inexact or self.ksp.getConvergedReason() < 0:
                    break
        slope = -regulariser * (square + dot(self.changes, self.changes / elliptic.compliance))
        return correction.reshape(self.potential.shape), slope, count

    def evaluate(self, trial: Array, length: float) -> float:
        goals = dict(zip(self.segments.ends, self.states + length * self.changes, strict=True))
        return self.objective.value(
            trial, lambda slab: self.elliptic.steer(trial, slab, goals[slab]) if slab in goals else None
        )

    def iterate(self) -> dict[str, Any]:
        level, region, before = self.objective.level, self.region, self.value
        if self.stationary and not self.steady:
            raise Saddle
        courant = self.layout.dot(self.velocity, self.velocity) * level.tau**3 / (level.h**2 * level.mask.size)
        least = CURVATURE * courant
        region.damping = max(region.damping, least)
        for attempt in reversed(range(4)):
            correction, slope, count = self.find_step(moving=courant > 0)
            reason, damping = self.ksp.getConvergedReason(), region.damping
            promise = -slope / 2 * (1 + damping) / (1 + least)  # of a whole step, were it not held back
            if self.stationary and promise > self.steady:
                raise Saddle
            try:
                if not slope < 0:
                    raise Stalled(f"the linear solver gave no descent direction ({REASONS[reason]})")
                self._spare = self.work, self.gradient  # neither is needed any more
                length = self.search(self.step, slope, wolfe=False)
                self.work = self._spare[0]
                break
            except Stalled:
                if not attempt:
                    raise
                region.tighten(100)
        self.potential += length * correction
        gain = before - self.value
        region.update(slope, length, gain, before)
        self.steady = promise * (1 - FLAT / (1 + damping)) ** 2 if gain >= -slope / 2 else np.inf
        if gain >= -slope:  # the objective is concave along this step, so the next need not be found to know
            self.steady = 0.0
        return {
            "step_length": length,
            "damping": damping,
            "promise": promise,
            "linear_iterations": count,
            "linear_converged": reason > 0,
        }

    def snapshot(self) -> dict[str, Any]:
        arrays = {"potential": self.layout.gather(self.potential), "region": np.array(astuple(self.region))}
        return super().snapshot() | arrays | {"steady": self.steady}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        super().restore(arrays)
        self.region = TrustRegion(*arrays["region"].tolist())
        if "potential" in arrays:  # a solve can go on without either of these
            self.potential = self.layout.scatter(arrays["potential"])
        self.steady = float(arrays.get("steady", np.inf))

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()
