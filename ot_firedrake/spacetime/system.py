"""The all-at-once optimality system, as one PETSc operator."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Point, Variable
from ot_firedrake.linear import algebra
from ot_firedrake.linear.algebra import multiply
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD, VELOCITY, SweptObjective


class OptimalitySystem:
    r"""The Python context of the matrix

    .. math:: \begin{bmatrix} H & G^T & A^T \\ G & R & J^T \\ A & J & 0 \end{bmatrix},

    acting on (states, velocities, multipliers). G is zero for Gauss-Newton, even where a cost involves both a state and
    the velocity, as it could make the model indefinite. On each rank a vector holds that rank's values of the states
    of all slabs, then of the velocities, then of the multipliers.

    A preconditioner reads the blocks from here. ``A`` and ``J`` include the paper's scaling by ``tau h^2``. Each of
    their matrices is assembled when it is first read, and on the generated kernels the methods need none of them.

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
        self.jacobian = objective.jacobian
        self.diagonals, self.couplings, self.controls = (self.jacobian.blocks[each] for each in (NEW, OLD, VELOCITY))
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
        points = [self.objective.point(slab, velocity) for slab in range(self.steps)]
        self.jacobian.move_to(points)
        self.state_hessian[:] = 0
        self.state_blocks, self.mixed = [], []
        previous = damped = None
        for slab, point in enumerate(points):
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

    def state_product(self, states: Array, out: Array | None = None) -> Array:
        """H y."""
        result = np.multiply(self.state_hessian, states, out=out)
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
                self.jacobian.add_transpose(slab, multipliers[slab], {OLD: states[slab - 1]})
            velocities[self.level.control(slab)] += derivative(slab, point, VELOCITY)
            constraints[slab] = derivative(slab, point, MULTIPLIER)
        return result

    def _of_slab(self, slab: int, states: Array | None, velocities: Array | None) -> dict[Variable, Array]:
        """The rows of some unknowns that a slab involves.

        The first state is given. A row of zeros stands for it, which spares the first slab kernels of its own.
        """
        rows = {}
        if states is not None:
            rows = {OLD: states[slab - 1] if slab else np.zeros(self.size), NEW: states[slab]}
        return rows if velocities is None else rows | {VELOCITY: velocities[self.level.control(slab)]}

    def _constrain(self, states: Array | None, velocities: Array | None, result: Array) -> Array:
        """Write A y + J m."""
        for slab, row in enumerate(result):
            row[:] = 0
            self.jacobian.add_product(slab, self._of_slab(slab, states, velocities), row)
        return result

    def transport(self, states: Array) -> Array:
        """A y."""
        return self._constrain(states, None, np.empty((self.steps, self.size)))

    def control(self, velocities: Array) -> Array:
        """J m."""
        return self._constrain(None, velocities, np.empty((self.steps, self.size)))

    def transport_transpose(self, multipliers: Array) -> Array:
        """A^T p."""
        result = np.zeros((self.steps, self.size))
        for slab, multiplier in enumerate(multipliers):
            self.jacobian.add_transpose(slab, multiplier, self._of_slab(slab, result, None))
        return result

    def control_transpose(self, multipliers: Array) -> Array:
        """J^T p."""
        result = np.zeros(self._control_shape)
        for slab, multiplier in enumerate(multipliers):
            self.jacobian.add_transpose(slab, multiplier, self._of_slab(slab, None, result))
        return result

    def coupled(self, slab: int, values: Array, transpose: bool = False) -> Array:
        """The product with one of the `couplings`, or with its transpose."""
        result = np.zeros(self.size)
        if transpose:
            self.jacobian.add_transpose(slab, values, {OLD: result})
        else:
            self.jacobian.add_product(slab, {OLD: values}, result)
        return result

    @PETSc.Log.EventDecorator("ot.forward_sweep")
    def solve_transport(self, loads: Array, velocities: Array | None = None) -> Array:
        """A^-1 b, or A^-1 (b - J m) if velocities are given, by a forward sweep."""
        result = np.empty((self.steps, self.size))
        for slab, solver in enumerate(self.objective.solvers):
            excess = np.negative(loads[slab], dtype=float)
            known = self._of_slab(slab, result, velocities)
            del known[NEW]
            self.jacobian.add_product(slab, known, excess)
            np.negative(solver.solve(excess), out=result[slab])
        return result

    @PETSc.Log.EventDecorator("ot.backward_sweep")
    def solve_transport_transpose(self, loads: Array) -> Array:
        """A^-T b, by a backward sweep."""
        result = np.empty((self.steps, self.size))
        for slab in reversed(range(self.steps)):
            excess = np.negative(loads[slab], dtype=float)
            if slab + 1 < self.steps:
                self.jacobian.add_transpose(slab + 1, result[slab + 1], {OLD: excess})
            np.negative(self.objective.solvers[slab].solve(excess, transpose=True), out=result[slab])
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
        self.state_product(states, out=first)
        for slab, block in enumerate(self._curvatures):
            index = self.level.control(slab)
            algebra.multiply_into(second[index], block, velocities[index], add=slab > index)
            self.jacobian.add_transpose(slab, multipliers[slab], self._of_slab(slab, first, second))
        self._constrain(states, velocities, third)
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
