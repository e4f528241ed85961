"""Gauss-Newton and Newton on the all-at-once system."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ot_firedrake.errors import InputError
from ot_firedrake.level import Array
from ot_firedrake.solvers.optimiser import Optimiser, Stalled
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.spacetime.system import OptimalitySystem

import os

FORCING = float(os.environ.get("ETA", 0.1))
"""The largest relative error of a step, in the energy norm, when the KSP's tolerance is left to the method."""

REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class AllAtOnce(Optimiser):
    """Linear solves with the optimality system, by a KSP with the given options prefix.

    Attributes
    ----------
    multipliers
        The Lagrange multipliers. They start from zero and follow the steps, as in the paper. The exact adjoint would
        do as well in exact arithmetic, but it magnifies the misfit by 1 / (beta h^2) in the right-hand side.
    """

    objective: SweptObjective

    def __init__(self, objective: SweptObjective, prefix: str, *, second_order: bool) -> None:
        super().__init__(objective)
        self.second_order = second_order
        self.system = OptimalitySystem(objective)
        self.multipliers = np.zeros_like(objective.adjoints)
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(self.system.matrix)
        try:
            self.ksp.setFromOptions()
        except (PETSc.Error, ImportError, AttributeError) as error:
            cause = next((line for line in reversed(str(error).splitlines()) if "http" not in line), "")
            raise InputError(f"PETSc refused the solver parameters: {cause.removeprefix('[0] ')}") from error
        self.solution, self.load = self.system.matrix.createVecs()
        self.counts: dict[str, Any] = {}

    def solve(self, *, carry_on: bool = False) -> tuple[Array, Array, Array]:
        """Solve for ``load``, from zero or from the last solution, and count the iterations."""
        self.ksp.setInitialGuessNonzero(carry_on)
        try:
            self.ksp.solve(self.load, self.solution)
        except PETSc.Error as error:
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            raise
        reason = self.ksp.getConvergedReason()
        self.counts = {
            "linear_iterations": self.counts.get("linear_iterations", 0) + self.ksp.getIterationNumber(),
            "linear_converged": bool(reason > 0),
            "linear_reason": REASONS[reason],
        }
        return self.system.split(self.solution.array_r.copy())

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"multipliers": self.layout.gather(self.multipliers)}

    def restore(self, arrays: dict[str, Any]) -> None:
        super().restore(arrays)
        self.multipliers = self.layout.scatter(arrays["multipliers"])

    def close(self) -> None:
        self.ksp.destroy()
        self.system.matrix.destroy()


