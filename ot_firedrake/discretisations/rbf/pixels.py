"""From a velocity at the centres to a result at pixel resolution."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ot_firedrake.discretisations.rbf.basis import Basis
from ot_firedrake.discretisations.rbf.collocation import Collocation
from ot_firedrake.model.level import Array
from ot_firedrake.motion import kinematics
from ot_firedrake.motion.sampling import precision

EVALUATIONS = 5
"""Points to a spacing, or to a kernel's width if that is less, at which the kernels are summed. Splines do the rest."""

PATHS = 32
"""Particle paths to a spacing, at least, if the image has that many pixels."""


def upsample(basis: Basis, values: Array) -> Array:
    """The interpolants (K, H, W, 2) of vector fields (K, n, 2); in single precision for a large image."""
    cloud = basis.cloud
    shape = cloud.reduced_shape(EVALUATIONS * max(1.0, basis.shape_parameter))
    coarse = basis.interpolate(values.swapaxes(0, 1).reshape(cloud.size, -1), cloud.lattice(shape))
    real = precision(cloud.shape)
    planes, result = (
        coarse.T.reshape(len(values), 2, *shape).astype(real),
        np.empty((len(values), *cloud.shape, 2), real),
    )
    down, across = (_splines(*sizes, cloud.periodic).astype(real) for sizes in zip(shape, cloud.shape, strict=True))
    for index, axis in np.ndindex(planes.shape[:2]):
        result[index, ..., axis] = down @ planes[index, axis] @ across.T
    return result


def fields(discretisation: Collocation, local: Array, first: Array) -> dict[str, Any]:
    """The velocity in pixels, its flow, and the first image carried along it with all its detail."""
    level, cloud = discretisation.level, discretisation.basis.cloud
    parameters, stride = level.parameters, max(1, int(cloud.spacing / cloud.h / PATHS))
    velocity = upsample(discretisation.basis, discretisation.gather_velocity(local) / level.h)

    def each_step(field: Array) -> Array:
        return np.broadcast_to(field, (level.steps, *field.shape[1:])) if parameters.stationary else field

    def carry(image: Array, field: Array) -> Array:
        conserve = parameters.model == "continuity"
        return kinematics.carry(image, each_step(field), parameters.periodic, conserve=conserve, stride=stride)

    if parameters.boundary == "dirichlet":  # what enters is the edge of the image, so give it a black one
        states = carry(np.pad(first, 1), np.pad(velocity, ((0, 0), (1, 1), (1, 1), (0, 0)), "edge"))[:, 1:-1, 1:-1]
    else:
        states = carry(first, velocity)
    return {
        "states": states,
        "velocity": each_step(velocity),
        "flow": kinematics.trace(each_step(velocity), parameters.periodic, stride=stride),
        "superpixels": discretisation.labels,
        "centres": cloud.centres.copy(),
    }


def _splines(old: int, new: int, periodic: bool) -> Array:
    """The matrix (new, old) of cubic spline interpolation between two resolutions of one axis."""
    if old == new:
        return np.eye(old)
    nodes, positions = np.arange(old + periodic), (np.arange(new) + 0.5) * old / new - 0.5
    return CubicSpline(nodes, np.eye(old)[nodes % old], bc_type="periodic" if periodic else "not-a-knot")(positions)
