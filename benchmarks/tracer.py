"""A tracer in a rat's brain, with the kinetic cost, diffusion and a source: the example that urOMT publishes.

./install.sh run python benchmarks/tracer.py DATA [--rounds N]
"""

import argparse
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from tables import table

import ot_firedrake as otf

MODEL = {"regulariser": "kinetic", "diffusion": 0.008, "source": 100.0, "boundary": "closed", "steps": 10}
"""In voxels, for the time between two frames. urOMT weighs the source by 10,000, which is this length squared."""

SMOOTHING = 0.5
"""In voxels. It stands for urOMT's own filter, and leaves the frames about as far apart as its log says they are."""

WEIGHTS = 100, 1
"""Multiples of the default beta. The default fits the frames' noise; a hundred times it is nearer to urOMT's fit."""


def volume(path: Path) -> np.ndarray:
    return nibabel.load(path).get_fdata().T


def prepared(path: Path, mask: np.ndarray) -> np.ndarray:
    """A frame as urOMT takes it: clipped at zero, smoothed and masked."""
    return ndimage.gaussian_filter(volume(path).clip(0), SMOOTHING) * mask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--rounds", type=int, default=3, help="timed solves, after a short one that compiles")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    folder = arguments.data / "volumes" / "rat"
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if not (folder / "mask.nii.gz").exists():
        parser.error(f"{arguments.data} does not hold volumes/rat/mask.nii.gz")
    mask = volume(folder / "mask.nii.gz") > 0
    first, last = (prepared(folder / f"frame{number:02}.nii.gz", mask) for number in (7, 9))

    def solve(**options: float) -> otf.Result:
        return otf.morph(first, last, axes="zyx", mask=mask, progress=False, **MODEL, **options)

    solve(size=24, tol=0.5)
    default = otf.TransportProblem(first, last, axes="zyx", mask=mask, **MODEL).parameters.beta
    rows = []
    for weight in WEIGHTS:
        seconds = []
        for _ in range(arguments.rounds):
            started = time.perf_counter()
            result = solve(beta=weight * default)
            seconds.append(time.perf_counter() - started)
        final = result.states[-1] * (last.sum() / result.target[mask].sum())  # in the unit of the files
        before, after = (np.linalg.norm((state - last)[mask]) / np.linalg.norm(last) for state in (first, final))
        rows.append(
            [
                f"{weight} x the default beta",
                f"{np.median(seconds):.0f} (worst {max(seconds):.0f})",
                f"{before:.0%} to {after:.1%}",
                f"{final[mask].sum() / first.sum():.2f}",
                f"{result.report['status']} after {len(result.iterations)} iterations",
            ]
        )
    rows.append(["urOMT", "2,110", "48% to 22%", "", "six Gauss-Newton steps, with no test of convergence"])
    print(table(["", "Seconds", "Misfit over the last frame's norm", "Gain in mass", "End"], rows))
    print(f"\nThe frames' mass grows {last.sum() / first.sum():.2f} times.")
    print("urOMT's figures are from its published log, on three processors of another machine.")


if __name__ == "__main__":
    main()
