"""A cloud of tracer that drifts, diffuses and grows. ``track`` is told the diffusion, and finds the rest.

./install.sh run python demos/tracer.py -o DIR [--quick]
"""

from collections.abc import Sequence

import numpy as np
from experiment import Table, make_parser, parse, run

import ot_firedrake as otf

DIFFUSION = 1.0
"""In pixels squared for each frame."""

VARIANCE = 12.0
"""Of the first cloud, in pixels squared."""

SOURCE = 30.0
"""In pixels. It is several times the cloud's width, or fading out and in would be as cheap as moving."""

PATH = np.array([(18, 18), (26, 19), (33, 23), (38, 30), (40, 38)])
MASSES = np.array([1.0, 1.3, 1.5, 1.4, 1.1])


def clouds(count: int, size: int = 60) -> np.ndarray:
    """The exact solution for a drift and a rate of growth that are the same everywhere."""
    y, x = np.indices((size, size))
    frames = []
    for time in range(count):
        variance = VARIANCE + 2 * DIFFUSION * time
        squares = (x - PATH[time, 0]) ** 2 + (y - PATH[time, 1]) ** 2
        frames.append(MASSES[time] * VARIANCE / variance * np.exp(-squares / (2 * variance)))
    return np.array(frames)


def main(arguments: Sequence[str] | None = None) -> np.ndarray:
    """Save the pairs and the maps, and return each pair's mean flow (x, y) and ratio of masses."""
    options = parse(make_parser(__doc__, "three frames in place of five"), arguments)
    terms = {"model": "continuity", "regulariser": "kinetic", "diffusion": DIFFUSION, "source": SOURCE}
    pairs = otf.track(clouds(3 if options.quick else 5), output=options.output / "tracer", overwrite=True, **terms)
    table = Table(options.output / "tracer.md", ["Pair", "Mean flow", "True drift", "Mass ratio", "True ratio"])
    found = []
    for index, pair in enumerate(pairs):
        first, last = pair.states[0], pair.states[-1]
        flow, ratio = np.tensordot(first, pair.flow) / first.sum(), last.sum() / first.sum()
        drift, true_ratio = PATH[index + 1] - PATH[index], MASSES[index + 1] / MASSES[index]
        table.add([index, flow.round(2), drift, f"{ratio:.3f}", f"{true_ratio:.3f}"])
        found.append([*flow, ratio])
    print(f"\nThe maps and pathlines are in {options.output / 'tracer' / 'maps'}")
    return np.array(found)


if __name__ == "__main__":
    run(main)
