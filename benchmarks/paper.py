"""The paper's problem on every pair of images: how each solve ends, and the median and the worst time.

./install.sh run python benchmarks/paper.py DATA [--size N] [--beta BETA] [--scikit-image]

Each pair is resized to a square, and the last frame gets the mass of the first. A time is the processor's, from the
arrays to the result, and the median of some solves. The exit status is 1 if any pair misses the target.
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cases
import numpy as np
from scipy import ndimage
from skimage import data, transform
from tables import table

import ot_firedrake as otf
from ot_firedrake.io import read_frames

MOST_TIMES_MEDIAN = 10
ENDINGS = "converged", "saddle", "no_minimum"
"""Those in which the solver has found the answer, or has found that there is none."""

SCIKIT_IMAGE = (
    *("astronaut", "brick", "camera", "cell", "chelsea", "clock", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "moon", "page", "retina", "rocket", "text"),
)
SWAY = 0.01
"""How far the made-up motion of those pictures reaches, as a share of their longest side."""


class Solve(NamedTuple):
    seconds: float
    seconds_to_near: float
    report: dict[str, Any]


def swayed(image: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(image.shape)
    side = max(image.shape)
    places = rows + SWAY * side * np.sin(6 * columns / side), columns + SWAY * side * np.cos(5 * rows / side)
    return ndimage.map_coordinates(image, places, order=1, mode="nearest")


def pairs(folder: Path, with_scikit_image: bool) -> Iterator[tuple[str, np.ndarray]]:
    for name, files in cases.PAIRS.items():
        yield name, read_frames([folder / file for file in files]).grey
    if with_scikit_image:
        yield "motorcycle", read_frames(data.stereo_motorcycle()[:2]).grey
        for name in SCIKIT_IMAGE:
            image = read_frames([getattr(data, name)()] * 2).grey[0]
            yield name, np.array([image, swayed(image)])


def solve(frames: np.ndarray, beta: float) -> Solve:
    history = []
    start = time.process_time()
    solver = otf.TransportSolver(otf.TransportProblem(*frames, preset="paper", beta=beta))
    result = solver.solve(callback=lambda entry: history.append((time.process_time() - start, entry)))
    seconds = time.process_time() - start
    near = (when for when, entry in history if not entry["level"] and entry["objective"] <= 1.01 * result.objective)
    return Solve(seconds, next(near, seconds), result.report)


def measure(frames: np.ndarray, arguments: argparse.Namespace) -> Solve:
    squares = np.array([transform.resize(frame.astype(float), (arguments.size,) * 2) for frame in frames])
    squares = cases.of_equal_mass(squares)
    solves = sorted((solve(squares, arguments.beta) for _ in range(arguments.repeats)), key=lambda run: run.seconds)
    return solves[len(solves) // 2]


def details(solves: dict[str, Solve], median: float) -> str:
    rows = []
    for name, (seconds, _, report) in solves.items():
        iterations = report["iterations"]
        counts = len(iterations), sum(entry["linear_iterations"] for entry in iterations)
        misfit = report["misfit"]["final"] / report["misfit"]["initial"]
        figures = f"{report['objective']:.4g}", f"{misfit:.3f}", f"{seconds:.2f}", f"{seconds / median:.1f}"
        rows.append([name, report["parameters"]["method"], report["status"], *counts, *figures])
    header = "Pair", "Method", "Status", "Steps", "Linear iterations", "Objective", "Misfit left", "Seconds", "Medians"
    return table(header, rows)


def summary(solves: dict[str, Solve]) -> str:
    groups = {"All": solves}
    for status in sorted({run.report["status"] for run in solves.values()}):
        groups[status] = {name: run for name, run in solves.items() if run.report["status"] == status}
    rows = []
    for title, group in groups.items():
        worst = max(group, key=lambda name: group[name].seconds)
        median = statistics.median(run.seconds for run in group.values())
        near = statistics.median(run.seconds_to_near for run in group.values())
        rows.append([title, len(group), f"{median:.2f}", f"{group[worst].seconds:.2f} ({worst})", f"{near:.2f}"])
    return table(["Ending", "Pairs", "Median, s", "Worst, s", "Median to within 1% of the last objective, s"], rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--size", type=int, default=128, help="the side of the squares")
    parser.add_argument("--beta", type=float, default=1e-2, help="the weight of the regulariser")
    parser.add_argument("--repeats", type=int, default=3, help="how often each pair is solved")
    parser.add_argument("--scikit-image", action="store_true", help="add its pictures, with a made-up motion")
    arguments = parser.parse_args()
    if missing := [file for files in cases.PAIRS.values() for file in files if not (arguments.data / file).exists()]:
        parser.error(f"{arguments.data} does not hold {missing[0]}")
    del sys.argv[1:]  # PETSc would read them
    warnings.simplefilter("ignore")
    for name in "pepsi", "hands":  # compiles the kernels of both methods
        solve(cases.frames(arguments.data, name, 32), arguments.beta)
    solves = {name: measure(frames, arguments) for name, frames in pairs(arguments.data, arguments.scikit_image)}
    median = statistics.median(run.seconds for run in solves.values())
    missed = [
        name
        for name, run in solves.items()
        if run.seconds > MOST_TIMES_MEDIAN * median or run.report["status"] not in ENDINGS
    ]
    target = f"Every solve should come to an end of its own within {MOST_TIMES_MEDIAN} times the median"
    verdict = f"missed by {', '.join(missed)}" if missed else "met"
    print(details(solves, median), summary(solves), f"{target}: {verdict}.", sep="\n\n")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
