"""From images to centres, and to values at the centres."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.segmentation import slic

from ot_firedrake.discretisations.rbf.cloud import Cloud
from ot_firedrake.errors import InputError
from ot_firedrake.model.filters import to_level
from ot_firedrake.model.level import Array

Labels = NDArray[np.int32]

COMPACTNESS = 0.3
"""SLIC's weight of distance against brightness in [0, 1]. Its own default is meant for Lab, and gives a plain grid."""

RESOLUTION = 12, 24
"""The fewest and the most pixels to a spacing at which an image is segmented."""

CLOSEST = 0.4
"""Superpixels whose centroids are closer than this many spacings, such as a ring and its core, are merged."""

BLUR = 0.65
"""The standard deviation, in spacings, of the average that gives a centre its value. The shortest wave that the
centres resolve keeps an eighth of its amplitude, and one that they would mistake for a constant, 0.02%."""


def segment(image: Array, count: int) -> tuple[Labels, Array]:
    """About ``count`` SLIC superpixels: the label (H, W) of each pixel, and the centroids as x and y in pixels."""
    if count > image.size:
        raise InputError(f"{count} superpixels are more than the image's {image.size} pixels; ask for fewer")
    spacing = math.sqrt(image.size / count)
    resolution = round(float(np.clip(spacing, *RESOLUTION)))  # SLIC's seeds are a whole number of pixels apart
    rows, columns = (max(2, round(side * resolution / spacing)) for side in image.shape)
    small = to_level(image, (rows, columns))
    labels = slic(small, count, COMPACTNESS, sigma=resolution / 12, start_label=0, channel_axis=None)
    while True:
        labels = np.unique(labels, return_inverse=True)[1].reshape(rows, columns)
        sums = [np.bincount(labels.ravel(), index.ravel() + 0.5) for index in np.indices(labels.shape)[::-1]]
        centroids = np.column_stack(sums) / np.bincount(labels.ravel())[:, None]
        close = KDTree(centroids).query_pairs(CLOSEST * resolution)
        if not close:
            break
        kept, merged = min(close)
        labels[labels == merged] = kept
    if len(centroids) < 4:
        raise InputError(f"the image splits into only {len(centroids)} superpixels; ask for more than {count}")
    return resized(labels, image.shape), centroids * np.divide(image.shape, labels.shape)[::-1] - 0.5


def nearest_centre(cloud: Cloud) -> Labels:
    """The Voronoi cell (H, W) of each pixel, which stands for its superpixel when the centres are the user's."""
    shape = cloud.reduced_shape(2 * RESOLUTION[1])
    return resized(cloud.tree.query(cloud.lattice(shape))[1].reshape(shape), cloud.shape)


def sample(frames: Array, cloud: Cloud) -> Array:
    """The values (F, n) of frames at the centres, after a Gaussian blur against aliasing.

    Unlike the mean over each superpixel, whose outline suits the first frame alone, this commutes with translation.
    """
    shape = cloud.reduced_shape(RESOLUTION[0])
    scale, mode = shape / cloud.extent[::-1], "grid-wrap" if cloud.periodic else "reflect"
    positions = (cloud.points[:, ::-1] * scale - 0.5).T
    values = []
    for frame in frames:
        small = to_level(frame, shape, cloud.periodic)
        blurred = ndimage.gaussian_filter(small, BLUR * cloud.spacing * scale, output=float, mode=mode)
        values.append(ndimage.map_coordinates(blurred, positions, mode=mode))
    return np.array(values)


def shares(mask: Array, labels: Labels, cloud: Cloud) -> Array:
    """The mean of a mask over each superpixel, or its value at the centre of one that is smaller than a pixel."""
    counts, sums = (np.bincount(labels.ravel(), weights, cloud.size) for weights in (None, mask.ravel()))
    columns, rows = (cloud.points / cloud.widths).astype(int).T
    return np.where(counts > 0, sums / np.maximum(counts, 1), mask[rows, columns])


def resized(labels: NDArray[np.integer], shape: tuple[int, ...]) -> Labels:
    """Labels at another resolution."""
    indices = (((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(labels.shape, shape, strict=True))
    return labels.astype(np.int32)[np.ix_(*indices)]
