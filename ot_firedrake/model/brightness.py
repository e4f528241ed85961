"""Take out of the frames what the instrument did to their brightness, and leave what the scene did."""

from dataclasses import dataclass

import numpy as np

from ot_firedrake.model import exposure
from ot_firedrake.model.bulk import bulk_of, is_blank, sparse_grid
from ot_firedrake.model.defects import Defects, evenly_weighted, find_defects, without
from ot_firedrake.model.exposure import Correction, View
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.missing import fill

_SAME_SCENE = 0.8  # a correlation under which the scene has moved on too far for a frame to serve as the reference
_FAINT = 1e-6  # less than one count in 16 bits: only an outlier that set the scale leaves so little


@dataclass(frozen=True, eq=False)
class Steadied:
    """Frames to solve on. An array that needed no change is the one that was given.

    Attributes
    ----------
    grey, colour, valid
        As they were given, but with defects filled and no longer valid, and at the first frame's exposure.
    cleaned, cleaned_colour
        The frames with their defects filled, each at its own exposure: what a picture should show.
    notes, warnings
        What was done, and what puts the answer in doubt.
    """

    grey: Array
    colour: Array | None
    valid: Array | None
    cleaned: Array
    cleaned_colour: Array | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def steadied(grey: Array, colour: Array | None, valid: Array | None, mask: Array, *, conserve: bool) -> Steadied:
    """Return frames without hot, dead and saturated pixels and, unless ``conserve``, at one exposure.

    Parameters
    ----------
    grey : (F, *shape) array
    colour : (F, *shape, 3) array or None
    valid : (F, *shape) bool array or None
        Where each frame has data. The other pixels, and the masked ones, must be filled.
    mask
        The weight of each pixel.
    conserve
        Whether brightness is mass. Then only defects that would outweigh the picture are taken out.
    """
    frames = _Frames(grey, colour, valid, mask)
    defects = frames.remove_defects(conserve)
    cleaned, cleaned_colour = frames.grey, frames.colour
    if not conserve:
        frames.share()
        frames.dim(defects)
        blanks = [index for index, frame in enumerate(frames.grey) if is_blank(frame.min(), frame.max())]
        others = [index for index in range(len(grey)) if index not in blanks]
        frames.match_exposures(others)
        frames.replace_blanks(blanks, others)
    notes, warnings = tuple(frames.notes), tuple(frames.warnings)
    return Steadied(frames.grey, frames.colour, frames.valid, cleaned, cleaned_colour, notes, warnings)


def outlier_warnings(grey: Array, valid: Array | None, mask: Array) -> list[str]:
    """For a distance, which must be that of the images as given: a warning if defects hold much of their mass."""
    frames = _Frames(grey, None, valid, mask)
    frames.remove_defects(conserve=True)
    if frames.grey is grey:
        return []
    pairs = zip(grey, frames.grey, strict=True)
    share = max(np.vdot(abs(given - clean), mask) / np.vdot(abs(given), mask) for given, clean in pairs)
    if share < 0.01:  # of the mass, which moves the distance by about as much
        return []
    return [
        f"pixels that look hot or saturated hold {share:.0%} of an image's mass, and count in the distance; "
        "if they are defects, mask them or set them to NaN"
    ]


