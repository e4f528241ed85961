"""The middle frame of the default ``flow`` against the true one, beside a cross-fade and a warp along OpenCV's DIS.

    ./install.sh run python benchmarks/between.py DATA

DATA holds ``middlebury/`` and ``between/``, whose folders have ``frame10.png``, ``frame11.png`` and the true middle
frame ``frame10i11.png``. The error is the root mean square over all pixels and channels, in 8-bit colour.
"""

import argparse
import warnings
from pathlib import Path

import cv2
import numpy as np
from tables import table

import ot_firedrake as otf
from ot_firedrake import io


def cross_fade(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return first / 2 + last / 2


def along_dis(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The mean of both frames, each warped halfway along the mean of the forward and the reversed backward flow."""
    grey = [cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in (first, last)]
    forward, backward = (
        cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*pair, None) for pair in (grey, grey[::-1])
    )
    half = (forward - backward) / 4
    pixels = np.dstack(np.indices(first.shape[:2], np.float32)[::-1])
    early, late = (
        cv2.remap(image.astype(np.float32), points, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        for image, points in ((first, pixels - half), (last, pixels + half))
    )
    return cross_fade(early, late).clip(0, 255)


def ours(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=otf.FoldWarning):
        frames = otf.flow(first, last, progress=False).frames()
    if len(frames) % 2 == 0:
        raise SystemExit(f"the result has {len(frames)} frames, so none is in the middle")
    return 255 * frames[len(frames) // 2]


METHODS = {"Cross-fade": cross_fade, "DIS": along_dis, "ot-firedrake": ours}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    folders = [path.parent for path in sorted(parser.parse_args().data.glob("*/*/frame10i11.png"))]
    if not folders:
        parser.error("no folder there holds a frame10i11.png")
    errors = np.zeros((len(METHODS), len(folders)))
    for column, folder in enumerate(folders):
        first, middle, last = (io.read_image(folder / f"frame{name}.png")[..., :3] for name in ("10", "10i11", "11"))
        errors[:, column] = [np.sqrt(np.mean((method(first, last) - middle) ** 2)) for method in METHODS.values()]
    rows = [
        [name, *(f"{error:.2f}" for error in (*row, row.mean()))] for name, row in zip(METHODS, errors, strict=True)
    ]
    print(table(["Method", *(folder.name for folder in folders), "Mean"], rows))
    print(f"\nOur mean error is {errors[2].mean() / errors[1].mean():.3f} of the DIS warp's.")


if __name__ == "__main__":
    main()
