"""An array with named axes, in a file or in memory, that is read one frame at a time."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, page_name, type_range
from ot_firedrake.io.placement import Placement

Key = tuple[int | slice, ...]
"""For each axis an index, or the slice that takes all of it."""

MOST_SAMPLES = 4
"""Red, green, blue and alpha. A longer axis does not hold a pixel's colour."""


@dataclass(frozen=True, eq=False)
class Stack:
    """What a header says of some images, and a way to read them.

    Attributes
    ----------
    name
        What messages call it.
    shape, axes
        The length and the letter of each axis as stored: ``t`` for time, ``zyx`` for space, ``c`` for channels and
        ``s`` for the samples of a colour. Several axes of time count as one, and ``?`` is an axis that nothing names.
    read
        Returns the part that a `Key` selects, with its axes as stored.
    ranged
        Whether the samples have a natural range.
    has_samples
        Whether ``read`` may add a last axis of samples. A GIF's frames need not agree on that.
    guessed
        Whether ``axes`` follows a convention and not the file or the user.
    slices_may_be_time
        Whether ``z`` may be only the writer's default name for its pages.
    spacing, affine, unit
        As in `Placement`, with a spacing for each of x, y and z.
    notes
        What the reader left out or assumed.
    guard
        Gives the context in which a named frame is read, which turns a decoder's errors into ours.
    """

    name: str
    shape: tuple[int, ...]
    axes: str
    read: Callable[[Key], Picture]
    ranged: bool = True
    has_samples: bool = False
    guessed: bool = False
    slices_may_be_time: bool = False
    spacing: tuple[float, ...] | None = None
    affine: np.ndarray | None = None
    unit: str | None = None
    notes: tuple[str, ...] = ()
    guard: Callable[[str], AbstractContextManager[object]] = nullcontext

    def length(self, letters: str) -> int:
        """The product of the lengths of the axes with these letters."""
        return math.prod(length for length, letter in zip(self.shape, self.axes, strict=True) if letter in letters)

    @property
    def count(self) -> int:
        """The number of frames."""
        return self.length("t")

    @property
    def placement(self) -> Placement:
        """The grid of each frame. A single slice is an image."""
        space = "yx" if self.length("z") == 1 else "zyx"
        spacing = None if self.spacing is None else self.spacing[: len(space)]
        return Placement(tuple(map(self.length, space)), spacing, self.affine, self.unit)

    def picture(self, index: int) -> Picture:
        """Read a frame, with its axes in the order ([z, ]y, x[, channel])."""
        name = page_name(self.name, index, self.count)
        times = [axis for axis, letter in enumerate(self.axes) if letter == "t"]
        key: list[int | slice] = [slice(None)] * len(self.axes)
        for axis, position in zip(times, np.unravel_index(index, [self.shape[axis] for axis in times]), strict=True):
            key[axis] = int(position)
        with self.guard(name):
            stored = self.read(tuple(key))

        letters = self.axes.replace("t", "").ljust(stored.pixels.ndim, "s")
        pixels = stored.pixels.transpose(sorted(range(len(letters)), key=lambda axis: "zyxcs".index(letters[axis])))
        place = self.placement
        dimension = len(place.shape)
        if stored.palette is not None and self.length("cs") > 1:
            stored = replace(stored, palette=None)  # it is only how the first channel is displayed
        # A PNG may state its orientation after its pixels, so the decoded sides count and not the header's.
        space = pixels.shape[letters.count("z") + 2 - dimension : letters.count("z") + 2]
        channels = pixels.size // max(math.prod(space), 1)
        pixels = pixels.reshape((*space, channels) if channels > 1 else space)
        roles = stored.roles if stored.roles and len(stored.roles) == channels else None
        if self.length("c") > 1 or (roles is None and channels > MOST_SAMPLES):
            roles = "c" * channels
        return replace(
            stored,
            name=name,
            pixels=np.ma.getdata(pixels),
            missing=np.ma.getmaskarray(pixels) if np.ma.is_masked(pixels) else None,
            roles=roles,
            dimension=dimension,
            spacing=place.spacing,
            affine=place.affine,
            unit=place.unit,
        )


def conventional_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array that nothing names. A short last axis holds a pixel's samples, and a first one time."""
    has_samples = len(shape) > 2 and 0 < shape[-1] <= MOST_SAMPLES
    letters = "yxs" if has_samples else "yx"
    if len(shape) == len(letters) + 1:
        return "t" + letters
    return letters if len(shape) == len(letters) else "?" * len(shape)


def array_stack(array: np.ndarray, name: str) -> Stack:
    """An array of real numbers as a stack."""
    white = type_range(array.dtype)

    def read(key: Key) -> Picture:
        return Picture(name, array[key], white)

    return Stack(name, array.shape, conventional_axes(array.shape), read, white is not None, guessed=True)


def paged(shape: tuple[int, ...], page: Callable[[int], Picture]) -> Callable[[Key], Picture]:
    """The ``read`` of a stack whose leading axes, of this shape, count pages that are decoded one at a time."""

    def read(key: Key) -> Picture:
        numbers = np.arange(math.prod(shape)).reshape(shape)[key[: len(shape)]]
        pages = [page(int(number)) for number in numbers.flat]
        pages = [replace(each, pixels=each.pixels[key[len(shape) :]]) for each in pages]
        return pages[0] if numbers.ndim == 0 else joined(pages, numbers.shape)

    return read


def joined(pages: Sequence[Picture], shape: tuple[int, ...]) -> Picture:
    """Pages as one picture, along leading axes of this shape."""
    first = pages[0]
    if not all(np.array_equal(each.palette, first.palette) for each in pages):  # type: ignore[arg-type]
        pages = [replace(each, pixels=each.samples(), palette=None) for each in pages]
        first = pages[0]
    for each in pages:
        if each.pixels.shape != first.pixels.shape or each.white != first.white:
            raise InputError(f"{each.name} differs from {first.name} in size, depth or colour; save them alike")
    arrays = [each.pixels for each in pages]
    pixels = np.ma.stack(arrays) if any(map(np.ma.is_masked, arrays)) else np.stack(arrays)
    return replace(first, pixels=pixels.reshape(*shape, *first.pixels.shape))
