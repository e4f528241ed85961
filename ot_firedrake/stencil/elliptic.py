"""The final-time preconditioner for the Lax-Friedrichs stencils, built without a mesh."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ot_firedrake.level import Array
from ot_firedrake.spacetime import algebra
from ot_firedrake.stencil.objective import StencilObjective

DRIFT = 0.1
"""The relative change of the coefficient that is worth a new multigrid hierarchy, which costs about ten sweeps."""


class FinalTimeApproximation:
    r"""A Python PC context that applies :math:`L^T T (T + N_t H J R^{-1} J^T)^{-1} L`.

    The middle is the approximation that `ot_firedrake.FinalTime` explains. L is the last slab's matrix: that slab
    dominates the finest scales, and including it halves the iterations when the velocity is rough. The elliptic solve
    has the options prefix ``<prefix>elliptic_``.
    """

    def __init__(self, objective: StencilObjective, prefix: str) -> None:
        self.objective, level, layout = objective, objective.level, objective.layout
        eye, size = scipy.sparse.eye_array, len(layout.volumes)
        shifts = [(eye(count, k=1) + layout.periodic * eye(count, k=1 - count)).tocsr() for count in level.shape]
        rows, columns = (eye(count, format="csr") for count in level.shape)

        def along_axes(sign: int) -> list[scipy.sparse.csr_array]:
            down, across = (shift + sign * shift.T for shift in shifts)
            pairs = (rows[layout.rows], across), (down[layout.rows], columns)
            return [scipy.sparse.kron(*pair, format="csr") for pair in pairs]

        self.differences = [algebra.from_local_rows(part / (2 * level.h), size, layout.comm) for part in along_axes(-1)]
        average = algebra.from_local_rows(sum(along_axes(1)) / 4, size, layout.comm)
        self.blur = average.matMult(average)
        self.blur.scale(-level.steps)
        self.blur.shift(1 + level.steps)
        self.work = self.blur.createVecRight()
        self.ksp = PETSc.KSP().create(layout.comm)
        self.ksp.setOptionsPrefix(prefix + "elliptic_")
        self._built: tuple[Array, float] | None = None

    @PETSc.Log.EventDecorator("ot.pc_update")
    def refresh(self, velocity: Array, weight: float) -> None:
        """Follow the objective's last state. ``weight`` is one over gamma and the damped beta."""
        objective, comm = self.objective, self.objective.layout.comm
        self.velocity, state = velocity, objective.states[-1]
        continuity = objective.level.parameters.model == "continuity"
        squares = state**2 if continuity else np.hypot(*(algebra.multiply(D, state) for D in self.differences)) ** 2
        if self._built is not None:
            before, weight_before = self._built
            drift = comm.allreduce(np.sum(abs(squares - before) / (squares + before + 1e-300))) / self.blur.size[0]
            if drift < DRIFT and 1 / 30 < weight / weight_before < 30:
                return
        self._build(squares, weight)

    def _build(self, squares: Array, weight: float) -> None:
        objective, self._built = self.objective, (squares, weight)
        scale = weight * objective.weights / objective.level.h**2
        if objective.level.parameters.model == "continuity":  # D is skew, so D diag(y^2) D^T is minus this product
            terms = [(-1.0, algebra.scaled(part, scale, squares).matMult(part)) for part in self.differences]
            matrix = algebra.combination((1, self.blur), *terms)
        else:
            matrix = algebra.plus_diagonal(self.blur, scale * squares)
        self.ksp.reset()
        self.ksp.setOperators(matrix)
        self.ksp.setFromOptions()
        self.ksp.setUp()

    @PETSc.Log.EventDecorator("ot.pc_apply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        step, last = self.objective.step, len(self.velocity) - 1
        step.set_velocity(self.velocity, last, transpose=False)
        y.setArray(step.multiply(x.array_r))
        self.ksp.solve(y, self.work)
        self.blur.mult(self.work, y)
        step.set_velocity(self.velocity, last, transpose=True)
        y.setArray(step.multiply(y.array_r))

    def snapshot(self) -> dict[str, Any]:
        """What the hierarchy was last built from, so that a resumed solve takes the same steps."""
        if self._built is None:
            return {}
        return {"coefficient": self.objective.layout.gather(self._built[0][None]), "weight": self._built[1]}

    def restore(self, arrays: dict[str, Any]) -> None:
        if "coefficient" in arrays:
            self._build(self.objective.layout.scatter(arrays["coefficient"])[0], float(arrays["weight"]))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.ksp.view(viewer)
