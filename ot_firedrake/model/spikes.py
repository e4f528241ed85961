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
_REACH = {2: 12, 3: 4}  # pixels along each axis, which makes some hundred shifts to try
_GRAINS = 20  # typical steps between neighbours, by which few particles stand out from their like
_MANY = 10  # defects of one value, which is then no coincidence
_HARMLESS = 5e-4  # of the pixels. So few specks within the picture's range are as likely texture, and move no flow


class _Spikes(NamedTuple):
    """Flat indices of pixels, and how far each stands above its neighbours, in widths of the bulk."""

    indices: Array
    heights: Array

    def where(self, chosen: Array) -> "_Spikes":
        return _Spikes(self.indices[chosen], self.heights[chosen])


class _Frame(NamedTuple):
    """An image, where it has data, and what was measured on it."""

    values: Array
    known: Array | None
    bulk: Bulk
    spikes: _Spikes


def lone_defects(
    frames: Sequence[Array], known: Sequence[Array | None], bulks: Sequence[Bulk], height: float
) -> list[Array]:
    """For each frame, the flat indices of the lone pixels that are defects and stand ``height`` widths out."""
    seen = [_Frame(*each, _spikes(*each, height)) for each in zip(frames, known, bulks, strict=True)]
    found = (_defects(frame, [seen[other] for other in adjacent(index, len(seen))]) for index, frame in enumerate(seen))
    return [_with_their_like(*each) for each in zip(found, frames, bulks, strict=True)]


def _with_their_like(defects: Array, frame: Array, bulk: Bulk) -> Array:
    """Add all pixels at an extreme value that many defects share. In a crowd or on texture, not each stands out."""
    for extreme in bulk.least, bulk.most:
        count = np.count_nonzero(frame.ravel()[defects] == extreme)
        if count >= _MANY and count > np.count_nonzero(frame == extreme) / 4:
            defects = np.union1d(defects, np.flatnonzero(frame == extreme))
    return defects


def _defects(frame: _Frame, others: list[_Frame]) -> Array:
    """Gross spikes are judged apart from the rest, which may be a texture's own."""
    values, _, bulk, spikes = frame
    if not len(spikes.indices) or (not bulk.populated and not np.any((values > bulk.least) & (values < bulk.most))):
        return NO_PIXELS  # in a drawing of two values, no point is more suspect than another
    is_picture = bulk.structured or (bulk.populated and any(_share_texture(values, other.values) for other in others))
    is_gross = abs(spikes.heights) > GROSS
    kinds = [spikes.where(is_gross), spikes.where(~is_gross)] if is_picture else [spikes]
    return np.concatenate([_defects_among(kind, frame, others, is_picture) for kind in kinds])


def _defects_among(spikes: _Spikes, frame: _Frame, others: list[_Frame], is_picture: bool) -> Array:
    values, _, bulk, _ = frame
    is_stuck = np.isin(spikes.indices, np.concatenate([other.spikes.indices for other in others]))
    stuck, free = spikes.where(is_stuck), spikes.where(~is_stuck)
    if is_picture:
        are_real = any(_reappear(free, stuck, frame, other) for other in others)
    else:  # they may be all that there is to follow, unless the other frames have none
        are_real = any(len(other.spikes.indices) > len(stuck.indices) for other in others)
        # Without them a bare frame must be like the others, or they are a point that spreads into their shapes.
        are_real |= not bulk.populated and not all(
            1 / GROSS < other.bulk.width / bulk.width < GROSS for other in others
        )

    if are_real:
        free = free.where(NO_PIXELS)
        if len(stuck.indices) < 3 * len(spikes.indices) ** 2 / values.size:  # some points land where others were
            return NO_PIXELS
    else:  # on a grainy picture, specks of all heights within its range are particles, which come and go
        is_impulse = np.isin(values.ravel()[free.indices], (bulk.least, bulk.most))
        is_impulse |= bulk.structured & (abs(free.heights) * bulk.width > _GRAINS * bulk.grain)
        is_impulse &= np.count_nonzero(is_impulse) >= _HARMLESS * values.size
        free = free.where(is_impulse | (abs(free.heights) > 1))
    if len(stuck.indices) and all(stands_still(values, other.values, bulk) for other in others):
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


def _spikes(frame: Array, known: Array | None, bulk: Bulk, height: float) -> _Spikes:
    """The pixels that stand far above or below their neighbours, and do not lift them along."""
    if not bulk.width:
        return _Spikes(NO_PIXELS, np.empty(0))
    values = frame.ravel()
    offsets = _offsets(frame.ndim, 1)
    touching = abs(offsets).sum(axis=1) == 1
    candidates = _candidates(frame, height * bulk.width)
    if known is not None:
        candidates = candidates[known.ravel()[candidates]]
    found = []
    for indices in np.array_split(candidates, len(candidates) // _BATCH + 1):
        centres = values[indices]
        places = neighbours(indices, frame.shape, offsets)
        around = values[places] if known is None else _without_fill(values[places], known.ravel()[places], bulk)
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


def _without_fill(around: Array, known: Array, bulk: Bulk) -> Array:
    """Rows of neighbours, with the median of the known ones for the others, which a spike has helped to fill."""
    ranked = np.sort(np.where(known, around, np.inf), axis=1)
    middle = np.take_along_axis(ranked, known.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(known, around, middle.clip(bulk.low, bulk.high))


def _share_texture(frame: Array, other: Array) -> bool:
    """Whether what looks like noise in one frame is in another too, under some shift, and so is the picture."""
    half = round(_BATCH ** (1 / frame.ndim) / 2)
    middle = tuple(slice(max(0, length // 2 - half), length // 2 + half) for length in frame.shape)
    one, two = (image[middle] > np.median(image[middle]) for image in (frame, other))  # bright points count little
    sums = np.fft.ifftn(np.fft.fftn(one - one.mean()) * np.fft.fftn(two - two.mean()).conj()).real
    return bool(sums.max() > 8 * sums.std())  # noise alone reaches about 4


def _reappear(points: _Spikes, stuck: _Spikes, frame: _Frame, other: _Frame) -> bool:
    """Whether one shift takes many more of some points to like values in another frame than chance would."""
    if not len(points.indices) or not other.bulk.width:
        return False
    shape = frame.values.shape
    indices, heights = points.where(np.arange(0, len(points.indices), len(points.indices) // 100 + 1))
    around = neighbours(indices, shape, _offsets(len(shape), min(_REACH[len(shape)], min(shape) - 1)))
    here = (frame.values.ravel()[indices] - frame.bulk.low) / frame.bulk.width
    there = (other.values.ravel()[around] - other.bulk.low) / other.bulk.width
    # A point that falls between two pixels keeps about half of its height.
    alike = (here[:, None] - there) / heights[:, None] < 0.5
    if other.known is not None:
        alike &= other.known.ravel()[around]
    votes = (alike & ~np.isin(around, stuck.indices)).sum(axis=0)
    chance = votes.mean()
    # The best of some hundred Poisson counts stays under the first bound; the second serves a handful of points.
    return bool(votes.max() > min(chance + 5 * np.sqrt(chance) + 4, 0.8 * len(indices)))
