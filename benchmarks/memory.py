"""The memory that each kind of job takes, beside the estimate by which one that is too large is refused.

./install.sh run python benchmarks/memory.py [JOB ...] [--ranks N] [--scale X]

Each job is a command in a process of its own, from reading its files to writing its pictures. It takes enough
iterations to fill the history of L-BFGS. What the same command takes on tiny images is left out.
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from scipy import ndimage
from tables import table


class Job(NamedTuple):
    command: str
    shape: tuple[int, ...]
    frames: int = 2
    colour: bool = False


PICTURE, VOLUME, SMALL_PICTURE, SMALL_VOLUME = (512, 640), (64, 72, 80), (128, 128), (20, 24, 24)
TRACER = "--regulariser kinetic --diffusion 0.1 --source 20"
JOBS = {
    "flow": Job("flow", PICTURE),
    "flow-colour": Job("flow", PICTURE, colour=True),
    "flow-double": Job("flow --tol 1e-3", PICTURE),
    "flow-sequence": Job("flow", PICTURE, frames=7),
    "flow-midpoint": Job("flow --scheme midpoint --steps 16", PICTURE),
    "flow-full-size": Job("flow --size 256 --full-size", (1024, 1280), colour=True),
    "flow-volume": Job("flow", VOLUME),
    "flow-volume-sequence": Job("flow", VOLUME, frames=4),
    "morph": Job("morph", PICTURE),
    "morph-long": Job("morph --steps 20", PICTURE),
    "morph-midpoint": Job("morph --scheme midpoint --steps 10", PICTURE),
    "morph-volume": Job("morph", VOLUME),
    "tracer-volume": Job(f"morph {TRACER}", VOLUME),
    "paper": Job("morph --preset paper", PICTURE),
    "paper-sequence": Job("morph --preset paper --delta 1", (256, 320), frames=6),
    "paper-volume": Job("morph --preset paper", (40, 48, 56)),
    "final-time": Job("morph --preset paper --preconditioner final-time", SMALL_PICTURE),
    "p1": Job("morph --preset paper --preconditioner p1", SMALL_PICTURE),
    "p2": Job("morph --preset paper --preconditioner p2 --delta 1", SMALL_PICTURE),
    "p2-volume": Job("morph --preset paper --preconditioner p2", SMALL_VOLUME),
    "newton-midpoint": Job("morph --method gauss-newton --steps 4", (96, 96)),
    "newton-midpoint-volume": Job("morph --method gauss-newton --steps 4", (14, 16, 16)),
    "p2-midpoint": Job("morph --preconditioner p2", (64, 64), frames=5),
    "direct": Job("morph --preset paper --preconditioner direct", (24, 24)),
    "mesh": Job("morph --assembly ufl --steps 4", SMALL_PICTURE),
    "mesh-volume": Job("morph --assembly ufl --steps 4", SMALL_VOLUME),
    "superpixels": Job("flow --superpixels 400", PICTURE),
}


def write_frames(folder: Path, job: Job, shape: tuple[int, ...]) -> list[str]:
    """A smooth texture that moves a pixel a frame, as 8-bit files."""
    noise = np.random.default_rng(0).normal(size=(*shape, 3 if job.colour else 1))
    scene = ndimage.gaussian_filter(noise, [2] * len(shape) + [0], mode="wrap")
    scene = (128 + 100 * scene / abs(scene).max()).astype(np.uint8)
    folder.mkdir()
    for index in range(job.frames):
        np.save(folder / f"{index}.npy", np.roll(scene, index, axis=-2).squeeze())
    return [str(folder), "--axes", "zyx"[-len(shape) :] + "c" * job.colour]


def peak_since_reset() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def measure(commands: list[list[str]]) -> None:
    """Run a command on tiny images and then on the real ones, and print the bytes that the second adds on all ranks."""
    from ot_firedrake.cli import main
    from ot_firedrake.system.ranks import private

    for command in commands:
        before = psutil.Process().memory_info().rss
        Path("/proc/self/clear_refs").write_text("5")
        with contextlib.redirect_stderr(io.StringIO()) as messages:
            if main(command) not in (0, 3):
                sys.exit(messages.getvalue())
    total = private().allreduce(peak_since_reset() - before)
    if private().rank == 0:
        print(total)


def run(job: Job, ranks: int, scale: float) -> list[object]:
    shape = tuple(round(scale * side) for side in job.shape)
    with tempfile.TemporaryDirectory() as name:
        folder, commands = Path(name), []
        for kind, sides in ("tiny", (28, 28) if len(shape) == 2 else (8, 8, 8)), ("real", shape):
            slow = any(word in job.command for word in ("preconditioner", "newton", "superpixels"))
            options = ["-o", str(folder / f"{kind}-out"), "--quiet", "--max-iterations", "2" if slow else "8"]
            if kind == "tiny":  # of each option, the last counts
                options += ["--superpixels", "20"] * ("superpixels" in job.command)
                options += ["--size", "8"] * ("direct" in job.command) + ["--size", "14"] * ("full" in job.command)
            commands.append([*job.command.split(), *write_frames(folder / kind, job, sides), *options])
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        child = [*launcher, sys.executable, __file__, "--measure", json.dumps(commands)]
        peak = int(subprocess.run(child, check=True, stdout=subprocess.PIPE, text=True).stdout)
        estimate = json.loads((folder / "real-out/report.json").read_text())["memory_estimate"]
    sides = " x ".join(map(str, shape))
    return [
        f"`{job.command}`",
        f"{job.frames} of {sides}",
        round(peak / 1e6),
        round(estimate / 1e6),
        f"{estimate / peak:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"by default all: {', '.join(JOBS)}")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0, help="multiply each side by this")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}")
    rows = []
    for name in options.jobs or JOBS:
        rows.append(run(JOBS[name], options.ranks, options.scale))
        print(name, *rows[-1][1:], file=sys.stderr, flush=True)
    print(table(["Command", "Frames", "Peak MB", "Estimate MB", "Estimate over peak"], rows))


if __name__ == "__main__":
    main()
