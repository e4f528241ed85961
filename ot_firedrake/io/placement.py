"""Where an image's pixels lie in the world, and moving an image from one grid to another."""

from dataclasses import dataclass, replace

import numpy as np

METRES = {"pm": 1e-12, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_SAME_PLACE = 1e-2
"""Pixels this close, as a share of their size, coincide: headers round their numbers to single precision or less."""


@dataclass(frozen=True, eq=False)
class Placement:
    """A grid of pixels, with what its file says of their size and position.

    Attributes
    ----------
    shape
        (y, x) or (z, y, x).
    spacing
        A pixel's size along (x, y[, z]), or None if it is not known.
    affine
        The 4 x 4 matrix from a pixel's indices (x, y, z) to NIfTI's world coordinates (RAS), or None.
    unit
        The unit of both, as a key of `METRES`, or None if it is not known.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None = None
    affine: np.ndarray | None = None
    unit: str | None = None

    def resampled(self, shape: tuple[int, ...]) -> "Placement":
        """The same box, cut into other counts."""
        ratios = np.divide(self.shape, shape)[::-1]
        spacing = None if self.spacing is None else tuple((ratios * self.spacing).tolist())
        affine = None if self.affine is None else self.affine @ _same_box(shape, self.shape)
        return replace(self, shape=tuple(shape), spacing=spacing, affine=affine)

    def onto(self, other: "Placement") -> np.ndarray | None:
        """The 4 x 4 matrix from our indices (x, y, z) to those of ``other``, or None if the files do not tell.

        Grids with a spacing but no position share their first corner.
        """
        if self.affine is not None and other.affine is not None:
            ours, theirs = self.affine, other.affine
        elif self.spacing is not None and other.spacing is not None:
            ours, theirs = _from_corner(self.spacing), _from_corner(other.spacing)
        else:
            return None
        factor = METRES[self.unit] / METRES[other.unit] if self.unit and other.unit else 1.0
        return np.linalg.inv(theirs) @ np.diag([factor, factor, factor, 1.0]) @ ours

    def matches(self, other: "Placement") -> bool:
        """Whether the two have the same pixels, as far as their files tell."""
        matrix = self.onto(other)
        if matrix is None or self.shape != other.shape:
            return self.shape == other.shape
        return _coincide(_in_array_order(matrix, len(self.shape)), np.eye(len(self.shape) + 1), self.shape)


def carried(image: np.ndarray, source: Placement, target: Placement, order: int = 1) -> np.ndarray:
    """Return an image on ``source``, with any channels last, at the pixels of ``target``.

    Beyond the source's edge its outermost values continue; `covered` says where that is. With ``order`` 0 each pixel
    takes the nearest value, in the image's own type. With 1 it is interpolated in single precision, after a blur
    along each axis on which the target is coarser.
    """
    from scipy import ndimage

    if image.ndim > len(source.shape):
        return np.stack([carried(channel, source, target, order) for channel in np.moveaxis(image, -1, 0)], axis=-1)
    matrix = _lookup(source, target)
    if order:
        image = image.astype(np.float32)
        strides = np.linalg.norm(matrix[:-1, :-1], axis=1)
        if strides.max() > 1 + _SAME_PLACE:
            # The variance by which a triangle as wide as a target pixel exceeds one as wide as a source pixel.
            variances = np.maximum(strides**2 - 1, 0) / 6
            ndimage.gaussian_filter(image, np.sqrt(variances), output=image, mode="nearest", truncate=2.5)
    if not (matrix % 1).any():  # only turned, flipped or cropped
        order = 0
    return ndimage.affine_transform(image, matrix, output_shape=target.shape, order=order, mode="nearest")


def covered(source: Placement, target: Placement) -> np.ndarray:
    """Return which pixels of ``target`` have their centres within ``source``."""
    from scipy import ndimage

    everywhere = np.ones(source.shape, np.uint8)
    matrix = _lookup(source, target)
    return ndimage.affine_transform(everywhere, matrix, output_shape=target.shape, order=0, mode="grid-constant") > 0


def _from_corner(sizes: tuple[float, ...]) -> np.ndarray:
    """The affine of pixels of these sizes whose first corner is the origin."""
    padded = np.ones(3)
    padded[: len(sizes)] = sizes
    matrix = np.diag([*padded, 1.0])
    matrix[:3, 3] = padded / 2
    return matrix


def _same_box(shape: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray:
    """The matrix from the indices (x, y, z) of one grid to those of another that fills the same box."""
    matrix = _from_corner(tuple(np.divide(other, shape)[::-1]))
    matrix[:3, 3] -= 0.5
    return matrix


def _in_array_order(matrix: np.ndarray, dimension: int) -> np.ndarray:
    """A matrix on (x, y, z, 1) as one on ([z, ]y, x, 1)."""
    kept = [*reversed(range(dimension)), 3]
    return matrix[np.ix_(kept, kept)]


def _coincide(one: np.ndarray, other: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether two matrices take every pixel of a grid to the same place."""
    return bool((abs(one - other) @ [*shape, 1]).max() < _SAME_PLACE)


def _lookup(source: Placement, target: Placement) -> np.ndarray:
    """The matrix from the target's array indices to the source's. Without positions, the two fill the same box."""
    matrix = target.onto(source)
    if matrix is None:
        matrix = _same_box(target.shape, source.shape)
    matrix = _in_array_order(matrix, len(target.shape))
    whole = np.rint(matrix)
    return whole if _coincide(matrix, whole, target.shape) else matrix
