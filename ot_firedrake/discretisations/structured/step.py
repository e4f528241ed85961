"""The implicit step of any step form, and its adjoint, by generated kernels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import ImplicitTransport
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.discretisations.structured.iterations import Refinement, iteration_for
from ot_firedrake.discretisations.structured.matrices import Block
from ot_firedrake.discretisations.structured.program import Program
from ot_firedrake.linear import algebra
from ot_firedrake.linear.block_solver import BlockSolver
from ot_firedrake.model.level import Array, Level


def suits_single_precision(level: Level, tolerance: float) -> bool:
    """Whether its rounding, 1e-7, is well below both the tolerance and the difference between the images."""
    if tolerance < 1e-6:
        return False
    difference = np.sqrt(np.average((level.frames[-1] - level.frames[0]) ** 2, weights=level.mask))
    return bool(difference > 1e-2 * abs(level.frames).max())


class Step(ImplicitTransport):
    r"""The step :math:`L\,\text{new} + C\,\text{old} + b = 0`, scaled so that L is about the identity.

    A compiled iteration solves with L, to a defect of ``tolerance`` times the given field. Where that fails, for Q1
    in a volume, or if there are options under ``<prefix>slab_``, the matrix goes to the KSP with that prefix.

    Attributes
    ----------
    reduction
        If not zero, a compiled solve also stops once its first defect has shrunk by this factor.
    iterations, fallbacks
        Running counts of compiled iterations, and of solves left to the KSP.
    """

    def __init__(self, level: Level, layout: Strips, tolerance: float, prefix: str = "") -> None:
        self.level, self.layout, self._prefix = level, layout, prefix + "slab_"
        self.tolerance = self._tightest = tolerance
        self.reduction = 0.0
        self.iterations = self.fallbacks = 0
        # Q1's kernels are limited by their arithmetic, of which single precision does twice as much at a time.
        single = level.parameters.nodal and suits_single_precision(level, tolerance)
        self.program = Program(level, layout, ["step"], np.float32 if single else np.float64)
        self._has_options = algebra.has_options(self._prefix)
        self.iteration = None if self._has_options else iteration_for(self.program)
        names = set(self.program.forms[0].facts["matrix_names"])
        self._one_matrix = level.controls == 1 and names.isdisjoint(("time", "earlier", "later"))
        self.scale = level.tau * level.geometry.pixel_volume  # of the Lagrangian's blocks
        self._controls: dict[int, Array] = {}
        self._solvers: dict[int, BlockSolver] = {}
        self._held: set[int] = set()  # the matrices that a KSP holds for the present velocity
        self._factorised: tuple[int, bool] | None = None
        self._matrix = 0
        self._adjoint = np.zeros(len(layout.volumes))

    def loosen(self, tolerance: float) -> None:
        self.tolerance = max(tolerance, self._tightest)

    @property
    def solvers(self) -> list["StepSolver"]:  # type: ignore[override]
        return [StepSolver(self, slab) for slab in range(self.level.steps)]

    @property
    def multiplier(self) -> Array:
        return self._adjoint / -self.scale

    def select(self, slab: int, control: Array | None = None) -> None:
        """Turn to a slab, with a control or with the one that it had last."""
        control = self._controls[slab] = self._controls[slab] if control is None else control
        self.program.bind("control", control, self.layout.components)
        self.program.move_to(slab)
        self._matrix = 0 if self._one_matrix else slab

    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        if slab == 0:  # a new velocity
            self._held.clear()
            self._factorised = None
            if self.iteration:
                self._solvers.clear()
        self.select(slab, control)
        return self.solve("forward", old, new)

    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        """If the step cannot be solved, the gradient is NaN, so that no method takes it for a true one."""
        self.select(slab, control)
        # A mass matrix makes the load a poor guess, and the multiplier of the slab after is a better one.
        follows = isinstance(self.iteration, Refinement) and slab < self.level.steps - 1
        self.solve("transpose", load, self._adjoint, self._adjoint if follows else load)
        self.program.bind("old", old)
        self.differentiate(self._adjoint, new, load, gradient, add=True)

    def differentiate(self, multiplier: Array, new: Array, load: Array, gradient: Array, add: bool) -> None:
        """Write what a multiplier passes to the old state into ``load``, and write or add its part of the gradient."""
        program = self.program
        program.bind("test", multiplier)
        program.bind("new", new)
        program.bind("old_load", load)
        program.bind("gradient", gradient, self.layout.components)
        program.run(("adjoint",), ("gradient",) if add else ())

    def defect(self, task: str, given: Array, values: Array) -> Array:
        """What some values leave over in one of the equations of `solve`."""
        result = np.empty_like(values)
        for name, field in ("given", given), ("solution", values), ("result", result):
            self.program.bind(name, field)
        self.program.run(("defect", task, "result"))
        return result

    def solve(self, task: str, given: Array, solution: Array, guess: Array | None = None) -> bool:
        """Solve an equation of the selected slab, and say whether that succeeded. If not, the solution is NaN.

        ``"forward"`` is the step from a given old state, and ``"tangent"`` its linearisation. ``"inverse"`` and
        ``"transpose"`` solve with L and its transpose for a given load.
        """
        transpose = task == "transpose"
        if self.iteration and self._matrix not in self._held:
            self.program.bind("given", given)
            fresh, self._factorised = self._factorised != (self._matrix, transpose), None
            start = given if guess is None else guess
            count = self.iteration.solve(task, fresh, start, solution, self.tolerance, self.reduction)
            if count >= 0:
                self._factorised = self._matrix, transpose
                self.iterations += count
                return True
        load = self.scale * self.defect(task, given, np.zeros_like(given))
        solved = self._solve_by_petsc(load, transpose, solution)
        if not solved:
            solution[:] = np.nan
        return solved

    @cached_property
    def _block(self) -> Block:
        return Block(self.program, "test", "new")

    def _solve_by_petsc(self, load: Array, transpose: bool, solution: Array) -> bool:
        self.fallbacks += 1
        solver, answer = self._solvers.get(self._matrix), None
        if solver is None or self._matrix not in self._held:
            matrix = self._block.matrix(None if solver is None else solver.matrix)
            if solver is None:
                # ILU(0) diverges on a five-point matrix at the Courant numbers that defeat relaxation.
                iterative = self.iteration is None or isinstance(self.iteration, Refinement)
                solver = BlockSolver(self._prefix, iterative=iterative, brief=self.iteration is not None)
            self._solvers[self._matrix] = solver
            self._held.add(self._matrix)
            answer = solver.update(matrix, None if transpose else load)
        if not self._has_options:
            solver.ksp.setTolerances(rtol=max(self.tolerance / 10, 1e-13))  # PETSc's norm is preconditioned
        solution[:] = solver.solve(load, transpose) if answer is None else answer
        return bool(solver.ksp.getConvergedReason() > 0)

    def view(self, slab: int, viewer: PETSc.Viewer, title: str) -> None:
        if solver := self._solvers.get(0 if self._one_matrix else slab):
            solver.view(viewer, title)
        elif self.iteration:
            method = f"{self.iteration.title} on generated kernels, to {self.tolerance:g}"
            viewer.printfASCII(f"{title}: {method}; options under {self._prefix} select a KSP\n")


@dataclass
class StepSolver:
    """Solves with one slab's diagonal block of the Lagrangian, at the velocity of the latest sweep."""

    step: Step
    slab: int

    def solve(self, load: Array, transpose: bool = False) -> Array:
        solution = np.empty(len(load))
        self.step.select(self.slab)
        self.step.solve("transpose" if transpose else "inverse", load / self.step.scale, solution)
        return solution

    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        self.step.view(self.slab, viewer, title)
