"""Scattered centres in an image: their checks, their copies beyond the edges, and their Voronoi cells."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree, Voronoi

from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array

Indices = NDArray[np.intp]

COINCIDENT = 1e-3
"""Centres closer than this many spacings count as the same point."""


class Faces(NamedTuple):
    """Sides of Voronoi cells, each seen from one cell: its centre, the one across, and the vector between them."""

    inner: Indices
    outer: Indices
    lengths: Array
    offsets: Array

    @property
    def distances(self) -> Array:
        return np.hypot(*self.offsets.T)


class Cloud:
    """Centres (n, 2), given as x and y in the pixels of an image of some shape.

    ``widths`` are a pixel's along x and y, in image lengths. By default it is square.

    Attributes
    ----------
    points, extent
        The centres and the image's width and height, in image lengths from its top left corner.
    spacing, closest
        The side of a square of the cells' mean area, and the least distance between two centres.
    areas
        Of the Voronoi cells, which tile the image.
    interior, boundary
        The faces between cells, each listed from both sides, and those on the edge of an image that is not periodic.
    """

    def __init__(self, centres: Array, shape: tuple[int, ...], periodic: bool, widths: Array | None = None) -> None:
        _check(centres, shape)
        self.centres, self.shape, self.periodic, self.size = centres, shape, periodic, len(centres)
        self.widths = np.full(2, 1 / max(shape)) if widths is None else widths
        self.extent = self.widths * shape[::-1]
        self.spacing = math.sqrt(self.extent.prod() / self.size)
        margin = 1e-4 * self.spacing  # a centre on the very edge would coincide with its mirror image
        self.points = np.clip((centres + 0.5) * self.widths, margin, self.extent - margin)
        self.tree = KDTree(self.points, boxsize=self.extent if periodic else None)
        self.closest = self._separation()
        self.interior, self.boundary = self._faces()
        self.areas = np.zeros(self.size)
        for faces in self.interior, self.boundary:
            np.add.at(self.areas, faces.inner, faces.lengths * faces.distances / 4)

    def copies(self, reach: float) -> tuple[Array, Indices]:
        """The centres, then their periodic or mirror images within ``reach`` of the image; and the centre of each."""
        axes = []
        for values, side in zip(self.points.T, self.extent, strict=True):
            tiles = sorted(range(-math.ceil(reach / side), math.ceil(reach / side) + 1), key=abs)
            axes.append([k * side + (side - values if k % 2 and not self.periodic else values) for k in tiles])
        points = np.concatenate([np.column_stack([x, y]) for x in axes[0] for y in axes[1]])
        near = np.flatnonzero(((points >= -reach) & (points <= self.extent + reach)).all(axis=1))
        return points[near], near % self.size

    def lattice(self, shape: tuple[int, ...]) -> Array:
        """The middles (rows * columns, 2) of the pixels of the same image at another resolution."""
        rows, columns = np.indices(shape).reshape(2, -1) + 0.5
        return np.column_stack([columns / shape[1], rows / shape[0]]) * self.extent

    def reduced_shape(self, resolution: float) -> tuple[int, int]:
        """The image's shape, shrunk if it has more than ``resolution`` pixels to a spacing."""
        scales = np.minimum(1.0, resolution * self.widths[::-1] / self.spacing).tolist()
        sides = zip(self.shape, scales, strict=True)
        rows, columns = (max(min(side, 4), round(side * scale)) for side, scale in sides)
        return rows, columns

    def _separation(self) -> float:
        distances, neighbours = self.tree.query(self.points, 2)
        first = int(distances[:, 1].argmin())
        if distances[first, 1] < COINCIDENT * self.spacing:
            second = next(int(index) for index in neighbours[first] if index != first)
            x, y = self.centres[first]
            raise InputError(f"centres {first + 1} and {second + 1} coincide at x = {x:g}, y = {y:g}; remove one")
        return float(distances[first, 1])

    def _faces(self) -> tuple[Faces, Faces]:
        points, owners = self.copies(self.extent.max())
        diagram = Voronoi(points)
        pairs = np.concatenate([diagram.ridge_points, diagram.ridge_points[:, ::-1]])
        own = pairs[:, 0] < self.size
        (inner, outer), ends = pairs[own].T, diagram.vertices[np.tile(diagram.ridge_vertices, (2, 1))[own]]
        faces = Faces(inner, owners[outer], np.hypot(*(ends[:, 1] - ends[:, 0]).T), points[outer] - points[inner])
        inside = (outer < self.size) | self.periodic
        edge = ~inside & (faces.inner == faces.outer)
        return Faces(*(field[inside] for field in faces)), Faces(*(field[edge] for field in faces))


def _check(centres: Array, shape: tuple[int, ...]) -> None:
    if centres.ndim != 2 or centres.shape[1] != 2 or len(centres) < 4:
        raise InputError(f"centres must be at least 4 rows of x and y, not an array of shape {centres.shape}")
    inside = ((centres >= -0.5) & (centres <= np.array(shape[::-1]) - 0.5)).all(axis=1)
    if not inside.all():
        index = int(inside.argmin())
        raise InputError(
            f"centre {index + 1}, at x = {centres[index, 0]:g}, y = {centres[index, 1]:g}, is not in the image; give "
            f"x from 0 to {shape[1] - 1} and y from 0 to {shape[0] - 1}, in pixels after any resampling"
        )
    widths = np.linalg.svd(centres - centres.mean(axis=0), compute_uv=False)
    if widths[1] < 1e-3 * widths[0]:
        raise InputError("the centres lie on one line; use more of them, spread over the image")
