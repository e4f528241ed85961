"""What a whole sequence adds up to. The pairs are read back one at a time, so that memory does not grow."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ot_firedrake.driver import report as reporting
from ot_firedrake.driver.fields import grid_fields
from ot_firedrake.driver.sequence.folder import TrackFolder
from ot_firedrake.driver.sequence.map_files import write_maps
from ot_firedrake.driver.sequence.pairs import Pairs
from ot_firedrake.driver.sequence.seeds import spread_seeds
from ot_firedrake.io import Frames
from ot_firedrake.model.geometry import Array
from ot_firedrake.motion.kernels import interpolate
from ot_firedrake.motion.maps import Averages
from ot_firedrake.motion.pathlines import Pathlines
from ot_firedrake.motion.sampling import pixel_positions
from ot_firedrake.result import Result, load
from ot_firedrake.system.tasks import share_out

STEPS = 8
"""The total holds this many states after the first, however long the sequence."""

LISTED = 3
"""How many pairs' warnings the total repeats; it counts the rest."""


def load_pair(folder: TrackFolder, index: int) -> Result:
    return load(folder.pair(index))


class _Composition:
    """One rank's part: some rows of the composed flow, and the averages over some of the pairs.

    Attributes
    ----------
    snapshots
        The pairs' own states at `STEPS` even times, on the first rank, unless the first frame is only carried.
    """

    def __init__(self, pairs: Pairs, seeds: int | Array, comm: MPI.Comm) -> None:
        self.comm, self.count, self.parameters = comm, len(pairs), pairs.parameters
        self.shown, self.seeds = pairs.shown, seeds
        self.starts = np.array_split(pixel_positions(pairs.shown.shape, np.dtype(float)), comm.size)[comm.rank].copy()
        self.flow = np.zeros_like(self.starts)
        self.of_mass = self.parameters.model == "continuity"
        self.averages = Averages(pairs.shown.spacing, self.parameters.diffusion, self.parameters.periodic, self.of_mass)
        self.carried = not (self.of_mass or self.parameters.diffusion or self.parameters.source)
        self.summaries: dict[int, dict[str, Any]] = {}
        self.snapshots: list[Array] = []

    def add(self, index: int, pair: Result) -> None:
        straight = bool(pair.parameters.get("straight"))
        velocity = pair.flow[None] if straight else pair.velocity
        if index == 0:
            self._begin(pair)
        self.flow += interpolate(pair.flow, self.starts + self.flow, pair.periodic)
        self.pathlines.advance(pair.flow, None if straight else velocity)
        if index % self.comm.size == self.comm.rank:
            speed = self.averages.add(pair.states, velocity, pair.source, self.shown.mask)
            self.summaries[index] = _summary(pair.report) | {"speed": speed}
        times = np.arange(STEPS + 1) * self.count / STEPS - index
        for time in times[(times > 0) & (times <= 1)] if not self.carried else ():
            self.snapshots.append(pair.states[round(time * (len(pair.states) - 1))].copy())
        if index == self.count - 1:
            self.last = pair.target, None if pair.colour is None else pair.colour[1]

    def _begin(self, pair: Result) -> None:
        first, seeds = pair.states[0].copy(), self.seeds
        self.first = first, None if pair.colour is None else pair.colour[0]
        self.report = pair.report
        self.snapshots.append(first)
        if isinstance(seeds, int):
            seeds = spread_seeds(seeds, self.shown.mask, first.shape, first if self.of_mass else None)
        self.pathlines = Pathlines(seeds, self.shown.spacing, first.shape, self.parameters.periodic, self.count)

    def add_all(self, folder: TrackFolder) -> None:
        for index in range(self.count):
            self.add(index, load_pair(folder, index))

    def ends(self) -> Frames:
        """The first and the last frame, as the pairs' results hold them."""
        (first, first_colour), (last, last_colour) = self.first, self.last
        colour = None if first_colour is None or last_colour is None else np.stack([first_colour, last_colour])
        return replace(self.shown[-1], grey=np.stack([first, last]), colour=colour)


def write(folder: TrackFolder, pairs: Pairs, seeds: int | Array, files: Mapping[str, bool], comm: MPI.Comm) -> Result:
    """Write the composed motion and the maps, and return the former on every rank."""
    part = _Composition(pairs, seeds, comm)
    share_out([partial(part.add_all, folder)] * comm.size, comm)
    flow = np.concatenate(comm.allgather(part.flow))
    by_index = {index: summary for summaries in comm.allgather(part.summaries) for index, summary in summaries.items()}
    summaries = [by_index[index] for index in range(len(pairs))]
    maps = part.averages.maps(comm.allreduce, pairs.shown.mask)

    # A composed motion is a bare displacement, which a result knows as a straight one.
    parameters = replace(pairs.parameters, straight=True, stationary=False, steps=STEPS)
    frames = part.ends()
    fields = grid_fields(
        frames, flow[None], parameters, STEPS, None, states=None if part.carried else np.stack(part.snapshots)
    )
    report = _verdict(summaries) | {
        "misfit": reporting.misfits(frames, fields.last),
        "folds": fields.folds,
        "notes": list(pairs.series.notes),
        "parameters": part.report["parameters"]
        | {name: asdict(parameters)[name] for name in ("straight", "stationary", "steps")},
        **{name: part.report[name] for name in ("scale", "versions")},
        "pairs": summaries,
    }
    if "source" in maps:  # the total's unit of time is the whole sequence
        fields.arrays["source"] = len(pairs) * maps["source"][None]
    result = Result(report=report, **fields.arrays)
    save_total = partial(result.save, folder.total, overwrite=True, **files)
    save_maps = partial(write_maps, folder.maps, result, maps, part.pathlines.lines(), files.get("pictures", True))
    share_out([save_total, save_maps], comm)
    return result


def _summary(report: dict[str, Any]) -> dict[str, Any]:
    kept = {
        name: report[name] for name in ("converged", "status", "reason", "objective", "misfit", "seconds", "warnings")
    }
    iterations = len(report["iterations"]) + len(report["coarse_iterations"])
    return report["pair"] | kept | {"iterations": iterations}


def _verdict(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """How the sequence ended: as its first pair that did not converge, if there is one."""
    failed = [pair for pair in summaries if not pair["converged"]]
    reason = f"each of the {len(summaries)} pairs met its tolerance"
    if failed:
        first = f"pair {failed[0]['index']}: {failed[0]['reason']}"
        reason = f"{len(failed)} of the {len(summaries)} pairs fell short, first {first}"
    pairs_with: dict[str, list[int]] = {}
    for pair in summaries:
        for text in set(pair["warnings"]) - {f"not converged: {pair['reason']}"}:
            pairs_with.setdefault(text, []).append(pair["index"])
    ordered = sorted(pairs_with.items(), key=lambda item: (item[1][0], item[0]))
    warnings = [
        f"pair {first}{f' and {len(others)} more' * bool(others)}: {text}" for text, (first, *others) in ordered
    ]
    if len(warnings) > LISTED:
        warnings[LISTED:] = [f"{len(warnings) - LISTED} more warnings are under 'pairs' in the total's report.json"]
    return {
        "converged": not failed,
        "status": failed[0]["status"] if failed else "converged",
        "reason": reason,
        "objective": sum(pair["objective"] for pair in summaries),
        "seconds": sum(pair["seconds"] for pair in summaries),
        "warnings": [f"not converged: {reason}"] * bool(failed) + warnings,
    }
