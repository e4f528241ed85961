"""The cost of a velocity, by ``cost.c``."""

import ctypes
from ctypes import c_double, c_void_p

import numpy as np

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import shared_kernels
from ot_firedrake.discretisations.structured.strip import Strip, strip_of
from ot_firedrake.model.level import Array, Level


class Workspace(ctypes.Structure):
    """The twin of ``Regulariser`` in ``cost.c``."""

    _fields_ = (
        ("strip", Strip),
        *((name, c_double) for name in ("energy", "roughness", "softness")),
        *((name, c_void_p) for name in ("down", "across", "stiffness", "lines")),
    )


class Regulariser:
    """The share of one of the level's velocity fields in the objective.

    Attributes
    ----------
    stiffness
        For h1, the weights (2, rows, columns) of the links to the east and to the south, summed over the fields. Under
        a robust penalty they are secant weights, which `differentiate` adds up.
    """

    def __init__(self, level: Level, layout: Strips) -> None:
        parameters, self.kernels, (rows, columns) = level.parameters, shared_kernels(), level.shape
        smooth, beta = parameters.regulariser == "h1", parameters.beta / level.controls
        self._softness = smooth * (level.h * parameters.gradient_threshold) ** -2
        self._shares, self._lines = (layout.shares[0], layout.shares[1]), np.zeros((8, columns + 1))
        self.stiffness = None
        if smooth:
            east, south = np.full(columns, parameters.beta), np.full(rows, parameters.beta)
            east[-1] = south[-1] = parameters.beta * layout.periodic
            self.stiffness = np.array(
                [np.outer(layout.shares[0], east), np.outer(south[layout.rows], layout.shares[1])]
            )
        weights = beta * level.h**2 * (parameters.drag if smooth else 1), beta * smooth, self._softness
        self._workspace = Workspace(
            strip_of(layout, 0), *weights, *map(address, (*self._shares, self.stiffness, self._lines))
        )
        self.handle = ctypes.addressof(self._workspace)

    def value(self, field: Array) -> float:
        """This rank's part of it."""
        return self.kernels.regularise(self.handle, address(field), None)

    def differentiate(self, field: Array, derivative: Array, first: bool) -> None:
        """Write the derivative, for the ``first`` field of a sweep or a later one."""
        if first and self._softness and self.stiffness is not None:
            self.stiffness[:] = 0
        self.kernels.regularise(self.handle, address(field), address(derivative))
