"""Animated PNG of 16 bits, which Pillow would cut to 8 and imagecodecs decodes only all at once."""

import struct
import zlib
from dataclasses import dataclass, field

import numpy as np

_WHITE = 2**16 - 1
_CLEAR, _RESTORE = 1, 2  # what happens to a frame's region before the next is drawn


@dataclass
class _Patch:
    """One frame as stored: a rectangle that is drawn on the canvas."""

    width: int
    height: int
    left: int
    top: int
    disposal: int
    blended: int
    data: list[memoryview] = field(default_factory=list)


class DeepAnimation:
    """Hands each frame to libpng as a PNG of its own, and draws it as the APNG specification says."""

    def __init__(self, data: bytes) -> None:
        self._header = data[:29]
        self._transparency = b""
        self._patches: list[_Patch] = []
        position = 8
        while position + 8 <= len(data):
            length, kind = struct.unpack_from(">I4s", data, position)
            body = memoryview(data)[position + 8 : position + 8 + length]
            if kind == b"tRNS":
                self._transparency = _chunk(kind, bytes(body))
            elif kind == b"fcTL" and len(body) == length:
                self._patches.append(_Patch(*struct.unpack(">4x4I4xBB", body)))
            elif kind in (b"IDAT", b"fdAT") and self._patches:  # pixels before the first fcTL are the poster's
                self._patches[-1].data.append(body if kind == b"IDAT" else body[4:])
            position += length + 12
        self._canvas = np.empty(0)
        self._drawn = 0

    def frame(self, index: int) -> np.ndarray:
        """Return a frame, (H, W) or (H, W, C). Frames are quickest in order."""
        if index < self._drawn:
            self._drawn = 0
        while self._drawn <= index:
            shown = self._draw(self._patches[self._drawn])
            self._drawn += 1
        return shown[..., 0] if shown.shape[2] == 1 else shown

    def _draw(self, patch: _Patch) -> np.ndarray:
        import imagecodecs

        header = _chunk(b"IHDR", struct.pack(">II", patch.width, patch.height) + self._header[24:])
        chunks = [header, self._transparency, _chunk(b"IDAT", b"".join(patch.data)), _chunk(b"IEND", b"")]
        pixels = np.atleast_3d(imagecodecs.png_decode(self._header[:8] + b"".join(chunks)))
        if not self._drawn:
            width, height = struct.unpack_from(">II", self._header, 16)
            self._canvas = np.zeros((height, width, pixels.shape[2]), np.uint16)
        region = np.s_[patch.top : patch.top + patch.height, patch.left : patch.left + patch.width]
        shown = self._canvas.copy()
        has_alpha = pixels.shape[2] in (2, 4)
        shown[region] = _over(pixels, shown[region]) if patch.blended and has_alpha else pixels
        if patch.disposal != _RESTORE:
            self._canvas[region] = 0 if patch.disposal == _CLEAR else shown[region]
        return shown


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Composite two images whose last channel is alpha."""
    front_share = front[..., -1:] / _WHITE
    back_share = back[..., -1:] / _WHITE * (1 - front_share)
    opacity = front_share + back_share
    colour = (front[..., :-1] * front_share + back[..., :-1] * back_share) / np.where(opacity > 0, opacity, 1)
    return np.rint(np.concatenate([colour, opacity * _WHITE], axis=-1))
