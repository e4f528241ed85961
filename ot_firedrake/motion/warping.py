"""Carry images, label maps and densities along either kind of motion."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ot_firedrake.motion.kinematics import Paths, over_steps
from ot_firedrake.motion.sampling import Sampler
from ot_firedrake.motion.straight import Lines

Motion = Paths | Lines

_FEW_LABELS = 64  # so few whole values are labels however they are arranged
_FLAT_SHARE = 0.35  # of neighbours are equal in regions of 2 x 2 pixels or more, and far fewer in a noisy picture
_WIDE_SHARE = 0.9  # of neighbours are equal only in regions some ten pixels wide, which no photograph is made of
_NEAR_SHADES = 2  # places apart among the sorted values
_NEAR_COLOURS = 32  # of 255; most steps in a picture are smaller, and most between colours chosen to differ are larger
_SHADED_SHARE = 0.7  # of edges join near shades in a smooth picture, but at most half in a grid numbered by rows
_REGIONS_PER_LABEL = 8  # a structure may come in pieces, but a shade comes in dozens


def follow(
    velocity: np.ndarray, steps: int, parameters: Mapping[str, Any], first: np.ndarray, last: np.ndarray
) -> Motion:
    """Return the motion that a solve with these parameters means by a velocity, which may be stored once."""
    periodic = parameters.get("boundary") == "periodic"
    if not parameters.get("straight"):
        return Paths(over_steps(velocity, steps), periodic)
    if parameters.get("model") == "advection":
        return Lines(velocity[0], steps, periodic, images=(first, last))
    density = first.reshape(*velocity.shape[1:-1], -1).max(axis=-1)
    return Lines(velocity[0], steps, periodic, density=density)


def read_at(image: np.ndarray, displacement: np.ndarray, periodic: bool, labels: bool) -> np.ndarray:
    """Return image(x + displacement(x)) in the image's own type.

    NaN stays missing where it is the nearest pixel, and does not spread. Colour is weighted by alpha, which is the
    last of 2 or 4 unsigned channels, so that what is hidden stays hidden.
    """
    shape = image.shape[: displacement.shape[-1]]

    def read(values: np.ndarray, order: int) -> np.ndarray:
        return Sampler(values, shape, periodic, order)(displacement)

    if labels:
        return read(image, 0)
    if image.dtype.kind == "f":
        warped = read(filled(image, len(shape)), 3).astype(image.dtype, copy=False)
        missing = ~np.isfinite(image)
        if missing.any():
            warped[read(missing, 0)] = np.nan
        return warped
    warped = read(image, 3)
    channels = image.shape[len(shape) :]
    if channels in ((2,), (4,)) and image.dtype.kind == "u" and np.ptp(image[..., -1]) > 0:
        alpha = warped[..., -1:]
        weighted = read(image[..., :-1] * image[..., -1:].astype(float), 3)
        colour = np.divide(weighted, alpha, out=np.zeros_like(weighted), where=alpha >= 0.5)
        warped[..., :-1] = colour.clip(0, np.iinfo(image.dtype).max)
    return np.rint(warped).astype(image.dtype)


def filled(image: np.ndarray, dimension: int) -> np.ndarray:
    """Return the image with its NaN and infinite values replaced by those of the nearest whole pixel."""
    missing = ~np.isfinite(image)
    if not missing.any():
        return image
    from scipy import ndimage

    holes = missing.reshape(*image.shape[:dimension], -1).any(axis=-1)
    nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    return np.nan_to_num(np.where(missing, image[tuple(nearest)], image), posinf=0, neginf=0)


def looks_like_labels(image: np.ndarray, dimension: int) -> bool:
    """Whether an image holds the names of regions, which must not be interpolated.

    Booleans, integers of 32 bits or more and few whole values do. Many whole values do if each makes a few flat
    regions, which are not the contours of a smooth picture.
    """
    if image.dtype.kind == "b" or (image.dtype.kind in "iu" and image.dtype.itemsize >= 4):
        return True
    pixels = image.reshape(*image.shape[:dimension], -1)
    if image.dtype.kind == "f":
        pixels = np.nan_to_num(pixels, posinf=0, neginf=0)
        if not np.array_equal(pixels, np.rint(pixels)):
            return False
    # Every value that occurs starts a row or differs from its left neighbour; a sample of those settles a photograph.
    changes = (pixels[..., 1:, :] != pixels[..., :-1, :]).any(axis=-1)
    values = np.concatenate([pixels[..., 0, :].reshape(-1, pixels.shape[-1]), pixels[..., 1:, :][changes]])
    if all(len(np.unique(part, axis=0)) <= _FEW_LABELS for part in (values[:: len(values) // 4096 + 1], values)):
        return True
    if pixels.dtype == np.uint8 and pixels.shape[-1] in (3, 4):  # a colour for each label
        jumps = np.abs(pixels[..., 1:, :][changes].astype(np.int16) - pixels[..., :-1, :][changes]).max(axis=-1)
        is_shaded = np.median(jumps) <= _NEAR_COLOURS if jumps.size else True
        return not is_shaded and _has_many_labels(pixels @ 256 ** np.arange(pixels.shape[-1]))
    return pixels.shape[-1] == 1 and _has_many_labels(pixels[..., 0])


def _has_many_labels(image: np.ndarray) -> bool:
    values, counts = np.unique(image, return_counts=True)
    foreground = image != values[counts.argmax()]
    pairs = flat = 0
    sides = []
    for axis in range(image.ndim):
        along, inside = np.moveaxis(image, axis, 0), np.moveaxis(foreground, axis, 0)
        differ = along[:-1] != along[1:]
        pairs += int(inside[1:].sum())
        flat += int((inside[1:] & ~differ).sum())
        sides.append((along[:-1][differ], along[1:][differ]))
    if flat < _FLAT_SHARE * pairs:  # the noise or the detail of a picture
        return False
    before, after = (np.searchsorted(values, np.concatenate(side)) for side in zip(*sides, strict=True))
    if np.mean(np.abs(before - after) <= _NEAR_SHADES) > _SHADED_SHARE:  # the contours of a smooth picture
        return False
    from skimage.measure import label

    # A label names one region or a few, but a shade of an enlarged picture turns up all over it.
    regions = label(np.where(foreground, np.searchsorted(values, image) + 1, 0)).max()
    return bool(regions <= _REGIONS_PER_LABEL * len(values) or flat > _WIDE_SHARE * pairs)
