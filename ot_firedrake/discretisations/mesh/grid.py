"""Images as Firedrake functions, and back: the only place that knows a mesh's pixel order and ownership."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ot_firedrake.errors import InputError
from ot_firedrake.forms import Slab
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Parameters


class Named(fd.Constant):
    """A Constant that UFL sorts by its name. It sorts plain ones by value, so that a new value may recompile a form."""

    def __repr__(self) -> str:
        return self.name


class Grid:
    """A quadrilateral mesh with one degree of freedom for each pixel.

    Pixels are the cells of a DG0 space for Lax-Friedrichs, and the vertices of a Q1 space for the midpoint rule.
    x runs along a row and y down a column, and the longer side of the image has length 1.

    Attributes
    ----------
    mesh, state_space, velocity_space
        Firedrake's objects.
    pixels
        The row-major index in the image of each of this rank's degrees of freedom.
    """

    def __init__(self, shape: tuple[int, int], parameters: Parameters, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        rows, columns = shape
        self.shape, self.comm, self.parameters = shape, comm, parameters
        self.h = h = 1 / max(shape)
        self.nodal = parameters.scheme == "midpoint"
        if parameters.periodic:
            self.mesh = fd.PeriodicRectangleMesh(columns, rows, columns * h, rows * h, quadrilateral=True, comm=comm)
        else:
            across, down = columns - self.nodal, rows - self.nodal
            self.mesh = fd.RectangleMesh(across, down, across * h, down * h, quadrilateral=True, comm=comm)
        element = ("Q", 1) if self.nodal else ("DQ", 0)
        self.state_space = fd.FunctionSpace(self.mesh, *element)
        self.velocity_space = fd.VectorFunctionSpace(self.mesh, *element)
        position = fd.Function(self.velocity_space).interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro / h
        # A vertex on a periodic seam reports either of its two positions; the remainder makes them one.
        index = np.rint(position - (0 if self.nodal else 0.5)).astype(int).reshape(-1, 2)
        self.pixels = index[:, 1] % rows * columns + index[:, 0] % columns
        self._all_pixels = np.concatenate(comm.allgather(self.pixels))

    def scatter(self, images: Array) -> Array:
        """This rank's values (..., n) of images (..., H, W)."""
        return np.ascontiguousarray(images.reshape(*images.shape[:-2], -1)[..., self.pixels])

    def gather(self, values: Array) -> Array:
        """The whole images (..., H, W), on every rank, from each rank's values (..., n)."""
        images = np.empty((*values.shape[:-1], self._all_pixels.size), values.dtype)
        images[..., self._all_pixels] = np.concatenate(self.comm.allgather(values), axis=-1)
        return images.reshape(*values.shape[:-1], *self.shape)

    def function(self, image: Array, name: str | None = None) -> fd.Function:
        """An image (H, W) or a vector field (H, W, 2) as a Function."""
        function = fd.Function(self.state_space if image.ndim == 2 else self.velocity_space, name=name)
        function.dat.data_wo[:] = image.reshape(-1, *image.shape[2:])[self.pixels]
        return function

    def image(self, function: fd.Function) -> Array:
        """A Function of the state or velocity space as an array (H, W) or (H, W, 2), on every rank."""
        values = function.dat.data_ro
        return np.moveaxis(self.gather(values.T), 0, -1) if function.ufl_shape else self.gather(values)

    def slab(self, tau: float) -> Slab:
        """Fresh Functions and constants for a slab's forms."""
        rule = {"scheme": "KMV", "degree": 1} if self.nodal else {"degree": 0}  # the corners, or the centre
        return Slab(
            old=fd.Function(self.state_space, name="old"),
            new=fd.Function(self.state_space, name="new"),
            velocity=fd.Function(self.velocity_space, name="velocity"),
            test=fd.Function(self.state_space, name="multiplier"),
            outside=fd.Function(self.state_space, name="outside"),
            tau=Named(tau, name="tau"),
            h=Named(self.h, name="h"),
            time=Named(0.0, name="time"),
            normal=fd.FacetNormal(self.mesh),
            dx_pixels=fd.dx(**rule),
            ds_pixels=fd.ds(**rule),
            parameters=self.parameters,
        )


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
