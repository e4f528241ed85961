"""The approximate Hessian for the h1 regulariser, and the geometric multigrid that inverts it."""

import ctypes
from ctypes import c_void_p

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured.kernels import shared_kernels
from ot_firedrake.discretisations.structured.regulariser import Regulariser
from ot_firedrake.discretisations.structured.strip import Strip, addresses, strip_of
from ot_firedrake.model.level import Array, Level

FIELDS, MOST_SAMPLES = 16, 5

THIN = 16
"""Rows of a strip below which its messages cost more than its share of a level."""


class Stage(ctypes.Structure):
    """The twin of the struct in ``multigrid.c``."""

    _fields_ = (("strip", Strip), ("fields", c_void_p * FIELDS))


def pyramid(layout: Strips) -> list[Strip]:
    """This rank's strip of each grid. Pixels merge in blocks of 2 x 2, down to one.

    The grids are the same on any number of ranks: once the strips are thin, or a block would span two, every rank holds
    the whole of each further one.
    """
    strips, counts, columns = [strip_of(layout, 1)], layout.counts, layout.shape[1]
    while max(sum(counts), columns) > 1:
        if min(counts) < THIN or any(count % 2 for count in counts[:-1]):
            counts = [sum(counts)]
        counts, columns = [(count + 1) // 2 for count in counts], (columns + 1) // 2
        strips.append(Strip.of(counts, columns, 1, layout.periodic, layout.comm if len(counts) > 1 else MPI.COMM_SELF))
    return strips


class Metric:
    """The regulariser plus the misfit's curvature for small motion: the matrix of Horn and Schunck.

    Robust penalties enter by their secant weights. Under the continuity equation, compression along each axis changes
    the state too, which stiffens the links.

    A symmetric positive definite V-cycle stands for its inverse. The operator changes in every outer iteration. Merging
    links costs about one cycle, where the set-up of an algebraic multigrid would cost more than the sweeps that it is
    meant to save.
    """

    def __init__(self, level: Level, layout: Strips, regulariser: Regulariser, weights: Array) -> None:
        self.kernels, self.level, self.regulariser, strips = shared_kernels(), level, regulariser, pyramid(layout)
        self._fields = [strip.padded(FIELDS, np.float32) for strip in strips]
        self._stages = (Stage * len(strips))(*map(Stage, strips, map(addresses, self._fields)))
        self._handle = ctypes.addressof(self._stages), len(strips) - 1
        self._times = np.unique(np.linspace(0, level.steps, MOST_SAMPLES).astype(int))
        self._lines = np.zeros((4 + 2 * MOST_SAMPLES, level.shape[1]))
        weight = sum(level.misfit_weight(slab) * ((slab + 1) * level.tau) ** 2 for slab in range(level.steps))
        self._curvature = weight / level.h**2 / len(self._times) * weights

    def update(self, states: Array, target: Array) -> None:
        """Follow this rank's states, and the regulariser's latest derivative."""
        parameters, curvature = self.level.parameters, self._curvature
        if softness := parameters.misfit_threshold**-2:
            curvature = curvature / np.sqrt(1 + softness * (states[-1] - target) ** 2)
        samples = addresses([states[time] for time in self._times])
        self.kernels.set_metric(
            *(self._handle[0], self.regulariser.handle, address(curvature), samples, len(samples)),
            *(self.level.controls, parameters.model == "continuity", address(self._lines)),
        )
        self.kernels.prepare_stages(*self._handle)

    def solve(self, loads: Array) -> None:
        """Replace loads (controls, 2n) by one cycle's answers."""
        single = np.ascontiguousarray(loads, np.float32)
        self.kernels.precondition(*self._handle, address(single), len(single))
        if single is not loads:
            loads[:] = single
