"""Leave out a frame's defects before it is resampled, which would smear them into what looks like content."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ot_firedrake.io.conversion import Frame
from ot_firedrake.model.defects import evenly_weighted, find_defects, without
from ot_firedrake.model.missing import fill

Screening = Literal["all", "gross"]
"""Which defects to leave out: all, or only those that would outweigh a density."""


def screened(frames: Sequence[Frame], screening: Screening) -> list[tuple[Frame, int]]:
    """Successive frames of one shape, each with its defects as missing data, and the number of those."""
    largest = max(frame.divisor for frame in frames)
    images = []
    for frame in frames:
        image = evenly_weighted(frame.grey, frame.colour)
        if frame.usable is not None or (frame.extremes is not None and frame.divisor != largest):
            image = image * (1 if frame.extremes is None else frame.divisor / largest)  # a copy, on a common scale
        if frame.usable is not None:
            fill([image], frame.usable)
        images.append(image)
    found = find_defects(images, [frame.usable for frame in frames], conserve=screening == "gross")
    return [(_without(frame, each.lost), len(each.lost)) for frame, each in zip(frames, found, strict=True)]


def _without(frame: Frame, indices: np.ndarray) -> Frame:
    if not len(indices):
        return frame
    frame = frame.within(without(indices, None, frame.grey.shape))
    if frame.extremes is None:
        return frame
    values = frame.grey if frame.colour is None else frame.colour  # the defects no longer set the scale
    return replace(frame, extremes=(frame.divisor * float(values.min()), frame.divisor * float(values.max())))
