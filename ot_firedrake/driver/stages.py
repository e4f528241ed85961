"""The stages of a solve, from coarse to fine: an optimiser for each, and what each hands to the next."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.advection import Advection
from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.driver import assembly, memory, schedule
from ot_firedrake.driver.matching.matcher import Matcher
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.run import Ending, Progress, Run
from ot_firedrake.driver.settings import Settings
from ot_firedrake.driver.starts import Start, geodesic_start, other_starts
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.pyramid import Pyramid
from ot_firedrake.optimisers.optimiser import Optimiser
from ot_firedrake.system.ranks import private
from ot_firedrake.system.tasks import share_out

SMALL = {2: 96, 3: 40}
"""By dimension, the longest side of a coarse level that gains little from more than one rank."""

OUTGROWN = 1.5
"""The finest level is solved again if its motion asks for this many times the steps that it had."""

Arrays = Mapping[str, Any]


class Answer(NamedTuple):
    """Where some stages end: the objective for each pixel in sight, the control in pixels, and their history."""

    score: float
    control: Array | None
    progress: Progress


class Stages:
    """Runs the levels of a problem with resolved settings.

    Attributes
    ----------
    small
        How many of the stages are coarse and `SMALL`. They decide which local minimum is found, and rounding can sway
        that, so they are not shared among ranks.
    """

    def __init__(self, problem: TransportProblem, settings: Settings, prefix: str) -> None:
        self.problem, self.settings, self.prefix = problem, settings, prefix
        self.finest = finest = problem.posed.level
        limit = SMALL[len(problem.shape)]
        geometry = finest.geometry.resampled(self.finest_shape())
        coarse = schedule.shapes(geometry, finest.parameters, settings.levels)[:-1]
        coarse = [shape for shape in coarse if shape[0] >= problem.comm.size or max(shape) <= limit]
        self.shapes = [*coarse, geometry.shape]
        self.last = len(coarse)
        self.small = sum(max(shape) <= limit for shape in coarse)
        frames = problem.frames
        self.job = memory.Job(
            finest.parameters,
            len(frames.grey),
            problem.shape,
            frames.original_shape,
            schedule.steps_for(None, finest.parameters, finest=True),
            full_size=problem.full_size,
            colour=frames.colour is not None,
            settings=settings,
            word=np.dtype(assembly.precision(finest, settings)).itemsize,
        )
        # The frames are in memory already, and are in the estimate too.
        held = {id(array): array.nbytes for array in (frames.grey, finest.frames, finest.mask)}
        self.room = memory.room_for_each(problem.comm) + sum(held.values())
        memory.require_room(self.job, problem.comm.size, self.room)

    def finest_shape(self) -> tuple[int, ...]:
        return self.finest.shape

    def optimiser(self, level: Level, comm: MPI.Comm) -> Optimiser:
        return assembly.optimiser_for(level, comm, self.settings, self.prefix, self.problem.centres)

    def advection(self, objective: Objective) -> Advection | None:
        """The part of an objective that the matcher works on, if it has one."""
        return objective if isinstance(objective, Advection) else None

    def solve(self, run: Run, guess: Array | None, arrays: Arrays | None) -> tuple[Objective, Ending]:
        """Go on from the stage in ``run.progress``, at a control in pixels, a checkpoint's arrays, or rest."""
        self.pyramid = Pyramid(self.finest, self.shapes, assembly.precision(self.finest, self.settings))
        self.matcher = Matcher(self.pyramid, self.shapes)
        try:
            if run.progress.stage < self.small:
                guess, arrays = self.open(run, arrays), None
            elif guess is None and arrays is None:  # there is no small level to try starts on
                guess = geodesic_start(self.pyramid.raw(self.shapes[run.progress.stage]))
            return self.finish(run, guess, arrays)
        finally:
            del self.pyramid, self.matcher

    def finish(self, run: Run, guess: Array | None, arrays: Arrays | None) -> tuple[Objective, Ending]:
        """Solve the stages that all ranks share."""
        progress, parameters = run.progress, self.finest.parameters
        while True:
            objective, ending = self.solve_stage(run, guess, arrays)
            finest = progress.stage == self.last
            if finest and (parameters.steps or parameters.scheme == "characteristics" or not ending.converged):
                return objective, ending
            guess, arrays = schedule.beyond_walls(objective.in_pixels(ending.velocity), objective.level.inside), None
            if finest and schedule.steps_for(guess, parameters, finest) <= OUTGROWN * progress.steps:
                return objective, ending
            progress.move_to(min(progress.stage + 1, self.last))
            del objective, ending

    def open(self, run: Run, arrays: Arrays | None) -> Array | None:
        """The control after the small stages, or from another start on the last of them if that is better.

        Several ranks can work on those at once. They then keep no checkpoint, and report their iterations afterwards.
        """
        apart = self.problem.comm.size > 1
        own = replace(run, callback=None, checkpoint=None) if apart else run
        reported = len(run.progress.coarse_iterations) + len(run.progress.iterations)
        tasks = [partial(self.climb, own, arrays)]
        if self.settings.method == "lbfgs":
            starts = other_starts(self.pyramid.raw(self.shapes[self.small - 1]), self.matcher)
            tasks += [partial(self.attempt, own, start) for start in starts]
        answers = share_out(tasks, self.problem.comm) if apart else [task() for task in tasks]
        run.progress.stage, run.progress.iterations = self.small, []
        run.progress.coarse_iterations = [entry for answer in answers for entry in answer.progress.coarse_iterations]
        if apart and run.callback:
            for entry in run.progress.coarse_iterations[reported:]:
                run.callback(entry)
        return min(answers, key=lambda answer: answer.score).control

    def climb(self, run: Run, arrays: Arrays | None, guess: Array | None = None) -> Answer:
        """Solve what is left of the small stages."""
        while run.progress.stage < self.small:
            objective, ending = self.solve_stage(run, guess, arrays)
            guess, arrays = schedule.beyond_walls(objective.in_pixels(ending.velocity), objective.level.inside), None
            run.progress.move_to(run.progress.stage + 1)
        level = objective.level
        in_sight = float(level.observed(level.steps - 1).mean())
        return Answer(ending.objective / in_sight if in_sight else np.inf, guess, run.progress)

    def attempt(self, run: Run, start: Start) -> Answer:
        """Solve the last small stage from another start, if there is one."""
        guess = start()
        if guess is None:
            return Answer(np.inf, None, Progress())
        return self.climb(replace(run, progress=Progress(self.small - 1), checkpoint=None), None, guess)

    def solve_stage(self, run: Run, guess: Array | None, arrays: Arrays | None) -> tuple[Objective, Ending]:
        progress, parameters = run.progress, self.finest.parameters
        shape, depth = self.shapes[progress.stage], self.last - progress.stage
        if guess is not None:
            guess = schedule.refine_space(guess, shape, parameters.periodic)
        if arrays is None:
            progress.steps = schedule.steps_for(guess, parameters, finest=not depth)
        self.check_ahead(shape, progress.steps)
        comm = private(MPI.COMM_SELF) if progress.stage < self.small else self.problem.comm
        level = self.pyramid.level(shape, progress.steps, comm)
        optimiser = self.optimiser(level, comm)
        try:
            optimiser.start(optimiser.objective.at_rest())
            run.measure_rest(optimiser)
            if arrays is not None:
                self.restore(optimiser, arrays)
            elif not run.motionless:
                self.begin(optimiser, guess)
            del guess
            ending = run.iterate(optimiser, depth)
        finally:
            optimiser.close()
        objective = optimiser.objective
        if not depth and (advection := self.advection(objective)):  # the problem's own counts hidden pixels too
            advection.observe(level)
            ending.objective = objective.value(ending.velocity)
        return objective, ending

    def restore(self, optimiser: Optimiser, arrays: Arrays) -> None:
        """Move an optimiser to where a checkpoint left it."""
        advection = self.advection(optimiser.objective)
        if advection and "valid" in arrays:
            advection.observe(replace(advection.level, valid=arrays["valid"]))
        optimiser.restore(arrays)

    def begin(self, optimiser: Optimiser, guess: Array | None) -> None:
        """Move an optimiser from rest to a guess in pixels, unless that is worse."""
        objective, level = optimiser.objective, optimiser.objective.level

        def badness() -> float:
            # The regulariser charges for a tear by its height, so it prefers to leave a small, fast object behind. But
            # it pulls no harder for that height, and the images hold the object where they match.
            return (
                objective.mismatch()
                if isinstance(objective, Advection) and level.parameters.straight
                else optimiser.value
            )

        at_rest = badness()
        if guess is not None:
            guess = schedule.refine_time(guess, level.controls)
        if advection := self.advection(objective):
            guess = self.matcher.improve(advection, objective.in_pixels(optimiser.velocity) if guess is None else guess)
        if guess is not None:
            optimiser.start(objective.from_pixels(guess))
            if not badness() <= at_rest:
                optimiser.start(objective.at_rest())

    def check_ahead(self, shape: tuple[int, ...], steps: int) -> None:
        """Refuse now, if at all, a finest level whose steps will grow with the motion that a coarse one has found."""
        parameters, finest = self.finest.parameters, self.problem.shape
        if not parameters.steps and parameters.scheme != "characteristics" and steps > 4:  # fewer are just the least
            growth = max(1.0, 0.75 * max(finest) / max(shape))  # finer levels tend to find a little less motion
            expected = min(int(growth * steps), schedule.MOST_STEPS)
            memory.require_room(replace(self.job, steps=expected), self.problem.comm.size, self.room)
