"""What a whole sequence adds up to. The pairs are read back a few at a time, so that memory does not grow."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
from ot_firedrake.motion.pathlines import MOST_SEGMENTS, Pathlines
from ot_firedrake.motion.sampling import pixel_positions
from ot_firedrake.result import Result, load
from ot_firedrake.system.tasks import share_out

STEPS = 8
"""The total holds this many states after the first, however long the sequence."""

READERS = 4
"""How many pairs are read back at once, each by a rank of its own. Every rank then holds the flows of them all."""

LISTED = 3
"""How many pairs' warnings the total repeats; it counts the rest."""


def load_pair(folder: TrackFolder, index: int) -> Result:
    return load(folder.pair(index))


class _Passage(NamedTuple):
    """What every rank needs of a pair.

    Attributes
    ----------
    velocity
        That of each step, if the pathlines follow it.
    states
        The pair's own at those of the total's times that fall in it, unless the first frame is only carried.
    ends
        The brightness and the colour of the sequence's first or last frame, where the pair has them.
    """

    flow: Array
    velocity: Array | None
    states: list[Array]
    ends: list[tuple[Array, Array | None]]
    summary: dict[str, Any]


class _Composition:
    """One rank's part: some rows of the composed flow, and the averages over the pairs that it has read."""

    def __init__(self, folder: TrackFolder, pairs: Pairs, seeds: int | Array, comm: MPI.Comm) -> None:
        self.folder, self.count, self.shown = folder, len(pairs), pairs.shown
        shown, parameters = pairs.shown, pairs.parameters
        of_mass, self.periodic = parameters.model == "continuity", parameters.periodic
        self.carried = not (of_mass or parameters.diffusion or parameters.source)
        self.starts = np.array_split(pixel_positions(shown.shape, np.dtype(float)), comm.size)[comm.rank].copy()
        self.flow = np.zeros_like(self.starts)
        self.averages = Averages(shown.spacing, parameters.diffusion, self.periodic, of_mass)
        self.summaries: list[dict[str, Any]] = []
        self.states: list[Array] = []
        self.ends: list[tuple[Array, Array | None]] = []
        at_once = min(comm.size, READERS)
        for start in range(0, self.count, at_once):
            batch = range(start, min(start + at_once, self.count))
            for passage in share_out([partial(self._read, index) for index in batch], comm):
                if not self.summaries:
                    if isinstance(seeds, int):
                        seeds = spread_seeds(seeds, shown.mask, shown.shape, passage.ends[0][0] if of_mass else None)
                    self.pathlines = Pathlines(seeds, shown.spacing, shown.shape, self.periodic, self.count)
                self._follow(passage)

    def _read(self, index: int) -> _Passage:
        pair = load_pair(self.folder, index)
        straight, steps = bool(pair.parameters.get("straight")), len(pair.states) - 1
        speed = self.averages.add(
            pair.states, pair.flow[None] if straight else pair.velocity, pair.source, self.shown.mask
        )
        velocity = pair.velocity if not straight and self.count * steps <= MOST_SEGMENTS else None
        times = np.empty(0) if self.carried else np.arange(STEPS + 1) * self.count / STEPS - index
        states = [pair.states[round(time * steps)].copy() for time in times if 0 < time <= 1]
        first, last = [None, None] if pair.colour is None else pair.colour
        ends = [(pair.states[0].copy(), first)] * (index == 0) + [(pair.target, last)] * (index == self.count - 1)
        return _Passage(pair.flow, velocity, states, ends, _summary(pair.report) | {"speed": speed})

    def _follow(self, passage: _Passage) -> None:
        self.flow += interpolate(passage.flow, self.starts + self.flow, self.periodic)
        self.pathlines.advance(passage.flow, passage.velocity)
        self.states += passage.states
        self.ends += passage.ends
        self.summaries.append(passage.summary)

    def frames(self) -> Frames:
        """The first and the last frame, as the pairs' results hold them."""
        (first, first_colour), (last, last_colour) = self.ends
        colour = None if first_colour is None or last_colour is None else np.stack([first_colour, last_colour])
        return replace(self.shown[-1], grey=np.stack([first, last]), colour=colour)


def write(folder: TrackFolder, pairs: Pairs, seeds: int | Array, files: Mapping[str, bool], comm: MPI.Comm) -> Result:
    """Write the composed motion and the maps, and return the former on every rank."""
    part = _Composition(folder, pairs, seeds, comm)
    flow = np.concatenate(comm.allgather(part.flow))
    maps = part.averages.maps(comm.allreduce, pairs.shown.mask)

    # A composed motion is a bare displacement, which a result knows as a straight one.
    bare: dict[str, Any] = {"straight": True, "stationary": False, "steps": STEPS}
    frames, first = part.frames(), load_pair(folder, 0).report
    states = None if part.carried else np.stack([frames.grey[0], *part.states])
    fields = grid_fields(frames, flow[None], replace(pairs.parameters, **bare), STEPS, None, states=states)
    report = _verdict(part.summaries) | {
        "misfit": reporting.misfits(frames, fields.last),
        "folds": fields.folds,
        "scale": first["scale"],
        "notes": list(pairs.series.notes),
        "parameters": first["parameters"] | bare,
        "versions": first["versions"],
        "pairs": part.summaries,
    }
    if "source" in maps:  # the total's unit of time is the whole sequence
        fields.arrays["source"] = len(pairs) * maps["source"][None]
    result = Result(report=report, **fields.arrays)
    save_total = partial(result.save, folder.total, overwrite=True, **files)
    save_maps = partial(
        write_maps, folder.maps, result, maps, part.pathlines.lines(), pairs.shown.mask, files.get("pictures", True)
    )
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
