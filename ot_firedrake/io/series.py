"""Read frames as they are needed, and bring them to one grid and one scale."""

import math
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.axes import AxesWarning
from ot_firedrake.io.catalogue import Catalogue
from ot_firedrake.io.conversion import Frame, both, convert, scale_of
from ot_firedrake.io.frames import Frames
from ot_firedrake.io.masks import Mask, side_names
from ot_firedrake.io.picture import sides
from ot_firedrake.io.placement import Placement, carried, covered
from ot_firedrake.io.resampling import LEAST_SIDE, resample, resampled_shape
from ot_firedrake.io.screening import Screening, screened
from ot_firedrake.io.sources import Source
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.missing import fill
from ot_firedrake.system.ranks import launched_rank


class FrameSeries:
    """Two or more frames, of which only the headers are held in memory.

    Images of up to 16 bits are divided by their type's range, and floats in [0, 1] are taken as they are. All other
    data is divided by its largest magnitude over the frames. A bad frame raises an `InputError` when it is read.

    Parameters
    ----------
    sources
        Arrays, files, folders or lists of them. Each holds one frame or several.
    size
        Resample, with anti-aliasing, so that the longest side has this many pixels.
    mask
        An image that is zero where pixels should not count.
    axes
        What the axes of each source are, such as ``"zyx"``; by default what its file says.
    channel
        The one channel to read, counted from 0.
    spacing
        A pixel's size along (x, y[, z]) before resampling; by default the first file's.
    scale
        The `scale` of an earlier reading, which saves a pass over the frames.
    screening
        Which hot, dead and saturated pixels to leave out before resampling, if any.

    Attributes
    ----------
    shape, spacing, affine, mask, original, notes, warnings
        As in `Frames`.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        size: int | None = None,
        *,
        mask: Source | None = None,
        axes: str | None = None,
        channel: int | None = None,
        spacing: Sequence[float] | None = None,
        scale: float | None = None,
        screening: Screening | None = None,
    ) -> None:
        if channel is not None and (not isinstance(channel, Integral) or isinstance(channel, bool) or channel < 0):
            raise InputError(f"channel must be a whole number, counted from 0, not {channel!r}")
        self._catalogue = Catalogue(sources, axes)
        self._size = size
        self._channel = channel
        self._scale = scale
        self._screening = screening
        self._couple: dict[int, tuple[Frame, list[str]]] = {}
        self._first = self._catalogue.locate(0)[0].placement
        self._spacing_is_given = spacing is not None
        self.shape = _solved_shape(self._first.shape, size, self.name(0))
        self.original = self._first
        if spacing is not None:
            self.original = replace(self._first, spacing=_checked_spacing(spacing, len(self.shape)))
        self.spacing = _solved_spacing(self.original, self.shape)
        self.affine = self._first.resampled(self.shape).affine
        self._mask = None if mask is None else Mask(mask, self._first, self.shape, axes)
        self.mask = None if self._mask is None else self._mask.weights

        self.notes = self._catalogue.notes + ([] if self._mask is None else self._mask.notes)
        if spacing is None and self._first.spacing is not None and set(self._first.spacing) != {1}:
            sizes = " x ".join(f"{length:.4g}" for length in self._first.spacing)
            self.notes.append(f"took the spacing from the file: {sizes} {self._first.unit or 'units'}, x first")
        if self.shape != self._first.shape:
            before = sides(self._first.shape)
            self.notes.append(f"resampled from {before} to {sides(self.shape)} pixels ({side_names(self.shape)})")
        self.warnings = self._catalogue.warnings
        if launched_rank() == 0:
            for text in self.warnings:
                warnings.warn(text, AxesWarning, stacklevel=_depth_of_caller())

    def __len__(self) -> int:
        return len(self._catalogue)

    def __getitem__(self, index: int) -> Frames:
        """One frame, as a sequence of one."""
        return self._read([range(len(self))[index]], self.scale)

    def pair(self, index: int) -> Frames:
        """A frame and the next."""
        return self._read([index, index + 1], self.scale)

    def all(self) -> Frames:
        """Every frame."""
        self._catalogue.require_all()
        return self._read(range(len(self)), self._scale)

    def name(self, index: int) -> str:
        """What messages call a frame."""
        return self._catalogue.name(index)

    @cached_property
    def scale(self) -> float:
        """What data without a natural range is divided by. Finding it takes one pass over such frames."""
        if self._scale is not None:
            return self._scale
        extremes = []
        for index in range(len(self)):
            with suppress(InputError):  # it is raised again when the frame's turn comes
                if not self._catalogue.locate(index)[0].ranged:
                    extremes.append(self._converted(index, [])[0].extremes)
        return scale_of([each for each in extremes if each is not None])

    def _converted(self, index: int, notes: list[str]) -> tuple[Frame, Placement]:
        """A frame on its own grid, and that grid."""
        stack, position = self._catalogue.locate(index)
        self._require_compatible(self._trusted(stack.placement), self.name(index))
        picture = stack.picture(position)
        grid = self._trusted(picture.placement)
        self._require_compatible(grid, picture.name)
        notes.extend(picture.notes)
        counted = None if self._mask is None else self._mask.counted(grid)
        return convert(picture, self._channel, counted, notes), grid

    def _trusted(self, grid: Placement) -> Placement:
        """The user's spacing holds for every file that has no more than a spacing to place it."""
        return replace(grid, spacing=None) if self._spacing_is_given and grid.affine is None else grid

    def _require_compatible(self, grid: Placement, name: str) -> None:
        first, first_name = self._first, self.name(0)
        if len(grid.shape) != len(first.shape):
            kinds = {2: "a picture", 3: "a volume"}
            raise InputError(
                f"{first_name} is {kinds[len(first.shape)]} ({sides(first.shape)}) but {name} is "
                f"{kinds[len(grid.shape)]} ({sides(grid.shape)}); give two of a kind, or name an array's axes"
            )
        if grid.onto(first) is not None or _solved_shape(grid.shape, self._size, name) == self.shape:
            return
        common = max(LEAST_SIDE, min(max(first.shape), max(grid.shape)))
        remedy = "crop or pad them to the same shape"
        if self._size is None and resampled_shape(first.shape, common) == resampled_shape(grid.shape, common):
            remedy = f"pass --size {common} to resample both"
        raise InputError(
            f"the images differ in size: {first_name} is {sides(first.shape)} but {name} is {sides(grid.shape)} "
            f"({side_names(first.shape)}); {remedy}"
        )

    def _frame(self, index: int, notes: list[str]) -> Frame:
        """A frame on the solved grid, with its holes filled."""
        if self._screening and index not in self._couple:
            with suppress(InputError):  # the other frame's fault is raised when its turn comes
                self._couple = self._screened_couple(index, self._screening)
        if index not in self._couple:
            return self._placed(*self._converted(index, notes), self.name(index), notes)
        frame, own_notes = self._couple[index]
        notes += own_notes
        return frame

    def _screened_couple(self, index: int, screening: Screening) -> dict[int, tuple[Frame, list[str]]]:
        """It takes two frames to tell a defect. Each has a fixed partner, so the order of reading does not matter."""
        even = index - index % 2
        indices = (even, even + 1) if even + 1 < len(self) else (even - 1, even)
        notes: list[str] = []
        frames, grids = zip(*(self._converted(each, notes) for each in indices), strict=True)
        if grids[0].shape == grids[1].shape:
            frames, counts = zip(*screened(frames, screening), strict=True)
            if any(counts):
                notes.append("left out pixels that look hot, dead or saturated, before resampling")
        read = zip(indices, frames, grids, strict=True)
        return {
            each: (self._placed(frame, grid, self.name(each), notes), notes)
            for each, frame, grid in read
            if each >= even
        }

    def _placed(self, frame: Frame, grid: Placement, name: str, notes: list[str]) -> Frame:
        if grid.onto(self._first) is not None and not grid.matches(self._first):
            frame = frame.moved(partial(carried, source=grid, target=self._first))
            inside = covered(grid, self._first)
            if not inside.any():
                raise InputError(f"{name} and {self.name(0)} do not overlap in world coordinates; check their headers")
            notes.append(f"{name} lies on another grid, and was resampled onto the first's in world coordinates")
            if not inside.all():
                frame = frame.within(inside)
        if frame.grey.shape != self.shape:
            frame = frame.moved(partial(resample, shape=self.shape))

        wanted = None if self.mask is None else self.mask > 0
        known = both(frame.usable, wanted)
        if known is None:
            return frame
        if not known.any():
            raise InputError(f"{name} holds no data where the first frame and the mask lie")
        fill([frame.grey, *([] if frame.colour is None else np.moveaxis(frame.colour, -1, 0))], known)
        present = None
        if frame.present is not None:
            present = frame.present & known if wanted is None else (frame.present & known) | ~wanted
        return replace(frame, present=None if present is None or present.all() else present)

    def _read(self, indices: Sequence[int], scale: float | None) -> Frames:
        notes = list(self.notes)
        grey = np.empty((len(indices), *self.shape))
        colour = valid = None
        unranged: dict[int, tuple[float, tuple[float, float]]] = {}
        for position, index in enumerate(indices):
            frame = self._frame(index, notes)
            grey[position] = frame.grey
            if frame.colour is not None and colour is None:
                colour = np.empty((*grey.shape, 3), np.float32)
                colour[:position] = grey[:position, ..., None]
            if colour is not None:
                colour[position] = frame.grey[..., None] if frame.colour is None else frame.colour
            if frame.present is not None:
                valid = np.ones(grey.shape, bool) if valid is None else valid
                valid[position] = frame.present
            if frame.extremes is not None:
                unranged[position] = frame.divisor, frame.extremes
            del frame  # before the next is read

        scale = scale or scale_of([extremes for _, extremes in unranged.values()])
        for position, (divisor, _) in unranged.items():
            grey[position] *= divisor / scale
            if colour is not None:
                colour[position] *= divisor / scale
        if colour is not None:
            colour.clip(-1, 1, out=colour)
        if scale != 1:
            notes.append(f"divided the values by {scale:.10g}, their largest magnitude")
            if len(unranged) < len(indices):
                notes.append("8- and 16-bit frames were divided by their type's range instead")
        if valid is not None:
            notes.append(_missing_note(valid, [self.name(index) for index in indices]))
        return Frames(
            grey=grey,
            colour=colour,
            valid=valid,
            mask=self.mask,
            scale=scale,
            spacing=self.spacing,
            affine=self.affine,
            original=self.original,
            last_original=self._catalogue.locate(indices[-1])[0].placement,
            notes=tuple(dict.fromkeys(notes)),
            warnings=tuple(self.warnings),
        )


