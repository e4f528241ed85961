"""The paper's problem, linearised between the states that have a target."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.discretisations.structured.lax_friedrichs import LaxFriedrichsStep
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.objective import StencilObjective

REDUCTION = 1e-2
"""How far a slab's first residual must shrink, in sweeps that only serve a rough linear solve."""


class Segments:
    """Sweeps at the objective's latest value, for periodic Lax-Friedrichs steps of the continuity equation.

    A segment is a run of slabs that ends in a state with a misfit: all of them if delta is zero, and often only one
    otherwise. The sweeps are given each segment's last multiplier or state, and return the defect of its equation. So
    they never invert the matrix of that slab, which has to undo the scheme's blur and can be nearly singular.

    Attributes
    ----------
    ends
        The last slab of each of the K segments.
    targets
        What the states after those slabs should be, (K, n).
    """

    def __init__(self, objective: StencilObjective) -> None:
        assert isinstance(objective.step, LaxFriedrichsStep)
        self.objective, self.step, self.level = objective, objective.step, objective.level
        self.ends = [slab for slab in range(self.level.steps) if self.level.misfit_weight(slab)]
        self.targets = np.array([self.level.blend(objective.frames, slab + 1) for slab in self.ends])
        self._work = np.zeros((3, len(objective.weights)))

    def states(self) -> Array:
        """The states (K, n) that end the segments."""
        return self.objective.states[1:][self.ends]

    def conserve(self, changes: Array, shares: Array | None = None) -> Array:
        """Correct changes (K, n) of the states in place, evenly or in given shares, to keep what every velocity keeps.

        That is the mass, and along each even side the pattern that alternates, which centred differences cannot see.
        """
        layout, (rows, columns) = self.objective.layout, self.level.shape
        down, across = 2 - rows % 2, 2 - columns % 2

        def lattices(fields: Array) -> tuple[list[Array], Array]:
            """The rows of each parity, and the sum over each pixel's lattice, as (parity, K, 1, columns)."""
            images = fields.reshape(len(fields), -1, columns)
            parts = [images[:, (parity - layout.rows.start) % down :: down] for parity in range(down)]
            sums = np.array([part.sum(axis=1) for part in parts]).reshape(down, len(fields), 1, -1, across).sum(axis=3)
            layout.comm.Allreduce(MPI.IN_PLACE, sums)
            return parts, np.tile(sums, columns // across)

        parts, excess = lattices(changes)
        portions, whole = ([1] * down, rows * columns / (down * across)) if shares is None else lattices(shares)
        for part, portion, mean in zip(parts, portions, excess / whole, strict=True):
            part -= portion * mean
        return changes

    @contextmanager
    def inexact(self, wanted: bool) -> Iterator[None]:
        """For a while, if wanted, solve each slab only to `REDUCTION`."""
        self.step.reduction = REDUCTION if wanted else 0.0
        try:
            yield
        finally:
            self.step.reduction = 0.0

    @PETSc.Log.EventDecorator("ot.backward_sweep")
    def pull_back(self, velocity: Array, multipliers: Array, result: Array, *, add: bool) -> Array:
        """Write or add the velocity's part of the gradient into ``result``, and return the loads of the end states."""
        states, step, (load, multiplier, _) = self.objective.states, self.step, self._work
        loads, load[:] = np.empty_like(multipliers), 0
        for slab in reversed(range(self.level.steps)):
            step.set_velocity(velocity, slab, transpose=True)
            if slab in self.ends:
                current = multipliers[segment := self.ends.index(slab)]
                np.negative(step.residual(load, current), out=loads[segment])
            else:
                step.solve_transpose(load, current := multiplier)
            step.differentiate(current, states[slab + 1], load, result[slab], add)
        return loads

    @PETSc.Log.EventDecorator("ot.forward_sweep")
    def defects(self, velocity: Array, direction: Array, changes: Array) -> Array:
        """What the linearised steps leave over, if the velocity changes by a direction and the end states as given."""
        states, step, defects = self.objective.states, self.step, np.empty_like(changes)
        before = self._work[2]
        for slab in range(self.level.steps):
            step.set_velocity(velocity, slab, transpose=False)
            if slab in self.ends:
                after = changes[segment := self.ends.index(slab)]
                defects[segment] = step.linear_residual(before, states[slab + 1], direction[slab], after)
            else:
                step.push_forward(before, states[slab + 1], direction[slab], after := self._work[slab % 2])
            before = after
        return self.conserve(defects)  # the rest is the error of the sweep, and the preconditioner would magnify it
