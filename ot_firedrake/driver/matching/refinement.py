"""Mend a straight flow between two levels: sharpen its edges, find small fast objects, and see what gets hidden.

A coarse level smears the motion of an object over its surroundings, and misses one that is too small for it. Descent
undoes neither, as it only sees a pixel or so ahead.
"""

import numpy as np
from mpi4py import MPI

from ot_firedrake.driver.matching.patches import Patches
from ot_firedrake.model.filters import blur_reach, blurred, smoothed
from ot_firedrake.model.geometry import Array
from ot_firedrake.system.sharing import by_rows

NEIGHBOURS = np.array(
    [sign * distance * axis for distance in (3, 8) for axis in np.eye(2, dtype=int) for sign in (1, -1)]
)
"""Where a pixel looks for a better motion. An edge from the level before is smeared over about that distance."""

ALIKE = 0.5
"""Motions that differ by less than this many pixels are left for the descent to choose between."""

GAIN = 0.9
"""A borrowed motion must shrink a patch's error by this factor, which noise alone seldom does."""

EDGE, EDGE_WIDTH = 0.25, 1.5
"""The change from pixel to pixel, summed over components and axes, that marks an edge of the flow; and the blur, in
pixels, that spreads the mark over what the level before has smeared."""

OTHER_OBJECT = 0.15
"""A difference of colour, relative to the contrast, that quarters a neighbour's weight in the median."""

MISMATCH = 3.0
"""An error of this many times the median marks a pixel that the flow does not explain."""

NOISE = 0.02
"""The least that is taken for the median error, relative to the contrast. Computed images have none."""

SEARCHED_PIXELS, MOST_SEEDS, MOST_PLACES, REACH = 150_000, 1000, 4000, 48
"""The search for small objects: its largest level, the most patches and places that it pairs, and its reach in pixels.
Together they hold it to a few hundredths of a second."""

CONVINCING, UNIQUE = 0.4, 0.75
"""A match that the search finds must have at most these shares of the old error, and of its best rival's."""


def refined(flow: Array, filtered: Array, raw: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    """A better flow (2, H, W) in pixels, and the share (H, W) of each pixel that stays in sight.

    The images (2, channels, H, W) are given as the objective sees them, and as they are.
    """
    patches, contrast = Patches(filtered, comm), float(raw[:, 0].std()) or 1.0
    flow = patches.borrowed(np.ascontiguousarray(flow, np.float32), NEIGHBOURS, ALIKE, GAIN)
    errors = _errors(patches, flow, 1.0)
    usual = _usual(errors, contrast)
    trust = (_visible(patches, flow, errors) + 0.01) / (1 + (errors / (MISMATCH * usual)) ** 2)
    edges = np.flatnonzero(by_rows(_near_edges, flow, 1 + blur_reach(EDGE_WIDTH), comm))
    guide = np.ascontiguousarray(raw[0] / (OTHER_OBJECT * contrast), np.float32)
    flow.reshape(2, -1)[:, edges] = patches.median(flow, edges, guide, trust)
    if flow[0].size <= SEARCHED_PIXELS:
        flow = _with_small_objects(Patches(raw, comm), flow, contrast)
    return flow, _visible(patches, flow, _errors(patches, flow, 1.0))


def _errors(patches: Patches, flow: Array, sigma: float) -> Array:
    return smoothed(patches.errors(flow), sigma, patches.comm)


def _usual(errors: Array, contrast: float) -> float:
    return max(float(np.median(errors[::4, ::4])), 0.1 * NOISE * contrast)


def _visible(patches: Patches, flow: Array, errors: Array) -> Array:
    """Hidden pixels are spread a little, as their neighbours' filtered values are spoilt too."""
    return (1 - 1.5 * smoothed(patches.arrivals(flow, errors)[1], 0.7, patches.comm)).clip(0, 1)


def _near_edges(flow: Array) -> Array:
    change = np.zeros_like(flow[0])
    for component in flow:
        change[:-1] += abs(component[1:] - component[:-1])
        change[:, :-1] += abs(component[:, 1:] - component[:, :-1])
    return blurred((change > EDGE).astype(np.float32), np.full(2, EDGE_WIDTH))[None] > 0.1


def _worst(errors: Array, threshold: float, most: int) -> Array:
    """The places (n, 2), as x and y, of the largest errors above a threshold."""
    index = np.flatnonzero(errors > threshold)
    if len(index) > most:
        index = np.sort(index[np.argpartition(errors.flat[index], -most)[-most:]])
    return np.column_stack(np.unravel_index(index, errors.shape)[::-1])


def _with_small_objects(patches: Patches, flow: Array, contrast: float) -> Array:
    """Pair the patches that the flow fails to carry with the places that it fails to fill."""
    errors = _errors(patches, flow, 1.5)
    threshold = MISMATCH * max(_usual(errors, contrast), NOISE * contrast)
    winners = patches.arrivals(flow, errors)[0]
    holes = smoothed((winners < 0).astype(np.float32), 1.0, patches.comm) > 0.5
    unexplained = np.where(holes, 2 * threshold, np.where(winners < 0, 0, errors.flat[winners]))
    seeds = 2 * _worst(errors[::2, ::2], threshold, MOST_SEEDS)
    places = _worst(unexplained, threshold, MOST_PLACES)
    if not (len(seeds) and len(places)):
        return flow
    ends, least, rival = patches.search(seeds, places, REACH)
    found = (least < CONVINCING * errors[seeds[:, 1], seeds[:, 0]]) & (least < UNIQUE * rival)
    seeds, moves = seeds[found], (ends - seeds)[found]
    # An object shows as several neighbouring seeds that agree, and a chance match does not.
    near = abs(seeds[:, None] - seeds).max(axis=-1, initial=0) <= 4
    agreed = (near & (abs(moves[:, None] - moves).max(axis=-1, initial=0) <= 1)).sum(axis=1) >= 3
    if not agreed.any():
        return flow
    for (x, y), move in zip(seeds[agreed], moves[agreed], strict=True):
        flow[:, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = move[:, None, None]
    return patches.borrowed(flow, NEIGHBOURS, ALIKE, GAIN)
