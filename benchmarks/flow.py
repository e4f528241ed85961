"""The default ``flow`` on real images, beside the usual optical-flow methods.

./install.sh run python benchmarks/flow.py DATA [--only accuracy shifts]
mpiexec -n 2 python benchmarks/flow.py DATA --only ranks
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from skimage import color, data, registration
from tables import table

import ot_firedrake as otf

MIDDLEBURY = "RubberWhale", "Dimetrodon", "Grove2", "Urban2"
PAIRS = {
    **{name: (f"middlebury/{name}", "frame10.png", "frame11.png", "flow10.flo") for name in MIDDLEBURY},
    **{name: (f"sintel/{name}", "frame_0002.png", "frame_0003.png", "flow_0002.flo") for name in ("alley_1", "cave_2")},
    **{name: (f"between/{name}", "frame10.png", "frame11.png", None) for name in ("MiniCooper", "Walking", "Beanbags")},
}
"""Each pair's folder, its frames, and its true flow if that is known."""

ROUNDS = 3
"""A shared machine's speed drifts, so the methods take turns, and the median counts."""

UNKNOWN = 1e9
"""Middlebury's files mark an unknown flow by a larger value."""


def dis(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    cv2.setNumThreads(1)
    pair = (cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in (first, last))
    return cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*pair, None)


def tv_l1(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.dstack(registration.optical_flow_tvl1(color.rgb2gray(first), color.rgb2gray(last))[::-1])


def ours(first: np.ndarray, last: np.ndarray, **options: object) -> np.ndarray:
    return otf.flow(first, last, progress=False, **options).flow


METHODS = {"ot-firedrake": ours, "TV-L1": tv_l1, "DIS": dis}


def read(folder: Path, name: str) -> tuple[list[np.ndarray], np.ndarray | None]:
    place, first, last, truth = PAIRS[name]
    images = [np.asarray(Image.open(folder / place / file).convert("RGB")) for file in (first, last)]
    return images, truth and cv2.readOpticalFlow(str(folder / place / truth))


def in_turns(jobs: dict[str, Callable[[], np.ndarray]]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each job's answer, and its median time."""
    answers, seconds = {}, {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            start = time.perf_counter()
            answers[name] = job()
            seconds[name].append(time.perf_counter() - start)
    return answers, {name: statistics.median(times) for name, times in seconds.items()}


def endpoint_error(flow: np.ndarray, truth: np.ndarray | None) -> float:
    if truth is None:
        return np.nan
    return float(np.linalg.norm(flow - truth, axis=-1)[(abs(truth) < UNKNOWN).all(axis=-1)].mean())


def accuracy(folder: Path) -> str:
    rows, errors, ratios = [], {}, {}
    for name in PAIRS:
        images, truth = read(folder, name)
        flows, seconds = in_turns({label: lambda f=method, i=images: f(*i) for label, method in METHODS.items()})
        errors[name] = [endpoint_error(flow, truth) for flow in flows.values()]
        ratios[name] = seconds["ot-firedrake"] / seconds["TV-L1"]
        cells = (f"{error:.3f}, {took:.2g} s" for error, took in zip(errors[name], seconds.values(), strict=True))
        rows.append([name, *(cell.removeprefix("nan, ") for cell in cells), f"{ratios[name]:.2f}"])
    means = np.mean([errors[name] for name in MIDDLEBURY], axis=0)
    rows.append(["Mean of the first four", *(f"{mean:.3f}" for mean in means), ""])
    summary = f"geometric mean {statistics.geometric_mean(ratios.values()):.2f}, worst {max(ratios.values()):.2f}"
    return table(["Pair", *METHODS, "Time over TV-L1's"], rows) + f"\n\nTime over TV-L1's: {summary}"


def shifts(folder: Path) -> str:
    """Windows of 320 pixels that move over photographs. The error is the mean over what stays in view."""
    scenes = {name: getattr(data, name)() for name in ("camera", "gravel", "astronaut", "brick")}
    scenes["Grove2"] = read(folder, "Grove2")[0][0]
    rows = []
    for name, scene in scenes.items():
        views = {pixels: scene[80:400, 100 - pixels : 420 - pixels] for pixels in (0, 2, 40)}
        flows, seconds = in_turns({pixels: lambda p=pixels, v=views: ours(v[0], v[p]) for pixels in (2, 40)})
        errors = (
            endpoint_error(flow[:, :-pixels], np.full((320, 320 - pixels, 2), (pixels, 0))) / pixels
            for pixels, flow in flows.items()
        )
        rows.append(
            [name, *(f"{error:.3%}" for error in errors), f"{seconds[2]:.2f}", f"{seconds[40] / seconds[2]:.2f}"]
        )
    return table(["Scene", "Error at 2 pixels", "At 40", "Seconds at 2", "Time at 40 over that"], rows)


def ranks(folder: Path) -> str:
    from mpi4py import MPI

    world, rows = MPI.COMM_WORLD, []

    def meet() -> None:
        """A barrier at which an idle rank leaves its core free."""
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(0.001)

    def alone(images: list[np.ndarray]) -> None:
        if world.rank == 0:
            ours(*images, comm=MPI.COMM_SELF)
        meet()

    for name in PAIRS:
        images = read(folder, name)[0]
        meet()
        seconds = in_turns({"one": lambda i=images: alone(i), "all": lambda i=images: ours(*i)})[1]
        rows.append([name, *(f"{took:.2f}" for took in seconds.values()), seconds["one"] / seconds["all"]])
    gains = [row.pop() for row in rows]
    rows = [[*row, f"{gain:.2f}"] for row, gain in zip(rows, gains, strict=True)]
    text = table(["Pair", "One rank, s", f"{world.size} ranks, s", "Speed-up"], rows)
    return f"{text}\n\nMedian {statistics.median(gains):.2f}, worst {min(gains):.2f}" if world.rank == 0 else ""


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, shifts, ranks)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--only", nargs="+", choices=parts, default=["accuracy", "shifts"])
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    warnings.simplefilter("ignore", otf.FoldWarning)
    for scene in data.astronaut(), data.camera():  # compiles the kernels
        ours(scene[:200, :200], scene[:200, 3:203])
    for name in arguments.only:
        if text := parts[name](arguments.data):
            print(f"## {name}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
