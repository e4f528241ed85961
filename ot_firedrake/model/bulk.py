"""What most of a frame's values look like, whatever a few of them do."""

import math
from dataclasses import dataclass

import numpy as np

from ot_firedrake.model.geometry import Array

VISIBLE = 0.2
"""A step of this share of the bulk's width is an edge as strong as a picture's own."""
GROSS = 3.0
"""A value this many widths beyond the bulk outweighs the picture, even on a hundredth of the pixels."""
NO_PIXELS = np.empty(0, np.intp)
_RANKS = 0.01, 0.05, 0.25, 0.75, 0.95, 0.99
_SAMPLES = 8000  # enough to place the first and the last percentile
_FEWEST_SAMPLES = 200  # to place them at all


def sparse_grid(shape: tuple[int, ...], count: int = _SAMPLES) -> tuple[slice, ...]:
    """Slices that take about ``count`` pixels, evenly spread."""
    stride = max(1, int((math.prod(shape) / count) ** (1 / len(shape))))
    return tuple(slice(min(stride, length) // 2, None, stride) for length in shape)


@dataclass(frozen=True)
class Bulk:
    """The range of a frame's ordinary values.

    Attributes
    ----------
    least, most
        The extremes. Dead and saturated pixels lie on them, so they are left out of the rest.
    low, high
        The first and the last percentile, after a median of three has removed lone pixels.
    populated
        Whether values fill that range. In a drawing or a bare Gaussian they do not, and nothing there is an outlier.
    structured
        Whether neighbours resemble each other, so that the bulk is a picture and not noise behind the real content.
    grain
        The median step between neighbours.
    """

    least: float
    most: float
    low: float
    high: float
    populated: bool
    structured: bool
    grain: float = 0.0

    @property
    def width(self) -> float:
        return self.high - self.low


def _triples(image: Array) -> Array:
    """A sample (3, n) of pixels between their left and right neighbours."""
    grid = sparse_grid(image[..., 2:].shape)
    return np.stack([image[..., :-2][grid], image[..., 1:-1][grid], image[..., 2:][grid]]).reshape(3, -1)


def bulk_of(frame: Array, known: Array | None) -> Bulk:
    """Measure a frame on a sample of its known pixels. The others must be filled."""
    least, most = float(frame.min()), float(frame.max())
    triples = _triples(frame)
    if known is not None:
        are_known = _triples(known)
        is_whole = are_known.all(axis=0)  # a hole that was filled from an outlier would vouch for it
        triples = triples[:, is_whole if np.count_nonzero(is_whole) >= _FEWEST_SAMPLES else are_known[1]]
    left, centre, right = triples
    medians = np.maximum(np.minimum(left, centre), np.minimum(np.maximum(left, centre), right))
    inner = np.sort(medians[(medians > least) & (medians < most)])
    ink = min(int(np.count_nonzero(medians == extreme)) for extreme in (least, most))
    if len(inner) < max(16, 0.05 * len(medians), ink):  # the edges of a drawing's shapes, at most
        is_top_rare = len(inner) >= 16 and np.count_nonzero(medians == most) < len(inner) / 4  # so it is not the ink
        return Bulk(least, most, least, float(inner[-1]) if is_top_rare else most, populated=False, structured=False)
    low, dark, lower, upper, bright, high = (float(inner[int(share * len(inner))]) for share in _RANKS)
    # A photograph's middle half takes a tenth of its range or more, and the tails of a Gaussian next to nothing.
    if upper - lower > 0.01 * (bright - dark):  # clusters of defects, or their glow, may reach the outer percentiles
        low, high = max(low, dark - GROSS * (bright - dark)), min(high, bright + GROSS * (bright - dark))
    width = high - low
    populated = upper - lower > 0.005 * width

    ordinary = (triples > max(least, low - width)) & (triples < min(most, high + width))
    left, centre, _ = triples[:, ordinary.all(axis=0)]
    if not populated or len(centre) < 2:
        return Bulk(least, most, low, high, populated, structured=False)
    grain = float(np.median(abs(left - centre)))
    # In white noise the mean squared step between neighbours is twice the variance, and the median step 0.7 of the
    # middle half's range. In a picture both are far less, and the second stays so under impulse noise.
    structured = np.mean((left - centre) ** 2) < centre.var() or 0 < grain < 0.35 * (upper - lower)
    return Bulk(least, most, low, high, populated, bool(structured), grain)


def is_blank(least: float, most: float) -> bool:
    """Whether a frame with these extremes has one value, but for resampling in single precision."""
    return bool(most - least <= 1e-6 * abs(most))


def adjacent(index: int, count: int) -> list[int]:
    """The frames before and after one."""
    return [other for other in (index - 1, index + 1) if 0 <= other < count]


def stands_still(frame: Array, other: Array, bulk: Bulk) -> bool:
    """Whether a good part of a picture's edges are in the same place in another frame, as before a fixed camera."""
    inner = (slice(None, -1),) * frame.ndim
    grid = sparse_grid(frame[inner].shape)
    values = frame[inner][grid]
    slopes = np.zeros(values.shape)
    is_ordinary = np.ones(values.shape, bool)
    for axis in range(frame.ndim):
        beside = frame[(*inner[:axis], slice(1, None), *inner[axis + 1 :])][grid]
        slopes = np.maximum(slopes, abs(beside - values))
        for each in (values, beside):
            is_ordinary &= (each > bulk.low) & (each < bulk.high)
    if not bulk.structured or not is_ordinary.any():
        return False
    edges = is_ordinary & (slopes >= np.quantile(slopes[is_ordinary], 0.9))
    # Half of the edges have moved by less than a quarter of a pixel.
    return bool(np.mean(abs(other[inner][grid] - values)[edges] < slopes[edges] / 4) > 0.5)
