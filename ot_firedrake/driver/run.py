"""The loop on one level: the stopping test, the history and the checkpoints."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from ot_firedrake.driver.checkpoint import Checkpoint
from ot_firedrake.driver.settings import MATRIX_FREE, Settings
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.optimisers.optimiser import ROUNDING, Optimiser, Saddle, Stalled
from ot_firedrake.optimisers.runaway import Watch

Callback = Callable[[dict[str, Any]], None]

GRADIENT_FLOOR = 1e-11
"""A gradient this small, in units of brightness squared over h, is rounding: the images give no reason to move."""

SETTLED = 2e-3
"""Besides a small gradient, convergence needs the last iteration to lower the objective by less than this share."""

COARSE_TOLERANCE, COARSE_ITERATIONS = 1e-3, 100
"""A coarse level only supplies a first guess, so it is not solved further than this."""

COARSE_MORPH_ITERATIONS = 20
"""A morph can match a coarse level almost exactly, so it goes on gaining far beyond what the next can use."""

PATIENCE = 25
"""A method has stalled after this many iterations that lower neither the objective nor the gradient. On its way down,
the gradient of L-BFGS can go ten iterations without a new low."""

NEARLY_FLAT = 0.05
"""A runaway that begins at a small gradient, and promises less than this share of the objective, begins at a saddle."""

SADDLE_BEFORE_RUNAWAY = ", near a saddle point: the objective falls further only as the states turn negative"
NO_MINIMUM = (
    "the problem has no minimum in reach: the objective goes on falling as the states turn negative, because the "
    "paper's cost does not weigh the velocity by the mass. Preset sharp and wasserstein have one, and max_iterations "
    "goes on regardless"
)


class Status(StrEnum):
    """Why a solve stopped."""

    CONVERGED = "converged"
    SADDLE = "saddle"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
    NO_MINIMUM = "no_minimum"


@dataclass
class Progress:
    """Where a solve stands, apart from the optimiser's arrays."""

    stage: int = 0
    steps: int = 0
    seconds: float = 0.0
    iterations: list[dict[str, Any]] = field(default_factory=list)
    coarse_iterations: list[dict[str, Any]] = field(default_factory=list)

    def move_to(self, stage: int) -> None:
        self.stage = stage
        self.coarse_iterations = self.coarse_iterations + self.iterations
        self.iterations = []


@dataclass
class Ending:
    """How a level ended, and its best iterate."""

    status: Status
    reason: str
    velocity: Array
    objective: float
    objective_at_rest: float
    gradient_norm: float

    @property
    def converged(self) -> bool:
        return self.status in (Status.CONVERGED, Status.SADDLE)


class Settling(NamedTuple):
    """The mean gain of some iterations must be under `SETTLED` times the objective, to which a floor is added.

    The floor is a share of the objective at rest.
    """

    iterations: int = 1
    floor: float = 0.0


def _smooth_morph(parameters: Parameters) -> bool:
    return parameters.remapped and parameters.regulariser == "h1"


def settling_for(parameters: Parameters, depth: int) -> Settling:
    """The remap's gains vary from step to step, so more than one is looked at.

    A morph that has arrived would go on to trade its steady speed for steps of whole pixels, which smear less.
    """
    if _smooth_morph(parameters):
        return Settling(2, floor=0.02 if depth else 0.05)
    if parameters.remapped and parameters.regulariser == "kinetic":
        return Settling(3)
    return Settling()


def _blank_end(level: Level) -> bool:
    """Whether brightness is carried from or to a frame that has no features, so that any motion would be invented."""
    parameters, ends = level.parameters, level.frames[:: len(level.frames) - 1]
    rounding = 100 * np.finfo(ends.dtype).eps
    return parameters.composed and any(np.ptp(frame) <= rounding * abs(frame.flat[0]) for frame in ends)


def _snapshot(optimiser: Optimiser) -> dict[str, Any]:
    """An optimiser's arrays, with the pixels in sight if those were decided along the level's first guess."""
    level = optimiser.objective.level
    in_sight = {"valid": level.valid} if level.parameters.composed and level.valid is not None else {}
    return optimiser.snapshot() | in_sight


