"""Decode image files. Each format has a function for its pictures, and one for their shapes from the header."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, as_numbers, page_name, split_array, stack_shape, type_range
from ot_firedrake.io.tables import read_table

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_ORIENTATION_TAG = 274
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6  # TIFF's photometric interpretations
_NETPBM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"(?:#[^\r\n]*)?\s")

Shapes = list[tuple[int, int]]


class _Format(NamedTuple):
    pictures: Callable[[Path], Iterator[Picture]]
    shapes: Callable[[Path], Shapes]


def read_pictures(path: Path) -> list[Picture]:
    """Return every image in a file."""
    with _reading(path):
        return list(_format_of(path).pictures(path))


def read_shapes(path: Path) -> Shapes:
    """Return the (H, W) of every image in a file, without decoding it where the format has a header."""
    with _reading(path):
        return _format_of(path).shapes(path)


def describe(path: Path) -> str:
    """Quote a path so that a message stays on one line whatever the name holds."""
    return repr(str(path))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into one line."""
    from PIL import Image

    name = describe(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist; check the path") from error
    except PermissionError as error:
        raise InputError(f"cannot read {name}: permission denied") from error
    except (Image.DecompressionBombError, MemoryError) as error:
        raise InputError(f"{name} has too many pixels to open; crop or shrink it first") from error
    except Image.UnidentifiedImageError as error:
        raise InputError(
            f"cannot read {name}: it is damaged, or not PNG, JPEG, TIFF, BMP, PGM, GIF, WebP, .npy or CSV; "
            "save it as one of these"
        ) from error
    except Exception as error:  # the decoders share no base class, and raise many built-in types on damaged data
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"cannot read {name}: it is damaged or truncated ({cause}); save or copy it again") from error


