"""The paper's objective, at iterates for which the last step of a segment may be singular."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.costs import Costs
from ot_firedrake.model.level import Array, Level
from ot_firedrake.optimisers.dual.elliptic import Elliptic
from ot_firedrake.optimisers.dual.segments import Segments
from ot_firedrake.optimisers.dual.steering import Steering
from ot_firedrake.optimisers.dual.step import LaxFriedrichsStep
from ot_firedrake.spacetime.objective import TransportObjective


class SteeredObjective(TransportObjective):
    """The objective of a velocity together with the states that end the segments.

    The last slab must undo the blur of all the others. At a sharp edge beside dark pixels that takes a rough velocity,
    and the slab's matrix L is then indefinite, with eigenvalues as close to zero as chance puts them. The minimum is
    an ordinary one in the velocity and the state together. But as a function of the velocity alone the objective has
    poles beside it, and its gradient magnifies every error by the square of the inverse of L.

    So such a slab is never solved for its state, nor for its multiplier. The state is part of the iterate, and the
    gradient is that of the Lagrangian, at the multiplier that the method's linear solves have found.

    Attributes
    ----------
    regulariser
        The factor of half the squared velocity.
    singular
        The slabs that are treated so.
    anchors
        The iterate's end states, (K, n).
    potential
        The multipliers at the segments' ends, over minus the regulariser. Their step from rest is about the velocity.
    imbalance
        The Lagrangian's derivative by each end state, which is zero unless the slab is singular.
    """

    layout: Strips

    def __init__(self, level: Level, comm: MPI.Comm, tolerance: float, prefix: str) -> None:
        layout = Strips(level, comm)
        costs = Costs(level, layout)
        self.step = LaxFriedrichsStep(level, layout, tolerance, prefix)
        super().__init__(level, layout, self.step, costs)
        self.segments = Segments(self.step, costs, self.states)
        self.elliptic = Elliptic(self.segments)
        self.steering = Steering(self.elliptic, prefix)
        self.regulariser = level.parameters.beta * level.tau * level.geometry.pixel_volume
        self.elliptic.weigh(self.regulariser)
        self._compliance = self.elliptic.compliance  # without damping
        self._masked = bool(np.ptp(level.mask)) or level.valid is not None
        self.singular: frozenset[int] = frozenset()
        self.anchors = self.segments.end_states()
        self.potential = np.zeros_like(self.anchors)
        self.imbalance = np.zeros_like(self.anchors)

    def conserve(self, changes: Array) -> Array:
        """The nearest changes that some velocity can make. Masked pixels take most of the difference."""
        return self.segments.conserve(changes, self.elliptic.compliance if self._masked else None)

    def value(self, velocity: Array, before_slab: Callable[[int], None] | None = None) -> float:
        """As for any objective. A singular slab keeps its anchor, if that solves its equation."""

        def recall(slab: int) -> None:
            if slab in self.singular:
                anchor = self.anchors[self.segments.ends.index(slab)]
                if self.steering.leads_to(slab, velocity[slab], anchor):
                    self.step.known = anchor

        return super().value(velocity, before_slab or recall)

    def steered_value(self, velocity: Array, goals: Array) -> float:
        """The objective, once the velocity has been changed in place to lead to about the given end states."""

        def steer(slab: int) -> None:
            if slab in self.segments.ends:
                self.step.known = self._steer(slab, velocity[slab], goals[self.segments.ends.index(slab)])

        return self.value(velocity, steer)

    def _steer(self, slab: int, velocity: Array, goal: Array) -> Array | None:
        """The state near a goal that a slab's changed velocity leads to, or ``None`` if that needs a factorisation."""
        if slab not in self.singular:
            close = self.steering.aim(slab, velocity, goal)
            state = self.step.solve_if_regular("forward", self.states[slab], goal)
            if state is None:
                self.singular |= {slab}
            elif close:
                return state
        return self.steering.project(slab, velocity, goal)

    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        self.imbalance[:] = 0
        return super().gradient(velocity, out)

    def _retreat(self, slab: int, control: Array, load: Array, gradient: Array) -> None:
        if slab not in self.segments.ends:
            super()._retreat(slab, control, load, gradient)
            return
        self.step.select(slab, control)
        multiplier = None if slab in self.singular else self.step.solve_if_regular("transpose", load, load)
        if multiplier is None:
            self.singular |= {slab}
            segment = self.segments.ends.index(slab)
            multiplier = -self.regulariser * self.potential[segment]
            self.imbalance[segment] = self.step.defect("transpose", load, multiplier)
        self.step.differentiate(multiplier, self.states[slab + 1], load, gradient, add=True)

    def gradient_norm(self, gradient: Array) -> float:
        """With the latest imbalance, as the derivative by a velocity that would promise the same gain."""
        norm = super().gradient_norm(gradient)
        if not self.singular:
            return norm
        changes = self.segments.conserve(self._compliance * self.imbalance, self._compliance)
        square = self.layout.dot(changes, changes / self._compliance)
        return math.sqrt(norm**2 + square * len(gradient) / self.level.geometry.pixel_volume)
