"""One call from a long sequence to the motion between each frame and the next."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ot_firedrake.driver.inputs import Image
from ot_firedrake.driver.sequence.folder import TrackFolder
from ot_firedrake.driver.sequence.seeds import Seeds
from ot_firedrake.errors import InputError
from ot_firedrake.result import Result
from ot_firedrake.system.environment import require_petsc
from ot_firedrake.system.progress import wanted_by_default
from ot_firedrake.system.ranks import private

if TYPE_CHECKING:
    from ot_firedrake.driver.sequence.tracker import Tracker


def track(
    *frames: Image,
    output: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    pictures: bool = True,
    seeds: Seeds | None = None,
    **options: Any,
) -> Iterator[Result]:
    """Follow a long sequence, and yield a result for each frame and the next.

    Frames are read as they are needed, so memory does not grow with their number. The scale and the weights are fixed
    once for all of them, and each pair starts from the motion of the one before. A bad frame raises an `InputError`
    when its turn comes. Under MPI the ranks share out the pairs, and every rank yields every result.

    Parameters
    ----------
    frames
        A folder, a stack, a 4D NIfTI file, an array with time first, or the frames one by one.
    output
        A folder for each pair's result as it ends, and at the end for the composed motion, the maps and the pathlines.
    resume, overwrite
        Whether to carry on with the run in that folder, or to replace it. Pairs that are done are yielded as stored.
    pictures
        Whether to write pictures there too.
    seeds
        Where the pathlines start: about how many, or points (n, 2 or 3) in pixels, or the path of a table of them.
    options
        Any keyword of `flow` but ``checkpoint``. The model is advection unless ``model="continuity"``.

    Examples
    --------
    ``speeds = [abs(pair.flow).mean() for pair in track("film.tif")]``
    """
    if output is None and (resume or seeds is not None):
        raise InputError(f"{'resume needs' if resume else 'seeds need'} an output folder")
    return tracker(frames, options, output, resume, overwrite, seeds, {"pictures": pictures}).results()


def tracker(
    frames: Sequence[Image],
    options: Mapping[str, Any],
    output: str | os.PathLike | None,
    resume: bool,
    overwrite: bool,
    seeds: Seeds | None,
    files: Mapping[str, bool],
) -> "Tracker":
    """Check all that can be checked before the first pair is solved. ``files`` are keywords of `Result.save`."""
    given = {name: value for name, value in options.items() if value is not None}
    if "checkpoint" in given:
        raise InputError("track keeps its checkpoints in its output folder; pass output instead of checkpoint")
    progress = given.pop("progress", wanted_by_default())
    require_petsc()
    from ot_firedrake.driver.sequence.tracker import Tracker

    comm, folder = private(given.pop("comm", None)), None if output is None else TrackFolder(output)
    return Tracker(
        frames,
        given,
        comm,
        folder=folder,
        resume=resume,
        overwrite=overwrite,
        seeds=seeds,
        files=files,
        progress=progress,
    )
