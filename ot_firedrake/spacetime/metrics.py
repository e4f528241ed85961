"""Approximate Hessians for layouts other than strips of pixels."""

from typing import Protocol

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.interface import Discretisation, Layout, Point, Variable
from ot_firedrake.discretisations.metric import Metric
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array, Level


class Preconditioning(Protocol):
    """What an objective needs of a metric; see `Metric`."""

    def update(self, states: Array, control: Array) -> None: ...

    def solve(self, loads: Array) -> None: ...


class ReorderedMetric:
    """The grid's own metric for a mesh's order of pixels, so that both take the same iterations.

    Each rank applies all of it, which costs little beside assembly.
    """

    def __init__(self, level: Level, layout: Layout) -> None:
        self.layout, self._whole = layout, Strips(level, MPI.COMM_SELF)
        self._metric = Metric(level, self._whole)

    def _reordered(self, control: Array) -> Array:
        return self._whole.scatter_velocity(self.layout.gather_velocity(control))

    def update(self, states: Array, control: Array) -> None:
        self._metric.update(self._whole.scatter(self.layout.gather(states)), self._reordered(control))

    def solve(self, loads: Array) -> None:
        answers = self._reordered(loads)
        self._metric.solve(answers)
        loads[:] = self.layout.scatter_velocity(self._whole.gather_velocity(answers))


class RegulariserMetric:
    """The regulariser's inner product at rest, which serves throughout, by a KSP with some prefix."""

    def __init__(self, discretisation: Discretisation, prefix: str) -> None:
        self._share = discretisation.level.controls / discretisation.level.steps
        state = discretisation.initial
        rest = Point(state, state, np.zeros(len(discretisation.velocity_volumes)), np.zeros_like(state))
        self._solver = BlockSolver(prefix)
        self._solver.update(discretisation.block(0, rest, Variable.VELOCITY, Variable.VELOCITY))

    def update(self, states: Array, control: Array) -> None:
        """There is nothing to follow."""

    def solve(self, loads: Array) -> None:
        for row in loads:
            row[:] = self._share * self._solver.solve(row)