def read_frames(sources: Sequence[Source], size: int | None = None) -> Frames:
    """Read every frame of some sources, as `FrameSeries` does."""
    return FrameSeries(sources, size).all()


def peek_shape(sources: Sequence[Source], axes: str | None = None) -> tuple[int, ...]:
    """Return (frames, *shape) of the first frame before any resampling, from headers where the format has them."""
    catalogue = Catalogue(sources, axes)
    catalogue.require_all()
    return len(catalogue), *catalogue.locate(0)[0].placement.shape


def _missing_note(valid: np.ndarray, names: list[str]) -> str:
    gaps = [frame.size - np.count_nonzero(frame) for frame in valid]
    worst = int(np.argmax(gaps))
    return (
        f"pixels without data (NaN, infinite, masked, defective or outside a scan) were left out of "
        f"{np.count_nonzero(gaps)} of the {len(gaps)} frames; "
        f"{names[worst]} has the most, {gaps[worst]} of {valid[0].size}"
    )


def _solved_shape(original: tuple[int, ...], size: int | None, name: str) -> tuple[int, ...]:
    least = sides((LEAST_SIDE,) * len(original))
    if min(original) < LEAST_SIDE:
        raise InputError(f"{name} is {sides(original)} pixels; images must be at least {least}")
    shape = resampled_shape(original, size)
    if min(shape) < LEAST_SIDE:
        raise InputError(f"size {size} leaves {sides(shape)} pixels, but at least {least} are needed; raise --size")
    return shape


