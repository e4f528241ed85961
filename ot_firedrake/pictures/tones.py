"""Which values a picture shows as black and as white."""

import numpy as np

from ot_firedrake.model.bulk import GROSS, bulk_of

Limits = tuple[float, float]

_LITTLE_RANGE = 0.26  # of [0, 1]: 14 bits in a 16-bit file fill no more, and a dull photograph still does
_OTHER_SCALE = 3.0  # between two images' ranges: more than a change of light, and less than two bits of depth
_RARE = 0.01  # of the pixels: a sensor has fewer defects, and a picture of particles or lines has more of those
_OUTLIER_MARGIN = 0.5  # of the bulk's range; the extremes of a picture's own noise lie nearer
_SAMPLES = 20_000  # these place a percentile well enough


def black_and_white(first: np.ndarray, last: np.ndarray, dimension: int, any_gain: bool) -> tuple[Limits, Limits]:
    """Return for each image 0 and 1, widened to hold both; or their range, if that is a small part of it.

    With ``any_gain`` their scale means nothing, so two images on different scales each get their own limits.
    """
    ranges = [_range(image, dimension) for image in (first, last)]
    narrow, wide = sorted(high - low for low, high in ranges)
    if any_gain and 0 < _OTHER_SCALE * narrow < wide:
        return _limits(*ranges[0]), _limits(*ranges[1])
    shared = _limits(min(low for low, _ in ranges), max(high for _, high in ranges))
    return shared, shared


def _limits(low: float, high: float) -> Limits:
    return (low, high) if 0 < high - low < _LITTLE_RANGE else (min(0.0, low), max(1.0, high))


def _range(image: np.ndarray, dimension: int) -> Limits:
    """An image's least and greatest values, but for defects that would leave the rest with little contrast."""
    sample = np.sort(image.flat[:: image.size // _SAMPLES | 1])
    rare = int(_RARE * len(sample))
    low, high = float(sample[rare]), float(sample[-1 - rare])
    lowest, highest = float(image.min()), float(image.max())
    bulk = bulk_of(image if image.ndim == dimension else np.moveaxis(image, -1, 0), None)
    if min(high - low, bulk.width) >= _LITTLE_RANGE * (highest - lowest):
        return lowest, highest
    if bulk.structured:  # a picture, beside which hot columns and saturated patches are defects too
        ordinary = (image >= bulk.low - GROSS * bulk.width) & (image <= bulk.high + GROSS * bulk.width)
        return float(image.min(where=ordinary, initial=bulk.low)), float(image.max(where=ordinary, initial=bulk.high))

    # Among particles or blobs, only what is rare, alone and far from the rest is a defect.
    low = min(low, float(_over_neighbours(np.maximum, image, dimension).min()))
    high = max(high, float(_over_neighbours(np.minimum, image, dimension).max()))
    margin = _OUTLIER_MARGIN * (high - low) or np.inf
    return lowest if lowest > low - margin else low, highest if highest < high + margin else high


def _over_neighbours(combine: np.ufunc, image: np.ndarray, dimension: int) -> np.ndarray:
    """The least or the greatest of each block of two pixels a side, which a lone outlier cannot reach."""
    for axis in range(dimension):
        along = np.moveaxis(image, axis, 0)
        image = np.moveaxis(combine(along[1:], along[:-1]), 0, axis)
    return image
