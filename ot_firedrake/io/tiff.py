"""TIFF files, with the axes and the spacing that ImageJ, OME or tifffile recorded."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ot_firedrake.io.picture import Picture, page_name, type_range
from ot_firedrake.io.placement import METRES
from ot_firedrake.io.stack import Stack, conventional_axes, paged
from ot_firedrake.io.tiff_samples import page_axes, page_picture

# Of tifffile's letters: space, channel, wavelength and the other kinds of channel. All others count as time.
_LETTERS = {"X": "x", "Y": "y", "Z": "z", "C": "c", "E": "c", "H": "c", "S": "c"}
_UNNAMED = set("QI")
_UNIT_NAMES = {"micron": "um", "microns": "um", "µm": "um", "μm": "um", "\\u00b5m": "um", "meter": "m"}
_INCH = 2  # of ResolutionUnit


class _Series(NamedTuple):
    """Pages of one kind, along leading axes with tifffile's letters. The list may stop short of the shape.

    ``within`` names a page's own axes, if they are not what its tags say.
    """

    axes: str
    shape: tuple[int, ...]
    pages: list[Any]
    within: str | None = None


def open_tiff(path: Path, name: str) -> Iterator[Stack]:
    """Yield the file's series, or its pages one by one if they differ."""
    import tifffile

    # Each file of an OME set stands for its own planes, or a folder would give every frame many times.
    with _complaints() as complaints, tifffile.TiffFile(path, _multifile=False) as file:
        pages = [page.aspage() for page in file.pages]
        if not pages:
            raise ValueError("pages are missing")
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
        # tifffile only logs a broken chain of pages, and would hand over a shortened sequence.
        is_cut = any("TiffPages" in complaint for complaint in complaints)
        declared = _described(file, pages) or ([] if is_cut else _in_metadata(file))
        found = declared or _plain(pages)
        calibration = _ome_calibration(file) if file.is_ome else _imagej_calibration(file)
        stacks = [
            replace(_stack(file, series, page_name(name, index, len(found))), **calibration)
            for index, series in enumerate(found)
        ]
        if file.is_imagej and not file.is_ome and "spacing" not in file.imagej_metadata:
            stacks = [replace(stack, slices_may_be_time=True) for stack in stacks]
    if len(stacks) > 1 and declared and stacks[0].count > 1 and not stacks[0].guessed:  # positions, not one film
        stacks = [replace(stacks[0], name=name, notes=(f"read the first of the {len(stacks)} series in {name}",))]
    yield from stacks
    if is_cut and not declared:
        raise ValueError("pages are missing")


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what tifffile would log."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield complaints
    finally:
        logger.removeFilter(collect)


def _leading(axes: str, shape: tuple[int, ...], page: Any) -> tuple[str, tuple[int, ...]]:
    """Those axes of a series that count its pages."""
    pages = math.prod(shape) // page.size
    count = next((count for count in range(len(shape) + 1) if math.prod(shape[:count]) == pages), None)
    return ("Q", (pages,)) if count is None else (axes[:count], shape[:count])


def _described(file: Any, pages: list[Any]) -> list[_Series]:
    """The one series that the first page describes.

    tifffile disregards the description of a file that is cut short, although its first frames can be read.
    """
    if file.is_ome:
        return []
    within = None
    if file.is_imagej:
        described = file.imagej_metadata
        axes = "TZC"
        shape = tuple(int(described.get(key, 1)) for key in ("frames", "slices", "channels"))
        if pages[0].samplesperpixel == shape[2] and math.prod(shape) > described.get("images", 1):
            shape = (*shape[:2], 1)  # the channels are the samples of each page
        if math.prod(shape) == 1:
            axes, shape = "I", (int(described.get("images", 1)),)
    elif pages[0].is_shaped and pages[0].shaped_description.startswith("{"):
        described = json.loads(pages[0].shaped_description)
        whole = tuple(described["shape"])
        named = str(described.get("axes", "")).upper().ljust(len(whole), "Q")
        axes, shape = _leading(named, whole, pages[0])
        within = _within(named, len(axes), pages[0])
        if within is None:
            axes = axes.replace("Y", "Q").replace("X", "Q")
    else:
        return []
    is_whole_file = len(pages) <= math.prod(shape) and (math.prod(shape) > 1 or bool(within))
    return [_Series(axes, shape, pages, within)] if is_whole_file else []


def _within(named: str, leading: int, page: Any) -> str | None:
    """The letters of an array's axes that lie within a page, if its tags belie them.

    tifffile stores an array (Y, X, C) as Y pages of X by C, and takes any three or four planes for a colour.
    """
    letters = named[leading:]
    if not named.count("Y") == named.count("X") == 1 or len(letters) != len(page.axes) or letters == page.axes:
        return None
    is_colour = page.samplesperpixel == 3 and letters.replace("C", "S") == page.axes
    return None if is_colour or set(letters) & _UNNAMED else letters


