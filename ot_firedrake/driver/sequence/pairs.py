"""The problem of each pair of a sequence, all with one scale and one set of weights."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ot_firedrake.driver import memory
from ot_firedrake.driver.checkpoint import digest, read_record
from ot_firedrake.driver.inputs import Image, as_source
from ot_firedrake.driver.posing import screening
from ot_firedrake.driver.problem import KEYWORDS, TransportProblem
from ot_firedrake.driver.settings import SOLVER_OPTIONS
from ot_firedrake.driver.solver import TransportSolver
from ot_firedrake.errors import FitWarning, InputError
from ot_firedrake.io import Frames, FrameSeries
from ot_firedrake.model import presets
from ot_firedrake.model.parameters import Parameters, check_count
from ot_firedrake.motion.kinematics import stored_once
from ot_firedrake.result import Result

if TYPE_CHECKING:
    from mpi4py import MPI

READING = "mask", "axes", "channel", "spacing"

SAMPLES = 5
"""How many pairs, spread over the sequence, the weights are chosen from. The first may be dark, or before a tracer."""

SMOOTHING = 1.3
"""In pixels, for a flow. Noise draws a motion towards half a pixel, where interpolation damps it most. That bias adds
up along a sequence, so it is worth more blur than a lone pair has: at 0.8 it is several percent of a slow drift."""

EXPLAINED = 0.04
"""An objective under this share of that at rest is a fit, however it compares with the last pair's."""

WORSE = 1.25
"""A pair that began at the last one's motion is solved again from rest if its objective is this many times the last
one's, both as it stands and as a share of that at rest. Noise changes it by a few percent, a lost object by more."""


class Solved(NamedTuple):
    """A pair's result, the warnings that are still to be raised for it, and whether one of them doubts its fit."""

    result: Result
    warnings: list[Warning]
    doubted: bool = False


class _PairProblem(TransportProblem):
    """A problem on frames that are already read, which therefore cannot read them again at their full size."""

    def __init__(self, frames: Frames, full: Callable[[], Frames] | None, **options: Any) -> None:
        self._full = full
        super().__init__(frames, **options)

    def full_frames(self) -> Frames | None:
        return self._full() if self._full else None


