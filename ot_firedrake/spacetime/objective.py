"""The objective and its gradient, by sweeps over any step and any cost."""

import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Cost, Layout, Objective, Transport
from ot_firedrake.discretisations.metric import metric_for
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.costs import Costs
from ot_firedrake.discretisations.structured.step import Step
from ot_firedrake.model.level import Array, Level
from ot_firedrake.spacetime.metrics import Preconditioning, ReorderedMetric

LOOSEST = 1e-6
"""The largest relative error in a step, however far the minimum is."""


class TransportObjective(Objective):
    """The sum of the slabs' costs along the states that a `Transport` gives.

    On `Strips`, the cost defaults to the level's generated one, and the initial state to its first frame.
    """

    def __init__(
        self, level: Level, layout: Layout, transport: Transport, cost: Cost | None = None, initial: Array | None = None
    ) -> None:
        self.level, self.layout, self.transport = level, layout, transport
        if cost is None:
            assert isinstance(layout, Strips)
            cost = Costs(level, layout)
        self.cost = cost
        self._swept: weakref.ref | None = None
        self.states = np.tile(layout.scatter(level.frames[:1])[0] if initial is None else initial, (level.steps + 1, 1))

    @PETSc.Log.EventDecorator("ot.objective")
    def value(self, velocity: Array, before_slab: Callable[[int], None] | None = None) -> float:
        """As for any objective. ``before_slab`` may change the velocity of the slab that it is given."""
        value, self._swept = 0.0, None
        for slab in range(self.level.steps):
            if before_slab:
                before_slab(slab)
            variables = velocity[self.level.control(slab)], self.states[slab], self.states[slab + 1]
            if not self.transport.advance(slab, *variables):
                return np.inf
            value += self.cost.value(slab, *variables)
        self._swept = weakref.ref(velocity)
        return self.layout.comm.allreduce(value)

    def has_swept(self, velocity: Array) -> bool:
        return self._swept is not None and self._swept() is velocity

    @PETSc.Log.EventDecorator("ot.gradient")
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        gradient = np.empty_like(velocity) if out is None else out
        load = np.zeros_like(self.states[0])
        old_load = np.zeros_like(load) if self.cost.depends_on_state else load  # it is left alone otherwise
        for slab in reversed(range(self.level.steps)):
            index = self.level.control(slab)
            old, new = self.states[slab], self.states[slab + 1]
            self.cost.differentiate(slab, velocity[index], old, new, gradient[index], old_load, load)
            self._retreat(slab, velocity[index], load, gradient[index])
            if self.cost.depends_on_state:
                load += old_load
                old_load[:] = 0
        return gradient

    def _retreat(self, slab: int, control: Array, load: Array, gradient: Array) -> None:
        self.transport.retreat(slab, control, self.states[slab], self.states[slab + 1], load, gradient)

    def loosen(self, relative_gradient: float) -> None:
        # The line search must see a decrease, which goes with the square of the gradient.
        self.transport.loosen(min(1e-2 * relative_gradient**2, LOOSEST))

    def _make_metric(self) -> Preconditioning:
        if isinstance(self.layout, Strips):
            return metric_for(self.level, self.layout)
        return ReorderedMetric(self.level, self.layout)

    @cached_property
    def metric(self) -> Preconditioning:
        return self._make_metric()

    @PETSc.Log.EventDecorator("ot.update_metric")
    def update_metric(self, velocity: Array) -> None:
        self.metric.update(self.states, velocity)

    @PETSc.Log.EventDecorator("ot.precondition")
    def precondition(self, gradient: Array) -> Array:
        self.metric.solve(gradient)
        return gradient


class StencilObjective(TransportObjective):
    """The objective of a level's step form on generated kernels, with steps solved to ``tolerance``.

    Attributes
    ----------
    step
        Its `Transport`.
    """

    layout: Strips

    def __init__(self, level: Level, comm: MPI.Comm, tolerance: float = 1e-13, prefix: str = "") -> None:
        layout = Strips(level, comm)
        self.step = Step(level, layout, tolerance, prefix)
        super().__init__(level, layout, self.step)
