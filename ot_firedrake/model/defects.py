"""Find the pixels of some frames that an instrument has spoilt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ot_firedrake.model.bulk import GROSS, VISIBLE, bulk_of
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.missing import fill
from ot_firedrake.model.patches import defective_patches
from ot_firedrake.model.spikes import lone_defects

_UP_TO_GREEN = np.array([0.5, 0, 0.65], np.float32)  # what red and blue lack of green's share of the brightness


class Defects(NamedTuple):
    """What was found in one frame.

    Attributes
    ----------
    lost
        The flat indices of the known pixels that look hot, dead or saturated. They are never all of them.
    glaring
        Those of sharp patches that may be real, but lie far outside the range of the other values.
    """

    lost: Array
    glaring: Array


def evenly_weighted(grey: Array, colour: Array | None) -> Array:
    """The image in which to look for defects. One that is only blue hardly shows in the brightness."""
    return grey if colour is None else grey + colour @ _UP_TO_GREEN


def find_defects(images: Sequence[Array], known: Sequence[Array | None], conserve: bool) -> list[Defects]:
    """Return the defects of each of two or more successive frames.

    Parameters
    ----------
    images
        With their other pixels filled.
    known
        Where each has data that counts, or None for everywhere.
    conserve
        Whether brightness is mass. Then only what would outweigh the picture is a defect.
    """
    images, known, shape = list(images), list(known), images[0].shape
    bulks = [bulk_of(*each) for each in zip(images, known, strict=True)]
    spikes = lone_defects(images, known, bulks, GROSS if conserve else VISIBLE)
    spikes = [_among(*each, shape) for each in zip(spikes, known, strict=True)]
    for index, indices in enumerate(spikes):
        if len(indices):  # they would pass for the extremes that patches are found by
            rest = known[index] = without(indices, known[index], shape)
            images[index] = images[index].copy()
            fill([images[index]], rest)
            bulks[index] = bulk_of(images[index], rest)
    found = []
    for index in range(len(images)):
        patches, glaring = defective_patches(images, bulks, index, conserve)
        found.append(Defects(np.union1d(spikes[index], _among(patches, known[index], shape)), glaring))
    return found


def without(indices: Array, known: Array | None, shape: tuple[int, ...]) -> Array:
    """The known pixels but for those at some flat indices."""
    rest = np.ones(shape, bool) if known is None else known.copy()
    rest.flat[indices] = False
    return rest


def _among(indices: Array, known: Array | None, shape: tuple[int, ...]) -> Array:
    """Those of some pixels that are known, or none if nothing else is."""
    if not len(indices):
        return indices
    indices = np.unique(indices if known is None else indices[known.flat[indices]])
    return indices if len(indices) < (math.prod(shape) if known is None else np.count_nonzero(known)) else indices[:0]
