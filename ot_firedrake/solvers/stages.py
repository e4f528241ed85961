"""The stages of a solve, from coarse to fine: an optimiser for each, and what each hands to the next."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ot_firedrake import memory
from ot_firedrake.level import Array, Level
from ot_firedrake.preparation import to_level
from ot_firedrake.problem import TransportProblem
from ot_firedrake.settings import Settings
from ot_firedrake.solvers import schedule
from ot_firedrake.solvers.alignment import affine_velocity
from ot_firedrake.solvers.dual import DualGaussNewton
from ot_firedrake.solvers.newton import Newton, UndampedNewton
from ot_firedrake.solvers.optimiser import Optimiser
from ot_firedrake.solvers.quasi_newton import QuasiNewton
from ot_firedrake.solvers.run import Ending, Progress, Run
from ot_firedrake.spacetime.interface import Objective
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.stencil.objective import StencilObjective

ALIGNMENT_SIZE = 96
"""The finest coarse level that is at most this long is solved again from an affine fit, and the better answer kept."""


class Stages:
    """Runs the levels of a problem with resolved settings."""

    def __init__(self, problem: TransportProblem, settings: Settings, prefix: str) -> None:
        self.problem, self.settings, self.prefix, parameters = problem, settings, prefix, problem.parameters
        self.shapes = schedule.shapes(problem.shape, settings.levels, problem.comm.size)
        self.last = len(self.shapes) - 1
        small = [stage for stage, shape in enumerate(self.shapes[:-1]) if max(shape) <= ALIGNMENT_SIZE]
        aligns = parameters.regulariser == "h1" and not parameters.periodic and settings.method == "lbfgs"
        self.aligned = small[-1] if small and aligns else None
        self.check_memory(problem.shape, schedule.steps_for(None, parameters, finest=True))

    def solve(self, run: Run, guess: Array | None, arrays: dict[str, Any] | None) -> tuple[Objective, Ending]:
        """Go on from the stage in ``run.progress``, at a velocity in pixels, a checkpoint's arrays, or rest."""
        progress, parameters = run.progress, self.problem.parameters
        while True:
            objective, ending = self.solve_stage(run, guess, arrays)
            finest = progress.stage == self.last
            if finest and (parameters.steps or not ending.converged):
                return objective, ending
            if progress.stage == self.aligned:
                objective, ending = self.realign(run, objective, ending)
            guess, arrays = objective.layout.gather_velocity(ending.velocity) / objective.level.h, None
            # The finest level is repeated with more steps if the motion has outgrown them.
            if finest and schedule.steps_for(guess, parameters, finest) <= 1.5 * progress.steps:
                return objective, ending
            progress.stage += not finest
            progress.coarse_iterations += progress.iterations
            progress.iterations = []
            del objective, ending

    def solve_stage(self, run: Run, guess: Array | None, arrays: dict[str, Any] | None) -> tuple[Objective, Ending]:
        progress, parameters = run.progress, self.problem.parameters
        shape = self.shapes[progress.stage]
        if guess is not None:
            guess = schedule.refine_space(guess, shape, parameters.periodic)
        if arrays is None:
            progress.steps = schedule.steps_for(guess, parameters, finest=progress.stage == self.last)
        self.check_memory(shape, progress.steps)
        if progress.stage < self.last:  # the finest level's steps will grow with the motion: refuse now, if at all
            growth = 1 if parameters.steps or progress.steps <= 4 else 0.75 * max(self.problem.shape) / max(shape)
            self.check_memory(self.problem.shape, min(int(growth * progress.steps), schedule.MOST_STEPS))
        level = self.problem.level(shape, progress.steps)
        optimiser = self.optimiser(level)
        try:
            optimiser.start(np.zeros((level.controls, len(optimiser.layout.velocity_volumes))))
            run.measure_rest(optimiser)
            if arrays is not None:
                optimiser.restore(arrays)
            elif guess is not None and run.reference > run.floor:
                optimiser.start(
                    optimiser.layout.scatter_velocity(schedule.refine_time(guess, level.controls)) * level.h
                )
                if not optimiser.value < run.at_rest:
                    optimiser.start(np.zeros_like(optimiser.velocity))
            del guess
            return optimiser.objective, run.iterate(optimiser, self.last - progress.stage)
        finally:
            optimiser.close()

    def realign(self, run: Run, objective: Objective, ending: Ending) -> tuple[Objective, Ending]:
        """The better of a stage's answer and the one reached from an affine fit."""
        level = objective.level
        first, last = to_level(self.problem.prepared[[0, -1]], level.shape)
        guess = self.problem.comm.bcast(affine_velocity(first, last, level.mask))
        if guess is None or abs(guess).max() < 1:
            return objective, ending
        rival = replace(run, progress=Progress(run.progress.stage), checkpoint=None)
        answer = self.solve_stage(rival, guess, None)
        run.progress.coarse_iterations += run.progress.iterations
        run.progress.iterations = rival.progress.iterations
        return answer if answer[1].objective < ending.objective else (objective, ending)

    def optimiser(self, level: Level) -> Optimiser:
        settings = self.settings
        if settings.assembly == "stencil":
            # The error of a step must stay well below the gradient that the stopping test asks for.
            tolerance = float(np.clip(1e-4 * (settings.tol or 0), 1e-14, 1e-5))
            if settings.method == "lbfgs":
                return QuasiNewton(StencilObjective(level, self.problem.comm, tolerance, self.prefix))
            return DualGaussNewton(
                StencilObjective(level, self.problem.comm, min(tolerance, 1e-8), self.prefix), self.prefix
            )
        objective = SweptObjective(self.problem.discretise(level), self.prefix)
        if settings.method == "lbfgs":
            return QuasiNewton(objective)
        kind = UndampedNewton if settings.undamped else Newton
        return kind(objective, self.prefix, second_order=settings.method == "newton")

    def check_memory(self, shape: tuple[int, int], steps: int) -> None:
        problem, compiled = self.problem, self.settings.assembly == "stencil"
        needed = memory.estimate(problem.parameters, len(problem.prepared), shape, steps, compiled=compiled)
        needed += (problem.comm.size - 1) * memory.replicated(len(problem.prepared), shape, steps)
        machines = dict(problem.comm.allgather((MPI.Get_processor_name(), memory.available())))
        memory.check_memory(needed, shape, steps, sum(machines.values()))
