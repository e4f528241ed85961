"""The outer iteration of the dual Gauss-Newton method."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.model.level import Array, Level
from ot_firedrake.optimisers.dual.objective import SteeredObjective
from ot_firedrake.optimisers.optimiser import ROUNDING, Optimiser, Saddle, Stalled
from ot_firedrake.optimisers.runaway import undershoot
from ot_firedrake.optimisers.trust import FORCING, REASONS, SADDLE, TrustRegion, least_damping, make_ksp, steady_promise

MOST_SOLVES = 5
"""Each linear solve for a step shrinks its error by `FORCING`, and the step can be a small part of the first load."""

PLUNGE = 1.0
"""A trial whose states fall further below zero by this share of the peak lies beside a pole of the objective."""

REFUSED = 1e-3
"""Such a trial counts as this much worse than the iterate, so that the line search halves its length."""

RETREAT = 100
"""What a failed line search multiplies the damping by, for one more attempt."""

PATIENCE = 4
"""The method has stalled after this many steps whose promise is lost in rounding, and no less than an earlier one."""


class Proposal(NamedTuple):
    """What the linear solves found, besides the step: the potential's correction, and the model's slope."""

    correction: Array
    slope: float
    iterations: int


class DualGaussNewton(Optimiser):
    r"""Damped Gauss-Newton steps, with the nonlinear error of each removed before it is judged.

    Let B map a change of the velocity m to that of the states with a target, whose misfit is r. Let C be the damped
    regulariser over the misfit's weight, and A the transport steps from each of those states to the next. The step is
    :math:`s = B^T A^T \phi - m / (1 + \text{damping})`, for the potential that solves

    .. math:: A (B s + r + C A^T \phi) = 0.

    This object is also the Python context of that system's matrix, which is symmetric and not negative.

    The misfit weighs so much more than the regulariser that the error of the linearisation would cut nearly every step
    short. So each trial is steered to the states that the model predicted; see `Steering`.

    Attributes
    ----------
    step, changes
        The latest step, and what it should add to the states with a target.
    steady
        What the next step would promise, were the objective flat.
    """

    objective: SteeredObjective
    courant_step = 3.0
    most_trials = 4  # a trial costs as much as a few linear iterations, and more damping gives a better direction

    def __init__(self, level: Level, comm: MPI.Comm, tolerance: float = 1e-13, prefix: str = "") -> None:
        objective = SteeredObjective(level, comm, tolerance, prefix)
        super().__init__(objective)
        self.segments, self.elliptic = objective.segments, objective.elliptic
        self.matrix = PETSc.Mat().createPython(((objective.potential.size, None),) * 2, self, comm=comm)
        self.matrix.setUp()
        self._solution, self._load = self.matrix.createVecs()
        self.ksp = make_ksp(self.matrix, prefix + "dual_", self.elliptic)
        self.inexact = "dual_ksp_rtol" not in PETSc.Options(prefix) and self.ksp.getType() == "fcg"
        if self.inexact:  # the natural norm of the residual is the step's error; steering removes that of the states
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            self.ksp.setTolerances(rtol=FORCING)
        self.step = objective.at_rest()
        self._work = objective.at_rest()
        self.region = TrustRegion()
        self.stationary = False
        self.steady = math.inf
        self._promises: list[float] = []

    def start(self, velocity: Array) -> None:
        super().start(velocity)
        self.objective.anchors = self.segments.end_states()

    def follow(self, relative_gradient: float, stationary: bool) -> None:
        self.stationary = stationary

    def _respond(self, potential: Array, step: Array, add: bool) -> Array:
        """Write or add a potential's part of a step, and return its part of the changes."""
        multipliers = potential.reshape(self.segments.targets.shape)
        changes = self.segments.retreat(self.velocity, multipliers, step, add=add)
        changes *= -self.elliptic.compliance
        return self.objective.conserve(changes)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        changes = self._respond(x.array_r, self._work, add=False)
        y.setArray(self.segments.defects(self.velocity, self._work, changes))

    def _propose(self, moving: bool) -> Proposal:
        """Solve for ``step`` and ``changes``, from the potential so far."""
        objective, segments, elliptic = self.objective, self.segments, self.elliptic
        share = 1 / (1 + self.region.damping)
        regulariser = objective.regulariser / share
        elliptic.weigh(regulariser)
        elliptic.refresh()
        wanted = segments.weights * elliptic.compliance / regulariser  # 1, except under a mask
        self.changes = objective.conserve(wanted * (segments.targets - objective.anchors))
        np.multiply(self.velocity, -share, out=self.step)
        segments.at_rest = not moving
        if moving:  # the two terms cancel at the minimum, so this sweep must be exact
            self.changes += self._respond(share * objective.potential, self.step, add=True)
        correction = np.zeros_like(objective.potential)
        iterations = 0
        with segments.inexact(self.inexact):
            for _ in range(MOST_SOLVES):
                self._load.setArray(-segments.defects(self.velocity, self.step, self.changes))
                self.ksp.solve(self._load, self._solution)
                iterations += self.ksp.getIterationNumber()
                self.changes += self._respond(self._solution.array_r, self.step, add=True)
                correction += self._solution.array_r.reshape(correction.shape)
                square = self.layout.dot(self.step, self.step)
                accurate = self.ksp.getResidualNorm() <= 2 * FORCING * math.sqrt(square)
                spent = iterations >= self.ksp.max_it / 2
                if accurate or not self.inexact or self.ksp.getConvergedReason() < 0 or spent:
                    break
        square += self.layout.dot(self.changes, self.changes / elliptic.compliance)
        return Proposal(correction, -regulariser * square, iterations)

    def evaluate(self, trial: Array, length: float) -> float:
        objective = self.objective
        objective.singular = self._singular  # a rejected trial leaves no trace
        objective.potential = self._potential + length * self._correction
        value = objective.steered_value(trial, objective.anchors + length * self.changes)
        if undershoot(objective) > self._deepest:
            return max(value, (1 + REFUSED) * self.value)
        return value

    def slope(self, gradient: Array, direction: Array) -> float:
        return super().slope(gradient, direction) + self.layout.dot(self.objective.imbalance, self.changes)

    def _move(self, proposal: Proposal) -> float:
        """Search along the step, and return its length."""
        if not proposal.slope < 0:
            raise Stalled(f"the linear solver gave no descent direction ({REASONS[self.ksp.getConvergedReason()]})")
        objective = self.objective
        self._singular, self._potential = objective.singular, objective.potential
        self._correction = proposal.correction
        self._spare = self._work, self.gradient  # neither is needed any more
        self._deepest = undershoot(objective) + PLUNGE
        try:
            length = self.search(self.step, proposal.slope, wolfe=False)
        except Stalled:
            objective.singular, objective.potential = self._singular, self._potential
            self.start(self.velocity)
            raise
        self._work = self._spare[0]
        objective.anchors = self.segments.end_states()
        return length

    def _require_progress(self) -> None:
        earlier, latest = self._promises[:-PATIENCE], self._promises[-PATIENCE:]
        if earlier and 0.9 * min(earlier) < min(latest) <= max(latest) < ROUNDING * self.value:
            raise Stalled("the steps are lost in rounding")

    def iterate(self) -> dict[str, Any]:
        level, region, before = self.objective.level, self.region, self.value
        if self.stationary and not self.steady:
            raise Saddle(SADDLE)
        self._require_progress()
        least = least_damping(level, self.layout.dot(self.velocity, self.velocity))
        region.damping = max(region.damping, least)
        for last_attempt in False, True:
            proposal = self._propose(moving=least > 0)
            damping = region.damping
            promise = -proposal.slope / 2 * (1 + damping) / (1 + least)  # of a whole step, were it not held back
            if self.stationary and promise > self.steady:
                raise Saddle(SADDLE)
            try:
                length = self._move(proposal)
                break
            except Stalled:
                if last_attempt:
                    raise
                region.tighten(RETREAT)
        gain = before - self.value
        self._promises.append(promise)
        region.update(proposal.slope, length, gain, before)
        self.steady = steady_promise(promise, damping, gain / -proposal.slope)
        return {
            "step_length": length,
            "damping": damping,
            "promise": promise,
            "linear_iterations": proposal.iterations,
            "linear_converged": self.ksp.getConvergedReason() > 0,
            "singular_steps": len(self.objective.singular),
        }

    def snapshot(self) -> dict[str, Any]:
        objective = self.objective
        return super().snapshot() | {
            "potential": self.layout.gather(objective.potential),
            "anchors": self.layout.gather(objective.anchors),
            "singular": np.array(sorted(objective.singular), int),
            "region": np.array(astuple(self.region)),
            "steady": self.steady,
        }

    def restore(self, arrays: Mapping[str, Any]) -> None:
        """Version 1 of the checkpoint may hold only the velocity and the region, from which a solve can go on."""
        objective = self.objective
        if "potential" in arrays:
            objective.potential = self.layout.scatter(arrays["potential"])
        if "anchors" in arrays:
            objective.anchors = self.layout.scatter(arrays["anchors"])
            objective.singular = frozenset(arrays["singular"].tolist())
        super().restore(arrays)
        self.region = TrustRegion(*arrays["region"].tolist())
        self.steady = float(arrays.get("steady", math.inf))

    def close(self) -> None:
        self.objective.steering.close()
        self.ksp.destroy()
        self.matrix.destroy()
