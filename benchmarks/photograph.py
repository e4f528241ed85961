"""A phone-sized photograph: on a reduced grid, on superpixels, and by OpenCV's DIS.

    ./install.sh run python benchmarks/photograph.py [--width N] [--runs N] [--routes NAME ...]

The pair is scikit-image's coffee cup, enlarged and saved as colour JPEG, with a known motion: a shift, a rotation and a
local bulge. Each run is a process of its own, so its time and memory include starting, reading and writing; DIS writes
only the flow. The error is the mean distance between the flow and the known motion.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from skimage.data import coffee
from tables import table

from ot_firedrake import io
from ot_firedrake.motion.sampling import sample

DIS = """
import sys, cv2
cv2.setNumThreads(1)
pair = [cv2.imread(path, cv2.IMREAD_GRAYSCALE) for path in sys.argv[1:3]]
flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*pair, None)
cv2.writeOpticalFlow(sys.argv[-1] + "/flow.flo", flow)
"""

ROUTES = {
    "grid": "flow --size 800 --full-size",
    "superpixels": "flow --superpixels 500",
    "collocation": "flow --superpixels 500 --scheme midpoint",
    "morph": "morph --superpixels 500",
    "DIS": None,
}


class Measurement(NamedTuple):
    seconds: float
    processor_seconds: float
    gigabytes: float
    error: float
    converged: bool


def known_flow(height: int, width: int) -> np.ndarray:
    """A shift of 1% of the width, a rotation by 1.5 degrees, and a bulge that moves the middle by another 1%."""
    rows, columns = np.indices((height, width), np.float32)
    z = (columns - width / 2 + 1j * (rows - height / 2)) / width
    move = 0.008 - 0.006j + complex(np.exp(1j * np.radians(1.5)) - 1) * z + 0.01j * np.exp(-(abs(z) ** 2) / 0.04)
    return width * np.stack([move.real, move.imag], axis=-1)


def write_pair(folder: Path, width: int) -> list[Path]:
    """Two photographs of aspect 4:3, of which the first moves onto the second by `known_flow`."""
    height = width * 3 // 4
    last = np.asarray(Image.fromarray(coffee()[:, 33:566]).resize((width, height), Image.Resampling.BICUBIC))
    first = np.rint(sample(last, known_flow(height, width), False, order=1)).astype(np.uint8)
    paths = [folder / "first.jpg", folder / "last.jpg"]
    for path, image in zip(paths, (first, last), strict=True):
        Image.fromarray(image).save(path, quality=95)
    return paths


def mean_error(path: Path) -> float:
    flow = io.read_flo(path)
    return float(np.linalg.norm(flow - known_flow(*flow.shape[:2]), axis=-1).mean())


def measure(command: str | None, pair: list[Path], worker: Executor) -> Measurement:
    program = ["-c", DIS] if command is None else ["-m", "ot_firedrake", *command.split(), "--quiet"]
    with tempfile.TemporaryDirectory() as output:
        started = time.perf_counter()
        with subprocess.Popen([sys.executable, *program, *map(str, pair), "-o", output]) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds, code = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        if code not in (0, 3):
            raise SystemExit(f"{command or 'DIS'} failed with status {code}")
        error = worker.submit(mean_error, Path(output, "flow.flo")).result()
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Measurement(seconds, usage.ru_utime + usage.ru_stime, gigabytes, error, code == 0)


def row(name: str, runs: list[Measurement]) -> list[str]:
    seconds, processor_seconds, gigabytes, errors, converged = zip(*runs, strict=True)
    times = f"{statistics.median(seconds):.1f} ({max(seconds):.1f})", f"{statistics.median(processor_seconds):.1f}"
    return [name, *times, f"{max(gigabytes):.2f}", f"{max(errors):.2f}", "yes" if all(converged) else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--width", type=int, default=3264)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=["grid", "superpixels", "DIS"])
    options = parser.parse_args()
    rows = []
    # A child's peak memory starts from its parent's, so the large arrays are left to a worker.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as worker:
        pair = worker.submit(write_pair, Path(folder), options.width).result()
        for name in options.routes:
            runs = [measure(ROUTES[name], pair, worker) for _ in range(options.runs)]
            rows.append(row(f"`{ROUTES[name]}`" if ROUTES[name] else name, runs))
    print(table(("Route", "Seconds: median (worst)", "Processor seconds", "Peak GB", "Mean error", "Converged"), rows))


if __name__ == "__main__":
    main()
