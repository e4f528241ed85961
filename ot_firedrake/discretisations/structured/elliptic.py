"""One elliptic operator for each segment, which preconditions the dual Gauss-Newton method and corrects its steps."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.structured.lattices import LatticeMultigrid
from ot_firedrake.discretisations.structured.segments import Segments
from ot_firedrake.model.level import Array

MASKED = 1.0
"""A masked pixel's compliance over the diagonal of J J^T at the mean brightness. It stands for infinity, and only
damps the change of the state there at the scale of a pixel."""

STEERING_REDUCTION, SINGULAR_REDUCTION = 1e-3, 1e-6
"""How far steering shrinks a defect, while each cycle halves it. A nearly singular step magnifies what is left."""


class Elliptic:
    r"""A Python PC context that applies :math:`S (C T + N J J^T)^{-1} S` to each segment, of N slabs.

    J is the derivative of one step by its velocity, and :math:`T = N - (N - 1) D^2` accounts for the blur D of the
    later steps, as `ot_firedrake.FinalTime` explains. S, which is T for :math:`\sqrt N` slabs, stands for its root.
    C is the sum of the compliances at both ends of the segment.

    Attributes
    ----------
    compliance
        The regulariser over the misfit's weight, for each pixel of each end state.
    """

    def __init__(self, segments: Segments) -> None:
        self.segments, self.step, level = segments, segments.step, segments.level
        self.lengths = np.diff([-1, *segments.ends])
        self.weights = np.outer([level.misfit_weight(slab) for slab in segments.ends], segments.objective.weights)
        self.multigrids = [LatticeMultigrid(segments.objective.layout) for _ in segments.ends]
        self._link = (level.tau / level.h / 2) ** 2
        self._masked = MASKED * 4 * self._link * np.mean(level.frames**2)
        self._work = np.empty(self.weights.shape[1])

    @PETSc.Log.EventDecorator("ot.pc_update")
    def refresh(self, regulariser: float) -> None:
        """Follow the objective's states, and the factor of the squared step in the model."""
        level, states = self.segments.level, self.segments.objective.states
        self._least = regulariser / level.h**2 / np.array([level.misfit_weight(slab) for slab in self.segments.ends])
        self.compliance = regulariser / np.maximum(self.weights, regulariser / (self._masked + self._least[:, None]))
        for segment, (end, length) in enumerate(zip(self.segments.ends, self.lengths, strict=True)):
            # Smooth multipliers act in all of the slabs, and rough ones in the last.
            squares = states[end + 1] ** 2
            if length > 1:
                squares = (squares + np.einsum("kn,kn->n", *[states[end + 2 - length : end + 2]] * 2) / length) / 2
            self._update(segment, squares, self.compliance)

    def _update(self, segment: int, squares: Array, compliance: Array) -> None:
        length, ends = self.lengths[segment], slice(max(segment - 1, 0), segment + 1)
        blur = self._least[ends].sum() * (length - 0.99) / 8  # C (T - 1) as links, which must not vanish
        self.multigrids[segment].update(squares * (length * self._link), blur, compliance[ends].sum(axis=0))

    @PETSc.Log.EventDecorator("ot.pc_apply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        loads, results = x.array_r.reshape(self.weights.shape), y.array_w.reshape(self.weights.shape)
        for multigrid, length, load, result in zip(self.multigrids, self.lengths, loads, results, strict=True):
            result[:] = self._sharpen(multigrid.solve(self._sharpen(load, length)), length)

    def _sharpen(self, values: Array, length: int) -> Array:
        """The product with S."""
        if length == 1:
            return values
        result = self.step.average(self.step.average(values))
        result *= 1 - length**0.5
        result += length**0.5 * values
        return result

    @PETSc.Log.EventDecorator("ot.steer")
    def steer(self, velocity: Array, slab: int, goal: Array) -> None:
        """Change the velocity of a segment's last slab, so that it leads from the state before it to ``goal``.

        With both states given, the step is linear in the velocity, and the least change is an elliptic problem.
        """
        objective, segment = self.segments.objective, self.segments.ends.index(slab)
        self._update(
            segment, goal**2, self._least
        )  # a masked pixel must reach its goal too, or it moves its neighbours
        sizes: list[float] = []
        reduction = SINGULAR_REDUCTION if self.step.fallbacks else STEERING_REDUCTION
        while True:
            self.step.set_velocity(velocity, slab, transpose=False)
            defect = self.step.residual(objective.states[slab], goal)
            sizes.append(np.sqrt(objective.layout.dot(defect, defect)))
            if len(sizes) > 1 and not reduction * sizes[0] < sizes[-1] < sizes[-2] / 2:
                return
            defect *= -self.lengths[segment]
            self.step.differentiate(self.multigrids[segment].solve(defect), goal, self._work, velocity[slab], True)