def _checked_spacing(spacing: Sequence[float], dimension: int) -> tuple[float, ...]:
    try:
        sizes = np.array(spacing, float).ravel().tolist()
    except (TypeError, ValueError):
        sizes = []
    if len(sizes) not in (1, dimension) or not all(0 < size < math.inf for size in sizes):
        wanted = "X Y, as the images are 2D" if dimension == 2 else "X Y Z, as the images are volumes"
        raise InputError(f"spacing must be {dimension} positive numbers, {wanted}, not {spacing!r}")
    return tuple(sizes * dimension if len(sizes) == 1 else sizes)


def _solved_spacing(original: Placement, shape: tuple[int, ...]) -> tuple[float, ...]:
    """Exact where world coordinates depend on it. Elsewhere the rounding of a count leaves square pixels square."""
    exact = original.resampled(shape).spacing
    if exact is not None and (original.affine is not None or len(shape) == 3):
        return exact
    box = Geometry(original.shape, original.spacing or (1.0,) * len(shape), "open")
    spacing = box.resampled(shape).spacing
    unit = 1.0 if original.spacing else spacing[int(np.argmax(shape[::-1]))]
    return tuple(size / unit for size in spacing)


def _depth_of_caller() -> int:
    """The ``stacklevel`` at which a warning from our caller points at the user's line."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("ot_firedrake"):
        depth, frame = depth + 1, frame.f_back
    return depth
