"""Open a file of any format as stacks, whose pixels are decoded only when they are asked for."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.bitmaps import open_bitmap
from ot_firedrake.io.nifti import is_nifti, open_nifti
from ot_firedrake.io.picture import Picture, as_numbers, type_range
from ot_firedrake.io.stack import Key, Stack, array_stack
from ot_firedrake.io.tables import read_table
from ot_firedrake.io.tiff import open_tiff

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_NETPBM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"(?:#[^\r\n]*)?\s")


def open_file(path: Path) -> Iterator[Stack]:
    """Yield what a file holds. One that is cut short may yield its first frames before the error."""
    name = describe(path)
    with _reading(name):
        opened = _opener(path)(path, name)
    while True:
        with _reading(name):
            stack = next(opened, None)
        if stack is None:
            return
        yield replace(stack, guard=_reading)


def describe(path: Path) -> str:
    """Quote a path so that a message stays on one line whatever the name holds."""
    return repr(str(path))


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into one line."""
    from PIL import Image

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
            f"cannot read {name}: it is damaged, or not PNG, JPEG, TIFF, BMP, PGM, GIF, WebP, NIfTI, .npy or "
            "CSV; save it as one of these"
        ) from error
    except Exception as error:  # the decoders share no base class, and raise many built-in types on damaged data
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"cannot read {name}: it is damaged or truncated ({cause}); save or copy it again") from error


def _opener(path: Path) -> Callable[[Path, str], Iterator[Stack]]:
    """Go by the content, because suffixes are often wrong. Only text has no signature."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{describe(path)} is empty; save or copy it again")
    if start.startswith(b"\x93NUMPY"):
        return _open_npy
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return open_tiff
    if is_nifti(path):
        return open_nifti
    if path.suffix.lower() in TABLE_SUFFIXES and not start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        return _open_table
    if re.match(rb"P[2356][\s#]", start):
        return _open_netpbm
    return open_bitmap


def _open_table(path: Path, name: str) -> Iterator[Stack]:
    def read(key: Key) -> Picture:
        values, notes = read_table(path.read_bytes(), name)
        return Picture(name, values, None, notes=notes)

    yield Stack(name, read(()).shape, "yx", read, ranged=False)


def _open_npy(path: Path, name: str) -> Iterator[Stack]:
    def mapped() -> np.ndarray:  # afresh for each frame, or the pages that were read would stay in memory
        return as_numbers(np.load(path, mmap_mode="r", allow_pickle=False), name)

    def read(key: Key) -> Picture:
        pixels = np.array(mapped()[key])
        return Picture(name, pixels, type_range(pixels.dtype))

    yield replace(array_stack(mapped(), name), read=read)


def _open_netpbm(path: Path, name: str) -> Iterator[Stack]:
    for stack in open_bitmap(path, name):
        yield replace(stack, read=lambda key: _netpbm_picture(path, name))


def _netpbm_picture(path: Path, name: str) -> Picture:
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
    return Picture(name, samples.astype(dtype.newbyteorder("=")).reshape(shape), white)
