"""The soft c-transform, one axis at a time."""

import ctypes
import math

import numpy as np

from ot_firedrake.convex.density import Density
from ot_firedrake.convex.kernels import Pass, kernels
from ot_firedrake.model.geometry import Array

LANES = 8
"""As in ``transform.c``."""


class Transform:
    r"""From a potential :math:`b` on the density :math:`\nu`, to the potential on another density's pixels

    .. math:: a(x) = -\log \sum_y \nu(y) \exp(b(y) - |x - y|^2 / \varepsilon).

    Potentials are in units of the softness :math:`\varepsilon`. The work is proportional to the pixels, because few
    terms of each sum matter and a convex hull finds them.

    Attributes
    ----------
    passes
        For each axis, the sums of the last call.
    """

    def __init__(self, given: Density, wanted: Density, softness: float) -> None:
        self.given = given
        self.wanted = wanted
        self.softness = softness
        self.passes = (Pass * given.mass.ndim)()
        self._arrays: list[tuple[Array, ...]] = []
        unit = math.sqrt(softness)
        shape = given.mass.shape
        # A pass sums along the last axis, and the next reads its result with that axis moved to the front.
        for axis in reversed(range(len(shape))):
            *rest, inputs = shape
            outputs = wanted.mass.shape[axis]
            arrays = (np.empty(shape), *(np.empty((*rest, outputs), kind) for kind in (float, np.int32, np.int32)))
            self._arrays.insert(0, arrays)
            self.passes[axis] = Pass(
                math.prod(rest),
                inputs,
                outputs,
                (wanted.origin[axis] - given.origin[axis]) / unit,
                given.spacing[axis] / unit,
                wanted.spacing[axis] / unit,
                *(array.ctypes.data for array in arrays),
            )
            shape = (outputs, *rest)
        longest = max(given.mass.shape)
        self._work = (ctypes.c_double * (2 * longest + LANES))()
        self._hull = (ctypes.c_int * longest)()

    def __call__(self, potential: Array) -> Array:
        sums = potential + self.given.logarithm
        for axis in reversed(range(sums.ndim)):
            values, result, *_ = self._arrays[axis]
            values[...] = sums
            kernels().soften(ctypes.byref(self.passes[axis]), self._work, self._hull)
            sums = result.transpose(-1, *range(result.ndim - 1))
        return np.negative(sums, order="C")
