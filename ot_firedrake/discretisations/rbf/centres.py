"""The centres of a problem, with their basis and their superpixels, as a layout."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.interface import Layout
from ot_firedrake.discretisations.rbf import superpixels
from ot_firedrake.discretisations.rbf.basis import BASES
from ot_firedrake.discretisations.rbf.cloud import Cloud
from ot_firedrake.model.level import Array, Level


class Centres(Layout):
    """The first frame's superpixels, or ``given`` centres (n, 2) as x and y in pixels.

    Every rank holds all the values. A whole field has shape (n,) or (n, 2); a local velocity lists x, then y.

    Attributes
    ----------
    basis
        The kernels, and their ``cloud`` of centres.
    labels
        The superpixel (H, W) of each pixel.
    """

    def __init__(self, level: Level, given: Array | None) -> None:
        parameters = level.parameters
        labels = None
        if given is None:
            labels, given = superpixels.segment(level.frames[0], parameters.superpixels)
        cloud = Cloud(given, level.shape, parameters.periodic, level.geometry.widths)
        self.basis = BASES[parameters.kernel](cloud, parameters.shape_parameter)
        self.labels = superpixels.nearest_centre(cloud) if labels is None else labels
        self.comm = MPI.COMM_SELF
        self.volumes = cloud.areas
        self.velocity_volumes = np.tile(cloud.areas, 2)

    def described(self, level: Level) -> Level:
        """A level whose parameters hold the number of centres and the shape parameter that are in use."""
        used = replace(level.parameters, superpixels=len(self.volumes), shape_parameter=self.basis.shape_parameter)
        return replace(level, parameters=used)

    def scatter(self, fields: Array) -> Array:
        return fields.copy()

    def gather(self, values: Array) -> Array:
        return values.copy()

    def scatter_velocity(self, fields: Array) -> Array:
        return fields.swapaxes(1, 2).copy().reshape(len(fields), -1)

    def gather_velocity(self, values: Array) -> Array:
        return values.reshape(len(values), 2, -1).swapaxes(1, 2).copy()
