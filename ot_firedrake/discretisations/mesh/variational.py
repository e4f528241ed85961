"""The slab interface on a Firedrake mesh: every residual and block is a UFL derivative of one Lagrangian."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import TensorProductCell, ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule
from firedrake.assemble import get_assembler
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ot_firedrake.discretisations.interface import Discretisation, Point, Variable
from ot_firedrake.discretisations.mesh.grid import Grid
from ot_firedrake.discretisations.statement import Statement, with_fixed_quadrature
from ot_firedrake.model import coefficients
from ot_firedrake.model.level import Array, Level


class Named(fd.Constant):
    """A Constant that UFL sorts by its name. It sorts plain ones by value, so that a new value may recompile a form."""

    def __repr__(self) -> str:
        return self.name


def with_oriented_corners(form: ufl.Form) -> ufl.Form:
    """The form with a rule of our own at the corners of a hexahedron's faces.

    FInAT's lacks the map that says how its points swap when a face is turned over, without which TSFC refuses it.
    """
    line = ufc_simplex(1)
    swaps = (np.array([[0, 1], [1, 0]]),)
    # One rule used twice would have one loop index, and visit only the diagonal.
    ends = [QuadratureRule(PointSet([[0.0], [1.0]]), [0.5, 0.5], line, io_ornt_map_tuple=swaps) for _ in range(2)]
    corners = TensorProductQuadratureRule(ends, TensorProductCell(line, line))
    corners.ufl_signature = "four corners"
    integrals = []
    for integral in form.integrals():
        on_face = integral.integral_type() != "cell" and integral.ufl_domain().ufl_cell() == ufl.hexahedron
        if on_face and integral.metadata() == {"quadrature_rule": "KMV", "quadrature_degree": 1}:
            integral = integral.reconstruct(metadata=integral.metadata() | {"quadrature_rule": corners})
        integrals.append(integral)
    return ufl.Form(integrals)


class VariationalDiscretisation(Discretisation):
    """DG0 or Q1 on a `Grid`, with the built-in forms or a user's.

    Attributes
    ----------
    slab
        The Functions and constants in the forms.
    lagrangian
        The UFL form of one slab's Lagrangian.
    """

    def __init__(self, level: Level, grid: Grid) -> None:
        self.level, self.grid, self.comm = level, grid, grid.comm
        values = coefficients.constants(level) | {"time": 0.0, "factor": 0.0}
        self._constants = {name: Named(value, name=name) for name, value in values.items()}
        self._fields: dict[str, fd.Function] = {}
        statement = Statement(coefficients.Structure.of(level), grid.mesh, self._field, self._constants.__getitem__)
        statement.check_step()
        self.slab = slab = statement.slab
        self._variables = slab.old, slab.new, slab.control, slab.test
        self._frames = grid.scatter(level.frames)
        self.initial = self._frames[0]
        self.volumes = fd.assemble(fd.TestFunction(grid.state_space) * slab.dx_pixels).dat.data_ro.copy()
        self.velocity_volumes = np.repeat(self.volumes, level.components)
        self.cost_depends_on_state = not {slab.old, slab.new}.isdisjoint(statement.running.coefficients())
        parts = statement.misfit + statement.running, statement.step
        cost, step = (with_oriented_corners(with_fixed_quadrature(part)) for part in parts)
        self.lagrangian = cost + slab.tau * step
        self._cost = get_assembler(cost)
        self._vectors: dict[Variable, tuple[Any, fd.Cofunction]] = {}
        self._matrices: dict[tuple[Variable, Variable], tuple[Any, Any, bool] | None] = {}

    def _field(self, name: str) -> fd.Function:
        """The one Function with a name."""
        grid, level = self.grid, self.level
        if name in self._fields:
            return self._fields[name]
        if name == "inside":
            function = grid.cell_function(coefficients.open_cells(level), name)
        elif name == "free":
            function = grid.function(np.moveaxis(coefficients.free_directions(level), 0, -1), name)
        elif name == "control":
            function = fd.Function(grid.vector_space(level.components), name=name)
        elif name == "weights":
            function = grid.function(level.mask, name)
        else:
            function = fd.Function(grid.state_space, name=name)
        return self._fields.setdefault(name, function)

    def _move_to(self, slab: int, point: Point) -> None:
        level, fields = self.level, self._fields
        for function, values in zip(self._variables, point, strict=True):
            function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        self._constants["factor"].assign(level.misfit_weight(slab))
        self._constants["time"].assign((slab + 1) * level.tau)
        if level.misfit_weight(slab):
            fields["target"].dat.data_wo[:] = level.blend(self._frames, slab + 1)
            if level.valid is not None:
                fields["weights"].dat.data_wo[:] = self.grid.scatter(level.observed(slab))
        if level.parameters.boundary == "open":
            fields["outside"].dat.data_wo[:] = level.entering(self._frames, slab)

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
        fixed = {value for name, value in self._constants.items() if name not in ("factor", "time")}
        fixed |= {function for name, function in self._fields.items() if name in ("inside", "free")}
        constant = fixed.issuperset({*form.coefficients(), *extract_type(form, fd.Constant)})
        assembler = get_assembler(form, mat_type="aij")
        return assembler, assembler.assemble(), constant

    def scatter(self, fields: Array) -> Array:
        return self.grid.scatter(fields)

    def gather(self, values: Array) -> Array:
        return self.grid.gather(values)

    def scatter_velocity(self, fields: Array) -> Array:
        return (
            fields.reshape(len(fields), -1, self.level.components)[:, self.grid.pixels].reshape(len(fields), -1).copy()
        )

    def gather_velocity(self, values: Array) -> Array:
        return np.moveaxis(
            self.grid.gather(values.reshape(len(values), -1, self.level.components).swapaxes(1, 2)), 1, -1
        )
