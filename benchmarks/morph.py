"""The default ``morph`` on real pairs, in turns with another checkout of this package if one is given.

./install.sh run python benchmarks/morph.py DATA [--against CHECKOUT] [--rounds N] [--pictures DIR]
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from PIL import Image
from tables import table

DOTMARK = "ClassicImages", "MicroscopyImages", "Shapes"
PAIRS = {
    "hands": ["medical/hands-T.jpg", "medical/hands-R.jpg"],
    "histology": ["medical/HNSP-T.jpg", "medical/HNSP-R.jpg"],
    **{name: [f"dotmark/{name}_1001.csv", f"dotmark/{name}_1004.csv"] for name in DOTMARK},
    "mouse PET": ["volumes/mouse/mice3D-T.nii.gz", "volumes/mouse/mice3D-R.nii.gz"],
}


def serve() -> None:
    """Answer each line of JSON, which names two images and perhaps a picture, with the figures of their morph."""
    import ot_firedrake as otf

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        paths, picture = json.loads(line)
        started = time.perf_counter()
        result = otf.morph(*paths, progress=False)
        states, seconds = np.asarray(result.states), time.perf_counter() - started
        misfit = result.report["misfit"]
        figures = {
            "seconds": seconds,
            "converged": result.converged,
            "left": misfit["final"] / misfit["initial"],
            "mass": float(states[-1].sum() / result.target.sum() - 1),
            "least": float(states.min() / result.target.max()),
        }
        if picture:
            shown = np.array([*states[np.linspace(0, len(states) - 1, 5).astype(int)], result.target])
            slices = shown[:, shown.shape[1] // 2] if shown.ndim == 4 else shown
            Image.fromarray(np.uint8(255 * np.hstack(slices / slices[[0, -1]].max()).clip(0, 1))).save(picture)
        print(json.dumps(figures), flush=True)


def start(checkout: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def ask(server: subprocess.Popen, paths: list[Path], picture: Path | None) -> dict:
    print(json.dumps([paths, picture], default=str), file=server.stdin, flush=True)
    if not (answer := server.stdout.readline()):
        sys.exit(f"error: the morph of {paths[0]} failed")
    return json.loads(answer)


def row(runs: list[dict]) -> list[str]:
    seconds, last = [run["seconds"] for run in runs], runs[-1]
    quality = [f"{last['left']:.3f}", f"{last['mass']:+.2%}", f"{last['least']:.2f}", str(last["converged"])]
    return [*quality, f"{np.median(seconds):.2g} ({max(seconds):.2g})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="another version, which is given the 2D pairs")
    parser.add_argument("--rounds", type=int, default=3, help="timed solves of each pair, after one that compiles")
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="where to draw five states and the last image")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if missing := [file for files in PAIRS.values() for file in files if not (options.data / file).exists()]:
        parser.error(f"{options.data} does not hold {missing[0]}")
    if options.against and not (options.against / "ot_firedrake").is_dir():
        parser.error(f"{options.against} is not a checkout of this package")
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)
    checkouts = {"this": Path(__file__).parents[1]} | ({"other": options.against} if options.against else {})
    rows = []
    with contextlib.ExitStack() as stack:
        servers = {version: stack.enter_context(start(checkout)) for version, checkout in checkouts.items()}
        for name, files in PAIRS.items():
            paths = [options.data / file for file in files]
            runs = {version: [] for version in (["this"] if files[0].startswith("volumes") else servers)}
            for _ in range(1 + options.rounds):
                for version, figures in runs.items():
                    picture = options.pictures and options.pictures / f"{name}, {version}.png"
                    figures.append(ask(servers[version], paths, picture))
            rows += [[name, version, *row(figures[1:])] for version, figures in runs.items()]
    header = "Pair", "Version", "Misfit left", "Mass", "Least value over peak", "Converged", "Seconds: median (worst)"
    print(table(header, rows))


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        del sys.argv[1:]  # PETSc would read them
        serve()
    else:
        main()
