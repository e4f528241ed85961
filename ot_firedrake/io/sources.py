"""Turn what a user names (arrays, files and folders) into a sequence of pictures."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.errors import InputError
from ot_firedrake.io.formats import describe, read_pictures, read_shapes
from ot_firedrake.io.picture import Picture, as_numbers, split_array, stack_shape

Source = ArrayLike | str | os.PathLike[str]

_FRAME_SUFFIXES = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|gif|webp|npy|[ct]sv)", re.IGNORECASE)


def pictures(sources: Sequence[Source], notes: list[str]) -> Iterator[Picture]:
    """Yield the pictures in order, one file at a time, and add to ``notes`` what was left out."""
    for name, item in _items(sources, notes):
        found = read_pictures(item) if isinstance(item, Path) else split_array(item, name)
        if len(found) > 1:
            notes.append(f"read {name} as a sequence of {len(found)} frames")
        for picture in found:
            notes.extend(picture.notes)
            yield picture


def shapes(sources: Sequence[Source]) -> list[tuple[int, int]]:
    """Return the (H, W) of each picture."""
    found = []
    for name, item in _items(sources, []):
        if isinstance(item, Path):
            found += read_shapes(item)
        else:
            count, height, width, _ = stack_shape(item.shape, name)
            found += [(height, width)] * count
    return found


def single_picture(source: Source, role: str) -> Picture:
    """Return the one picture in a source; ``role`` is what messages call it."""
    if isinstance(source, str | os.PathLike):
        found = list(pictures([source], []))
    else:
        found = split_array(_array(source, role), role)
    if len(found) != 1:
        raise InputError(f"{role} holds {len(found)} frames; give a single image")
    return found[0]


def _items(sources: Sequence[Source], notes: list[str]) -> Iterator[tuple[str, Path | np.ndarray]]:
    if isinstance(sources, str | os.PathLike | np.ndarray):
        sources = [sources]
    for number, source in enumerate(sources, start=1):
        if not isinstance(source, str | os.PathLike):
            yield f"image {number}", _array(source, f"image {number}")
        elif source == "":
            raise InputError(f"the path of image {number} is empty; name a file or a folder")
        else:
            path = Path(os.path.expanduser(source))
            for file in _files_in(path, notes) if os.path.isdir(path) else [path]:
                yield describe(file), file


def _array(source: object, name: str) -> np.ndarray:
    from PIL import Image

    if isinstance(source, Image.Image) and source.mode in ("1", "P", "PA", "CMYK", "YCbCr", "HSV"):
        source = source.convert("RGBA")  # as arrays, these modes do not hold brightness
    return as_numbers(source, name)


def _files_in(folder: Path, notes: list[str]) -> list[Path]:
    try:
        visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot list the folder {describe(folder)}: {error.strerror}") from error
    files = sorted((path for path in visible if _FRAME_SUFFIXES.fullmatch(path.suffix)), key=_natural_key)
    tables = [path for path in files if path.suffix.lower() in (".csv", ".tsv")]
    if len(files) - len(tables) >= 2:  # a table beside a sequence of images describes them
        files = [path for path in files if path not in tables]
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