class Newton(AllAtOnce):
    """Steps from feasible iterates, with a line search on the objective and a trust region on the velocity.

    The trust region is Levenberg and Marquardt's: when steps have to be cut, the regulariser in the matrix is
    multiplied by ``1 + damping``. Where Newton's matrix is not positive along its step, the step is Gauss-Newton's.
    """

    def __init__(self, objective: SweptObjective, prefix: str, *, second_order: bool) -> None:
        super().__init__(objective, prefix, second_order=second_order)
        options = PETSc.Options(prefix)
        self.inexact = self.ksp.getType() != "preonly" and "ksp_rtol" not in options and "ksp_atol" not in options
        self.damping, self.decrease, self.first_decrease = 0.0, 0.0, 0.0

    def direction(self, second_order: bool) -> tuple[Array, Array, float]:
        """Steps of the velocity and the multipliers, and the slope of the objective along the first.

        A residual r in the state's block row makes an error of at most ``|r| / sqrt(H)`` in the energy norm, and the
        step's own energy is minus the slope. So the tolerance is set from the last slope, and checked against the new.
        """
        self.system.linearise(self.velocity, self.multipliers if second_order else None, self.damping)
        self.load.setArray(-self.system.residual(self.velocity, self.multipliers))
        curvature = self.largest(self.system.state_hessian)
        expected = self.decrease or self.value
        forcing = (
            min(FORCING, np.sqrt(self.decrease / self.first_decrease)) if second_order and self.decrease else FORCING
        )
        for attempt in range(5):
            tolerance = forcing * min(np.sqrt(curvature * expected), self.load.norm())
            if self.inexact:
                self.ksp.setTolerances(rtol=1e-13, atol=tolerance)
            _, velocity, multipliers = self.solve(carry_on=attempt > 0)
            slope = self.slope(self.gradient, velocity)
            if not (self.inexact and self.counts["linear_converged"]):
                break
            if self.ksp.getResidualNorm() <= 2 * forcing * np.sqrt(curvature * abs(slope)) and (
                slope < 0 or attempt > 1
            ):
                break
            expected = min(abs(slope), (tolerance / forcing) ** 2 / curvature / (4 if slope < 0 else 100))
        return velocity, multipliers, slope

    def iterate(self) -> dict[str, Any]:
        self.counts = {}
        second_order = self.second_order and self.decrease > 0
        for _ in range(8):
            velocity, multipliers, slope = self.direction(second_order)
            if slope < 0:
                break
            if not second_order:  # a failed linear solve: more damping makes the next one easier
                self.damping = 10 * self.damping + 9
            second_order = False
        else:
            raise Stalled(f"the linear solver gave no descent direction ({self.counts['linear_reason']})")
        before, damping = self.value, self.damping
        length = self.search(velocity, slope, wolfe=False)
        self.multipliers += length * multipliers
        self.decrease = -slope
        self.first_decrease = self.first_decrease or -slope
        if length < 1:
            self.damping = (1 + damping) * min(1 / length, float(os.environ.get("UP", 4))) - 1
        elif before - self.value > -0.25 * slope or -slope < 1e-9 * before:
            self.damping = max(0.0, (1 + damping) / float(os.environ.get("DOWN", 2)) - 1)
        return {"step_length": length, "damping": damping, "second_order": second_order, **self.counts}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"controls": np.array([self.damping, self.decrease, self.first_decrease])}

    def restore(self, arrays: dict[str, Any]) -> None:
        super().restore(arrays)
        self.damping, self.decrease, self.first_decrease = arrays["controls"].tolist()


class UndampedNewton(AllAtOnce):
    """The paper's iteration: full steps in all unknowns, until a step is small beside the iterate.

    Its states need not solve the transport equation on the way, so the objective that it reports is that of its
    velocity, by a sweep of its own.
    """

    def __init__(self, objective: SweptObjective, prefix: str, *, second_order: bool) -> None:
        super().__init__(objective, prefix, second_order=second_order)
        if "ksp_rtol" not in PETSc.Options(prefix):
            self.ksp.setTolerances(rtol=1e-6)
        self.states: Array | None = None
        self.relative_step = 1.0

    def iterate(self) -> dict[str, Any]:
        objective, self.counts = self.objective, {}
        if self.states is None:
            self.states = objective.states[1:].copy()
        objective.states[1:] = self.states
        self.system.linearise(self.velocity, self.multipliers if self.second_order else None)
        self.load.setArray(-self.system.residual(self.velocity, self.multipliers))
        states, velocity, multipliers = self.solve()
        previous, size = self.velocity, self.solution.norm()
        if np.isfinite(size):
            self.start(previous + velocity)
        if not (np.isfinite(size) and np.isfinite(self.value)):
            self.start(previous)
            raise Stalled(f"the undamped step broke down ({self.counts['linear_reason']})")
        self.states += states
        self.multipliers += multipliers
        iterate = self.system.join(self.states, self.velocity, self.multipliers)
        # A linear solve that failed may return next to nothing, which is no sign of convergence.
        self.relative_step = size / np.sqrt(self.layout.dot(iterate, iterate)) if self.counts["linear_converged"] else 1
        return {"step_length": 1.0, "relative_step": self.relative_step, **self.counts}

    def error(self, relative_gradient: float) -> float:
        return self.relative_step

    def snapshot(self) -> dict[str, Any]:
        states = self.objective.states[1:] if self.states is None else self.states
        return super().snapshot() | {"states": self.layout.gather(states), "relative_step": self.relative_step}

    def restore(self, arrays: dict[str, Any]) -> None:
        super().restore(arrays)
        self.states, self.relative_step = self.layout.scatter(arrays["states"]), float(arrays["relative_step"])
