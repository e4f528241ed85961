"""The order of a sequence's work: which pairs are left, which ranks solve each, and what is kept when one fails."""

import gc
import json
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from mpi4py import MPI

from ot_firedrake.driver import memory
from ot_firedrake.driver.checkpoint import digest, require_same
from ot_firedrake.driver.inputs import Image
from ot_firedrake.driver.resuming import form_fingerprints
from ot_firedrake.driver.sequence import total
from ot_firedrake.driver.sequence.folder import CHECKPOINT, TrackFolder
from ot_firedrake.driver.sequence.pairs import Pairs, Solved
from ot_firedrake.driver.sequence.seeds import Seeds, read_seeds
from ot_firedrake.errors import InputError
from ot_firedrake.io import check_output
from ot_firedrake.io.picture import sides
from ot_firedrake.result import Result
from ot_firedrake.system.interruption import deferred_signals
from ot_firedrake.system.progress import Countdown, ProgressDisplay
from ot_firedrake.system.ranks import teams
from ot_firedrake.system.tasks import share_out

LONG_PAIR = 5.0
"""Seconds. A pair that is quicker than this is finished after a signal, or else repeated, and keeps no checkpoint."""

HELD = 1.3
"""What a pair takes over a lone solve, because the result before it is held too."""


class Tracker:
    """One run over a sequence. `ot_firedrake.track` describes the arguments; ``files`` are those of `Result.save`."""

    def __init__(
        self,
        images: Sequence[Image],
        options: Mapping[str, Any],
        comm: MPI.Comm,
        *,
        folder: TrackFolder | None,
        resume: bool,
        overwrite: bool,
        seeds: Seeds | None,
        files: Mapping[str, bool],
        progress: bool,
    ) -> None:
        self.comm, self.folder, self.files = comm, folder, files
        self._display = ProgressDisplay(progress and comm.rank == 0)
        record = None
        if folder is not None:
            (record,) = share_out([partial(folder.earlier_record, resume=resume, overwrite=overwrite)], comm)
            check_output(folder.total, overwrite=True, paraview=files.get("paraview", False))
        fixed = (record["scale"], record["parameters"]) if record else ()
        self.pairs = Pairs(images, options, comm, *fixed)
        self._seeds = read_seeds(seeds, self.pairs.shown.shape)
        self._most_teams = _most_teams(self.pairs, comm)
        self._latest: Result | None = None
        self._done: set[int] = set()
        if folder is not None:
            self._open(folder, record)
        self._countdown = Countdown(len(self.pairs) - len(self._done))

    def results(self) -> Iterator[Result]:
        """Yield every pair's result, in order and on every rank. The total is written before the last is yielded."""
        index, count = 0, len(self.pairs)
        with self._display:
            while index < count:
                batch = [
                    later for later in range(index, min(index + self._most_teams, count)) if later not in self._done
                ]
                solved, failure = self._round([[later] for later in batch], keep=True) if batch else ({}, None)
                while index in solved or index in self._done:
                    result = self._handed_over(index, solved.pop(index, None))
                    index += 1
                    if index == count and self.folder is not None:
                        self._compose(self.folder)
                    yield result
                if failure is not None:
                    raise failure

    def run(self) -> Result:
        """Solve and write every pair, and return the total. Ranks take long stretches, so that they seldom wait."""
        assert self.folder is not None
        with self._display:
            while pending := [index for index in range(len(self.pairs)) if index not in self._done]:
                count = min(self._most_teams, len(pending))
                length = len(pending) // count  # the few that are left over go to larger teams in the next round
                _, failure = self._round([pending[team * length :][:length] for team in range(count)], keep=False)
                if failure is not None:
                    raise failure
            return self._compose(self.folder)

    def _open(self, folder: TrackFolder, record: dict[str, Any] | None) -> None:
        """Begin the folder, or find which of its pairs need not be solved again."""
        series, problem = self.pairs.series, self.pairs.typical.problem
        inputs = {
            "first frame": digest(series[0].grey),
            "mask": digest(series.mask),
            "spacing": series.spacing,
            "size of the result": self.pairs.shown.shape,
            "centres": digest(problem.centres),
            "preset": problem.preset,
            **form_fingerprints(problem),
        }
        ours = json.loads(
            json.dumps({"scale": series.scale, "parameters": asdict(problem.parameters), "inputs": inputs})
        )
        if record is None:
            share_out([partial(folder.begin, ours)], self.comm)
            return
        require_same(record["parameters"] | record["inputs"], ours["parameters"] | ours["inputs"], str(folder.path))
        checks = [partial(self._is_done, folder, index) for index in range(len(self.pairs))]
        self._done = {index for index, done in enumerate(share_out(checks, self.comm)) if done}
        share_out([partial(folder.clear, len(self.pairs))], self.comm)

    def _is_done(self, folder: TrackFolder, index: int) -> bool:
        """Whether a pair was solved on the frames that it has now, and as far as it would be now."""
        result = folder.stored(index)
        if result is None:
            return False
        try:
            if result.report.get("pair", {}).get("digest") != self.pairs.fingerprint(index):
                return False
        except InputError:  # it is raised again when the pair's turn comes
            return False
        settings = self.pairs.typical.settings
        cut_short = result.report["status"] == "iteration_limit"
        may_go_on = cut_short and result.parameters["max_iterations"] < settings.max_iterations
        return not may_go_on and result.parameters["tol"] <= settings.tol

    def _round(self, stretches: list[list[int]], *, keep: bool) -> tuple[dict[int, Solved], BaseException | None]:
        """Give each stretch of pairs to a team of ranks. Return the results if they are to be kept, and any failure."""
        number, team = teams(self.comm, len(stretches))
        solved: dict[int, Solved | None] = {}
        failure: BaseException | None = None
        with deferred_signals(self.folder is not None) as interrupted:
            try:
                for index in stretches[number]:
                    if any(team.allgather(interrupted())):
                        raise KeyboardInterrupt
                    outcome = self._solve(index, team, len(stretches))
                    solved[index] = outcome if keep else None
                if any(team.allgather(interrupted())):
                    raise KeyboardInterrupt
            except (InputError, KeyboardInterrupt) as error:  # these two come on every rank of a team
                failure = error
        if len(stretches) > 1:
            portable = {index: each and Solved(replace(each.result), each.warnings) for index, each in solved.items()}
            everyone = self.comm.allgather((portable if team.rank == 0 else {}, failure))
            solved = {index: each for part, _ in everyone for index, each in part.items()}
            failure = next((each for _, each in everyone if each is not None), None)
        if self.folder is not None:
            self._done |= set(solved)
        return {index: each for index, each in solved.items() if each}, self._explained(failure)

    def _solve(self, index: int, team: MPI.Comm, side_by_side: int) -> Solved:
        folder, before = self.folder, self._latest
        if folder is not None and index - 1 in self._done and (before is None or _index(before) != index - 1):
            before = folder.stored(index - 1)
        self._latest = None  # or three results would be held at once
        checkpoint = None if folder is None else folder.pair(index) / CHECKPOINT
        if checkpoint and before and team.bcast(before.report["seconds"] < LONG_PAIR and not checkpoint.exists()):
            checkpoint = None
        place = f"pair {index + 1} of {len(self.pairs)}" + f", {side_by_side} at a time" * (side_by_side > 1)
        started = time.monotonic()

        def show(entry: dict[str, Any]) -> None:
            spent = time.monotonic() - started
            state = f"{spent:.1f} s, {sides(entry['shape'])}, objective {entry['objective']:.4e}"
            self._display.say(f"{place}{self._countdown.left(spent / side_by_side)}: {state}")

        solved = self.pairs.solve(index, before, team, show, checkpoint)
        result = solved.result
        if folder is not None:
            result.save(folder.pair(index), overwrite=True, **self.files)
            if checkpoint and team.rank == 0 and result.report["status"] != "iteration_limit":
                checkpoint.unlink(missing_ok=True)
        self._countdown.finished(side_by_side, time.monotonic() - started)
        self._display.say(f"{place}{self._countdown.left()}: done", urgent=before is None)
        self._latest = result
        gc.collect(1)  # arrays in reference cycles are few and large, which the collector's own schedule overlooks
        return solved

    def _handed_over(self, index: int, solved: Solved | None) -> Result:
        """A pair's result as all ranks hold it, with its warnings raised on the first."""
        if solved is None:
            assert self.folder is not None
            solved = Solved(total.load_pair(self.folder, index), [])
        result = self._latest = solved.result
        for warning in solved.warnings if self.comm.rank == 0 else ():
            warnings.warn(f"pair {index}: {warning}", type(warning), stacklevel=3)
        return result if self.comm.size == 1 else replace(result, comm=self.comm)

    def _explained(self, failure: BaseException | None) -> BaseException | None:
        if not (isinstance(failure, InputError) and self._done and self.folder):
            return failure
        kept = f"{len(self._done)} of the {len(self.pairs)} pairs are kept in {self.folder.path}"
        return InputError(f"{failure} ({kept}; mend this, and carry on with --resume)")

    def _compose(self, folder: TrackFolder) -> Result:
        self._latest = None
        self._display.say(f"composing the {len(self.pairs)} pairs", urgent=True)
        return total.write(folder, self.pairs, self._seeds, self.files, self.comm)


def _most_teams(pairs: Pairs, comm: MPI.Comm) -> int:
    """How many pairs to solve at once. Pairs apart need no messages, so that is as many as memory holds."""
    job, room = pairs.typical.job, memory.room_for_each(comm)
    fitting = [count for count in range(2, comm.size + 1) if HELD * job.on_each(comm.size // count) <= room]
    return max(fitting, default=1)


def _index(result: Result) -> int:
    return result.report["pair"]["index"]
