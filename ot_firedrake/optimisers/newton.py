"""Gauss-Newton and Newton on the all-at-once system."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
from petsc4py import PETSc

from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.optimiser import Optimiser, Saddle, Stalled
from ot_firedrake.optimisers.trust import FORCING, REASONS, SADDLE, Patience, TrustRegion, make_ksp, steady_promise
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.spacetime.system import OptimalitySystem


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
        self.ksp = make_ksp(self.system.matrix, prefix)
        self.solution, self.load = self.system.matrix.createVecs()
        self.counts: dict[str, Any] = {}
        self.patience = Patience()
        self.relative_gradient, self.stationary = 1.0, False

    def follow(self, relative_gradient: float, stationary: bool) -> None:
        self.relative_gradient, self.stationary = relative_gradient, stationary

    def iterate(self) -> dict[str, Any]:
        self.patience.check(self.value, self.relative_gradient)
        self.counts = {}
        return self.take_step() | self.counts

    @abstractmethod
    def take_step(self) -> dict[str, Any]:
        """Move, and return the history's entry but for the counts."""

    def solve(self, *, carry_on: bool = False) -> tuple[Array, Array, Array]:
        """Solve for ``load``, from zero or from the last solution, and count the iterations."""
        self.ksp.setInitialGuessNonzero(carry_on)
        self.ksp.solve(self.load, self.solution)
        reason = self.ksp.getConvergedReason()
        self.counts = {
            "linear_iterations": self.counts.get("linear_iterations", 0) + self.ksp.getIterationNumber(),
            "linear_converged": bool(reason > 0),
            "linear_reason": REASONS[reason],
        }
        return self.system.split(self.solution.array_r.copy())

    def snapshot(self) -> dict[str, Any]:
        arrays = {"multipliers": self.layout.gather(self.multipliers), "patience": np.array(astuple(self.patience))}
        return super().snapshot() | arrays

    def restore(self, arrays: Mapping[str, Any]) -> None:
        super().restore(arrays)
        self.multipliers = self.layout.scatter(arrays["multipliers"])
        self.patience = Patience(*arrays.get("patience", ()))  # version 1 has none

    def close(self) -> None:
        self.ksp.destroy()
        self.system.matrix.destroy()


class Newton(AllAtOnce):
    """Steps from feasible iterates, with a line search on the objective and a `TrustRegion` on the velocity.

    Newton's matrix may be indefinite away from a minimum. Its step is therefore taken only if it leads downhill, which
    means that the matrix is positive along it, and the damping grows until it does. After three such tries the
    iteration takes the Gauss-Newton step.

    Attributes
    ----------
    steady
        What the next step would promise, were the objective flat. More than that, at a small gradient, is a `Saddle`.
    """

    def __init__(self, objective: SweptObjective, prefix: str, *, second_order: bool) -> None:
        super().__init__(objective, prefix, second_order=second_order)
        options = PETSc.Options(prefix)
        self.inexact = self.ksp.getType() != "preonly" and "ksp_rtol" not in options and "ksp_atol" not in options
        self.region = TrustRegion.at_rest(objective.level)
        self.steady = math.inf
        # Only there does it pay to gather mass. Elsewhere a loose tolerance is met while the steps are still growing.
        parameters = objective.level.parameters
        self.has_saddles = parameters.model == "continuity" and parameters.regulariser == "l2"

    def linearise(self, second_order: bool) -> None:
        """Set the matrix and ``load`` for the iterate."""
        self.system.linearise(self.velocity, self.multipliers if second_order else None, self.region.damping)
        self.load.setArray(-self.system.residual(self.velocity, self.multipliers))

    def attempt(self, carry_on: bool) -> float:
        self.step = self.solve(carry_on=carry_on)
        return self.slope(self.gradient, self.step[1])

    def find_step(self, second_order: bool) -> float:
        """Solve for ``step``, and return the slope of the objective along it."""
        region = self.region
        self.linearise(second_order)
        if not self.inexact:
            return self.attempt(False)
        # A forcing term that shrinks with the step keeps Newton's convergence quadratic.
        forcing = min(FORCING, np.sqrt(region.decrease / region.first_decrease)) if second_order else FORCING
        return region.solve(self.ksp, self.attempt, self.largest(self.system.state_hessian), self.value, forcing)

    def take_step(self) -> dict[str, Any]:
        region = self.region
        start, tries = region.damping, 3 if self.second_order and region.decrease else 0
        for count in range(tries + 8):
            if count == tries:
                region.damping = start
            if (slope := self.find_step(count < tries)) < 0:
                break
            region.tighten(3 if count < tries else 10)
        else:
            raise Stalled(f"the linear solver gave no descent direction ({self.counts['linear_reason']})")
        return self.advance(slope) | {"second_order": count < tries}

    def advance(self, slope: float) -> dict[str, Any]:
        """Search along ``step``, and adapt the region to how that went."""
        region = self.region
        before, damping = self.value, region.damping
        promise = -slope / 2 * (1 + damping)  # of a whole step, were it not held back
        if self.has_saddles and self.stationary and promise > self.steady:
            raise Saddle(SADDLE)
        length = self.search(self.step[1], slope, wolfe=False)
        self.multipliers += length * self.step[2]
        region.update(slope, length, before - self.value, before)
        self.steady = steady_promise(promise, damping, (before - self.value) / -slope)
        return {"step_length": length, "damping": damping, "promise": promise}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"region": np.array(astuple(self.region)), "steady": self.steady}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        super().restore(arrays)
        self.region = TrustRegion(*arrays["region"].tolist())
        self.steady = float(arrays.get("steady", math.inf))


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
        self.best: tuple[float, Array] | None = None

    def take_step(self) -> dict[str, Any]:
        objective = self.objective
        if self.states is None:
            self.states = objective.states[1:].copy()
        objective.states[1:] = self.states
        self.system.linearise(self.velocity, self.multipliers if self.second_order else None)
        self.load.setArray(-self.system.residual(self.velocity, self.multipliers))
        states, velocity, multipliers = self.solve()
        if self.best is None or self.value < self.best[0]:
            self.best = self.value, self.velocity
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
        return {"step_length": 1.0, "relative_step": self.relative_step}

    def error(self, relative_gradient: float) -> float:
        return self.relative_step

    def move_to_best(self) -> None:
        if self.best is not None and self.best[0] < self.value:
            self.start(self.best[1])

    def snapshot(self) -> dict[str, Any]:
        states = self.objective.states[1:] if self.states is None else self.states
        value, velocity = self.best or (self.value, self.velocity)
        best = {"best_objective": value, "best_velocity": self.layout.gather_velocity(velocity)}
        return super().snapshot() | best | {"states": self.layout.gather(states), "relative_step": self.relative_step}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        super().restore(arrays)
        self.states, self.relative_step = self.layout.scatter(arrays["states"]), float(arrays["relative_step"])
        self.best = float(arrays["best_objective"]), self.layout.scatter_velocity(arrays["best_velocity"])
