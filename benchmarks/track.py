"""A long sequence with a known drift: memory, the cost of a pair, the composed motion, and two ranks.

./install.sh run python benchmarks/track.py [--frames N] [--side N] [--rounds N] [--only PART ...]

The frames are a window that drifts over a photograph, with noise, as 8-bit files. No pictures are written. ``track``
and the separate ``flow`` are compared as commands, and in one process where start-up and files do not count.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data
from tables import table

import ot_firedrake as otf

COMMAND = [sys.executable, "-m", "ot_firedrake"]
DRIFT = np.array([0.43, 0.27])
"""In pixels a frame. In 200 frames of 256 pixels, half of the first frame is still in sight."""

NOISE = 1.5
"""In grey levels of 255."""

SEPARATE_PAIRS = 20
PARTS = "memory", "cost", "ranks"


class Run(NamedTuple):
    seconds: float
    megabytes: float


def write_frames(folder: Path, count: int, side: int) -> list[Path]:
    scene = ndimage.spline_filter(data.camera().astype(float), mode="mirror")
    rows, columns = np.indices((side, side)) + np.array([130, 200])[:, None, None]
    paths, random = [folder / f"frame_{index:04d}.png" for index in range(count)], np.random.default_rng(0)
    for index, path in enumerate(paths):
        x, y = index * DRIFT
        frame = ndimage.map_coordinates(scene, [rows - y, columns - x], prefilter=False, mode="mirror")
        Image.fromarray(np.rint(random.normal(frame, NOISE)).clip(0, 255).astype(np.uint8)).save(path)
    return paths


def run(name: str, frames: list[Path], output: Path, ranks: int = 1) -> Run:
    shutil.rmtree(output, ignore_errors=True)
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    started = time.perf_counter()
    process = subprocess.Popen([*launcher, *COMMAND, name, *frames, "-o", output, "--no-pictures", "--quiet"])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed")
    return Run(time.perf_counter() - started, usage.ru_maxrss / 1e3)


def spread(values: list[float], digits: int, worst=max) -> str:
    return f"{np.median(values):.{digits}f} (worst {worst(values):.{digits}f})"


def drift_rows(total: otf.Result, pairs: int) -> list[list[str]]:
    """The error of the composed motion, over the pixels that stay in sight."""
    true, (rows, columns) = pairs * DRIFT, total.target.shape
    stays = total.flow[: rows - int(true[1]) - 1, : columns - int(true[0]) - 1].reshape(-1, 2)
    errors = np.linalg.norm(stays - true, axis=1) / np.linalg.norm(true)
    of_mean = np.linalg.norm(stays.mean(axis=0) - true) / np.linalg.norm(true)
    return [
        [f"Error of the mean composed flow, which is {np.linalg.norm(true):.0f} pixels", f"{of_mean:.2%}"],
        [
            "Error at a pixel: median, mean, 95th percentile",
            ", ".join(f"{each:.2%}" for each in (np.median(errors), errors.mean(), np.percentile(errors, 95))),
        ],
    ]


def in_one_process(frames: list[Path], rounds: int) -> list[list[str]]:
    count, seconds = len(frames) - 1, {"track": [], "flow": []}
    for _ in range(1 + rounds):  # the first loads the kernels
        for name, pairs in ("track", otf.track(frames)), ("flow", map(otf.flow, frames[:-1], frames[1:])):
            started = time.process_time()
            for _ in pairs:
                pass
            seconds[name].append((time.process_time() - started) / count)
    return [[f"Processor seconds a pair in Python, `{name}`", spread(each[1:], 3)] for name, each in seconds.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    if options.frames < 20 or options.rounds < 1:
        parser.error("at least 20 frames and one round are needed")
    with tempfile.TemporaryDirectory() as name:
        frames, output = write_frames(Path(name), options.frames, options.side), Path(name, "out")
        tenth, pairs = frames[: len(frames) // 10], len(frames) - 1
        run("track", frames[:3], output)  # compiles
        short, separate, one, two = [], [], [], []
        for _ in range(options.rounds):  # in turns, so that a change in the machine's speed touches all alike
            short += [run("track", tenth, output)] if "memory" in options.only else []
            separate += [run("flow", frames[:2], output).seconds] if "cost" in options.only else []
            two += [run("track", frames, output, ranks=2).seconds] if "ranks" in options.only else []
            one.append(run("track", frames, output))
        rows = drift_rows(otf.load(output / "total"), pairs)
        rows.append(["Seconds a pair, `track` command", spread([each.seconds / pairs for each in one], 3)])
        if separate:
            rows.append(["Seconds a pair, separate `flow` command", spread(separate, 3)])
            rows += in_one_process(frames[: SEPARATE_PAIRS + 1], options.rounds)
        for count, runs in ((len(tenth), short), (len(frames), one)) if short else ():
            rows.append([f"Peak MB, {count} frames", spread([each.megabytes for each in runs], 0)])
        if two:
            gains = [alone.seconds / shared for alone, shared in zip(one, two, strict=True)]
            rows.append(["Speed on two ranks over one", spread(gains, 2, min)])
    print(table([f"{len(frames)} frames of {options.side} x {options.side}", "Median"], rows))


if __name__ == "__main__":
    main()
