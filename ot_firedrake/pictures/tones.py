"""Which values a picture shows as black and as white."""

from collections.abc import Sequence

import numpy as np

_LITTLE_RANGE = 0.26  # of [0, 1]: 14 bits in a 16-bit file fill no more, and a dull photograph still does
_RARE = 0.01  # of the pixels: a sensor has fewer defects, and a picture of particles or lines has more of those
_OUTLIER_MARGIN = 0.5  # of the bulk's range; the extremes of a picture's own noise lie nearer
_SAMPLES = 20_000  # these place a percentile well enough


def black_and_white(images: Sequence[np.ndarray], dimension: int) -> tuple[float, float]:
    """Return 0 and 1, widened to hold the images; or their own range, if that is a small part of it.

    Hot and dead pixels, which are rare, alone and far from the rest, are not part of the range.
    """
    lowest = min(float(image.min()) for image in images)
    highest = max(float(image.max()) for image in images)
    sample = np.sort(np.concatenate([image.flat[:: image.size // _SAMPLES | 1] for image in images]))
    rare = int(_RARE * len(sample))
    low, high = float(sample[rare]), float(sample[-1 - rare])
    if high - low >= _LITTLE_RANGE and lowest >= 0 and highest <= 1:
        return 0.0, 1.0
    low = min(low, *(float(_over_neighbours(np.maximum, image, dimension).min()) for image in images))
    high = max(high, *(float(_over_neighbours(np.minimum, image, dimension).max()) for image in images))
    margin = _OUTLIER_MARGIN * (high - low)
    if margin <= 0 or lowest > low - margin:
        low = lowest
    if margin <= 0 or highest < high + margin:
        high = highest
    if 0 < high - low < _LITTLE_RANGE:
        return low, high
    return min(0.0, low), max(1.0, high)


def _over_neighbours(combine: np.ufunc, image: np.ndarray, dimension: int) -> np.ndarray:
    """The least or the greatest of each block of two pixels a side, which a lone outlier cannot reach."""
    for axis in range(dimension):
        along = np.moveaxis(image, axis, 0)
        image = np.moveaxis(combine(along[1:], along[:-1]), 0, axis)
    return image
