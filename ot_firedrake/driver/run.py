"""The loop on one level: the stopping test, the history and the checkpoints."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ot_firedrake.driver.checkpoint import Checkpoint
from ot_firedrake.driver.settings import Settings
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.optimiser import Optimiser, Saddle, Stalled

Callback = Callable[[dict[str, Any]], None]


GRADIENT_FLOOR = 1e-11
"""A gradient this small, in units of brightness squared over h, is rounding: the images give no reason to move."""

SETTLED = 2e-3
"""Besides a small gradient, convergence needs the last iteration to lower the objective by less than this share."""

COARSE_TOLERANCE, COARSE_ITERATIONS = 1e-3, 100
"""A coarse level only supplies a first guess, so it is not solved further than this."""


@dataclass
class Progress:
    """Where a solve stands, apart from the optimiser's arrays."""

    stage: int = 0
    steps: int = 0
    seconds: float = 0.0
    iterations: list[dict[str, Any]] = field(default_factory=list)
    coarse_iterations: list[dict[str, Any]] = field(default_factory=list)

    def move_to(self, stage: int) -> None:
        self.stage, self.coarse_iterations, self.iterations = stage, self.coarse_iterations + self.iterations, []


@dataclass
class Ending:
    """How a level ended, and its best iterate."""

    converged: bool
    reason: str
    velocity: Array
    objective: float
    objective_at_rest: float
    gradient_norm: float


@dataclass
class Run:
    """One call of ``solve``."""

    settings: Settings
    progress: Progress
    started: float
    callback: Callback | None
    checkpoint: Checkpoint | None
    interrupted: Callable[[], bool]
    at_rest: float = 0.0
    reference: float = 0.0
    floor: float = 0.0

    def measure_rest(self, optimiser: Optimiser) -> None:
        """Take the scale of the stopping test from an optimiser at zero velocity."""
        level = optimiser.objective.level
        weight = 1 / level.parameters.gamma + level.parameters.delta
        self.at_rest, self.reference = optimiser.value, optimiser.objective.gradient_norm(optimiser.gradient)
        if not math.isfinite(self.at_rest):
            raise InputError(
                "the transport step cannot be solved at zero velocity; check the step form and slab options"
            )
        if not math.isfinite(self.reference):
            raise InputError(
                "the objective has no finite gradient at zero velocity; is the step form differentiable there?"
            )
        self.floor = GRADIENT_FLOOR * weight * float(abs(level.frames).max()) ** 2 / level.h

    def iterate(self, optimiser: Optimiser, depth: int) -> Ending:
        """Iterate on the level that is ``depth`` coarser than the finest."""
        settings, history, objective = self.settings, self.progress.iterations, optimiser.objective
        assert settings.tol is not None and settings.max_iterations is not None
        if self.reference <= self.floor:
            reason = "the gradient vanishes at zero velocity"
            return Ending(True, reason, optimiser.velocity, optimiser.value, self.at_rest, 0.0)
        tol = max(settings.tol, COARSE_TOLERANCE) if depth else settings.tol
        limit = min(settings.max_iterations, COARSE_ITERATIONS) if depth else settings.max_iterations
        measure = "relative step" if settings.undamped else "relative gradient"
        norm = objective.gradient_norm(optimiser.gradient) / self.reference
        cause, remark = None, ""
        while not ((error := optimiser.error(norm)) <= tol and (settings.undamped or self.settled())):
            if len(history) >= limit:
                cause = f"reached the limit of {limit} iterations"
                break
            optimiser.follow(norm, error <= tol)
            try:
                before, entry = optimiser.value, optimiser.iterate()
            except Saddle:
                remark = ", near a saddle point from which the objective still falls; a smaller tol goes on from it"
                break
            except Stalled as stall:
                cause = None if error <= tol else str(stall)
                break
            norm = objective.gradient_norm(optimiser.gradient) / self.reference
            entry = {
                "objective": optimiser.value,
                "decrease": before - optimiser.value,
                "gradient_norm": norm,
                **entry,
                "seconds": self.seconds(),
            }
            history.append(
                entry | {"level": depth, "shape": list(objective.level.shape), "steps": objective.level.steps}
            )
            self.keep(optimiser)
            if self.callback:
                self.callback(history[-1])
        if cause:
            self.keep(optimiser, always=depth == 0)
            state = f"the {measure} at {error:.2g} and the tolerance {tol:g}"
            state = "the objective still falling" if error <= tol else state
            cause = f"{cause}, with {state}"
        elif optimiser.value > self.at_rest:
            cause = "the steps became small, but the objective is higher than at zero velocity"
        if cause:
            optimiser.move_to_best()
            norm = objective.gradient_norm(optimiser.gradient) / self.reference
            return Ending(False, cause, optimiser.velocity, optimiser.value, self.at_rest, norm)
        reason = f"the {measure} fell to {error:.2g}, within the tolerance {tol:g}{remark}"
        return Ending(True, reason, optimiser.velocity, optimiser.value, self.at_rest, norm)

    def settled(self) -> bool:
        """Whether the last iteration gained and promised little; a steep gradient at rest flatters the first test.

        A step that overshoots can gain next to nothing far from the minimum, but then its model promised more.
        """
        last = self.progress.iterations[-1] if self.progress.iterations else None
        return last is not None and max(last["decrease"], last.get("promise", 0)) <= SETTLED * last["objective"]

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def keep(self, optimiser: Optimiser, always: bool = False) -> None:
        """Write a checkpoint if one is due, and stop here if the user has asked to."""
        if self.checkpoint is None:
            return
        interrupted = any(self.checkpoint.comm.allgather(self.interrupted()))
        if always or interrupted or self.checkpoint.due(8 * optimiser.velocity.nbytes * self.checkpoint.comm.size):
            self.progress.seconds = self.seconds()
            try:
                self.checkpoint.write(vars(self.progress), optimiser.snapshot())
            except InputError as failure:  # the solve itself may still finish, and the last checkpoint is intact
                warnings.warn(str(failure), stacklevel=1)
        if interrupted:
            raise KeyboardInterrupt
