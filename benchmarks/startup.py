"""The whole time of a command on a 64 x 64 pair, from the shell and with warm caches.

./install.sh run python benchmarks/startup.py [--rounds N]

The peer is a script that reads the same files, runs scikit-image's TV-L1 and saves its flow.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data
from tables import table

OURS = [sys.executable, "-m", "ot_firedrake"]
FILES = ["first.png", "last.png", "-o", "out", "--overwrite", "--quiet"]
PEER = """
import numpy, skimage.io, skimage.registration
images = [skimage.io.imread(name, as_gray=True) for name in ("first.png", "last.png")]
numpy.save("flow.npy", skimage.registration.optical_flow_tvl1(*images))
"""
COMMANDS = {
    "`flow`": [*OURS, "flow", *FILES],
    "`flow --no-pictures`": [*OURS, "flow", *FILES, "--no-pictures"],
    "`morph`": [*OURS, "morph", *FILES],
    "`wasserstein`": [*OURS, "wasserstein", *FILES],
    "`--help`": [*OURS, "--help"],
    "scikit-image's TV-L1, with no pictures": [sys.executable, "-c", PEER],
}


def timed(command: list[str], folder: str) -> tuple[float, float]:
    """Seconds on the clock, and of the processor."""
    started, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    after = os.times()
    processor = after.children_user + after.children_system - before.children_user - before.children_system
    return time.perf_counter() - started, processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=7, help="timed runs of each, after one that fills the caches")
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        for name, (top, left) in {"first.png": (40, 90), "last.png": (38, 87)}.items():
            Image.fromarray(data.astronaut()[::2, ::2][top : top + 64, left : left + 64]).save(Path(folder, name))
        turns = np.array([[timed(command, folder) for command in COMMANDS.values()] for _ in range(1 + rounds)])[1:]
    rows = [
        [name, f"{np.median(clock):.2f}", f"{clock.max():.2f}", f"{np.median(processor):.2f}"]
        for name, (clock, processor) in zip(COMMANDS, turns.transpose(1, 2, 0), strict=True)
    ]
    print(table(["Command", "Seconds, median", "Worst", "Processor seconds, median"], rows))


if __name__ == "__main__":
    main()
