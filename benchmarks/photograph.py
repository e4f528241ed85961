"""A phone-sized photograph on superpixels, and superpixels against the grid on a smaller copy.

    ./install.sh run python benchmarks/photograph.py [--size N] [--compare N] [--superpixels N]

The pair is scikit-image's coffee cup, enlarged and saved as colour JPEG, with a known motion: a shift, a rotation and a
local bulge. Each run is the command line in a process of its own, so its time and memory include starting, reading
and writing. The error is the mean distance between the flow and the known motion.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from skimage.data import coffee

from ot_firedrake import io
from ot_firedrake.motion.sampling import sample


class Measurement(NamedTuple):
    seconds: float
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


def measure(command: str, pair: list[Path], options: list[str]) -> Measurement:
    with tempfile.TemporaryDirectory() as output:
        started = time.perf_counter()
        call = [sys.executable, "-m", "ot_firedrake", command, *map(str, pair), "-o", output, "--quiet", *options]
        with subprocess.Popen(call) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds, code = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        if code not in (0, 3):
            raise SystemExit(f"{command} failed with status {code}")
        flow = io.read_flo(Path(output) / "flow.flo")
    error = np.linalg.norm(flow - known_flow(*flow.shape[:2]), axis=-1).mean()
    return Measurement(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, error, code == 0)


def main(arguments: Sequence[str] | None = None) -> list[Measurement]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=3264, help="the photograph's width")
    parser.add_argument("--compare", type=int, default=408, help="the width at which the grid runs too")
    parser.add_argument("--superpixels", default="500")
    options = parser.parse_args(arguments)
    rbf, results = ["--discretisation", "rbf", "--superpixels", options.superpixels], []
    runs = [
        (options.compare, [("flow", "grid", []), ("flow", "rbf", rbf)]),
        (options.size, [("flow", "rbf", rbf), ("morph", "rbf", rbf)]),
    ]
    print(
        "| Pixels | Command | Space | Seconds | Peak GB | Mean motion | Mean error | Converged |\n" + "|---" * 8 + "|"
    )
    for width, commands in runs:
        height = width * 3 // 4
        with tempfile.TemporaryDirectory() as folder:
            pair, motion = write_pair(Path(folder), width), np.linalg.norm(known_flow(height, width), axis=-1).mean()
            for command, space, extra in commands:
                results.append(run := measure(command, pair, extra))
                print(
                    f"| {width} x {height} | {command} | {space} | {run.seconds:.1f} | {run.gigabytes:.2f} | "
                    f"{motion:.2f} | {run.error:.2f} | {'yes' if run.converged else 'no'} |",
                    flush=True,
                )
    return results


if __name__ == "__main__":
    main()
