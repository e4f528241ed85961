"""One elliptic operator for each segment, which preconditions the dual Gauss-Newton method."""

import math

import numpy as np
from petsc4py import PETSc

from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.dual.lattices import LatticeMultigrid
from ot_firedrake.optimisers.dual.segments import Segments

MASKED = 1.0
"""A masked pixel's compliance over the diagonal of J J^T at the mean brightness. It stands for infinity, and only
damps the change of the state there at the scale of a pixel."""

LEAST_LINK = 1e-3
"""Over the compliance. The multigrid divides by its links, which would vanish between black pixels."""


class Elliptic:
    r"""A Python PC context that applies :math:`S (C T + N J J^T)^{-1} S` to each segment, of N slabs.

    J is the derivative of one step by its velocity, and :math:`T = N - (N - 1) D^2` accounts for the blur D of the
    later steps, as `ot_firedrake.FinalTime` explains. S, which is T for :math:`\sqrt N` slabs, stands for its root.
    C is the sum of the compliances at both ends of the segment.

    Attributes
    ----------
    compliance
        The regulariser over the misfit's weight, for each pixel of each end state.
    least_compliance
        Its value for each end state, where there is no mask.
    link
        What J J^T links pixels two apart with, at unit brightness.
    """

    def __init__(self, segments: Segments) -> None:
        level = segments.level
        self.segments = segments
        self.multigrids = [LatticeMultigrid(segments.layout) for _ in segments.ends]
        self.link = (level.tau / (2 * level.h)) ** 2
        self._masked = MASKED * 4 * self.link * np.mean(level.frames**2)

    def weigh(self, regulariser: float) -> None:
        """Take the factor of the squared step in the model."""
        self.least_compliance = regulariser / self.segments.full_weights
        least_weights = regulariser / (self._masked + self.least_compliance)
        self.compliance = regulariser / np.maximum(self.segments.weights, least_weights[:, None])

    @PETSc.Log.EventDecorator("ot.pc_update")
    def refresh(self) -> None:
        """Follow the objective's states."""
        segments = self.segments
        for segment, (end, length) in enumerate(zip(segments.ends, segments.lengths, strict=True)):
            squares = segments.states[end + 1] ** 2
            if length > 1:  # smooth multipliers act in all of the slabs, and rough ones in the last
                states = segments.states[end + 2 - length : end + 2]
                squares = (squares + np.einsum("kn,kn->n", states, states) / length) / 2
            both_ends = slice(max(segment - 1, 0), segment + 1)
            blur = (length - 1) / 8  # T - 1, as links
            floor = self.least_compliance[both_ends].sum() * (blur + LEAST_LINK)
            reaction = self.compliance[both_ends].sum(axis=0)
            self.multigrids[segment].update(squares * (length * self.link), floor, reaction)

    @PETSc.Log.EventDecorator("ot.pc_apply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        loads = x.array_r.reshape(self.compliance.shape)
        results = y.array_w.reshape(self.compliance.shape)
        for multigrid, length, load, result in zip(self.multigrids, self.segments.lengths, loads, results, strict=True):
            result[:] = self._sharpen(multigrid.solve(self._sharpen(load, length)), length)

    def _sharpen(self, values: Array, length: int) -> Array:
        """The product with S."""
        if length == 1:
            return values
        step = self.segments.step
        result = step.average(step.average(values))
        result *= 1 - math.sqrt(length)
        result += math.sqrt(length) * values
        return result
