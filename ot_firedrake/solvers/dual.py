"""Gauss-Newton for the paper's problem, reduced to one image's worth of unknowns and run on the compiled sweeps."""

from dataclasses import astuple
from typing import Any

import numpy as np
from petsc4py import PETSc

from ot_firedrake.level import Array
from ot_firedrake.solvers.optimiser import Optimiser, Stalled
from ot_firedrake.solvers.trust import REASONS, TrustRegion, make_ksp
from ot_firedrake.stencil.elliptic import FinalTimeApproximation
from ot_firedrake.stencil.objective import StencilObjective


class DualGaussNewton(Optimiser):
    r"""The steps of `Newton` without second-order terms, for Lax-Friedrichs with Q = I and :math:`\delta = 0`.

    Let B map a change of the velocity to that of the last state, whose misfit is r, and let R be the regulariser
    multiplied by ``1 + damping``. The step is :math:`s = -m / (1 + \text{damping}) - R^{-1} B^T \lambda`, where

    .. math:: (I + H B R^{-1} B^T) \lambda = H (r - B m / (1 + \text{damping})).

    This object is also the Python context of that matrix, a product with which takes two sweeps.
    """

    objective: StencilObjective

    def __init__(self, objective: StencilObjective, prefix: str) -> None:
        super().__init__(objective)
        level, size = objective.level, len(objective.weights)
        self.matrix = PETSc.Mat().createPython(((size, None),) * 2, self, comm=self.layout.comm)
        self.matrix.setUp()
        self.approximation = FinalTimeApproximation(objective, prefix + "dual_")
        self.ksp = make_ksp(self.matrix, prefix + "dual_")
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self.approximation)
        self.correction, self.load = self.matrix.createVecs()
        self.multiplier, self.hessian = np.zeros(size), objective.weights / level.parameters.gamma
        self.step = np.empty((level.controls, 2 * size))
        self.region = TrustRegion.at_rest(level)
        self.count = 0

    def response(self, multiplier: Array) -> Array:
        """Minus R^-1 B^T lambda, in ``step``."""
        level = self.objective.level
        regulariser = (1 + self.region.damping) * level.parameters.beta * level.h**2 / level.controls
        self.objective.pull_back(self.velocity, multiplier / -regulariser, self.step)
        return self.step

    def direction(self, multiplier: Array) -> Array:
        step = self.response(multiplier)
        for row, velocity in zip(step, self.velocity, strict=True):
            row -= velocity / (1 + self.region.damping)
        return step

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.objective.step.loosened(100):  # GMRES gains a few digits at most; only the final step must be exact
            change = self.objective.push_forward(self.velocity, self.response(x.array_r))
        y.setArray(x.array_r - self.hessian * change)

    def attempt(self, carry_on: bool) -> float:
        self.ksp.setInitialGuessNonzero(carry_on)
        self.ksp.solve(self.load, self.correction)
        self.count += self.ksp.getIterationNumber()
        return self.slope(self.gradient, self.direction(self.multiplier + self.correction.array_r))

    def iterate(self) -> dict[str, Any]:
        objective, parameters, region, self.count = self.objective, self.objective.level.parameters, self.region, 0
        for _ in range(8):
            self.approximation.refresh(self.velocity, 1 / (parameters.gamma * parameters.beta * (1 + region.damping)))
            change = objective.push_forward(self.velocity, self.direction(self.multiplier))
            self.load.setArray(self.hessian * (objective.states[-1] + change - objective.frames[-1]) - self.multiplier)
            slope = region.solve(self.ksp, self.attempt, self.largest(self.hessian), self.value)
            reason = self.ksp.getConvergedReason()
            if slope < 0:
                break
            region.tighten()
        else:
            raise Stalled(f"the linear solver gave no descent direction ({REASONS[reason]})")
        before, damping = self.value, region.damping
        length = self.search(self.step, slope, wolfe=False)
        self.multiplier += length * self.correction.array_r
        region.update(slope, length, before - self.value, before)
        return {
            "step_length": length,
            "damping": damping,
            "linear_iterations": self.count,
            "linear_converged": reason > 0,
        }

    def snapshot(self) -> dict[str, Any]:
        multiplier = self.layout.gather(self.multiplier[None])
        return (
            super().snapshot()
            | {"multipliers": multiplier, "region": np.array(astuple(self.region))}
            | self.approximation.snapshot()
        )

    def restore(self, arrays: dict[str, Any]) -> None:
        super().restore(arrays)
        self.multiplier, self.region = (
            self.layout.scatter(arrays["multipliers"])[0],
            TrustRegion(*arrays["region"].tolist()),
        )
        self.approximation.restore(arrays)

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()
