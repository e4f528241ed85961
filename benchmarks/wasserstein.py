"""The Wasserstein solver beside POT's exact one, its growth with the pixels, and two Gaussians in a volume.

    ./install.sh run python benchmarks/wasserstein.py DATA [exact] [large] [growth] [volume]

DATA holds ``dotmark/``. Times are processor seconds of ``otf.wasserstein``, as the median and the worst of three runs.
"""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ot
from skimage import data, transform
from tables import table

import ot_firedrake as otf

RUNS = 3


class Timing(NamedTuple):
    answer: Any
    median: float
    worst: float

    def __str__(self) -> str:
        return f"{self.median:.3g} ({self.worst:.3g})"


def timed(task: Callable[..., Any], *arguments: Any, runs: int = RUNS, **options: Any) -> Timing:
    seconds = []
    for _ in range(runs):
        started = time.process_time()
        answer = task(*arguments, **options)
        seconds.append(time.process_time() - started)
    return Timing(answer, statistics.median(seconds), max(seconds))


def solve(first: np.ndarray, last: np.ndarray, **options: Any) -> otf.Result:
    result = otf.wasserstein(first, last, progress=False, **options)
    if not result.converged:
        raise SystemExit(result.report["reason"])
    return result


def with_geodesic(first: np.ndarray, last: np.ndarray, **options: Any) -> np.ndarray:
    return solve(first, last, **options).states


def earth_movers(first: np.ndarray, last: np.ndarray) -> float:
    """POT's network simplex, which is spared the empty pixels."""
    points = [np.argwhere(image).astype(float) for image in (first, last)]
    masses = [image[image > 0] / image.sum() for image in (first, last)]
    return float(np.sqrt(ot.emd2(*masses, ot.dist(*points), numItermax=10**9)))


def pair(folder: Path, name: str) -> list[np.ndarray]:
    return [np.loadtxt(folder / f"{name}_{number}.csv", delimiter=",") for number in (1001, 1004)]


def exact(folder: Path) -> str:
    rows, gains = [], []
    for name in "ClassicImages", "MicroscopyImages", "Shapes":
        images = pair(folder / "dotmark", name)
        ours, theirs = timed(solve, *images), timed(earth_movers, *images, runs=1)
        distance = ours.answer.distance
        gains.append(theirs.median / ours.median)
        difference = f"{distance / theirs.answer - 1:+.2%}"
        rows.append([name, f"{distance:.3f}", f"{theirs.answer:.3f}", difference, ours, f"{theirs.median:.3g}"])
    header = "64 x 64", "W2", "POT's", "Difference", "Seconds", "POT's, one run"
    return f"{table(header, rows)}\n\nGeometric mean of the speed-ups: {statistics.geometric_mean(gains):.0f}"


def large(folder: Path) -> str:
    rows = []
    for name in "ClassicImages", "Shapes":
        images = pair(folder / "dotmark" / "512", f"{name}_512")
        usual, tight = timed(solve, *images), solve(*images, tol=1e-7)
        error = f"{usual.answer.objective / tight.objective - 1:+.1e}"
        rows.append([name, f"{usual.answer.distance:.3f}", error, usual, timed(with_geodesic, *images)])
    return table(("512 x 512", "W2", "W2 squared against tol = 1e-7", "Seconds", "With the geodesic"), rows)


def growth(folder: Path) -> str:
    rows = []
    for side in 256, 512, 1024:
        images = [transform.resize(image, (side, side)) for image in (data.camera(), data.moon())]
        timing = timed(with_geodesic, *images)
        tracemalloc.start()  # the kernels work in NumPy's arrays, so it sees all that grows
        with_geodesic(*images)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([side, timing, f"{1e6 * timing.median / side**2:.1f}", f"{peak / side**2:.0f}"])
    return table(("Side", "Seconds with the geodesic", "Microseconds a pixel", "Peak bytes a pixel"), rows)


def volume(folder: Path) -> str:
    spacing = np.array([1.0, 1.2, 1.5])
    points = np.stack(np.indices((128,) * 3)[::-1], axis=-1) * spacing
    means, widths = np.array([[56, 70, 90], [68, 80, 100]]), np.array([[8, 14, 18], [13, 9, 12]])
    images = [np.exp(-(((points - m) / w) ** 2).sum(axis=-1) / 2) for m, w in zip(means, widths, strict=True)]
    known = np.hypot(np.linalg.norm(means[1] - means[0]), np.linalg.norm(widths[1] - widths[0]))
    timing = timed(solve, *images, axes="zyx", spacing=spacing, runs=1)
    distance = timing.answer.distance
    row = "128 x 128 x 128", f"{distance:.4f}", f"{known:.4f}", f"{distance / known - 1:+.3%}", f"{timing.median:.3g}"
    return table(("Gaussians", "W2", "Closed form", "Difference", "Seconds, one run"), [row])


def main() -> None:
    parts = {part.__name__: part for part in (exact, large, growth, volume)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help="by default, all")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    solve(np.eye(8), np.ones((8, 8)))  # imports and compiles
    for name in options.parts:
        print(parts[name](options.data), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