def _in_metadata(file: Any) -> list[_Series]:
    """The series that tifffile finds, if the first has named axes. Overviews and labels, of other sizes, stay out."""
    if len(file.pages) > 1 and not (file.flags - {"uniform"}):
        return []
    if file.is_shaped and not file.is_ome and '"axes"' not in file.pages.first.description:
        return []  # a writer that appends makes a series of each page, and they are slow to list
    found = []
    for series in file.series:
        if series.keyframe.shape != file.series[0].keyframe.shape:
            continue
        axes, shape = _leading(series.axes, series.shape, series.keyframe)
        axes = axes.replace("Y", "Q").replace("X", "Q")
        pages = list(series.pages)
        if any(page is None for page in pages):  # the others are in other files
            present = np.reshape([page is not None for page in pages], shape)
            shape = tuple(len(np.unique(indices)) for indices in present.nonzero())
            pages = [page for page in pages if page is not None]
        if pages:
            found.append(_Series(axes, shape, pages))
    return found if found and set(found[0].axes) - _UNNAMED else []


def _plain(pages: list[Any]) -> list[_Series]:
    if len({(page.shape, page.dtype, page.photometric) for page in pages}) == 1:
        return [_Series("I", (len(pages),), pages)]
    return [_Series("", (), [page]) for page in pages]


def _stack(file: Any, series: _Series, name: str) -> Stack:
    first = series.pages[0].keyframe
    kept = [
        (letter, length)
        for letter, length in zip(series.axes, series.shape, strict=True)
        if length > 1 or letter in "YX"
    ]
    leading = tuple(length for _, length in kept)
    letters, page_shape = page_axes(first)
    if series.within:
        letters, page_shape = "".join(_LETTERS.get(letter, "t") for letter in series.within), first.shape
    axes = "".join(_LETTERS.get(letter, "t") for letter, _ in kept) + letters
    guessed = any(letter in _UNNAMED for letter, _ in kept)
    if guessed and len(kept) > 1:
        axes = "?" * len(axes)
    elif guessed and letters == "yx" and first.samplesperpixel == 1 and first.is_shaped:
        axes = conventional_axes((*leading, *page_shape))  # it was written from an array, and is read like one

    def page(number: int) -> Picture:
        file.filehandle.open()  # it is not held between frames, as a folder may have thousands of files
        try:
            with _complaints():
                tags = series.pages[number].keyframe if number < len(series.pages) else first
                return page_picture(_stored(file, series.pages, number), tags, name)
        finally:
            file.filehandle.close()

    ranged = first.dtype is not None and type_range(first.dtype) is not None
    has_samples = first.axes.endswith("S") and not series.within
    return Stack(name, (*leading, *page_shape), axes, paged(leading, page), ranged, has_samples, guessed)


def _stored(file: Any, pages: list[Any], number: int) -> np.ndarray:
    """Decode a page. One without a directory follows the first in the file, as in ImageJ's stacks over 4 GB."""
    if number < len(pages):
        page = pages[number]
        if np.add(page.dataoffsets, page.databytecounts).max() > file.filehandle.size:
            raise ValueError("pixel data is missing")
        return page.asarray()
    first = pages[0]
    start = first.dataoffsets[0]
    is_packed = first.is_final and (len(pages) == 1 or pages[1].dataoffsets[0] == start + first.nbytes)
    if not is_packed or start + (number + 1) * first.nbytes > file.filehandle.size:
        raise ValueError("pages are missing")
    file.filehandle.seek(start + number * first.nbytes)
    return file.filehandle.read_array(file.byteorder + first.dtype.char, first.size).reshape(first.shape)


def _calibration(sizes: list[float], unit: str | None) -> dict[str, Any]:
    """The fields of a `Stack` for pixels of these sizes."""
    if not all(0 < size < math.inf for size in sizes):
        return {}
    # A resolution is stored as a fraction, which holds equal sizes only to rounding.
    return {"spacing": tuple(float(f"{size:.6g}") for size in sizes), "unit": unit}


def _known_unit(name: str) -> str | None:
    unit = _UNIT_NAMES.get(name.lower(), name.lower())
    return unit if unit in METRES else None


def _converted(size: float, name: str, unit: str | None) -> float:
    """A size in a named unit, in another."""
    own = _known_unit(name)
    return size * METRES[own] / METRES[unit] if own and unit else size


def _imagej_calibration(file: Any) -> dict[str, Any]:
    """Only ImageJ's own calibration counts. A resolution in dots per inch is for printing."""
    described, page = file.imagej_metadata or {}, file.pages.first
    name = str(described.get("unit", ""))
    for_printing = name.startswith("inch") or (not name and page.resolutionunit == _INCH and "spacing" not in described)
    if not file.is_imagej or for_printing or min(page.resolution) <= 0:
        return {}
    unit = _known_unit(name)
    height = _converted(1 / page.resolution[1], str(described.get("yunit", name)), unit)
    depth = _converted(abs(float(described.get("spacing", 1))), str(described.get("zunit", name)), unit)
    sizes = [1 / page.resolution[0], height, depth or 1.0]
    return _calibration(sizes, unit) if unit or sizes != [1, 1, 1] else {}


def _ome_calibration(file: Any) -> dict[str, Any]:
    from xml.etree import ElementTree

    try:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
    except ElementTree.ParseError:
        return {}
    if pixels is None or "PhysicalSizeX" not in pixels.attrib:
        return {}
    unit = _known_unit(pixels.get("PhysicalSizeXUnit", "um"))
    sizes = []
    for axis in "XYZ":
        key = f"PhysicalSize{axis}" if f"PhysicalSize{axis}" in pixels.attrib else "PhysicalSizeX"
        sizes.append(_converted(float(pixels.attrib[key]), pixels.get(f"{key}Unit", "um"), unit))
    return _calibration(sizes, unit)
