"""The slab interface on a Firedrake mesh: every residual and block is a UFL derivative of one Lagrangian."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ot_firedrake import forms
from ot_firedrake.discretisations.interface import Discretisation, Point, Variable
from ot_firedrake.discretisations.mesh.grid import Grid, Named
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array, Level


class VariationalDiscretisation(Discretisation):
    """DG0 or Q1 on a `Grid`, with the built-in step form or a user's.

    Attributes
    ----------
    slab
        The Functions and constants in the forms.
    lagrangian
        The UFL form of one slab's Lagrangian.
    """

    def __init__(self, level: Level, grid: Grid, step_form: forms.StepForm = forms.transport) -> None:
        self.level, self.grid, self.comm, parameters = level, grid, grid.comm, level.parameters
        self.slab = slab = grid.slab(level.tau)
        self._variables = slab.old, slab.new, slab.velocity, slab.test
        self._frames = grid.scatter(level.frames)
        self._target, self._weight = fd.Function(grid.state_space), Named(0.0, name="weight")
        self.initial = self._frames[0]
        self.volumes = fd.assemble(fd.TestFunction(grid.state_space) * slab.dx_pixels).dat.data_ro.copy()
        self.velocity_volumes = np.repeat(self.volumes, 2)

        misfit_threshold, gradient_threshold = (
            None if forms.finite(value) is None else Named(value, name="threshold")
            for value in (parameters.misfit_threshold, parameters.gradient_threshold)
        )
        cost = forms.misfit(slab, self._target, self._weight * grid.function(level.mask), misfit_threshold)
        cost += forms.regularisation(
            slab, Named(parameters.beta, name="beta"), Named(parameters.drag, name="drag"), gradient_threshold
        )
        step = step_form(slab)
        self._check(step)
        self.lagrangian = cost + slab.tau * step
        self._cost = get_assembler(cost)
        self._vectors: dict[Variable, tuple[Any, fd.Cofunction]] = {}
        self._matrices: dict[tuple[Variable, Variable], tuple[Any, Any, bool] | None] = {}

    def _check(self, step: Any) -> None:
        """Refuse a step form that the sweeps would solve wrongly."""
        if not isinstance(step, ufl.Form) or step.arguments():
            raise InputError("step_form must return a UFL form written with slab.test, without Test or TrialFunction")
        old, new, _, test = self._variables
        residual = expand_derivatives(fd.derivative(step, test))
        if residual.empty() or test in residual.coefficients():
            raise InputError("the step form must be linear in slab.test")
        for state in old, new:
            block = expand_derivatives(fd.derivative(residual, state))
            if block.empty() or {old, new} & set(block.coefficients()):
                raise InputError("the step form must involve slab.old and slab.new, and be linear in them")

    def _move_to(self, slab: int, point: Point) -> None:
        level = self.level
        for function, values in zip(self._variables, point, strict=True):
            function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        self._weight.assign(level.misfit_weight(slab))
        self.slab.time.assign((slab + 1) * level.tau)
        if level.misfit_weight(slab):
            self._target.dat.data_wo[:] = level.blend(self._frames, slab + 1)
        if level.parameters.boundary == "open":
            self.slab.outside.dat.data_wo[:] = level.entering(self._frames, slab)

    def _differentiate(self, *variables: Variable) -> ufl.Form:
        form = self.lagrangian
        for variable in variables:
            form = form if form.empty() else expand_derivatives(fd.derivative(form, self._variables[variable.value]))
        return form

    def cost(self, slab: int, point: Point) -> float:
        self._move_to(slab, point)
        return float(self._cost.assemble())

    def derivative(self, slab: int, point: Point, variable: Variable) -> Array:
        self._move_to(slab, point)
        if variable not in self._vectors:
            space = self._variables[variable.value].function_space()
            self._vectors[variable] = get_assembler(self._differentiate(variable)), fd.Cofunction(space.dual())
        assembler, tensor = self._vectors[variable]
        return assembler.assemble(tensor=tensor).dat.data_ro.flatten()

    @PETSc.Log.EventDecorator("ot.assemble_block")
    def block(
        self, slab: int, point: Point, row: Variable, column: Variable, reuse: PETSc.Mat | None = None
    ) -> PETSc.Mat | None:
        if (row, column) not in self._matrices:
            self._move_to(slab, point)
            self._matrices[row, column] = self._prepare(self._differentiate(row, column))
        entry = self._matrices[row, column]
        if entry is None:
            return None
        assembler, tensor, constant = entry
        if constant:
            return tensor.petscmat
        self._move_to(slab, point)
        matrix = assembler.assemble(tensor=tensor).petscmat
        return matrix.copy() if reuse is None else matrix.copy(reuse, structure=PETSc.Mat.Structure.SAME)

    def _prepare(self, form: ufl.Form) -> tuple[Any, Any, bool] | None:
        """An assembler for a block, its tensor, and whether the block is the same for every slab and iterate."""
        if form.empty():
            return None
        varying = {*self._variables, self._target, self.slab.outside}
        constants = extract_type(form, fd.Constant)
        constant = not varying & set(form.coefficients()) and not {self._weight, self.slab.time} & constants
        assembler = get_assembler(form, mat_type="aij")
        return assembler, assembler.assemble(), constant

    def scatter(self, fields: Array) -> Array:
        return self.grid.scatter(fields)

    def gather(self, values: Array) -> Array:
        return self.grid.gather(values)

    def scatter_velocity(self, fields: Array) -> Array:
        return fields.reshape(len(fields), -1, 2)[:, self.grid.pixels].reshape(len(fields), -1).copy()

    def gather_velocity(self, values: Array) -> Array:
        return np.moveaxis(self.grid.gather(values.reshape(len(values), -1, 2).swapaxes(1, 2)), 1, -1)
