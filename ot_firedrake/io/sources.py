"""Turn what a user names (arrays, files, folders and lists of them) into stacks."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.errors import InputError
from ot_firedrake.io.axes import checked_axes, fitted, with_axes
from ot_firedrake.io.formats import describe, open_file
from ot_firedrake.io.nifti import nifti_stack
from ot_firedrake.io.picture import Picture, as_numbers
from ot_firedrake.io.stack import Stack, array_stack, paged

Source = ArrayLike | str | os.PathLike[str]

_FRAME_NAME = re.compile(r".*\.(png|apng|jpe?g|tiff?|bmp|p[bgpn]m|gif|webp|npy|[ct]sv|nii|nii\.gz)", re.I | re.S)


def open_sources(sources: Sequence[Source], axes: str | None, notes: list[str]) -> Iterator[Stack | InputError]:
    """Yield the stacks in order, and add to ``notes`` what was left out. A file that does not open yields its error."""
    axes = checked_axes(axes)
    if isinstance(sources, str | os.PathLike | np.ndarray):
        sources = [sources]
    for number, source in enumerate(sources, start=1):
        yield from _opened(source, f"image {number}", axes, notes)


def single_picture(source: Source, role: str, axes: str | None = None, dimension: int | None = None) -> Picture:
    """Return the one image or volume in a source, in its own type.

    Parameters
    ----------
    source
        An array, a file, or a folder of slices.
    role
        What messages call it.
    axes
        What its axes are, if not what its file says.
    dimension
        With 3, an array or a file that does not name its axes is a volume and not a sequence.
    """
    found = []
    for stack in _opened(source, role, checked_axes(axes), [], volume=dimension == 3):
        if isinstance(stack, InputError):
            raise stack
        found.append(stack)
    count = sum(stack.count for stack in found)
    if count != 1 and len(found[0].placement.shape) == 3:
        raise InputError(f"{role} is 4D, with {count} volumes; give a single volume")
    if count != 1:
        raise InputError(f"{role} holds {count} frames; give a single image")
    return found[0].picture(0)


def _opened(
    source: Source, name: str, axes: str | None, notes: list[str], volume: bool = False
) -> Iterator[Stack | InputError]:
    """The stacks of one source. The members of a folder or a list may be the slices or channels of one frame."""
    name, members = _members(source, name, notes)
    if members is None:
        found = list(_stacks(source, name))
    else:
        found = [stack for index, each in enumerate(members) for stack in _stacks(each, f"frame {index + 1} of {name}")]
    stacks = [stack for stack in found if isinstance(stack, Stack)]
    if volume and axes is None and stacks:
        axes = _volume_axes(stacks[0], len(found))
    is_parts = axes and axes[0] != "t" and len(stacks) > 1 and not fitted(stacks[0], axes)
    if axes and is_parts and fitted(stacks[0], axes[1:]):
        errors = [stack for stack in found if isinstance(stack, InputError)]
        found = [errors[0] if errors else _joined(stacks, name)]
    for stack in found:
        try:
            yield stack if isinstance(stack, InputError) else with_axes(stack, axes)
        except InputError as error:
            yield error


def _volume_axes(stack: Stack, count: int) -> str | None:
    """The axes under which ``count`` stacks like this one are a volume, or None to keep their own."""
    if count > 1:
        return "zyx" if stack.axes == "yx" else None
    if not stack.guessed:
        return "zyx" if stack.axes == "syx" else None  # tifffile writes three or four slices as a colour image
    return {3: "zyx", 4: "zyxc" if stack.axes == "tyxs" else "tzyx"}.get(len(stack.shape))


def _joined(stacks: list[Stack], name: str) -> Stack:
    """Stacks of one shape, along a new first axis."""
    first = stacks[0]
    for stack in stacks:
        if stack.shape != first.shape:
            raise InputError(
                f"{stack.name} has shape {stack.shape} but {first.name} has {first.shape}; crop them alike"
            )

    def part(index: int) -> Picture:
        stack = stacks[index]
        with stack.guard(stack.name):
            return stack.read((slice(None),) * len(stack.shape))

    shape = (len(stacks), *first.shape)
    read = paged(shape[:1], part)
    return replace(first, name=name, shape=shape, axes="?" * len(shape), read=read, guessed=True, affine=None)


def _members(source: Any, name: str, notes: list[str]) -> tuple[str, Sequence[Any] | None]:
    """What to call a source, and the images in it if it is a folder or a list of images."""
    if isinstance(source, str | os.PathLike):
        if source == "":
            raise InputError(f"the path of {name} is empty; name a file or a folder")
        path = Path(os.path.expanduser(source))
        return describe(path), _files_in(path, notes) if os.path.isdir(path) else None
    is_list = isinstance(source, list | tuple) and len(source) > 0
    return name, source if is_list and all(map(_is_image, source)) else None


def _is_image(item: object) -> bool:
    """Tell an image from a row of a nested list."""
    return isinstance(item, str | os.PathLike) or hasattr(item, "getbands") or getattr(item, "ndim", 0) >= 2


def _stacks(source: Any, name: str) -> Iterator[Stack | InputError]:
    try:
        if isinstance(source, str | os.PathLike):
            yield from open_file(Path(os.path.expanduser(source)))
        elif hasattr(source, "getbands"):  # of Pillow. As arrays, some of its modes do not hold brightness
            is_coded = source.mode in ("1", "P", "PA", "CMYK", "YCbCr", "HSV")
            pixels = as_numbers(source.convert("RGBA") if is_coded else source, name)
            yield replace(array_stack(pixels, name), guessed=False)
        elif hasattr(source, "dataobj"):  # of nibabel
            yield nifti_stack(source, name)
        else:
            yield array_stack(as_numbers(source, name), name)
    except InputError as error:
        yield error


def _files_in(folder: Path, notes: list[str]) -> list[Path]:
    try:
        visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot list the folder {describe(folder)}: {error.strerror}") from error
    files = sorted((path for path in visible if _FRAME_NAME.fullmatch(path.name)), key=_natural_key)
    tables = [path for path in files if path.suffix.lower() in (".csv", ".tsv")]
    if len(files) - len(tables) >= 2:  # a table beside a sequence of images describes them
        files = [path for path in files if path not in tables]
    numbered = [path for path in files if re.search(r"\d", path.name)]
    if len(numbered) >= 2:  # a mask is often kept beside the frames that it belongs to
        files = [path for path in files if not re.fullmatch(r"\D*mask\D*", path.name, re.I)]
    if not files:
        raise InputError(f"the folder {describe(folder)} holds no images; name the folder that has the frames")
    notes.append(f"read {len(files)} files in {describe(folder)}, from {files[0].name!r} to {files[-1].name!r}")
    if others := sorted(repr(path.name) for path in set(visible) - set(files)):
        notes.append(f"left out files that are not frames: {', '.join(others[:5])}{', ...' * (len(others) > 5)}")
    return files


def _natural_key(path: Path) -> tuple[list[int | str], str]:
    """Order names as people count: 2 before 10, whatever the case."""
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
