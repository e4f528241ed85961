"""Find the gain and baseline that give one frame the exposure of another.

Matching histograms is not enough, since they also differ when content enters, leaves or grows. So frames are compared
where they overlap, and a correction must explain differences that no small motion could.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ot_firedrake.model.bulk import sparse_grid
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.pixels import Window, shared_windows

_BLOCKS = 4000  # in a thumbnail: enough for statistics, and few enough to cost nothing
_NEGLIGIBLE = 0.02  # of the contrast. A smaller change of brightness is lost in a camera's noise
_BLURRING = 0.1  # of the contrast: about as much as interpolation changes the histogram of a texture
_RANKS = np.linspace(0.01, 0.99, 50)
_ROUNDING = 1e-4  # of the contrast. A correction that explains less has explained nothing
_LEAST_OVERLAP = 0.6  # of what the longest shift along one axis leaves. On less, a chance likeness can win
CLIPPED = 0.005
"""If this share of the pixels have exactly the extreme value, the sensor or the file has cut them off."""


@dataclass(frozen=True)
class Correction:
    """Takes a value to ``gain * value + offset``."""

    gain: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Array) -> Array:
        return self.gain * values + self.offset

    def after(self, other: "Correction") -> "Correction":
        return Correction(self.gain * other.gain, self.gain * other.offset + self.offset)


class View:
    """One channel of a frame, with a thumbnail of the means of its blocks."""

    def __init__(self, image: Array, known: Array | None) -> None:
        self.image = image
        self.known = known
        side = max(2, round((image.size / _BLOCKS) ** (1 / image.ndim)))
        self.block = tuple(max(1, min(side, length // 8)) for length in image.shape)  # a thin side keeps 8 blocks
        self.thumbnail = _block_means(image, self.block)
        self.trusted = np.ones(self.thumbnail.shape, bool) if known is None else _block_means(known, self.block) > 0.5

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest of each block and those around it, between which a small motion keeps it."""
        low = high = np.pad(self.thumbnail, 1, "reflect", reflect_type="odd")  # a slope goes on beyond the edge
        for axis, length in enumerate(self.thumbnail.shape):
            around = np.arange(length) + np.arange(3)[:, None]
            low, high = low.take(around, axis).min(axis), high.take(around, axis).max(axis)
        return low, high

    def sample(self, window: Window) -> Array:
        """Known pixels from a window of blocks, in ascending order."""
        pixels = tuple(
            slice(part.start * side, part.stop * side) for part, side in zip(window, self.block, strict=True)
        )
        grid = sparse_grid(self.image[pixels].shape)
        values = self.image[pixels][grid]
        return np.sort(values if self.known is None else values[self.known[pixels][grid]], axis=None).astype(float)


def _block_means(image: Array, block: tuple[int, ...]) -> Array:
    for axis, side in enumerate(block):
        end = image.shape[axis] // side * side
        parts = (image[(slice(None),) * axis + (slice(start, end, side),)] for start in range(side))
        total = next(parts).astype(float)
        for part in parts:
            total += part
        image = total
    return image / math.prod(block)


def overlap(reference: View, view: View, reach: float = 0.5) -> tuple[Window, Window, float]:
    """The windows of two thumbnails that show the same, under the best shift, and their correlation.

    It is the normalised cross-correlation on each overlap, which depends on neither gain nor baseline. Shifts go
    up to ``reach`` times each side.
    """
    shape = reference.thumbnail.shape
    padded = tuple(16 * math.ceil((1 + reach) * length / 16) for length in shape)
    axes = tuple(range(len(shape)))

    def spectra(each: View) -> list[Array]:
        values = (each.thumbnail - each.thumbnail.mean()) / (each.thumbnail.std() or 1)
        return [np.fft.rfftn(each.trusted * values**power, padded, axes) for power in range(3)]

    ours, theirs = spectra(reference), spectra(view)

    def total(own_power: int, other_power: int) -> Array:
        return np.fft.irfftn(ours[own_power].conj() * theirs[other_power], padded, axes)

    count = np.maximum(total(0, 0), 1)
    own, other = total(1, 0), total(0, 1)
    variances = (total(2, 0) - own**2 / count) * (total(0, 2) - other**2 / count)
    # The floor keeps two flat corners from agreeing perfectly.
    correlation = (total(1, 1) - own * other / count) / np.sqrt(np.maximum(variances, 1e-3 * count**2))
    shifts = np.meshgrid(*(np.fft.fftfreq(length, 1 / length).round() for length in padded), indexing="ij", sparse=True)
    allowed = count >= _LEAST_OVERLAP * (1 - reach) * count.max()
    for shift, length in zip(shifts, shape, strict=True):
        allowed &= abs(shift) <= reach * length
    # Of nearly equal matches, as along a ramp, one that needs no change of baseline wins, and then the widest.
    own_mean = reference.thumbnail.mean() + reference.thumbnail.std() * own / count
    other_mean = view.thumbnail.mean() + view.thumbnail.std() * other / count
    baseline = np.minimum(abs(own_mean - other_mean) / (reference.thumbnail.std() or 1), 1)
    merit = correlation - 0.03 * baseline + 0.05 * count / count.max()
    best = np.unravel_index(np.argmax(np.where(allowed, merit, -np.inf)), padded)
    steps = [int(shift.ravel()[place]) for shift, place in zip(shifts, best, strict=True)]
    here, there = shared_windows(steps, shape)
    return here, there, float(correlation[best])


