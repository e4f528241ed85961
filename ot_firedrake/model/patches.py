"""Find saturated patches and dead lines: extreme values that stay in place, or that only one frame has."""

from collections.abc import Sequence

import numpy as np

from ot_firedrake.model.bulk import GROSS, NO_PIXELS, VISIBLE, Bulk, adjacent, stands_still
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.missing import neighbours


def defective_patches(
    frames: Sequence[Array], bulks: Sequence[Bulk], index: int, conserve: bool
) -> tuple[Array, Array]:
    """The flat indices of a frame's patches and lines of extreme values that are defects, and of the glaring rest.

    With ``conserve`` brightness is mass, which may gather into a patch that no other frame has.
    """
    defects, glaring = [NO_PIXELS], [NO_PIXELS]
    if bulks[index].populated:
        for sign in (1, -1):
            found = _patches(frames, bulks, index, sign, conserve)
            defects.append(found[0])
            glaring.append(found[1])
    return np.concatenate(defects), np.concatenate(glaring)


def _excess(values: Array | float, bulk: Bulk, sign: int) -> Array:
    """How many widths values lie above the bulk, or below it for a negative ``sign``."""
    return sign * (np.asarray(values) - (bulk.high if sign > 0 else bulk.low)) / bulk.width


def _extreme(values: Array, bulk: Bulk, sign: int) -> Array:
    """Which values are a whole width beyond the bulk, or as far as the frame goes."""
    if sign > 0:
        return values >= min(bulk.most, bulk.high + bulk.width)
    return values <= max(bulk.least, bulk.low - bulk.width)


def _patches(
    frames: Sequence[Array], bulks: Sequence[Bulk], index: int, sign: int, conserve: bool
) -> tuple[Array, Array]:
    frame, bulk = frames[index], bulks[index]
    others = [other for other in adjacent(index, len(frames)) if bulks[other].populated]
    peak = float(_excess(bulk.most if sign > 0 else bulk.least, bulk, sign))
    if not others or (conserve and peak < GROSS):
        return NO_PIXELS, NO_PIXELS
    extreme = _extreme(frame, bulk, sign)
    indices = np.flatnonzero(extreme)
    if len(indices) > frame.size / 2:  # that is the ground on which the content lies
        return NO_PIXELS, NO_PIXELS
    rim, outside = _rim(extreme, indices)
    excess = _excess(frame.ravel()[indices], bulk, sign)
    drops = excess[rim] - _excess(frame.ravel()[outside], bulk, sign)
    if not (drops > VISIBLE).any():
        return NO_PIXELS, NO_PIXELS
    from scipy import ndimage

    labels = ndimage.label(extreme, np.ones((3,) * frame.ndim))[0].ravel()[indices] - 1
    sizes = np.bincount(labels)

    def mean(values: Array, chosen: Array | slice = slice(None)) -> Array:
        """For each patch, over all of its pixels or some."""
        counts = np.bincount(labels[chosen], minlength=len(sizes))
        return np.bincount(labels[chosen], values, len(sizes)) / np.maximum(counts, 1)

    tops = np.full(len(sizes), -np.inf)
    np.maximum.at(tops, labels, excess)
    # A sharp patch falls from its height to the picture within one pixel.
    sharp = mean(drops, rim) > np.maximum(VISIBLE, 0.8 * mean(excess))
    small = sizes <= 4**frame.ndim  # a lone pixel, after resampling
    stuck = np.zeros(len(sizes), bool)
    alone = np.ones(len(sizes), bool)
    for other in others:
        there, bulk_there = frames[other].ravel(), bulks[other]
        kept = mean(_extreme(there[indices], bulk_there, sign))
        grown = mean(_extreme(there[outside], bulk_there, sign), rim)
        change = mean(abs(there[indices] - frame.ravel()[indices])) / bulk.width
        unchanged = small & (tops > 1) & (change < 0.03 * tops)
        # Some of the pixels around a defect are extreme by chance; a thing that has moved leaves its own behind.
        stays = (kept == 1) & (grown < 0.1) & (sharp | (unchanged & bulk.structured))
        if stays.any() and stands_still(frame, frames[other], bulk):
            stays &= tops > 1  # the others say what the scene says
        stuck |= stays
        alone &= _unmatched(tops, sizes, sharp, bulk, frames[other], bulk_there, sign)
    if conserve:
        alone &= small & sharp
    is_defect = (stuck | alone) & ((tops > GROSS) if conserve else (tops > 1) | (sizes > 2))
    is_glaring = sharp & (tops > GROSS) & ~is_defect & bulk.structured
    glow = _around(indices[(is_defect & ~sharp & ~small)[labels]], frame.shape)
    return np.union1d(indices[is_defect[labels]], glow), indices[is_glaring[labels]]


def _around(indices: Array, shape: tuple[int, ...]) -> Array:
    """The pixels within two steps of some, over which a soft spot's glow fades into the picture."""
    steps = np.eye(len(shape), dtype=int)
    for _ in range(2):
        indices = np.union1d(indices, neighbours(indices, shape, np.concatenate([steps, -steps])))
    return indices


def _rim(region: Array, indices: Array) -> tuple[Array, Array]:
    """Each pair of touching pixels across a region's edge: the inner's place in ``indices``, and the outer's index."""
    inner, outer = [], []
    for axis, length in enumerate(region.shape):
        stride = int(np.prod(region.shape[axis + 1 :]))
        position = indices // stride % length
        for step, has_next in ((stride, position < length - 1), (-stride, position > 0)):
            places = np.flatnonzero(has_next & ~region.ravel().take(indices + step, mode="clip"))
            inner.append(places)
            outer.append(indices[places] + step)
    return np.concatenate(inner), np.concatenate(outer)


def _unmatched(tops: Array, sizes: Array, sharp: Array, own: Bulk, other: Array, bulk: Bulk, sign: int) -> Array:
    """Which patches have no counterpart anywhere in another frame, whether or not the gain has changed."""
    peak = bulk.most if sign > 0 else bulk.least
    reach = max(float(_excess(peak, bulk, sign)), sign * (peak - (bulk.high if sign > 0 else bulk.low)) / own.width)
    # A point that falls between four pixels keeps a third of its height.
    towering = tops > GROSS * max(reach, 1 / GROSS)
    # A plateau over a twentieth of the frame is more likely a sky that a higher gain has cut off.
    plateaus = sharp & (sizes > 4**other.ndim) & (sizes < other.size / 20) & ~towering
    if not plateaus.any():
        return towering
    level = tops[plateaus].min()
    alike = np.count_nonzero(_excess(other, bulk, sign) > min(level - VISIBLE / 2, level / 2))
    return towering | (plateaus & (alike < sizes / 4))