@dataclass
class Run:
    """One call of ``solve``.

    Attributes
    ----------
    at_rest, reference
        The current level's objective and the norm of its gradient, at zero velocity.
    persistent
        Whether to follow a descent that has no minimum, as a user who sets the limit of iterations does.
    motionless
        Whether its images give no reason to move.
    """

    settings: Settings
    progress: Progress
    started: float
    callback: Callback | None
    checkpoint: Checkpoint | None
    interrupted: Callable[[], bool]
    persistent: bool = False
    at_rest: float = 0.0
    reference: float = 0.0
    motionless: bool = False

    def measure_rest(self, optimiser: Optimiser) -> None:
        """Take the scale of the stopping test from an optimiser at zero velocity."""
        level = optimiser.objective.level
        self.at_rest = optimiser.value
        self.reference = optimiser.objective.gradient_norm(optimiser.gradient)
        if not math.isfinite(self.at_rest):
            raise InputError(
                "the transport step cannot be solved at zero velocity; check the step form and slab options"
            )
        if not math.isfinite(self.reference):
            raise InputError(
                "the objective has no finite gradient at zero velocity; are the forms differentiable there?"
            )
        weight = 1 / level.parameters.gamma + level.parameters.delta
        peak = max(float(level.frames.max()), -float(level.frames.min()))
        self.motionless = self.reference <= GRADIENT_FLOOR * weight * peak**2 / level.h or _blank_end(level)

    def iterate(self, optimiser: Optimiser, depth: int) -> Ending:
        """Iterate on the level that is ``depth`` coarser than the finest."""
        settings = self.settings
        assert settings.tol is not None and settings.max_iterations is not None
        if self.motionless:
            reason = "the gradient vanishes at zero velocity"
            return Ending(Status.CONVERGED, reason, optimiser.velocity, optimiser.value, self.at_rest, 0.0)
        tol = max(settings.tol, COARSE_TOLERANCE) if depth else settings.tol
        limit = min(settings.max_iterations, COARSE_ITERATIONS) if depth else settings.max_iterations
        if depth and _smooth_morph(optimiser.objective.level.parameters):
            limit = min(limit, COARSE_MORPH_ITERATIONS)
        status, cause, error = self._descend(optimiser, depth, tol, limit)
        measure = "relative step" if settings.undamped else "relative gradient"
        if status in (Status.ITERATION_LIMIT, Status.STALLED):
            self.keep(optimiser, always=depth == 0)
            state = f"the {measure} at {error:.2g} and the tolerance {tol:g}"
            reason = f"{cause}, with {'the objective still falling' if error <= tol else state}"
            optimiser.move_to_best()
        elif status == Status.NO_MINIMUM:
            self.keep(optimiser, always=depth == 0)
            reason = cause
        elif settings.undamped and optimiser.value > self.at_rest:
            status, reason = Status.STALLED, "the steps became small, but the objective is higher than at zero velocity"
            optimiser.move_to_best()
        else:
            reason = f"the {measure} fell to {error:.2g}, within the tolerance {tol:g}{cause}"
        return Ending(status, reason, optimiser.velocity, optimiser.value, self.at_rest, self._norm(optimiser))

    def _descend(self, optimiser: Optimiser, depth: int, tol: float, limit: int) -> tuple[Status, str, float]:
        """Why the iteration stops, any words on that, and what the stopping test last compared with the tolerance."""
        history, level, norm = self.progress.iterations, optimiser.objective.level, self._norm(optimiser)
        watch = self._watch(level)
        while not (
            (error := optimiser.error(norm)) <= tol
            and (self.settings.undamped or self.settled(level.parameters, depth))
        ):
            if len(history) >= limit:
                return Status.ITERATION_LIMIT, f"reached the limit of {limit} iterations", error
            if watch and not self.persistent and watch.sees_runaway(history):
                return *self._runaway(error <= tol), error
            optimiser.follow(norm, error <= tol)
            before = optimiser.value
            try:
                self.require_progress()
                entry = optimiser.iterate()
            except Saddle as saddle:
                return Status.SADDLE, f", {saddle}", error
            except Stalled as stall:
                # On the paper's problem the gradient at rest is so steep that a small share of it proves little.
                falling = watch is not None and bool(history) and not self.settled(level.parameters, depth)
                if falling and watch and watch.is_negative(history[-1]):
                    return *self._runaway(error <= tol), error
                if error <= tol and not falling:
                    return Status.CONVERGED, "", error
                return Status.STALLED, str(stall), error
            norm = self._norm(optimiser)
            entry = {"objective": optimiser.value, "decrease": before - optimiser.value, "gradient_norm": norm, **entry}
            entry |= watch.measure(optimiser.objective, optimiser.velocity) if watch else {}
            place = {"level": depth, "shape": list(level.shape), "steps": level.steps}
            history.append(entry | {"seconds": self.seconds()} | place)
            self.keep(optimiser)
            if self.callback:
                self.callback(history[-1])
        return Status.CONVERGED, "", error

    def _watch(self, level: Level) -> Watch | None:
        if self.settings.method not in MATRIX_FREE:
            return None
        return Watch.over(level, second_order=self.settings.method == "dual-gauss-newton")

    def _runaway(self, stationary: bool) -> tuple[Status, str]:
        """The ending of a descent that has no minimum."""
        last = self.progress.iterations[-1]
        if stationary and last["promise"] <= NEARLY_FLAT * last["objective"]:
            return Status.SADDLE, SADDLE_BEFORE_RUNAWAY
        return Status.NO_MINIMUM, NO_MINIMUM

    def _norm(self, optimiser: Optimiser) -> float:
        return optimiser.objective.gradient_norm(optimiser.gradient) / self.reference

    def settled(self, parameters: Parameters, depth: int) -> bool:
        """Whether the last iteration gained and promised little; a steep gradient at rest flatters the first test.

        A step that overshoots can gain next to nothing far from the minimum, but then its model promised more.
        """
        settling = settling_for(parameters, depth)
        latest = self.progress.iterations[-settling.iterations :]
        if len(latest) < settling.iterations:
            return False
        gain = np.mean([max(entry["decrease"], entry.get("promise", 0)) for entry in latest])
        return bool(gain <= SETTLED * (abs(latest[-1]["objective"]) + settling.floor * self.at_rest))

    def require_progress(self) -> None:
        """Raise `Stalled` if the latest iterations have changed nothing.

        Near a minimum the objective is lost in rounding long before the gradient is, so either counts as progress.
        """
        earlier, latest = self.progress.iterations[:-PATIENCE], self.progress.iterations[-PATIENCE:]
        if not earlier or sum(abs(entry["decrease"]) for entry in latest) > PATIENCE * ROUNDING * abs(
            latest[-1]["objective"]
        ):
            return
        lowest = [min(entry["gradient_norm"] for entry in entries) for entries in (earlier[-PATIENCE:], latest)]
        if lowest[1] > 0.99 * lowest[0]:
            raise Stalled(f"stalled: {PATIENCE} iterations lowered neither the objective nor its gradient")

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
                self.checkpoint.write(vars(self.progress), _snapshot(optimiser))
            except InputError as failure:  # the solve itself may still finish, and the last checkpoint is intact
                warnings.warn(str(failure), stacklevel=1)
        if interrupted:
            raise KeyboardInterrupt
