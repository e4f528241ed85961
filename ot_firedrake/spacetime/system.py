"""The all-at-once optimality system, as one PETSc operator."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Point
from ot_firedrake.linear import algebra
from ot_firedrake.linear.algebra import multiply
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime import sweeps
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD, VELOCITY, SweptObjective


class OptimalitySystem:
    r"""The Python context of the matrix

    .. math:: \begin{bmatrix} H & G^T & A^T \\ G & R & J^T \\ A & J & 0 \end{bmatrix},

    acting on (states, velocities, multipliers). G is zero for Gauss-Newton, even where a cost involves both a state and
    the velocity, as it could make the model indefinite. On each rank a vector holds that rank's
    values of the states of all slabs, then of the velocities, then of the multipliers.

    A preconditioner reads the blocks from here. ``A`` and ``J`` include the paper's scaling by ``tau h^2``.

    Attributes
    ----------
    diagonals, couplings
        Each slab's blocks of A.
    controls
        Each slab's J.
    regularisers
        Each slab's share of R, which is ``beta tau W`` plus any damping.
    state_hessian
        The diagonal of H, as an array (steps, n).
    state_blocks
        The rest of H, which only a cost form brings, as (index of a state, of one no later, matrix).
    mixed
        The blocks of G, as (slab, index of the state, matrix).
    matrix
        The PETSc Mat.
    """

    def __init__(self, objective: SweptObjective) -> None:
        self.objective, self.discretisation, self.level = objective, objective.discretisation, objective.level
        self.comm, self.steps, self.size = self.discretisation.comm, self.level.steps, len(objective.zero)
        self.diagonals, self.couplings = objective.diagonals, objective.couplings
        self.controls: list[PETSc.Mat] = [None] * self.steps
        self.regularisers: list[PETSc.Mat] = [None] * self.steps
        self.state_hessian = np.zeros((self.steps, self.size))
        self.state_blocks: list[tuple[int, int, PETSc.Mat]] = []
        self.mixed: list[tuple[int, int, PETSc.Mat]] = []
        self._curvatures: list[PETSc.Mat] = [None] * self.steps
        self._control_shape = self.level.controls, self.level.components * self.size
        local = self.size * (2 * self.steps + self.level.controls * self.level.components)
        self.matrix = PETSc.Mat().createPython(((local, None),) * 2, self, comm=self.comm)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.matrix.setUp()

    def split(self, values: Array) -> tuple[Array, Array, Array]:
        """Views of the states (steps, n), velocities (controls, components * n) and multipliers in a vector."""
        states, velocities, multipliers = np.split(values, [self.steps * self.size, -self.steps * self.size])
        return (
            states.reshape(self.steps, -1),
            velocities.reshape(self.level.controls, -1),
            multipliers.reshape(self.steps, -1),
        )

    @staticmethod
    def join(states: Array, velocities: Array, multipliers: Array) -> Array:
        """The inverse of `split`."""
        return np.concatenate([states.ravel(), velocities.ravel(), multipliers.ravel()])

    @PETSc.Log.EventDecorator("ot.linearise")
    def linearise(self, velocity: Array, multipliers: Array | None = None, damping: float = 0.0) -> None:
        """Assemble the blocks along the objective's current states; with multipliers, those of Newton's method.

        ``damping`` adds that multiple of the regulariser to itself, as Levenberg and Marquardt do.
        """
        block = self.discretisation.block
        self.objective.assemble_steps(velocity)
        self.state_hessian[:] = 0
        self.state_blocks, self.mixed = [], []
        previous = damped = None
        for slab in range(self.steps):
            point = self.objective.point(slab, velocity)
            self.controls[slab] = block(slab, point, MULTIPLIER, VELOCITY, self.controls[slab])
            regulariser = block(slab, point, VELOCITY, VELOCITY)
            if regulariser is not previous:  # slabs that share a regulariser go on sharing it
                previous, damped = regulariser, algebra.combination((1 + damping, regulariser))
            self.regularisers[slab] = self._curvatures[slab] = damped
            self._add_state_hessian(slab, point)
            if multipliers is None:
                continue
            point = point._replace(multiplier=multipliers[slab])
            if (curvature := block(slab, point, VELOCITY, VELOCITY)) is not regulariser:
                self._curvatures[slab] = algebra.combination((1, curvature), (damping, regulariser))
            for state, variable in (slab, NEW), (slab - 1, OLD):
                if state >= 0 and (mixed := block(slab, point, VELOCITY, variable)) is not None:
                    self.mixed.append((slab, state, mixed))
        self.matrix.assemble()  # tells the KSP that its preconditioner is out of date

    def _add_state_hessian(self, slab: int, point: Point) -> None:
        """Add a slab's share of H. The step is affine in the states, so only costs have one."""
        discretisation = self.discretisation
        if not discretisation.cost_depends_on_state:
            if self.level.misfit_weight(slab):
                self.state_hessian[slab] = algebra.diagonal(discretisation.block(slab, point, NEW, NEW))
            return
        index = {NEW: slab, OLD: slab - 1}
        for row, column in (NEW, NEW), (NEW, OLD), (OLD, OLD):
            if index[column] < 0 or (block := discretisation.block(slab, point, row, column)) is None:
                continue
            if row is column:
                diagonal = algebra.diagonal(block)
                self.state_hessian[index[row]] += diagonal
                if algebra.is_diagonal(block):
                    continue
                block = algebra.plus_diagonal(block, -diagonal)
            self.state_blocks.append((index[row], index[column], block))

    def state_product(self, states: Array) -> Array:
        """H y."""
        result = self.state_hessian * states
        for row, column, block in self.state_blocks:
            result[row] += multiply(block, states[column])
            if row != column:
                result[column] += multiply(block, states[row], True)
        return result

    def residual(self, velocity: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian along the objective's current states."""
        result = np.zeros(self.matrix.getLocalSize()[0])
        states, velocities, constraints = self.split(result)
        derivative = self.discretisation.derivative
        for slab in range(self.steps):
            point = self.objective.point(slab, velocity, multipliers[slab])
            states[slab] += derivative(slab, point, NEW)
            if slab and self.discretisation.cost_depends_on_state:
                states[slab - 1] += derivative(slab, point, OLD)
            elif slab:
                states[slab - 1] += multiply(self.couplings[slab], multipliers[slab], transpose=True)
            velocities[self.level.control(slab)] += derivative(slab, point, VELOCITY)
            constraints[slab] = derivative(slab, point, MULTIPLIER)
        return result

    def transport(self, states: Array) -> Array:
        """A y."""
        result = np.array([multiply(block, state) for block, state in zip(self.diagonals, states, strict=True)])
        for slab in range(1, self.steps):
            result[slab] += multiply(self.couplings[slab], states[slab - 1])
        return result

    def transport_transpose(self, multipliers: Array) -> Array:
        """A^T p."""
        result = np.array([multiply(block, row, True) for block, row in zip(self.diagonals, multipliers, strict=True)])
        for slab in range(1, self.steps):
            result[slab - 1] += multiply(self.couplings[slab], multipliers[slab], True)
        return result

    def solve_transport(self, loads: Array) -> Array:
        """A^-1 b, by a forward sweep."""
        return sweeps.forward([solver.solve for solver in self.objective.solvers], self.couplings, loads)

    def solve_transport_transpose(self, loads: Array) -> Array:
        """A^-T b, by a backward sweep."""
        return sweeps.backward(self.objective.solvers, self.couplings, loads)

    def control(self, velocities: Array) -> Array:
        """J m."""
        return np.array([multiply(J, velocities[self.level.control(slab)]) for slab, J in enumerate(self.controls)])

    def control_transpose(self, multipliers: Array) -> Array:
        """J^T p."""
        result = np.zeros(self._control_shape)
        for slab, block in enumerate(self.controls):
            result[self.level.control(slab)] += multiply(block, multipliers[slab], True)
        return result

    def second_order(self, states: Array) -> Array:
        """G y."""
        result = np.zeros(self._control_shape)
        for slab, state, block in self.mixed:
            result[self.level.control(slab)] += multiply(block, states[state])
        return result

    @PETSc.Log.EventDecorator("ot.system_mult")
    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        states, velocities, multipliers = self.split(x.array_r)
        first, second, third = self.split(y.array_w)
        first[:] = self.state_product(states) + self.transport_transpose(multipliers)
        second[:] = self.control_transpose(multipliers)
        third[:] = self.transport(states) + self.control(velocities)
        for slab, block in enumerate(self._curvatures):
            second[self.level.control(slab)] += multiply(block, velocities[self.level.control(slab)])
        if self.mixed:
            second += self.second_order(states)
        for slab, state, block in self.mixed:
            first[state] += multiply(block, velocities[self.level.control(slab)], True)

    multTranspose = mult

    def assembled(self) -> PETSc.Mat:
        """The same operator as one sparse matrix, for direct solvers."""
        steps, first_multiplier = self.steps, self.steps + self.level.controls
        blocks: list[list[PETSc.Mat | None]] = [
            [None] * (first_multiplier + steps) for _ in range(first_multiplier + steps)
        ]

        def add(row: int, column: int, block: PETSc.Mat) -> None:
            present = blocks[row][column]
            blocks[row][column] = block if present is None else algebra.combination((1, present), (1, block))
            if row != column:
                blocks[column][row] = algebra.transposed(blocks[row][column])

        for slab in range(steps):
            velocity, multiplier = steps + self.level.control(slab), first_multiplier + slab
            add(slab, slab, algebra.diagonal_matrix(self.state_hessian[slab], self.comm))
            add(velocity, velocity, self._curvatures[slab])
            add(multiplier, slab, self.diagonals[slab])
            add(multiplier, velocity, self.controls[slab])
            if slab:
                add(multiplier, slab - 1, self.couplings[slab])
        for slab, state, block in self.mixed:
            add(steps + self.level.control(slab), state, block)
        for row, column, block in self.state_blocks:
            add(row, column, block)
        return algebra.stacked(blocks, self.comm)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"{'Newton' if self.mixed else 'Gauss-Newton'} system over {self.steps} slabs\n")
