"""Images as Firedrake functions, and back: the only place that knows a mesh's pixel order and ownership."""

import weakref
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ot_firedrake.errors import InputError
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Parameters


class Grid:
    """A mesh of quadrilaterals or hexahedra with one degree of freedom for each pixel.

    Pixels are the cells of a DG0 space for Lax-Friedrichs, and otherwise the vertices of a Q1 space. x runs along a
    row and y down a column, and the longest side of the image has length 1.

    Attributes
    ----------
    mesh, state_space, velocity_space
        Firedrake's objects.
    pixels
        The row-major index in the image of each of this rank's degrees of freedom.
    """

    def __init__(
        self, geometry: Geometry | tuple[int, ...], parameters: Parameters, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        """A bare shape stands for square pixels."""
        self.geometry = geometry if isinstance(geometry, Geometry) else Geometry.uniform(geometry, parameters.boundary)
        self.shape, self.comm, self.parameters = self.geometry.shape, comm, parameters
        self.h, self.nodal = self.geometry.h, parameters.nodal
        cells = [count - 1 if self.nodal and not parameters.periodic else count for count in self.shape[::-1]]
        sides = np.multiply(cells, self.geometry.widths).tolist()
        if len(cells) == 2:
            kind = fd.PeriodicRectangleMesh if parameters.periodic else fd.RectangleMesh
            self.mesh = kind(*cells, *sides, quadrilateral=True, comm=comm)
        else:
            kind = fd.PeriodicBoxMesh if parameters.periodic else fd.BoxMesh
            self.mesh = kind(*cells, *sides, hexahedral=True, comm=comm)
        self._element = ("Q", 1) if self.nodal else ("DQ", 0)
        self.state_space = fd.FunctionSpace(self.mesh, *self._element)
        self.velocity_space = self.vector_space(len(cells))
        self.pixels = self._numbers(self.velocity_space, 0.0 if self.nodal else 0.5)
        self._all_pixels = np.concatenate(comm.allgather(self.pixels))

    @classmethod
    def shared(cls, geometry: Geometry, parameters: Parameters, comm: MPI.Comm) -> "Grid":
        """The grid that is in use for a geometry, if one is, so that a user's Functions on it may go into forms."""
        key = geometry, parameters.nodal, comm.py2f()
        grid = _in_use.get(key)
        if not comm.allreduce(grid is not None, MPI.LAND) or grid is None:  # ranks collect garbage at different times
            grid = _in_use[key] = cls(geometry, parameters, comm)
        return grid

    def vector_space(self, components: int) -> Any:
        return fd.VectorFunctionSpace(self.mesh, *self._element, dim=components)

    def _numbers(self, space: Any, centre: float) -> Array:
        """The row-major index of each of this rank's nodes of a vector space, which lie at a place within a cell."""
        positions = fd.Function(space).interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro / self.geometry.widths
        # A vertex on a periodic seam reports either of its two positions; wrapping makes them one.
        return np.ravel_multi_index(tuple(np.rint(positions - centre).astype(int).T[::-1]), self.shape, mode="wrap")

    def scatter(self, images: Array) -> Array:
        """This rank's values (..., n) of images (..., *shape)."""
        return np.ascontiguousarray(images.reshape(*images.shape[: -len(self.shape)], -1)[..., self.pixels])

    def gather(self, values: Array) -> Array:
        """The whole images (..., *shape), on every rank, from each rank's values (..., n)."""
        images = np.empty((*values.shape[:-1], self._all_pixels.size), values.dtype)
        images[..., self._all_pixels] = np.concatenate(self.comm.allgather(values), axis=-1)
        return images.reshape(*values.shape[:-1], *self.shape)

    def function(self, image: Array, name: str | None = None) -> fd.Function:
        """An image, or a vector field with a last axis for its components, as a Function."""
        components = image.shape[len(self.shape) :]
        function = fd.Function(self.vector_space(*components) if components else self.state_space, name=name)
        function.dat.data_wo[:] = image.reshape(-1, *components)[self.pixels]
        return function

    def cell_function(self, image: Array, name: str | None = None) -> fd.Function:
        """A DG0 Function, from an image that holds each cell's value at the first of its pixels."""
        function = fd.Function(fd.FunctionSpace(self.mesh, "DQ", 0), name=name)
        function.dat.data_wo[:] = image.ravel()[self._numbers(fd.VectorFunctionSpace(self.mesh, "DQ", 0), 0.5)]
        return function

    def image(self, function: fd.Function) -> Array:
        """The inverse of `function`, on every rank."""
        values = function.dat.data_ro
        return np.moveaxis(self.gather(values.T), 0, -1) if function.ufl_shape else self.gather(values)


_in_use: weakref.WeakValueDictionary[tuple, Grid] = weakref.WeakValueDictionary()


def sample(function: fd.Function) -> Array:
    """A scalar Function on a uniform mesh of squares as an image, with its value at the centre of each cell."""
    mesh = function.function_space().mesh()
    if function.ufl_shape or mesh.ufl_cell().cellname != "quadrilateral":
        raise InputError("a Function given as an image must be scalar, on a uniform quadrilateral mesh")
    values = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(function).dat.data_ro
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 0)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    values, centres = (np.concatenate(mesh.comm.allgather(part)) for part in (values, centres))
    lattice = np.rint((centres - centres.min(axis=0)) / np.sqrt(fd.assemble(1 * fd.dx(mesh)) / len(values)))
    column, row = lattice.astype(int).T
    image = np.full((row.max() + 1, column.max() + 1), np.nan)
    image[row, column] = values
    if image.size != len(values) or len(np.unique(lattice, axis=0)) != len(values):
        raise InputError("a Function given as an image must live on a rectangle of equal, square cells")
    return image
