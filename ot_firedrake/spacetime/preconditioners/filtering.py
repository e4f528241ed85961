r"""The factorisation in time on which the default P1 and P2 rest.

Write L for a slab's diagonal block of A, :math:`-D` for its coupling to the slab before, and
:math:`X = J R^{-1} J^T`. Eliminating the slabs from the first to the last factorises the Schur complement exactly:

.. math::

    A H^{-1} A^T + X = \tilde A (G H)^{-1} \tilde A^T, \qquad G_k = (I + H_k C_k)^{-1}, \qquad
    C_k = L^{-1} (X_k + D C_{k-1} G_{k-1} D^T) L^{-T},

where :math:`\tilde A` is A with :math:`D G_{k-1}^T` in place of D. It is the Kalman filter of the linearised transport:
:math:`C_k` says how cheaply the velocities so far can change state k, and :math:`G_k` is the share of a change that
survives the comparison with an image. The sweeps here keep the true L and D, and only approximate G, by a `Filter`.
"""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Point, Variable
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.schur import Approximation, SchurPreconditioner
from ot_firedrake.spacetime.system import OptimalitySystem


def block_at_rest(system: OptimalitySystem, row: Variable, column: Variable) -> PETSc.Mat:
    """A block of the first slab, for a uniform state of brightness 1 that does not move."""
    ones = np.ones(system.size)
    rest = Point(ones, ones, np.zeros(system.level.components * system.size), np.zeros(system.size))
    return system.discretisation.block(0, rest, row, column)


class Filter(ABC):
    """An approximation of each :math:`G_k`."""

    def __init__(self, owner: SchurPreconditioner) -> None:
        self.owner = owner
        self.system = owner.system

    def fits(self, weights: dict[int, Array]) -> bool:
        """Whether it is close enough, for the system's current blocks."""
        return True

    @abstractmethod
    def refresh(self, weights: dict[int, Array]) -> None:
        """Follow the current blocks, given the positive diagonal of H for each slab whose G is not the identity."""

    @abstractmethod
    def apply(self, slab: int, values: Array) -> Array:
        """The product with one of those slabs' G."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        """Describe it for ``ksp_view``."""


class FilteredSweeps(Approximation):
    """What the sweeps of P1 and P2 have in common. Each outer iteration takes the first of its filters that fits."""

    def allocate(self) -> None:
        self.filters = self.make_filters()

    @abstractmethod
    def make_filters(self) -> list[Filter]:
        """The candidates, from the cheapest to the most general."""

    def refresh_filter(self, hessian: Array) -> None:
        """Prepare G for a positive diagonal of H. It is the identity for a slab whose weights are all negligible."""
        largest = np.max(self.system.comm.allgather(hessian.max(axis=1)), axis=0)
        self.weights = {slab: row for slab, row in enumerate(hessian) if largest[slab] > self.owner.negligible}
        *special, general = self.filters
        self.filter = next((candidate for candidate in special if candidate.fits(self.weights)), general)
        self.filter.refresh(self.weights)
        self.owner.inner["Filter"] = self.filter

    def filtered(self, slab: int, values: Array) -> Array:
        """The product with a slab's G."""
        return self.filter.apply(slab, values) if slab in self.weights else values

    @PETSc.Log.EventDecorator("ot.backward_sweep")
    def backward(self, loads: Array) -> Array:
        r"""Solve with :math:`\tilde A^T`, in place."""
        system = self.system
        for slab in reversed(range(system.steps)):
            if slab + 1 < system.steps:
                carried = system.coupled(slab + 1, loads[slab + 1], transpose=True)
                loads[slab] -= self.filtered(slab, carried)
            loads[slab] = system.objective.solvers[slab].solve(loads[slab], transpose=True)
        return loads
