"""The paper's problem, linearised between the states that have a target."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.discretisations.structured.costs import Costs
from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.dual.step import LaxFriedrichsStep

REDUCTION = 1e-2
"""How far a slab's first residual must shrink, in sweeps that only serve a rough linear solve."""


def _parities(side: int) -> Array:
    """Columns that pick the even and the odd pixels along a side, or one that picks all if its length is odd."""
    period = 1 if side % 2 else 2
    return np.tile(np.eye(period), (side // period, 1))


class Segments:
    """Sweeps at an objective's latest states, for periodic Lax-Friedrichs steps of the continuity equation.

    A segment is a run of slabs that ends in a state with a misfit: all of them if delta is zero, and often only one
    otherwise. The sweeps are given each segment's last multiplier or state, and return the defect of its equation. So
    they never invert the matrix of that slab, which has to undo the scheme's blur and can be singular.

    Attributes
    ----------
    ends, lengths
        The last slab of each of the K segments, and how many slabs it has.
    targets, weights
        What the states after those slabs should be, and each pixel's weight in their misfit, (K, n).
    full_weights
        The weight of a pixel that is not masked, (K,).
    at_rest
        Whether the velocity is zero, so that no slab needs a solve.
    """

    def __init__(self, step: LaxFriedrichsStep, costs: Costs, states: Array) -> None:
        self.step, self.states = step, states
        self.level, self.layout = step.level, step.layout
        self.ends = [slab for slab in range(self.level.steps) if self.level.misfit_weight(slab)]
        self.lengths = np.diff([-1, *self.ends])
        self.targets = np.array([costs.target(slab) for slab in self.ends])
        self.full_weights = self.level.geometry.pixel_volume * np.array(list(map(self.level.misfit_weight, self.ends)))
        self.weights = self.full_weights[:, None] * [costs.weights(slab) for slab in self.ends]
        rows, self._columns = map(_parities, self.layout.shape)
        self._rows = rows[self.layout.rows]
        self._lattice_size = np.outer(rows.sum(axis=0), self._columns.sum(axis=0))
        self.at_rest = False
        self._work = np.zeros((3, states.shape[1]))

    def end_states(self) -> Array:
        """A copy (K, n) of the states that end the segments."""
        return self.states[1:][self.ends]

    def conserve(self, changes: Array, shares: Array | None = None) -> Array:
        """Correct changes (K, n) of the states in place, evenly or in given shares, to keep what every velocity keeps.

        That is the mass, and along each even side the pattern that alternates, which centred differences cannot see.
        Together they are the sums over up to four interleaved lattices.
        """
        sums = self._lattice_sums(changes)
        means = sums / (self._lattice_size if shares is None else self._lattice_sums(shares))
        excess = (self._rows @ means @ self._columns.T).reshape(changes.shape)
        changes -= excess if shares is None else shares * excess
        return changes

    def _lattice_sums(self, fields: Array) -> Array:
        """The sums over the lattices, as (K, parity of the row, parity of the column)."""
        sums = self._rows.T @ fields.reshape(len(fields), *self.layout.local_shape) @ self._columns
        self.layout.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    @contextmanager
    def inexact(self, wanted: bool) -> Iterator[None]:
        """For a while, if wanted, solve each slab only to `REDUCTION`."""
        self.step.reduction = REDUCTION if wanted else 0.0
        try:
            yield
        finally:
            self.step.reduction = 0.0

    @PETSc.Log.EventDecorator("ot.backward_sweep")
    def retreat(self, velocity: Array, multipliers: Array, result: Array, *, add: bool) -> Array:
        """Write or add the velocity's part of the gradient into ``result``, and return the loads of the end states."""
        step = self.step
        load, solved, _ = self._work
        load[:] = 0
        loads = np.empty_like(multipliers)
        for slab in reversed(range(self.level.steps)):
            step.select(slab, velocity[slab])
            if slab in self.ends:
                segment = self.ends.index(slab)
                multiplier = multipliers[segment]
                np.negative(step.defect("transpose", load, multiplier), out=loads[segment])
            elif self.at_rest:
                multiplier = load.copy()
            else:
                multiplier = solved
                step.solve("transpose", load, multiplier)
            step.differentiate(multiplier, self.states[slab + 1], load, result[slab], add)
        return loads

    @PETSc.Log.EventDecorator("ot.forward_sweep")
    def defects(self, velocity: Array, direction: Array, changes: Array) -> Array:
        """What the linearised steps leave over, if the velocity changes by a direction and the end states as given."""
        step = self.step
        defects = np.empty_like(changes)
        before = zeros = self._work[2]
        for slab in range(self.level.steps):
            step.select(slab, velocity[slab])
            step.linearise(self.states[slab + 1], direction[slab])
            if slab in self.ends:
                segment = self.ends.index(slab)
                after = changes[segment]
                defects[segment] = step.defect("tangent", before, after)
            elif self.at_rest:
                after = step.defect("tangent", before, zeros)
            else:
                after = self._work[slab % 2]
                step.solve("tangent", before, after)
            before = after
        return self.conserve(defects)  # the rest is the error of the sweep, and the preconditioner would magnify it
