"""An affine motion between two images, as a first guess.

The regulariser charges for a rotation, so coarse levels tend to replace a large one by sliding and compression, and
the fine levels never recover. An affine fit has no such bias.
"""

import numpy as np
from scipy import linalg, ndimage, optimize

from ot_firedrake.model.level import Array

BLURS = 1 / 8, 1 / 16, 1 / 32, 1 / 64
"""The fit passes through these blurs, as fractions of the image's longer side."""

UNEXPLAINED = 0.3
"""A fit that leaves more than this share of the last image's variance has matched images that are unrelated."""


def affine_velocity(first: Array, last: Array, mask: Array) -> Array | None:
    """The steady affine velocity (1, H, W, 2), in pixels, that carries one small image onto another, if one does."""
    middle, length = (np.array(first.shape[::-1]) - 1) / 2, max(first.shape)
    rows, columns = np.indices(first.shape).reshape(2, -1)
    points = np.array([columns - middle[0], rows - middle[1], np.full(rows.size, length / 2)])
    weights = np.sqrt(mask.ravel()) / max(first.std(), last.std(), 1e-300)

    def misfit(generator: Array, start: Array, end: Array) -> Array:
        origins = (linalg.expm(-np.vstack([generator.reshape(2, 3), np.zeros(3)])) @ points)[:2] + middle[:, None]
        return weights * (ndimage.map_coordinates(start, origins[::-1], order=1, mode="nearest") - end.ravel())

    generator = np.zeros(6)
    for blur in BLURS:
        pair = tuple(ndimage.gaussian_filter(image, blur * length, mode="nearest") for image in (first, last))
        # Within these bounds are turns of up to a radian, and shifts of half the image.
        generator = optimize.least_squares(misfit, generator, bounds=(-1, 1), args=pair, max_nfev=15, ftol=1e-4).x
    if np.sum(misfit(generator, *pair) ** 2) > UNEXPLAINED * np.sum(
        (weights * (pair[1] - pair[1].mean()).ravel()) ** 2
    ):
        return None
    return (generator.reshape(2, 3) @ points).T.reshape(1, *first.shape, 2)
