"""Find lone hot and dead pixels, and tell them from small bright things that are really there.

A lens spreads every real point over several pixels, and a real thing is in the next frame too, a little further on.
A defect has sharp edges, and either stays exactly where it is or is in one frame only.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ot_firedrake.model.bulk import GROSS, NO_PIXELS, Bulk, adjacent, stands_still
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.missing import neighbours

_BATCH = 2**15  # pixels at a time, which stay in the cache
_MANY = 10  # defects of one value, which is then no coincidence
_HARMLESS = 5e-4  # of the pixels. So few specks within the picture's range are as likely texture, and move no flow


class _Spikes(NamedTuple):
    """Flat indices of pixels, and how far each stands above its neighbours, in widths of the bulk."""

    indices: Array
    heights: Array

    def where(self, chosen: Array) -> "_Spikes":
        return _Spikes(self.indices[chosen], self.heights[chosen])


def lone_defects(frames: Array, bulks: Sequence[Bulk], height: float) -> list[Array]:
    """For each frame, the flat indices of the lone pixels that are defects and stand ``height`` widths out."""
    spikes = [_spikes(frame, bulk, height) for frame, bulk in zip(frames, bulks, strict=True)]
    found = (_defects(frames, bulks, spikes, index) for index in range(len(frames)))
    return [_with_their_like(*each) for each in zip(found, frames, bulks, strict=True)]


def _with_their_like(defects: Array, frame: Array, bulk: Bulk) -> Array:
    """Add all pixels at an extreme value that many defects share. In a crowd or on texture, not each stands out."""
    for extreme in bulk.least, bulk.most:
        count = np.count_nonzero(frame.ravel()[defects] == extreme)
        if count >= _MANY and count > np.count_nonzero(frame == extreme) / 4:
            defects = np.union1d(defects, np.flatnonzero(frame == extreme))
    return defects


def _defects(frames: Array, bulks: Sequence[Bulk], spikes: list[_Spikes], index: int) -> Array:
    own, bulk, frame = spikes[index], bulks[index], frames[index]
    others = adjacent(index, len(frames))
    if not len(own.indices) or (not bulk.populated and not np.any((frame > bulk.least) & (frame < bulk.most))):
        return NO_PIXELS  # in a drawing of two values, no point is more suspect than another
    is_stuck = np.isin(own.indices, np.concatenate([spikes[other].indices for other in others]))
    stuck, free = own.where(is_stuck), own.where(~is_stuck)
    if bulk.structured:
        are_real = any(_reappear(free, stuck, frame, bulk, frames[other], bulks[other]) for other in others)
    else:  # they may be all that there is to follow, unless the other frames have none
        are_real = not bulk.populated or any(len(spikes[other].indices) > len(stuck.indices) for other in others)

    if are_real:
        free = free.where(NO_PIXELS)
        if len(stuck.indices) < 3 * len(own.indices) ** 2 / frame.size:  # some points land where others were
            return NO_PIXELS
    else:  # specks of all heights within the picture's range are particles, which come and go
        is_extreme = np.isin(frame.ravel()[free.indices], (bulk.least, bulk.most))
        is_impulse = is_extreme & (np.count_nonzero(is_extreme) >= _HARMLESS * frame.size)
        free = free.where(is_impulse | (abs(free.heights) > 1))
    if len(stuck.indices) and all(stands_still(frame, frames[other], bulk) for other in others):
        stuck = stuck.where(abs(stuck.heights) > 1)  # the others say what the scene says
    return np.concatenate([stuck.indices, free.indices])


def _offsets(dimension: int, reach: int) -> Array:
    """Every step of at most ``reach`` along each axis, but for standing still."""
    return np.array([step for step in itertools.product(range(-reach, reach + 1), repeat=dimension) if any(step)])


def _candidates(frame: Array, least_height: float) -> Array:
    """The flat indices of the pixels that stand out along their row and their column, as a spike must and few do."""
    values = frame.ravel()
    found = [np.array([0, len(values) - 1])]
    for start in range(0, len(values) - 2, _BATCH):
        steps = np.diff(values[start : start + _BATCH + 2])
        bends = np.diff(steps)
        found.append(start + 1 + np.flatnonzero(np.abs(bends, out=bends) > least_height))
    indices = np.concatenate(found)
    above, below = (values.take(indices + step, mode="wrap") for step in (-frame.shape[-1], frame.shape[-1]))
    return indices[abs(2 * values[indices] - above - below) > least_height]


def _spikes(frame: Array, bulk: Bulk, height: float) -> _Spikes:
    """The pixels that stand far above or below their neighbours, and do not lift them along."""
    if not bulk.width:
        return _Spikes(NO_PIXELS, np.empty(0))
    values = frame.ravel()
    offsets = _offsets(frame.ndim, 1)
    touching = abs(offsets).sum(axis=1) == 1
    candidates = _candidates(frame, height * bulk.width)
    found = []
    for indices in np.array_split(candidates, len(candidates) // _BATCH + 1):
        centres = values[indices]
        around = values[neighbours(indices, frame.shape, offsets)]
        ranked = np.sort(around, axis=1)
        # One neighbour may be a defect too. Two could be a thin line, unless they are far outside the picture's range.
        is_gross = np.maximum(centres - bulk.high, bulk.low - centres) > GROSS * bulk.width
        low = np.where(is_gross, ranked[:, 2], ranked[:, 1])
        high = np.where(is_gross, ranked[:, -3], ranked[:, -2])
        heights = centres - centres.clip(low, high)
        # Texture seldom stands out by four times its neighbours' spread. On an extreme value, less is suspect.
        factors = np.where((centres == bulk.least) | (centres == bulk.most), 1, 4)
        tall = abs(heights) > np.maximum(height * bulk.width, factors * (high - low))
        indices, heights = indices[tall], heights[tall]
        around = around[tall].clip(low[tall, None], high[tall, None])
        shoulders = around[:, touching].mean(axis=1) - around[:, ~touching].mean(axis=1)
        is_bare = shoulders / heights < 0.08  # a Gaussian of half a pixel has 0.13
        found.append(_Spikes(indices, heights / bulk.width).where(is_bare))
    return _Spikes(*map(np.concatenate, zip(*found, strict=True)))


def _reappear(points: _Spikes, stuck: _Spikes, frame: Array, bulk: Bulk, other: Array, other_bulk: Bulk) -> bool:
    """Whether one shift takes many more of some points to like values in another frame than chance would."""
    if not len(points.indices) or not other_bulk.width:
        return False
    indices, heights = points.where(np.arange(0, len(points.indices), len(points.indices) // 100 + 1))
    offsets = _offsets(frame.ndim, min(12 if frame.ndim == 2 else 4, min(frame.shape) - 1))
    around = neighbours(indices, frame.shape, offsets)
    here = (frame.ravel()[indices] - bulk.low) / bulk.width
    there = (other.ravel()[around] - other_bulk.low) / other_bulk.width
    # A point that falls between two pixels keeps about half of its height.
    alike = (here[:, None] - there) / heights[:, None] < 0.5
    votes = (alike & ~np.isin(around, stuck.indices)).sum(axis=0)
    chance = votes.mean()
    # The best of some hundred Poisson counts stays under the first bound; the second serves a handful of points.
    return bool(votes.max() > min(chance + 5 * np.sqrt(chance) + 4, 0.8 * len(indices)))