class Pairs:
    """Reads and solves any pair of a sequence.

    Parameters
    ----------
    images, options
        Those of `ot_firedrake.track` that describe the problem and the solver.
    scale, choices
        What an earlier run fixed, for it to be carried on.

    Attributes
    ----------
    series, shown
        The frames at the solve's resolution, and at the results'.
    """

    def __init__(
        self,
        images: Sequence[Image],
        options: Mapping[str, Any],
        comm: "MPI.Comm",
        scale: float | None = None,
        choices: Mapping[str, Any] | None = None,
    ) -> None:
        self._comm = comm
        self._problem: dict[str, Any] = {"model": "advection", **options}
        reading = {name: as_source(self._problem.pop(name, None)) for name in READING}
        self._solver = {key: self._problem.pop(key) for key in (*SOLVER_OPTIONS, "options_prefix") if key in options}
        if choices and options.get("preset") != "paper":
            self._problem = dict(choices) | self._problem
        sources, size = [as_source(image) for image in images], options.get("size")
        check_count("size", size, 3)
        reading["screening"] = screening(size, options.get("preset"), self._problem, options.get("step_form"))
        self.series = self.shown = FrameSeries(sources, size, scale=scale, **reading)
        self._refuse_if_too_large()
        if options.get("full_size") and self.series.shape != self.series.original.shape:
            with warnings.catch_warnings(action="ignore"):  # the first reading has raised them
                self.shown = FrameSeries(sources, scale=self.series.scale, **reading)

    def _refuse_if_too_large(self) -> None:
        """Before any frame is read. Each pair's problem checks again, but by then holds its frames."""
        given = self._problem
        options = presets.given({name: value for name, value in given.items() if name not in KEYWORDS}, KEYWORDS)
        if "centres" in given or "superpixels" in given:
            options.setdefault("discretisation", "rbf")
        sizes = self.series.original.shape, given.get("size"), bool(given.get("full_size"))
        job = memory.foreseen(given.get("preset", "sharp"), options, 2, *sizes)
        memory.require_room(job, self._comm.size, memory.room_for_each(self._comm))

    def __len__(self) -> int:
        return len(self.series) - 1

    @cached_property
    def typical(self) -> TransportSolver:
        """A solver, on all ranks, for the sampled pair whose beta is the median. It holds the parameters of all."""
        weights = {0: self._posed(0, self.series.pair(0), self._problem, self._comm).parameters.beta}
        if "beta" not in self._problem:
            for index in set(np.linspace(0, len(self) - 1, SAMPLES).round().astype(int).tolist()) - {0}:
                with suppress(InputError):  # it is raised again when the pair's turn comes
                    weights[index] = self._posed(
                        index, self.series.pair(index), self._problem, self._comm
                    ).parameters.beta
        index = sorted(weights, key=lambda index: (weights[index], index))[len(weights) // 2]
        problem = self._posed(index, self.series.pair(index), self._problem, self._comm)
        if 0 < problem.parameters.smoothing < SMOOTHING:
            problem.settle({"smoothing": SMOOTHING})  # unless it was given
        return TransportSolver(problem, **self._solver)

    @property
    def parameters(self) -> Parameters:
        return self.typical.problem.parameters

    def fingerprint(self, index: int) -> str:
        """What a pair's result holds as ``report["pair"]["digest"]`` if it was solved on these very frames."""
        return _digest(self.series.pair(index))

    def solve(
        self,
        index: int,
        before: Result | None,
        comm: "MPI.Comm",
        callback: Callable[[dict[str, Any]], None],
        checkpoint: os.PathLike | None,
    ) -> Solved:
        """A pair's result, starting from an earlier one's motion if that is trusted."""
        frames = self.series.pair(index)
        problem = self._posed(index, frames, self._problem | asdict(self.parameters), comm)
        solver = TransportSolver(problem, **self._solver)

        def attempt(start: Result | None, resume: bool) -> Solved:
            guess = {} if start is None else _motion(start)
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = solver.solve(callback=callback, checkpoint=checkpoint, resume=resume, **guess)
            raised = [each.message for each in caught if isinstance(each.message, Warning)]
            doubted = comm.bcast(any(isinstance(each, FitWarning) for each in raised))  # only the first rank warns
            return Solved(result, raised, doubted)

        warm = before is not None and before.report["pair"]["trusted"] and self.parameters.discretisation == "grid"
        solved = attempt(before if warm else None, resume=_belongs(checkpoint, problem))
        if warm and _in_doubt(solved, before):
            afresh = attempt(None, resume=False)
            seconds = solved.result.report["seconds"] + afresh.result.report["seconds"]
            if afresh.result.objective < solved.result.objective:
                solved, warm = afresh, False
            solved.result.report["seconds"] = seconds
        solved.result.report["pair"] = {
            "index": index,
            "frames": [self.series.name(index), self.series.name(index + 1)],
            "digest": _digest(frames),
            "warm_start": warm,
            "trusted": not _in_doubt(solved, before),
        }
        return solved

    def _posed(self, index: int, frames: Frames, options: Mapping[str, Any], comm: "MPI.Comm") -> TransportProblem:
        full = None if self.shown is self.series else lambda: self.shown.pair(index)
        return _PairProblem(frames, full, comm=comm, **options)


def _digest(frames: Frames) -> str:
    return digest(frames.grey, frames.valid)


def _motion(result: Result) -> dict[str, Any]:
    """A result's controls, as a solver takes them for a first guess."""
    velocity = result.flow[None] if result.parameters.get("straight") else stored_once(result.velocity)
    return {"velocity": velocity, "source": None if result.source is None else stored_once(result.source)}


def _belongs(checkpoint: os.PathLike | None, problem: TransportProblem) -> bool:
    """Whether there is a sound checkpoint of these frames. Any other costs only this pair, so is passed over."""
    try:
        record = None if checkpoint is None else read_record(checkpoint, problem.comm)
    except InputError:
        return False
    return record is not None and record.inputs["images"] == digest(problem.frames.grey)


def _in_doubt(solved: Solved, before: Result | None) -> bool:
    """Whether a pair fits badly, or much worse than the one before, as when the motion has suddenly changed."""
    result, at_rest = solved.result, solved.result.report["objective_at_rest"]
    if solved.doubted:
        return True
    if before is None or result.objective <= EXPLAINED * at_rest:
        return False
    if not before.iterations:  # nothing moved, so its objective is no standard
        return bool(result.iterations)
    worse = result.objective > WORSE * before.objective
    return worse and result.objective * before.report["objective_at_rest"] > WORSE * before.objective * at_rest
