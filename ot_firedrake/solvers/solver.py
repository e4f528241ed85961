"""The driver: runs an outer iteration on each level, and keeps its history and checkpoints."""

import gc
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ot_firedrake import memory
from ot_firedrake.errors import InputError
from ot_firedrake.level import Array, Level
from ot_firedrake.problem import TransportProblem
from ot_firedrake.result import Result
from ot_firedrake.settings import Assembly, Method, PreconditionerName, Settings
from ot_firedrake.solvers import outcome, schedule
from ot_firedrake.solvers.checkpoint import Checkpoint, digest
from ot_firedrake.solvers.dual import DualGaussNewton
from ot_firedrake.solvers.interruption import deferred_signals
from ot_firedrake.solvers.newton import Newton, UndampedNewton
from ot_firedrake.solvers.optimiser import Optimiser
from ot_firedrake.solvers.quasi_newton import QuasiNewton
from ot_firedrake.solvers.run import Callback, Progress, Run
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.stencil.objective import StencilObjective

petsctools.add_citation(
    "HerzogPearsonStoll",
    "@article{HerzogPearsonStoll, author = {Roland Herzog and John W. Pearson and Martin Stoll},\n"
    "  title = {Fast iterative solvers for an optimal transport problem}}\n",
)


class TransportSolver:
    """Solves a `TransportProblem`.

    Parameters
    ----------
    method
        ``"lbfgs"``, ``"gauss-newton"`` or ``"newton"``. ``"auto"`` is L-BFGS on a grid, unless a preconditioner,
        Krylov options or undamped steps ask for Gauss-Newton.
    preconditioner
        ``"p1"``, ``"p2"``, ``"final-time"``, ``"direct"`` or ``"none"``. ``"auto"`` is final-time when delta is zero,
        and P2 otherwise.
    solver_parameters
        PETSc options for the Krylov method, its preconditioner and their inner solvers; see ``docs/solvers.md``.
    options_prefix
        The prefix of those options in PETSc's database.
    tol
        Stop when the gradient has fallen to this fraction of its norm at zero velocity.
    max_iterations
        The most outer iterations on each level.
    levels
        The most resolutions to solve at, from coarse to fine; 1 for the images' own alone.
    undamped
        Take the paper's full steps, and stop when the relative size of a step is below ``tol``.
    assembly
        ``"ufl"`` makes L-BFGS assemble the forms on a mesh, where it would use the stencils compiled from them.
    """

    def __init__(
        self,
        problem: TransportProblem,
        *,
        method: Method = "auto",
        preconditioner: PreconditionerName = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        levels: int | None = None,
        undamped: bool = False,
        assembly: Assembly = "auto",
    ) -> None:
        petsctools.cite("HerzogPearsonStoll")
        self.problem, parameters = problem, problem.parameters
        self.settings = settings = Settings(
            method=method,
            preconditioner=preconditioner,
            solver_parameters=petsctools.flatten_parameters(dict(solver_parameters or {})),
            tol=tol,
            max_iterations=max_iterations,
            levels=levels,
            undamped=undamped,
            assembly=assembly,
        ).resolved(parameters)
        self._options = petsctools.OptionsManager(settings.petsc_options(), options_prefix, default_prefix="ot_")
        on_grid = parameters.discretisation == "grid"
        self._compiled = on_grid and settings.method in ("lbfgs", "dual-gauss-newton") and assembly == "auto" and problem.step_form is None
        if not on_grid or undamped or (levels is None and settings.method != "lbfgs" and problem.preset == "paper"):
            levels = 1
        self._shapes = schedule.shapes(problem.shape, levels, problem.comm.size)
        self._check_memory(parameters.steps or 4)

    def solve(
        self,
        *,
        velocity: ArrayLike | None = None,
        callback: Callback | None = None,
        checkpoint: str | os.PathLike | None = None,
        resume: bool = False,
    ) -> Result:
        """Run to convergence, or warn with a `ConvergenceWarning` and return the best iterate.

        Parameters
        ----------
        velocity
            A first guess (K, H, W, 2) in pixels, such as an earlier result's, in place of the coarse levels.
        callback
            Called on every rank with each iteration's entry of the history.
        checkpoint
            A file to keep the state in. It is written now and then, on Ctrl-C, and on stopping without converging.
        resume
            Carry on from that file, if it exists.
        """
        if resume and checkpoint is None:
            raise InputError("resume needs the checkpoint to carry on from")
        store = None if checkpoint is None else Checkpoint(checkpoint, self._inputs(), self.problem.comm)
        stored = store.read() if store and resume else None
        progress, arrays = (Progress(**stored[0]), stored[1]) if stored else (Progress(), None)
        guess = None
        if velocity is not None and not stored:
            guess, progress.stage = self._first_guess(velocity), len(self._shapes) - 1
        started = time.perf_counter() - progress.seconds
        with self._options.inserted_options(), deferred_signals(store is not None) as interrupted:
            run = Run(self.settings, progress, started, callback, store, interrupted)
            while True:
                optimiser = self._start(run, guess, arrays)
                arrays = guess = None
                try:
                    ending = run.iterate(optimiser, len(self._shapes) - 1 - progress.stage)
                finally:
                    optimiser.close()
                objective, local = optimiser.objective, ending.velocity
                del optimiser
                guess = self._advance(progress, objective, local, ending.converged)
                if guess is None:
                    break
                del objective, local, ending
        result = outcome.result(self.problem, objective, ending, self._description(), asdict(progress), started)
        del objective
        self._release()
        return result

    def _first_guess(self, velocity: ArrayLike) -> Array:
        guess = np.asarray(velocity, float)
        if self.problem.parameters.discretisation != "grid":
            raise InputError("a first guess for the velocity needs discretisation grid")
        if guess.ndim != 4 or guess.shape[-1] != 2 or not np.isfinite(guess).all():
            raise InputError(f"the first guess must be finite and have shape (K, H, W, 2), not {guess.shape}")
        return guess

    def _start(self, run: Run, guess: Array | None, arrays: dict[str, Any] | None) -> Optimiser:
        """An optimiser for the current stage, at a stored state, a guess from the stage before, or rest."""
        problem, progress, parameters = self.problem, run.progress, self.problem.parameters
        shape, finest = self._shapes[progress.stage], progress.stage == len(self._shapes) - 1
        if guess is not None:
            guess = schedule.refine_space(guess, shape, parameters.periodic)
        if arrays is None:
            progress.steps = schedule.steps_for(np.zeros((1, 1, 1, 2)) if guess is None else guess, parameters, finest)
        self._check_memory(progress.steps, shape)
        level = problem.level(shape, progress.steps)
        optimiser = self._optimiser(level)
        optimiser.start(np.zeros((level.controls, len(optimiser.layout.velocity_volumes))))
        run.measure_rest(optimiser)
        if arrays is not None:
            optimiser.restore(arrays)
        elif guess is not None and run.reference > run.floor:
            rest = optimiser.value
            optimiser.start(optimiser.layout.scatter_velocity(schedule.refine_time(guess, level.controls)) * level.h)
            if not optimiser.value < rest:
                optimiser.start(np.zeros_like(optimiser.velocity))
        return optimiser

    def _optimiser(self, level: Level) -> Optimiser:
        settings, prefix = self.settings, self._options.options_prefix
        if self._compiled:
            tolerance = float(np.clip(float(os.environ.get("ST", 1e-4)) * settings.tol, 1e-14, 1e-6))
            compiled = StencilObjective(level, self.problem.comm, tolerance, prefix)
            return QuasiNewton(compiled) if settings.method == "lbfgs" else DualGaussNewton(compiled, prefix)
        objective = SweptObjective(self.problem.discretise(level), prefix)
        if settings.method == "lbfgs":
            return QuasiNewton(objective)
        kind = UndampedNewton if settings.undamped else Newton
        return kind(objective, prefix, second_order=settings.method == "newton")

    def _advance(self, progress: Progress, objective: Any, velocity: Array, converged: bool) -> Array | None:
        """Move on to the next stage and return the velocity in pixels to start it from, or ``None`` at the end.

        The finest level is repeated with more steps if the motion has outgrown them.
        """
        finest = progress.stage == len(self._shapes) - 1
        if finest and (self.problem.parameters.steps or not converged or self.settings.undamped):
            return None
        guess = objective.layout.gather_velocity(velocity) / objective.level.h
        if finest and schedule.steps_for(guess, self.problem.parameters, finest) <= 1.5 * progress.steps:
            return None
        progress.stage += not finest
        progress.coarse_iterations += progress.iterations
        progress.iterations = []
        return guess

    def _check_memory(self, steps: int, shape: tuple[int, int] | None = None) -> None:
        problem, shape = self.problem, shape or self.problem.shape
        method = "lbfgs" if self._compiled else "gauss-newton"
        needed = memory.estimate(problem.parameters, method, len(problem.frames.grey), shape, steps)
        machines = dict(problem.comm.allgather((MPI.Get_processor_name(), memory.available())))
        memory.check_memory(needed, shape, steps, sum(machines.values()))

    def _release(self) -> None:
        """Free PETSc objects. Those in reference cycles, or shared among ranks, otherwise pile up over many solves."""
        if not self._compiled:
            gc.collect()
        PETSc.garbage_cleanup(self.problem.comm)

    def _description(self) -> dict[str, Any]:
        options = {name: str(value) if callable(value) else value for name, value in self._options.parameters.items()}
        settings = vars(replace(self.settings, solver_parameters=options, levels=len(self._shapes)))
        return settings | {"assembly": "stencil" if self._compiled else "ufl", "ranks": self.problem.comm.size}

    def _inputs(self) -> dict[str, Any]:
        """All that a checkpoint must share with the solve that resumes it."""
        problem, settings = self.problem, self.settings
        return {
            "images": digest(problem.frames.grey),
            "mask": digest(problem.mask),
            "centres": digest(problem.centres),
            "step_form": problem.step_form and problem.discretisation.lagrangian.signature(),  # type: ignore[attr-defined]
            **asdict(problem.parameters),
            "method": settings.method,
            "undamped": settings.undamped,
            "levels": len(self._shapes),
        }