def look_alike(reference: View, view: View) -> bool:
    """Whether two whole frames have the same histogram, which settles most pairs at once."""
    whole = tuple(slice(0, length) for length in view.thumbnail.shape)
    ours, theirs = reference.sample(whole), view.sample(whole)
    if not len(ours) or not len(theirs):
        return True
    differences = _quantiles(ours, _RANKS) - _quantiles(theirs, _RANKS)
    spreads = reference.thumbnail.std(), view.thumbnail.std()  # these see sparse content, which the ranks miss
    return bool(abs(differences).mean() <= _NEGLIGIBLE * ours.std() and math.isclose(*spreads, rel_tol=_NEGLIGIBLE))


def correction(reference: View, view: View, here: Window, there: Window) -> Correction:
    """What gives ``view`` the exposure of ``reference``, judged on their `overlap`. It changes nothing if in doubt."""
    trusted = reference.trusted[here] & view.trusted[there]
    ours, theirs = reference.thumbnail[here][trusted], view.thumbnail[there][trusted]
    our_pixels, their_pixels = reference.sample(here), view.sample(there)
    if min(len(ours), len(our_pixels), len(their_pixels)) < 4 or not ours.std() or not theirs.std():
        return Correction()
    our_low, our_high = (bound[here][trusted] for bound in reference.bounds)
    their_low, their_high = (bound[there][trusted] for bound in view.bounds)

    contrast = ours.std()

    def unexplained(change: Correction) -> float:
        """How far each frame lies outside the other's bounds, below the level at which either saturates."""
        ceiling = min(_ceiling(our_pixels), change.gain * _ceiling(their_pixels) + change.offset)
        total = 0.0
        for values, low, high in (
            (change(theirs), our_low, our_high),
            (ours, change(their_low), change(their_high)),
        ):
            values = np.minimum(values, ceiling)
            outside = abs(values - values.clip(np.minimum(low, ceiling), high))
            total += (outside / (outside + contrast)).mean()  # bounded, so that a glare cannot outvote the picture
        return total

    gain = contrast / theirs.std()
    lines = _by_ranks(our_pixels, their_pixels)
    # In fine texture a small motion can explain almost any value. But there it leaves the histogram as it is.
    if lines and np.mean(our_high - our_low) > contrast and _is_plain(lines[0], our_pixels, their_pixels):
        return lines[0]
    best = min([Correction(gain, ours.mean() - gain * theirs.mean()), *lines], key=unexplained)
    is_visible = abs(best(theirs) - theirs).mean() > _NEGLIGIBLE * contrast or abs(best.gain - 1) > _NEGLIGIBLE
    is_needed = unexplained(best) + _ROUNDING < unexplained(Correction()) / 2
    return best if is_visible and is_needed else Correction()


def _quantiles(ascending: Array, ranks: Array) -> Array:
    return ascending[(ranks * len(ascending)).astype(int)]


def _ceiling(ascending: Array) -> float:
    """The level at which values are cut off, or infinity."""
    return float(ascending[-1]) if np.mean(ascending == ascending[-1]) > CLIPPED else math.inf


def _is_plain(change: Correction, ours: Array, theirs: Array) -> bool:
    """Whether two samples differ by more than a blur would make them, and a correction removes most of that."""
    wanted, given = _quantiles(ours, _RANKS), _quantiles(theirs, _RANKS)
    before, after = (abs(values - wanted).mean() for values in (given, change(given)))
    return bool(before > _BLURRING * ours.std() and after < before / 4)


def _by_ranks(ours: Array, theirs: Array) -> list[Correction]:
    """The line through the quantiles at which neither sample is cut off, if there are enough of them."""
    lowest = max(np.mean(values == values[0]) for values in (ours, theirs)) + 0.01
    highest = 0.99 - max(np.mean(values == values[-1]) for values in (ours, theirs))
    if highest - lowest < 0.05:
        return []
    ranks = np.linspace(lowest, highest, 50)
    wanted, given = _quantiles(ours, ranks), _quantiles(theirs, ranks)
    if not np.ptp(wanted) or not np.ptp(given):
        return []
    gain = wanted.std() / given.std()
    return [Correction(gain, wanted.mean() - gain * given.mean())]
