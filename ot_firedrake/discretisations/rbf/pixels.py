"""From a velocity at the centres to a result at pixel resolution."""

import numpy as np
from scipy.interpolate import CubicSpline

from ot_firedrake.discretisations.rbf.basis import Basis
from ot_firedrake.model.level import Array
from ot_firedrake.motion.sampling import precision

EVALUATIONS = 5
"""Points to a spacing, or to a kernel's width if that is less, at which the kernels are summed. Splines do the rest."""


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


def _splines(old: int, new: int, periodic: bool) -> Array:
    """The matrix (new, old) of cubic spline interpolation between two resolutions of one axis."""
    if old == new:
        return np.eye(old)
    nodes, positions = np.arange(old + periodic), (np.arange(new) + 0.5) * old / new - 0.5
    return CubicSpline(nodes, np.eye(old)[nodes % old], bc_type="periodic" if periodic else "not-a-knot")(positions)