def _format_of(path: Path) -> _Format:
    """Go by the content, because suffixes are often wrong. Only text has no signature."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{describe(path)} is empty; save or copy it again")
    if start.startswith(b"\x93NUMPY"):
        return _Format(_npy_pictures, _npy_shapes)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _Format(_tiff_pictures, _tiff_shapes)
    if path.suffix.lower() in TABLE_SUFFIXES and not start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        return _Format(_table_pictures, _table_shapes)
    if re.match(rb"P[2356][\s#]", start):
        return _Format(_netpbm_pictures, _pillow_shapes)
    return _Format(_pillow_pictures, _pillow_shapes)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def _upright_shape(height: int, width: int, orientation: int) -> tuple[int, int]:
    return (width, height) if orientation in (5, 6, 7, 8) else (height, width)


def _table_pictures(path: Path) -> Iterator[Picture]:
    values, notes = read_table(path.read_bytes(), describe(path))
    yield Picture(describe(path), values, None, notes=notes)


def _table_shapes(path: Path) -> Shapes:
    return [picture.pixels.shape for picture in _table_pictures(path)]


def _npy_pictures(path: Path) -> Iterator[Picture]:
    yield from split_array(as_numbers(np.load(path, allow_pickle=False), describe(path)), describe(path))


def _npy_shapes(path: Path) -> Shapes:
    count, height, width, _ = stack_shape(np.load(path, mmap_mode="r", allow_pickle=False).shape, describe(path))
    return [(height, width)] * count


def _netpbm_pictures(path: Path) -> Iterator[Picture]:
    """Read PGM or PPM. Pillow would round the samples to its own range, and colour to 8 bits."""
    data = path.read_bytes()
    header = _NETPBM_HEADER.match(data)
    if header is None:
        raise ValueError("incomplete header")
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    count, dtype, body = int(np.prod(shape)), np.dtype(">u2" if white > 255 else "u1"), data[header.end() :]
    if kind in (5, 6):
        if header[0].endswith(b"\r") and body.startswith(b"\n") and len(body) == count * dtype.itemsize + 1:
            body = body[1:]  # a header written with Windows line ends
        samples = np.frombuffer(body, dtype, count)
    else:
        samples = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[:count], np.int64)
    if not 0 < white < 2**16 or samples.min() < 0 or samples.max() > white:
        raise ValueError(f"samples outside the stated range, 0 to {white}")
    yield Picture(describe(path), samples.astype(dtype.newbyteorder("=")).reshape(shape), white)


def _page_count(image: Any) -> int:
    # The further images in a camera's JPEG (MPO) are previews and depth maps, not frames.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _pillow_shapes(path: Path) -> Shapes:
    from PIL import Image

    with Image.open(path, formats=_PILLOW_FORMATS) as image:
        # PNG's own getexif decodes the whole image in search of a late chunk.
        orientation = Image.Image.getexif(image).get(_ORIENTATION_TAG, 1)
        return [_upright_shape(image.height, image.width, orientation)] * _page_count(image)


def _pillow_pictures(path: Path) -> Iterator[Picture]:
    from PIL import Image

    with Image.open(path, formats=_PILLOW_FORMATS) as image:
        count = _page_count(image)
        if image.format == "GIF" and not path.read_bytes().rstrip(b"\0\r\n").endswith(b"\0;"):
            raise ValueError("no end marker")  # Pillow takes a cut between two frames for the end
        for index in range(count):
            image.seek(index)
            palette = None
            if image.format == "PNG" and count == 1 and _needs_libpng(path, image):
                import imagecodecs

                pixels = imagecodecs.png_decode(path.read_bytes())
            elif image.mode == "P":
                pixels, palette = np.asarray(image), _pillow_palette(image)
            elif image.mode == "1":
                pixels = np.asarray(image.convert("L")) > 0
            elif image.mode == "PA" or (image.mode in ("L", "RGB") and "transparency" in image.info):
                pixels = np.asarray(image.convert("RGBA"))
            else:
                pixels = np.asarray(image.convert("RGB") if image.mode in ("CMYK", "YCbCr") else image)
            yield Picture(
                page_name(describe(path), index, count),
                _upright(pixels, image.getexif().get(_ORIENTATION_TAG, 1)),
                255 if palette is not None else type_range(pixels.dtype),
                palette,
                lossy=image.format in ("JPEG", "MPO"),
            )


def _needs_libpng(path: Path, image: Any) -> bool:
    """Pillow cuts 16-bit colour to 8 bits, and misses the transparent level of grey under 8 bits."""
    with path.open("rb") as file:
        depth = file.read(25)[24]
    return depth == 16 or (image.mode != "P" and "transparency" in image.info)


def _pillow_palette(image: Any) -> np.ndarray:
    colours = np.reshape(image.getpalette("RGB"), (-1, 3))
    palette = np.full((256, 4), (0, 0, 0, 255), np.uint8)
    palette[: len(colours), :3] = colours
    transparency = image.info.get("transparency")
    if transparency is None:
        return palette[:, :3]
    if isinstance(transparency, bytes):
        palette[: len(transparency), 3] = list(transparency)
    else:
        palette[transparency, 3] = 0
    return palette


@contextmanager
def _tiff_pages(path: Path) -> Iterator[list[Any]]:
    """Yield the pages that are not thumbnails or masks."""
    import tifffile

    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as file:
            pages = [page.aspage() for page in file.pages]
            # tifffile only logs a broken chain of pages, and would hand over a shortened sequence.
            if not pages or any("TiffPages" in complaint for complaint in complaints):
                raise ValueError("pages are missing")
            for page in pages:
                ends = np.add(page.dataoffsets, page.databytecounts)
                if ends.max() > file.filehandle.size:
                    raise ValueError("pixel data is missing")
            yield [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
    finally:
        logger.removeFilter(collect)


def _tiff_shapes(path: Path) -> Shapes:
    with _tiff_pages(path) as pages:
        return [
            _upright_shape(page.imagelength, page.imagewidth, page.tags.valueof(_ORIENTATION_TAG, 1)) for page in pages
        ]


def _tiff_pictures(path: Path) -> Iterator[Picture]:
    with _tiff_pages(path) as pages:
        for index, page in enumerate(pages):
            yield _tiff_picture(page, page_name(describe(path), index, len(pages)))


def _tiff_picture(page: Any, name: str) -> Picture:
    pixels = as_numbers(page.asarray(), name)
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
    pixels = np.atleast_3d(_upright(pixels, page.tags.valueof(_ORIENTATION_TAG, 1)))
    white = type_range(pixels.dtype)
    if white is not None and pixels.dtype.kind == "u" and isinstance(page.bitspersample, int):
        white = 2**page.bitspersample - 1

    kind = page.photometric
    if kind == _YCBCR and page.compression in (6, 7):  # the JPEG decoder has converted it
        kind = _RGB
    channels = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _PALETTE: 1, _RGB: 3, _CMYK: 4}.get(kind, 0)
    has_alpha = pixels.shape[2] == channels + 1 and (kind == _RGB or tuple(page.extrasamples) in ((1,), (2,)))
    if "Z" in page.axes or pixels.shape[2] != channels + has_alpha or (kind == _CMYK and white is None):
        raise InputError(f"{name} has channels that are neither grey nor RGB; save it as one of these")
    if kind == _PALETTE:
        palette = page.colormap.T
        if palette.max() < 256 or np.isin(palette % 256, 0).all() or (palette % 257 == 0).all():
            palette = (palette if palette.max() < 256 else palette >> 8).astype(np.uint8)  # 8 bits, however widened
        indices = pixels[..., 0].astype(np.uint8) if pixels.dtype == bool else pixels[..., 0]
        return Picture(name, indices, type_range(palette.dtype), palette)

    colour, alpha = pixels[..., :channels], pixels[..., channels:]
    if kind == _WHITE_IS_ZERO:
        colour = ~colour if colour.dtype == bool else (white or max(1, colour.max())) - colour
    elif kind == _CMYK and white is not None:
        colour = np.rint((white - colour[..., :3]) * (1 - colour[..., 3:] / white)).astype(pixels.dtype)
    if has_alpha and tuple(page.extrasamples) == (1,):  # premultiplied
        straight = np.divide(colour, alpha / (white or 1), out=np.zeros(colour.shape), where=alpha > 0)
        colour = (np.rint(straight).clip(0, white) if white else straight).astype(pixels.dtype)
    pixels = np.concatenate([colour, alpha], axis=2) if has_alpha else colour
    return Picture(name, pixels[..., 0] if pixels.shape[2] == 1 else pixels, white, lossy=page.compression in (6, 7))
