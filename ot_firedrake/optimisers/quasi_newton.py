"""Limited-memory BFGS, started in each iteration from the objective's own approximate inverse Hessian."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.optimiser import Optimiser, Stalled

MEMORY = 6
"""Pairs kept. Each costs about a twentieth of a pair of sweeps in every iteration."""

RESCALE = 3
"""Iterations between new scales for the first matrix. It drifts slowly, and finding it costs a multigrid cycle."""


class QuasiNewton(Optimiser):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

    The sweeps are cheap enough for the history to matter, so it is kept in single precision and read by matrix-vector
    products. That, and storing the history in a checkpoint, is what TAO's implementation does not offer.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.shape = objective.level.controls, len(self.layout.velocity_volumes)
        self.moves, self.changes = np.zeros((2, MEMORY, self.shape[0] * self.shape[1]), np.float32)
        self.products = np.zeros((MEMORY, MEMORY))  # moves[i] . changes[j], where pair i is no newer than pair j
        self.order: list[int] = []  # the rows in use, oldest first
        self.projected = np.zeros(0)  # moves . gradient
        self.scale, self.count = 1.0, 0
        self.lowest = 0.0  # relative gradient; zero until one is known
        # The latest gradient, the direction, and room for a vector, in single precision.
        self.single, self.heading, self.work = np.empty((3, self.moves.shape[1]), np.float32)

    def start(self, velocity: Array) -> None:
        super().start(velocity)
        self.single[:] = self.gradient.ravel()

    def follow(self, relative_gradient: float, stationary: bool) -> None:
        self.lowest = min(self.lowest or relative_gradient, relative_gradient)
        self.objective.loosen(self.lowest)

    def slope(self, gradient: Array, direction: Array) -> float:
        self.single[:] = gradient.ravel()
        return self.layout.dot(self.single, direction)

    def project(self, rows: Array, vector: Array) -> Array:
        return self.layout.comm.allreduce((rows[: len(self.order)] @ vector).astype(float))

    def precondition(self, vector: Array) -> Array:
        return self.objective.precondition(vector.reshape(self.shape)).ravel()

    @PETSc.Log.EventDecorator("ot.quasi_newton_direction")
    def direction(self) -> Array:
        gradient, order, count = self.single, self.order, len(self.order)
        if not order:
            return self.precondition(np.negative(gradient, out=self.heading))
        upper, weights = np.triu(self.products[np.ix_(order, order)]), np.zeros(count, np.float32)
        weights[order] = first = np.linalg.solve(upper, self.projected[order])
        remainder = np.matmul(weights, self.changes[:count], out=self.heading)
        remainder -= gradient
        middle = self.precondition(remainder)
        load = np.diag(upper) * first + self.scale * self.project(self.changes, middle)[order]
        weights[order] = np.linalg.solve(upper.T, load)
        middle *= np.float32(self.scale)
        middle -= np.matmul(weights, self.moves[:count], out=self.work)
        return middle

    def iterate(self) -> dict[str, Any]:
        self.objective.update_metric(self.velocity)
        self.count += 1
        if self.order and (self.count <= RESCALE or self.count % RESCALE == 0):
            change = self.changes[self.order[-1]]
            self.work[:] = change
            curvature = self.products[self.order[-1], self.order[-1]]
            self.scale = curvature / self.layout.dot(change, self.precondition(self.work))
        before, direction = self.gradient, self.direction()
        slope = self.layout.dot(self.single, direction)
        try:
            if not slope < 0:
                raise Stalled("the gradient is lost in rounding")
            length = self.search(direction.reshape(self.shape), slope, wolfe=True, scaled=bool(self.order))
        except Stalled:
            if not self.order:
                raise
            self.order = []
            return self.iterate()
        self.remember(direction, length, before, length * (self.layout.dot(self.single, direction) - slope))
        return {"step_length": length, "promise": -slope / 2, "linear_iterations": 0}

    @PETSc.Log.EventDecorator("ot.quasi_newton_update")
    def remember(self, direction: Array, length: float, before: Array, curvature: float) -> None:
        count = len(self.order)
        previous = self.projected[:count]
        if curvature > 0:
            row = self.order.pop(0) if count == MEMORY else count
            self.order.append(row)
            np.multiply(direction, np.float32(length), out=self.moves[row])
            np.subtract(self.gradient.ravel(), before.ravel(), out=self.changes[row])
        self.projected = self.project(self.moves, self.single)
        if curvature > 0:
            self.products[:count, row] = self.projected[:count] - previous
            self.products[row, row] = curvature

    def snapshot(self) -> dict[str, Any]:
        arrays = super().snapshot() | {"products": self.products, "order": np.array(self.order, int)}
        arrays |= {"scale": self.scale, "count": self.count, "lowest": self.lowest}
        for row in self.order:
            arrays[f"move_{row}"] = partial(self.layout.gather_velocity, self.moves[row].reshape(self.shape))
            arrays[f"change_{row}"] = partial(self.layout.gather_velocity, self.changes[row].reshape(self.shape))
        return arrays

    def restore(self, arrays: Mapping[str, Any]) -> None:
        self.follow(float(arrays.get("lowest", 0)), stationary=False)
        super().restore(arrays)
        self.products, self.order = arrays["products"], arrays["order"].tolist()
        self.scale, self.count = float(arrays["scale"]), int(arrays["count"])
        for row in self.order:
            self.moves[row] = self.layout.scatter_velocity(arrays[f"move_{row}"]).ravel()
            self.changes[row] = self.layout.scatter_velocity(arrays[f"change_{row}"]).ravel()
        self.projected = self.project(self.moves, self.single)
