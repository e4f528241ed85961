"""Change the velocity of a segment's last slab, so that it leads from the state before it to a given one."""

import math

import numpy as np
from petsc4py import PETSc

from ot_firedrake.model.level import Array
from ot_firedrake.optimisers.dual.elliptic import LEAST_LINK, Elliptic
from ot_firedrake.optimisers.trust import make_ksp

REDUCTION, CLOSE = 1e-3, 1e-2
"""`Steering.aim` shrinks a defect by the first, while each cycle halves it. Among dark pixels the cycles stall, and a
defect above the second would then be most of the next gradient."""

ROUND_REDUCTION, ROUND_ITERATIONS, MOST_ROUNDS = 1e-2, 12, 8
"""Each round of `Steering.project` is a rough linear solve. Together they cost about one factorisation."""

ATTAINABLE = 1e-13
"""The least relative defect that rounding lets a step reach."""


class Steering:
    r"""With both of its states given, a step is linear in the velocity, and the least change is an elliptic problem.

    This object is the Python context of that problem's matrix :math:`J J^T + C L L^T`, and of its preconditioner. C is
    the compliance without a mask: a masked pixel must reach its goal too, or it moves its neighbours.
    """

    def __init__(self, elliptic: Elliptic, prefix: str) -> None:
        self.elliptic, self.segments = elliptic, elliptic.segments
        self.step, self.layout = self.segments.step, self.segments.layout
        size = self.segments.states.shape[1]
        self._zeros, self._unused = np.zeros((2, size))
        self._turn = np.empty(2 * size)
        self.matrix = PETSc.Mat().createPython(((size, None),) * 2, self, comm=self.layout.comm)
        self.matrix.setUp()
        self._solution, self._load = self.matrix.createVecs()
        self.ksp = make_ksp(self.matrix, prefix + "dual_steering_", self)
        self.ksp.setType("fcg")
        self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self.ksp.setFromOptions()

    def _pose(self, slab: int, velocity: Array, state: Array, moving: bool) -> None:
        """Make the slab's multigrid stand for the matrix, or without ``moving`` for the matrix with L = 1."""
        segment = self.segments.ends.index(slab)
        self._state = state
        self._compliance = self.elliptic.least_compliance[segment]
        self._multigrid = self.elliptic.multigrids[segment]
        squares = state**2
        if moving:
            squares += self._compliance * (velocity.reshape(2, -1) ** 2).sum(axis=0)
        self._multigrid.update(self.elliptic.link * squares, LEAST_LINK * self._compliance, self._compliance)

    def _defect(self, slab: int, velocity: Array, state: Array) -> tuple[Array, float]:
        self.step.select(slab, velocity)
        defect = self.step.defect("forward", self.segments.states[slab], state)
        return defect, math.sqrt(self.layout.dot(defect, defect))

    def _allowed(self, slab: int) -> float:
        """The defect that any solve of a slab may leave."""
        old = self.segments.states[slab]
        return max(self.step.tolerance, ATTAINABLE) * math.sqrt(self.layout.dot(old, old))

    def leads_to(self, slab: int, velocity: Array, state: Array) -> bool:
        """Whether a state solves a slab's equation. Twice the tolerance allows for the rounding of earlier slabs."""
        return self._defect(slab, velocity, state)[1] <= 2 * self._allowed(slab)

    @PETSc.Log.EventDecorator("ot.steer")
    def aim(self, slab: int, velocity: Array, goal: Array) -> bool:
        """Change a slab's velocity in place to lead towards a goal, and say whether it has come `CLOSE`."""
        self._pose(slab, velocity, goal, moving=False)
        defect, size = self._defect(slab, velocity, goal)
        start, allowed = size, self._allowed(slab)
        while True:
            before = size
            self.step.differentiate(self._multigrid.solve(-defect), goal, self._unused, velocity, add=True)
            defect, size = self._defect(slab, velocity, goal)
            if not max(REDUCTION * start, allowed) < size < before / 2:
                return size <= max(CLOSE * start, allowed)

    @PETSc.Log.EventDecorator("ot.project")
    def project(self, slab: int, velocity: Array, goal: Array) -> Array | None:
        """Solve a slab's equation without inverting L, by the least change of its velocity, in place, and of a goal.

        The equation is bilinear, so these are Newton's steps. Returns the state, or ``None`` if they do not converge.
        """
        state, allowed, before = goal.copy(), self._allowed(slab), math.inf
        for _ in range(MOST_ROUNDS):
            defect, size = self._defect(slab, velocity, state)
            if size <= allowed:
                return state
            if not size < before / 2:
                break
            before = size
            self._pose(slab, velocity, state, moving=True)
            self._load.setArray(-defect)
            self.ksp.setTolerances(rtol=ROUND_REDUCTION, atol=allowed / 2, max_it=ROUND_ITERATIONS)
            self.ksp.solve(self._load, self._solution)
            state += self._respond(self._solution.array_r)
            velocity += self._turn
        return None

    def _respond(self, potential: Array) -> Array:
        """Write a potential's change of the velocity, and return that of the state."""
        self.step.differentiate(potential, self._state, self._unused, self._turn, add=False)
        return self._compliance * self.step.defect("transpose", self._zeros, potential)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        change = self._respond(x.array_r)
        self.step.linearise(self._state, self._turn)
        y.setArray(self.step.defect("tangent", self._zeros, change))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._multigrid.solve(x.array_r))

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()
