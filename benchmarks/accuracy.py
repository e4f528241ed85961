"""The default ``flow`` and ``morph`` on real images, beside the usual optical-flow methods."""

import time
import warnings
from pathlib import Path

import cv2
import numpy as np
from skimage import registration
from tables import table

import ot_firedrake as otf
from ot_firedrake import io

MIDDLEBURY = "RubberWhale", "Dimetrodon", "Grove2", "Urban2"
MORPHS = {
    "hands": ("medical/hands-T.jpg", "medical/hands-R.jpg"),
    "histology": ("medical/HNSP-T.jpg", "medical/HNSP-R.jpg"),
    **{
        name: (f"dotmark/{name}_1001.csv", f"dotmark/{name}_1004.csv")
        for name in ("ClassicImages", "MicroscopyImages", "Shapes")
    },
}


def dis(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    cv2.setNumThreads(1)
    pair = (np.rint(255 * image).astype(np.uint8) for image in (first, last))
    return cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*pair, None)


METHODS = {
    "ot-firedrake": lambda first, last: otf.flow(first, last).flow,
    "TV-L1": lambda first, last: np.dstack(registration.optical_flow_tvl1(first, last)[::-1]),
    "iLK": lambda first, last: np.dstack(registration.optical_flow_ilk(first, last)[::-1]),
    "DIS": dis,
}


def flows(data: Path) -> str:
    warnings.simplefilter("ignore", otf.FoldWarning)
    taxi = io.read_frames([data / f"sequences/taxi/taxi0{number}.pgm" for number in (1, 3, 5)]).grey
    states = otf.flow(taxi[0], taxi[2]).states  # this also compiles the kernels
    ours, fade = (
        -10 * np.log10(np.mean((image - taxi[1]) ** 2)) for image in (states[len(states) // 2], taxi[::2].mean(0))
    )
    figures = np.zeros((len(METHODS), len(MIDDLEBURY), 2))
    for column, name in enumerate(MIDDLEBURY):
        folder = data / "middlebury" / name
        pair = io.read_frames([folder / "frame10.png", folder / "frame11.png"]).grey
        truth = cv2.readOpticalFlow(str(folder / "flow10.flo"))
        known = (abs(truth) < 1e9).all(axis=-1)
        for row, method in enumerate(METHODS.values()):
            start = time.perf_counter()
            flow = method(*pair)
            figures[row, column] = np.hypot(*(flow - truth)[known].T).mean(), time.perf_counter() - start
    rows = [
        [label, *(f"{error:.3f} ({seconds:.2g} s)" for error, seconds in (*row, row.mean(axis=0)))]
        for label, row in zip(METHODS, figures, strict=True)
    ]
    rows.append(["Time over TV-L1's", *(f"{ratio:.1f}" for ratio in figures[0, :, 1] / figures[1, :, 1]), ""])
    return (
        table(["Method", *MIDDLEBURY, "Mean"], rows)
        + f"\n\nTaxi's middle frame: {ours:.1f} dB (a cross-fade: {fade:.1f} dB)"
    )


def morphs(data: Path) -> str:
    rows = []
    for name, files in MORPHS.items():
        with warnings.catch_warnings(action="ignore"):
            result = otf.morph(*(data / file for file in files))
        misfit, size = result.report["misfit"], "{1} x {2} x {0}".format(*result.velocity.shape)
        rows.append(
            [
                name,
                size,
                result.converged,
                f"{misfit['final'] / misfit['initial']:.3f}",
                f"{result.report['seconds']:.0f}",
            ]
        )
    return table(["Pair", "Pixels and steps", "Converged", "Misfit left", "Seconds"], rows)