class _Frames:
    """The frames as they are worked on. They are copied before the first change, as most need none."""

    def __init__(self, grey: Array, colour: Array | None, valid: Array | None, mask: Array) -> None:
        self.grey = grey
        self.colour = colour
        self.valid = valid
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._counted = None if mask.min() > 0 else mask > 0
        self._shared = True

    def share(self) -> None:
        """Leave the arrays as they now are to whoever holds them."""
        self._shared = True

    def _own(self) -> None:
        if self._shared:
            self.grey = self.grey.copy()
            self.colour = None if self.colour is None else self.colour.copy()
            self._shared = False

    def _known(self, index: int) -> Array | None:
        if self.valid is None:
            return self._counted
        return self.valid[index] if self._counted is None else self.valid[index] & self._counted

    def _channels(self, index: int) -> list[Array]:
        """Views of a frame's brightness and colours."""
        return [self.grey[index], *([] if self.colour is None else np.moveaxis(self.colour[index], -1, 0))]

    def remove_defects(self, conserve: bool) -> list[Defects]:
        """Mark defects as missing and fill them."""
        known = [self._known(index) for index in range(len(self.grey))]
        found = find_defects(list(evenly_weighted(self.grey, self.colour)), known, conserve)
        count = sum(len(each.lost) for each in found)
        if not count:
            return found
        self._own()
        self.valid = np.ones(self.grey.shape, bool) if self.valid is None else self.valid.copy()
        for index, each in enumerate(found):
            if len(each.lost):
                self.valid[index].flat[each.lost] = False
                fill(self._channels(index), without(each.lost, known[index], self.grey.shape[1:]))
        self.notes.append(f"left out {count} pixels of the {len(found)} frames that look hot, dead or saturated")
        peak = max(-self.grey.min(), self.grey.max())
        if 0 < peak < _FAINT:
            self.grey /= peak
            self.colour = None if self.colour is None else self.colour / np.float32(peak)
            self.notes.append(f"they had set the scale, so the other values were multiplied by {1 / peak:.6g}")
        return found

    def dim(self, found: list[Defects]) -> None:
        """Bring patches that may be real, but would outweigh the picture, to the edge of its range."""
        for index, each in enumerate(found):
            if len(each.glaring):
                self._own()
                where = np.unravel_index(each.glaring, self.grey.shape[1:])
                for channel in self._channels(index):
                    bulk = bulk_of(channel, without(each.glaring, self._known(index), channel.shape))
                    channel[where] = channel[where].clip(bulk.low - bulk.width / 2, bulk.high + bulk.width / 2)
        if any(len(each.glaring) for each in found):
            self.notes.append("sharp patches far outside the images' range were dimmed for the solve")

    def match_exposures(self, indices: list[int]) -> None:
        """Give some frames, and each of their colours, the gain and baseline of the first."""
        if len(indices) < 2:
            return
        corrections = dict(zip(indices, self._corrections(indices), strict=True))
        changed = {index: each for index, each in corrections.items() if set(each) != {Correction()}}
        if not changed:
            return
        self._own()
        for number in range(len(corrections[indices[0]])):
            channels = [self._channels(index)[number] for index in indices]
            _apply(channels, [corrections[index][number] for index in indices])
        gains = [1 / each.gain for frame in changed.values() for each in frame]
        least, most = f"{min(gains):.3g}", f"{max(gains):.3g}"
        span = least if least == most else f"{least} to {most}"
        self.notes.append(
            f"the gain or baseline differs from the first frame's in {len(changed)} of the {len(self.grey)} frames "
            f"(contrast {span} times its own), and was matched for the solve"
        )

    def _corrections(self, indices: list[int]) -> list[list[Correction]]:
        """For each channel of these frames. A reference serves for as long as it can, or errors would add up."""
        previous = reference = self._views(indices[0])
        base = [Correction()] * len(reference)
        found = [base]
        for index in indices[1:]:
            views = self._views(index)
            if all(map(exposure.look_alike, reference, views)):
                found.append(base)
            else:
                here, there, likeness = exposure.overlap(reference[0], views[0])
                if likeness < _SAME_SCENE and previous is not reference:
                    reference, base = previous, found[-1]
                    here, there, _ = exposure.overlap(reference[0], views[0])
                steps = [exposure.correction(*pair, here, there) for pair in zip(reference, views, strict=True)]
                found.append([earlier.after(step) for earlier, step in zip(base, steps, strict=True)])
            previous = views
        return found

    def _views(self, index: int) -> list[View]:
        known = self._known(index)
        return [View(channel, known) for channel in self._channels(index)]

    def replace_blanks(self, blanks: list[int], others: list[int]) -> None:
        """A frame of one value shows no motion, but a solver would move the other's content out of sight to match."""
        count = len(self.grey)
        if not blanks:
            return
        advice = "check the file, the channel and the mask"
        if len(others) < 2:
            end = "last" if blanks[0] else "first"
            which = f"the {end} frame is" if len(blanks) == 1 else f"{len(blanks)} of the {count} frames are"
            self.warnings.append(f"{which} blank, so no motion can be seen and the flow is zero; {advice}")
        else:
            numbers = ", ".join(str(index + 1) for index in blanks)
            self.warnings.append(f"blank frames ({numbers}) were left out, so the motion there is a guess; {advice}")
            self.valid = np.ones(self.grey.shape, bool) if self.valid is None else self.valid.copy()
            self.valid[[index for index in blanks if index]] = False  # the first is what is carried, so it must count
        self._own()
        for index in blanks:
            nearest = min(others, key=lambda other: abs(other - index), default=0)
            self.grey[index] = self.grey[nearest]
            if self.colour is not None:
                self.colour[index] = self.colour[nearest]


def _apply(channels: list[Array], corrections: list[Correction]) -> None:
    """Correct one channel of every frame in place. What one frame has cut off is cut off in all, so that they agree."""
    if set(corrections) == {Correction()}:
        return
    floor, ceiling = -np.inf, np.inf
    for channel, correction in zip(channels, corrections, strict=True):
        channel *= correction.gain
        channel += correction.offset
        sample = channel[sparse_grid(channel.shape)]
        least, most = channel.min(), channel.max()
        if np.mean(sample == least) > exposure.CLIPPED:
            floor = max(floor, least)
        if np.mean(sample == most) > exposure.CLIPPED:
            ceiling = min(ceiling, most)
    if floor < ceiling:
        for channel in channels:
            channel.clip(floor, ceiling, out=channel)
