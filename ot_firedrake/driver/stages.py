"""The stages of a solve, from coarse to fine: an optimiser for each, and what each hands to the next."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.driver import memory, schedule
from ot_firedrake.driver.alignment import affine_velocity
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.run import Ending, Progress, Run
from ot_firedrake.driver.settings import Settings
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.preparation import to_level
from ot_firedrake.optimisers.dual import DualGaussNewton
from ot_firedrake.optimisers.newton import Newton, UndampedNewton
from ot_firedrake.optimisers.optimiser import Optimiser
from ot_firedrake.optimisers.quasi_newton import QuasiNewton
from ot_firedrake.spacetime.objective import StencilObjective
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.system.tasks import share_out

SMALL = 96
"""The longest side of a coarse level that gains little from more than one rank."""

Answer = tuple[float, Array | None, Progress]
"""The objective that some stages reach, their velocity in pixels, and their history."""


class Stages:
    """Runs the levels of a problem with resolved settings.

    Attributes
    ----------
    small
        How many of the stages are coarse and `SMALL`. They decide which local minimum is found, and rounding can sway
        that, so on the stencils they are not shared among ranks.
    """

    def __init__(self, problem: TransportProblem, settings: Settings, prefix: str) -> None:
        self.problem, self.settings, self.prefix = problem, settings, prefix
        self.compiled, ranks = settings.assembly == "stencil", problem.comm.size
        coarse = schedule.shapes(problem.shape, settings.levels)[:-1]
        coarse = [shape for shape in coarse if shape[0] >= ranks or (self.compiled and max(shape) <= SMALL)]
        self.shapes, self.last = [*coarse, problem.shape], len(coarse)
        self.small = sum(max(shape) <= SMALL for shape in coarse)
        self.small_comm = MPI.COMM_SELF if self.compiled else problem.comm
        self.free = self.free_memory()
        self.check_memory(problem.shape, schedule.steps_for(None, problem.parameters, finest=True))

    def solve(self, run: Run, guess: Array | None, arrays: dict[str, Any] | None) -> tuple[Objective, Ending]:
        """Go on from the stage in ``run.progress``, at a velocity in pixels, a checkpoint's arrays, or rest."""
        progress, parameters, self.free = run.progress, self.problem.parameters, self.free_memory()
        if progress.stage < self.small:
            guess, arrays = self.open(run, arrays), None
        while True:
            objective, ending = self.solve_stage(run, guess, arrays)
            finest = progress.stage == self.last
            if finest and (parameters.steps or not ending.converged):
                return objective, ending
            guess, arrays = objective.in_pixels(ending.velocity), None
            # The finest level is repeated with more steps if the motion has outgrown them.
            if finest and schedule.steps_for(guess, parameters, finest) <= 1.5 * progress.steps:
                return objective, ending
            progress.move_to(progress.stage + (not finest))
            del objective, ending

    def open(self, run: Run, arrays: dict[str, Any] | None) -> Array | None:
        """The velocity after the small stages, or from an affine fit on the last of them if that is better.

        Two ranks can work on those at once. They then keep no checkpoint, and report their iterations afterwards.
        """
        apart = self.small_comm.size < self.problem.comm.size
        own = replace(run, callback=None, checkpoint=None) if apart else run
        reported = len(run.progress.coarse_iterations) + len(run.progress.iterations)
        tasks = [partial(self.climb, own, arrays), partial(self.align, own)]
        answers = share_out(tasks, self.problem.comm) if apart else [task() for task in tasks]
        history = [entry for *_, progress in answers for entry in progress.coarse_iterations]
        run.progress.stage, run.progress.coarse_iterations, run.progress.iterations = self.small, history, []
        if apart and run.callback:
            for entry in history[reported:]:
                run.callback(entry)
        return min(answers, key=lambda answer: answer[0])[1]

    def climb(self, run: Run, arrays: dict[str, Any] | None, guess: Array | None = None) -> Answer:
        """Solve what is left of the small stages."""
        while run.progress.stage < self.small:
            objective, ending = self.solve_stage(run, guess, arrays)
            guess, arrays = objective.in_pixels(ending.velocity), None
            run.progress.move_to(run.progress.stage + 1)
        return ending.objective, guess, run.progress

    def align(self, run: Run) -> Answer:
        """Solve the last small stage from an affine fit, where that suits the problem and there is one."""
        problem, parameters, shape, guess = self.problem, self.problem.parameters, self.shapes[self.small - 1], None
        if parameters.regulariser == "h1" and not parameters.periodic and self.settings.method == "lbfgs":
            first, last = to_level(problem.prepared[[0, -1]], shape)
            guess = self.small_comm.bcast(affine_velocity(first, last, to_level(problem.mask, shape)))
        if guess is None or abs(guess).max() < 1:
            return np.inf, None, Progress()
        return self.climb(replace(run, progress=Progress(self.small - 1), checkpoint=None), None, guess)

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
        optimiser = self.optimiser(level, self.small_comm if progress.stage < self.small else self.problem.comm)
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

    def optimiser(self, level: Level, comm: MPI.Comm) -> Optimiser:
        settings = self.settings
        if self.compiled:
            # The error of a step must stay well below the gradient that the stopping test asks for.
            tolerance = float(np.clip(1e-4 * (settings.tol or 0), 1e-14, 1e-5))
            if settings.method == "lbfgs":
                return QuasiNewton(StencilObjective(level, comm, tolerance, self.prefix))
            return DualGaussNewton(StencilObjective(level, comm, min(tolerance, 1e-8), self.prefix), self.prefix)
        objective = SweptObjective(self.problem.discretise(level), self.prefix)
        if settings.method == "lbfgs":
            return QuasiNewton(objective)
        kind = UndampedNewton if settings.undamped else Newton
        return kind(objective, self.prefix, second_order=settings.method == "newton")

    def free_memory(self) -> float:
        """The free bytes on all of the ranks' machines."""
        return sum(dict(self.problem.comm.allgather((MPI.Get_processor_name(), memory.available()))).values())

    def check_memory(self, shape: tuple[int, int], steps: int) -> None:
        problem = self.problem
        needed = memory.estimate(problem.parameters, len(problem.prepared), shape, steps, compiled=self.compiled)
        needed += (problem.comm.size - 1) * memory.replicated(len(problem.prepared), shape, steps)
        memory.check_memory(needed, shape, steps, self.free)
