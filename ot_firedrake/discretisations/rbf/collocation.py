"""The slab interface on scattered centres."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Discretisation, Point, Variable
from ot_firedrake.discretisations.rbf import superpixels
from ot_firedrake.discretisations.rbf.basis import Matrix
from ot_firedrake.discretisations.rbf.centres import Centres
from ot_firedrake.discretisations.rbf.costs import Regulariser, penalty
from ot_firedrake.discretisations.rbf.transport import Transport, add_diagonal
from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array, Level

OLD, NEW, VELOCITY, MULTIPLIER = Variable


def to_petsc(matrix: Matrix) -> PETSc.Mat:
    """A dense or a sparse Mat on this rank alone."""
    if not scipy.sparse.issparse(matrix):
        return algebra.dense(matrix)
    rows = scipy.sparse.csr_array(matrix).sorted_indices()
    return algebra.from_local_rows(rows, rows.shape[1], PETSc.COMM_SELF)


class Collocation(Centres, Discretisation):
    r"""Collocation with the values at the centres as unknowns. The residual of a step is

    .. math:: \tau V \big(y^{k+1} - y^k + \tau f(\theta y^{k+1} + (1 - \theta) y^k, m)\big),

    where V holds the areas of the Voronoi cells and f is the rate of `Transport`. The midpoint rule has
    :math:`\theta = 1/2`, and the scheme ``lax-friedrichs`` stands for the paper's backward Euler, :math:`\theta = 1`.

    Attributes
    ----------
    frames
        The frames' values (F, n) at the centres.
    """

    def __init__(self, level: Level, given: Array | None) -> None:
        super().__init__(level, given)
        self.level = self.described(level)
        cloud, parameters = self.basis.cloud, level.parameters
        self.frames = superpixels.sample(level.frames, cloud)
        self.initial = self.frames[0]
        self._observed = cloud.areas * superpixels.shares(level.observed(level.steps - 1), self.labels, cloud)
        self._theta = theta = 0.5 if parameters.scheme == "midpoint" else 1.0
        self._identity, self._scale = level.tau * cloud.areas, level.tau**2 * cloud.areas
        self._shares = {OLD: (-1, 1 - theta), NEW: (1, theta)}  # of each state in the difference, and in the rate
        self._transport = Transport(self.basis, parameters.model)
        self._regulariser = Regulariser(cloud, parameters, parameters.beta * level.tau)
        self._regulariser_at_rest = to_petsc(self._regulariser.hessian(np.zeros(2 * cloud.size)))

    def cost(self, slab: int, point: Point) -> float:
        return self._misfit(slab, point)[0] + self._regulariser.value(point.velocity)

    def derivative(self, slab: int, point: Point, variable: Variable) -> Array:
        (y, m, excess), p = self._arguments(slab, point), self._scale * point.multiplier
        if variable is MULTIPLIER:
            return self._identity * (point.new - point.old) + self._scale * self._transport.rate(y, m, excess)
        if variable is VELOCITY:
            return self._regulariser.gradient(point.velocity) + self._transport.velocity_gradient(p, y, m, excess)
        sign, share = self._shares[variable]
        result = sign * self._identity * point.multiplier + share * self._transport.state_gradient(p, m)
        return result + self._misfit(slab, point)[1] if variable is NEW else result

    @PETSc.Log.EventDecorator("ot.assemble_block")
    def block(
        self, slab: int, point: Point, row: Variable, column: Variable, reuse: PETSc.Mat | None = None
    ) -> PETSc.Mat | None:
        if row.value < column.value:
            mirrored = self.block(slab, point, column, row)
            return None if mirrored is None else algebra.transposed(mirrored)
        (y, m, excess), p, transport = self._arguments(slab, point), self._scale * point.multiplier, self._transport
        if row is column is NEW:
            return algebra.diagonal_matrix(self._misfit(slab, point)[2], PETSc.COMM_SELF)
        if row is column is VELOCITY:
            if self._regulariser.quadratic and (self.level.parameters.periodic or not p.any()):
                return self._regulariser_at_rest
            return to_petsc(self._regulariser.hessian(point.velocity) + transport.curvature(p, m, excess))
        if row is column or row is NEW:
            return None
        if column is VELOCITY:
            return to_petsc(transport.by_velocity(y, m, excess, self._scale))
        sign, share = self._shares[column]
        if row is VELOCITY:
            return to_petsc(transport.mixed(share * p, m)) if share else None
        if not share:
            return algebra.diagonal_matrix(sign * self._identity, PETSc.COMM_SELF)
        return to_petsc(add_diagonal(transport.by_state(m, share * self._scale), sign * self._identity))

    def _arguments(self, slab: int, point: Point) -> tuple[Array, Array, Array]:
        """The state, the velocity and the excess over what enters, at which the rate is taken."""
        y, level = self._theta * point.new + (1 - self._theta) * point.old, self.level
        outside = level.blend(self.frames, slab + self._theta) if level.parameters.boundary == "open" else 0.0
        return y, point.velocity.reshape(2, -1), y - outside

    def _misfit(self, slab: int, point: Point) -> tuple[float, Array, Array]:
        """The misfit of the new state, its gradient, and the diagonal of its Hessian."""
        weights = self.level.misfit_weight(slab) * self._observed
        difference = point.new - self.level.blend(self.frames, slab + 1)
        values, factor = penalty(difference**2, self.level.parameters.misfit_threshold)
        return float(weights @ values), weights * factor * difference, weights * factor**3
