"""Gauss-Newton for the paper's problem, reduced to one image's worth of unknowns and run on the compiled sweeps."""

import os
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ot_firedrake.level import Array
from ot_firedrake.solvers.optimiser import Optimiser, Stalled
from ot_firedrake.spacetime import algebra
from ot_firedrake.stencil.objective import StencilObjective

K = lambda n, d: float(os.environ.get(n, d))


class Elliptic:
    def __init__(self, objective, prefix):
        self.objective = objective
        level, layout = objective.level, objective.layout
        shifts = [
            scipy.sparse.eye_array(size, k=1, format="csr") + level.parameters.periodic * scipy.sparse.eye_array(size, k=1 - size)
            for size in level.shape
        ]
        down, across = (scipy.sparse.eye_array(size, format="csr") for size in level.shape)

        def along_axes(sign):
            first, second = (shift + sign * shift.T for shift in shifts)
            return [scipy.sparse.kron(down[layout.rows], second, "csr"), scipy.sparse.kron(first[layout.rows], across, "csr")]

        size = len(layout.volumes)
        self.differences = [algebra.from_local_rows(rows / (2 * level.h), size, layout.comm) for rows in along_axes(-1)]
        average = algebra.from_local_rows(sum(along_axes(1)) / 4, size, layout.comm)
        self.blur = average.matMult(average)
        self.blur.scale(-level.steps)
        self.blur.shift(1 + level.steps)
        self.pc = PETSc.PC().create(layout.comm)
        self.pc.setType(os.environ.get("PC", "lu"))
        self.pc.setFromOptions()
        self.state = None

    def update(self, damping):
        objective, level = self.objective, self.objective.level
        state = objective.states[-1]
        weight = level.tau * level.steps * objective.weights / level.h**2 / (level.parameters.gamma * level.parameters.beta * (1 + damping))
        squares = state**2 if not K("AVG", 0) else np.mean(objective.states[-3:] ** 2, axis=0)
        terms = [(1, algebra.scaled(d, weight, squares).matMult(algebra.transposed(d))) for d in self.differences]
        self.pc.reset()
        self.pc.setOperators(algebra.combination((1, self.blur), *terms))
        self.pc.setUp()
        self.work = self.blur.createVecRight()

    def apply(self, pc, x, y):
        if K("LN", 0):
            self.last.mult(x, y)
            self.pc.apply(y, self.work)
            self.blur.mult(self.work, y)
            self.last.multTranspose(y, self.work)
            self.work.copy(y)
            return
        self.pc.apply(x, self.work)
        self.blur.mult(self.work, y)


class DualGaussNewton(Optimiser):
    objective: StencilObjective

    def __init__(self, objective, prefix):
        super().__init__(objective)
        size = len(objective.weights)
        self.matrix = PETSc.Mat().createPython(((size, None),) * 2, self, comm=self.layout.comm)
        self.matrix.setUp()
        self.elliptic = Elliptic(objective, prefix)
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setOperators(self.matrix)
        self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.ksp.setGMRESRestart(100)
        self.ksp.setTolerances(max_it=100)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self.elliptic)
        self.solution, self.load = self.matrix.createVecs()
        self.multiplier = np.zeros(size)
        self.step = np.empty((objective.level.controls, 2 * size))
        self.hessian = objective.weights / objective.level.parameters.gamma
        self.damping, self.decrease = K("D0", 0), 0.0

    def move(self, multiplier):
        level = self.objective.level
        self.objective.pull_back(self.velocity, multiplier * (-level.controls / (level.parameters.beta * level.h**2 * (1 + self.damping))), self.step)
        return self.step

    def mult(self, matrix, x, y):
        y.array_w[:] = x.array_r - self.hessian * self.objective.push_forward(self.velocity, self.move(x.array_r))

    def direction(self, multiplier):
        step = self.move(multiplier)
        step -= self.velocity / (1 + self.damping)
        return step

    def iterate(self) -> dict[str, Any]:
        objective, eta = self.objective, K("ETA", 0.1)
        self.elliptic.update(self.damping)
        objective.step.set_velocity(self.velocity[-1], False)
        self.elliptic.last = objective.step.matrix()
        misfit = objective.states[-1] - objective.frames[-1]
        self.load.setArray(self.hessian * (misfit + objective.push_forward(self.velocity, self.direction(self.multiplier))) - self.multiplier)
        curvature, expected, count = self.largest(self.hessian), min(self.decrease or self.value, 2 * self.value), 0
        for attempt in range(5):
            tolerance = eta * np.sqrt(curvature * expected)
            self.ksp.setTolerances(rtol=1e-13, atol=tolerance)
            self.ksp.setInitialGuessNonzero(attempt > 0)
            self.ksp.solve(self.load, self.solution)
            count += self.ksp.getIterationNumber()
            step = self.direction(self.multiplier + self.solution.array_r)
            slope = self.slope(self.gradient, step)
            if self.ksp.getConvergedReason() < 0 or (slope < 0 and self.ksp.getResidualNorm() <= 2 * eta * np.sqrt(-curvature * slope)):
                break
            expected = min(abs(slope), expected / (4 if slope < 0 else 100))
        if slope >= 0:
            raise Stalled("no descent")
        before, damping, gn = self.value, self.damping, objective.gradient_norm(self.gradient)
        level = objective.level
        dx, dy = self.elliptic.differences
        n = len(self.hessian)
        def rough(v):
            c = v.reshape(-1, 2, *level.shape) * level.tau / level.h / 4
            a, b = abs(np.roll(c[:, 0], 1, 2) - c[:, 0]), abs(np.roll(c[:, 1], 1, 1) - c[:, 1])
            return a + np.roll(a, -1, 2) + b + np.roll(b, -1, 1)
        div = rough(step)
        cap = min(1, K("DIV", 1e9) / abs(div).max())
        step *= cap
        length = self.search(step, slope * cap, wolfe=False) * cap
        self.multiplier += length * self.solution.array_r
        self.decrease = -slope
        if length < K("LOW", 1):
            self.damping = (1 + damping) * min(1 / length, K("UP", 4)) - 1
        elif before - self.value > -0.25 * slope * length:
            self.damping = max(0.0, (1 + damping) / K("DOWN", 2) - 1)
        return {"step_length": length, "damping": damping, "linear_iterations": count, "div": abs(div).max(), "rough": rough(self.velocity).max(), "cfl": abs(self.velocity).max()*level.tau/level.h, "ratio": (before - self.value) / -slope*2}
