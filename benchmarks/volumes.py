"""Register two brains, NIREP's na02 onto na01, and score the overlap of their 33 labels.

./install.sh run python benchmarks/volumes.py DATA            a third of the size, beside DIPY and SimpleITK
mpiexec -n 2 python benchmarks/volumes.py DATA --full -o OUT   256 x 300 x 256, with its files
"""

import argparse
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import nibabel
import numpy as np
from tables import table

import ot_firedrake as otf

ROUNDS = 3
"""The methods take turns, and the median time counts."""


def load(path: Path) -> np.ndarray:
    """A volume as (z, y, x)."""
    return np.ascontiguousarray(np.asarray(nibabel.load(path).dataobj).T)


def dice(moved: np.ndarray, fixed: np.ndarray) -> float:
    """The mean over the labels, without the background."""
    count = int(max(moved.max(), fixed.max())) + 1
    moved, fixed = moved.astype(int).ravel(), fixed.astype(int).ravel()
    sizes = np.bincount(moved, minlength=count) + np.bincount(fixed, minlength=count)
    shared = np.bincount(fixed[moved == fixed], minlength=count)
    return float(np.mean((2 * shared / np.maximum(sizes, 1))[1:][sizes[1:] > 0]))


def folded(displacement: np.ndarray) -> float:
    """The share of the voxels at which a displacement (z, y, x, 3), with components in that order too, folds."""
    slopes = np.stack(np.gradient(displacement, axis=(0, 1, 2)), axis=-1)
    return float(np.mean(np.linalg.det(slopes + np.eye(3)) <= 0))


def ours(moving: np.ndarray, fixed: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    result = otf.flow(moving, fixed, axes="zyx", progress=False)
    return result.warp(labels, labels=True), result.flow[..., ::-1]


def syn(moving: np.ndarray, fixed: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    registration = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=2), level_iters=[100, 70, 20])
    registration.verbosity = 0
    mapping = registration.optimize(fixed.astype(np.float32), moving.astype(np.float32))
    return mapping.transform(labels.astype(np.int32), interpolation="nearest"), mapping.get_forward_field()


def demons(moving: np.ndarray, fixed: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    source, target = (sitk.GetImageFromArray(volume.astype(np.float32)) for volume in (moving, fixed))
    source = sitk.HistogramMatching(source, target, 1024, 7, True)
    field = None
    for factor, iterations in (4, 100), (2, 70), (1, 20):
        pair = [sitk.BinShrink(image, [factor] * 3) for image in (target, source)]
        solver = sitk.DiffeomorphicDemonsRegistrationFilter()
        solver.SetNumberOfIterations(iterations)
        solver.SetStandardDeviations(1.0)
        field = solver.Execute(*pair) if field is None else solver.Execute(*pair, sitk.Resample(field, pair[0]))
    displacement = sitk.GetArrayFromImage(field)[..., ::-1]
    transform = sitk.DisplacementFieldTransform(field)
    moved = sitk.Resample(sitk.GetImageFromArray(labels), target, transform, sitk.sitkNearestNeighbor)
    return sitk.GetArrayFromImage(moved), displacement


METHODS = {"ot-firedrake": ours, "DIPY SyN": syn, "SimpleITK demons": demons}


def third(folder: Path) -> str:
    moving, fixed, labels, wanted = (
        load(folder / f"third/{name}.nii.gz") for name in ("na02", "na01", "na02_seg", "na01_seg")
    )
    ours(moving[::2, ::2, ::2], fixed[::2, ::2, ::2], labels[::2, ::2, ::2])  # compiles the kernels
    answers, seconds = {}, {name: [] for name in METHODS}
    for _ in range(ROUNDS):
        for name, method in METHODS.items():
            start = time.perf_counter()
            answers[name] = method(moving, fixed, labels)
            seconds[name].append(time.perf_counter() - start)
    rows = [["None", f"{dice(labels, wanted):.3f}", "", "", ""]]
    for name, (moved, displacement) in answers.items():
        times = (f"{measure(seconds[name]):.1f}" for measure in (statistics.median, max))
        rows.append([name, f"{dice(moved, wanted):.3f}", f"{folded(displacement):.4%}", *times])
    return table(["Method", "Mean Dice", "Folded", "Seconds, median", "Worst"], rows)


def full(folder: Path, output: Path) -> str:
    from mpi4py import MPI

    start = time.perf_counter()
    result = otf.flow(folder / "na02.nii.gz", folder / "na01.nii.gz", progress=True)
    result.save(output, overwrite=True)
    seconds = time.perf_counter() - start
    peak = MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if MPI.COMM_WORLD.rank:
        return ""
    overlap = dice(result.warp(load(folder / "na02_seg.nii.gz"), labels=True), load(folder / "na01_seg.nii.gz"))
    row = [result.converged, f"{overlap:.3f}", f"{result.report['folds']:.4%}", f"{result.report['seconds']:.0f}"]
    header = ["Converged", "Mean Dice", "Folded", "Seconds to solve", "With files", "Sum of the ranks' peaks, GB"]
    return table(header, [[*row, f"{seconds:.0f}", f"{peak / 1e9:.1f}"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--full", action="store_true", help="solve at full size, without the peers")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-output/nirep"), help="for --full")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    warnings.simplefilter("ignore", otf.FoldWarning)
    folder = arguments.data / "volumes/nirep"
    print(full(folder, arguments.output) if arguments.full else third(folder))


if __name__ == "__main__":
    main()
