"""The shape, spacing and boundary of an image or a volume."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Boundary = Literal["open", "periodic", "dirichlet", "closed"]


@dataclass(frozen=True)
class Geometry:
    """A box of pixels whose longest side has length 1.

    Attributes
    ----------
    shape
        The pixels along each array axis: (rows, columns) or (slices, rows, columns).
    spacing
        A pixel's size along (x, y) or (x, y, z), in the user's unit. That is the order of a vector's components, and
        the reverse of the array's axes.
    boundary
        What lies beyond the edge.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: Boundary

    @classmethod
    def uniform(cls, shape: tuple[int, ...], boundary: Boundary) -> "Geometry":
        """Square or cubic pixels of size 1."""
        return cls(tuple(shape), (1.0,) * len(shape), boundary)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def isotropic(self) -> bool:
        return len(set(self.spacing)) == 1

    @property
    def length(self) -> float:
        """The longest side in the user's unit, which is the unit of length in the forms."""
        return max(count * size for count, size in zip(self.shape[::-1], self.spacing, strict=True))

    @property
    def widths(self) -> Array:
        """A pixel's size along (x, y[, z]), in image lengths."""
        return np.array(self.spacing) / self.length

    @property
    def h(self) -> float:
        """The smallest of the widths."""
        return min(self.spacing) / self.length

    @property
    def pixel_volume(self) -> float:
        """A pixel's area or volume, in image lengths."""
        return float(self.widths.prod())

    def resampled(self, shape: tuple[int, ...]) -> "Geometry":
        """The same box with other counts. Square pixels stay square where only the rounding of a count differs."""
        ratios = np.divide(self.shape, shape)[::-1]
        longest = int(np.argmax(self.shape[::-1]))
        if self.isotropic and all(abs(np.divide(self.shape, ratios[longest]) - shape) <= 1):
            ratios[:] = ratios[longest]
        return replace(self, shape=tuple(shape), spacing=tuple((ratios * self.spacing).tolist()))
