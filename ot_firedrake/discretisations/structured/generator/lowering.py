"""A UFL form on one cell or facet of the uniform grid, as an expression in the values of its pixels."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ot_firedrake.discretisations.statement import with_fixed_quadrature
from ot_firedrake.discretisations.structured.generator import Unsupported
from ot_firedrake.discretisations.structured.generator import expressions as ex
from ot_firedrake.discretisations.structured.generator.calculus import SLOPES
from ot_firedrake.discretisations.structured.generator.expressions import ONE, ZERO, Expression, Offset
from ot_firedrake.discretisations.structured.generator.functional import Face, link, unit
from ot_firedrake.discretisations.structured.generator.symbols import SymbolicForm

MOST_POINTS = 64
"""Each quadrature point is printed out, and more would take the compiler minutes."""

LOGIC: dict[type, Callable[..., Expression]] = {
    classes.AndCondition: lambda left, right: left * right,
    classes.OrCondition: lambda left, right: left + right - left * right,
    classes.NotCondition: lambda condition: ONE - condition,
}
OPERATORS: dict[type, Callable[..., Expression]] = LOGIC | {
    classes.Product: lambda left, right: left * right,
    classes.Division: lambda left, right: left / right,
    classes.MaxValue: lambda left, right: ex.where(ex.call(">", left, right), left, right),
    classes.MinValue: lambda left, right: ex.where(ex.call("<", left, right), left, right),
    classes.Ln: lambda value: ex.call("log", value),
    classes.Atan2: lambda left, right: ex.call("atan2", left, right),
}


class Side(NamedTuple):
    """A cell as a quadrature point sees it: where its first pixel is, the point within it, and the outward normal."""

    corner: Offset
    point: tuple[float, ...]
    normal: Offset


def integrals(symbolic: SymbolicForm) -> Iterator[tuple[Face | None, Expression]]:
    """Expressions whose sums over the pixels, or over those of a face of the image, add up to the form."""
    for integral in remove_complex_nodes(expand_derivatives(with_fixed_quadrature(symbolic.form))).integrals():
        yield from Integral(symbolic, integral).pieces()


class Integral:
    """One integral, by the quadrature rule that Firedrake would use."""

    def __init__(self, symbolic: SymbolicForm, integral: Any) -> None:
        self.symbolic, self.integral = symbolic, integral
        self.axes, self.nodal = range(symbolic.structure.dimension), symbolic.structure.parameters.nodal
        self.periodic = symbolic.structure.parameters.periodic
        self.widths = [ex.symbol(f"width_{axis}") for axis in self.axes]

    def pieces(self) -> Iterator[tuple[Face | None, Expression]]:
        kind, markers = self.integral.integral_type(), self.integral.subdomain_id()
        if kind == "exterior_facet":
            for marker, (axis, high) in enumerate(itertools.product(self.axes, (False, True)), 1):
                if not self.periodic and (markers == "everywhere" or marker in np.atleast_1d(markers)):
                    yield Face(axis, high), self._on_face(axis, high)
        elif markers != "everywhere":
            raise Unsupported("it integrates over a marked part of the mesh")
        elif kind == "cell":
            origin = (0,) * len(self.axes)
            yield None, self._sum(None, lambda point: {None: Side(origin, point, origin)})
        elif kind == "interior_facet" and not self.nodal:
            for axis in self.axes:
                yield None, self._between_cells(axis)
        else:
            raise Unsupported(f"its {kind.replace('_', ' ')} integrals couple pixels that are not neighbours")

    def _on_face(self, axis: int, high: bool) -> Expression:
        corner = unit(axis, len(self.axes), -1 if high and self.nodal else 0)
        normal = unit(axis, len(self.axes), 1 if high else -1)
        return self._sum(axis, lambda point: {None: Side(corner, _placed(point, axis, float(high)), normal)})

    def _between_cells(self, axis: int) -> Expression:
        origin, forward, backward = (unit(axis, len(self.axes), step) for step in (0, 1, -1))

        def sides(point: tuple[float, ...]) -> dict[str | None, Side]:
            plus = Side(origin, _placed(point, axis, 1.0), forward)
            return {None: plus, "+": plus, "-": Side(forward, _placed(point, axis, 0.0), backward)}

        return self._exists(axis) * self._sum(axis, sides)

    def _exists(self, axis: int) -> Expression:
        return ONE if self.periodic else link(axis, len(self.axes))

    def _sum(self, normal: int | None, sides: Callable[[tuple[float, ...]], dict[str | None, Side]]) -> Expression:
        """The quadrature over a cell, or over a facet with a normal along some axis."""
        along = [axis for axis in self.axes if axis != normal]
        rule = self._rule()
        if len(rule) ** len(along) > MOST_POINTS:
            raise Unsupported(f"it needs {len(rule) ** len(along)} quadrature points in a cell; try dx(degree=3)")
        measure = ex.product((self.widths[axis], 1) for axis in along)
        if self.nodal:
            measure *= ex.product((self._exists(axis), 1) for axis in along)
        terms = []
        for choice in itertools.product(rule, repeat=len(along)):
            point, weights = zip(*choice, strict=True)
            value = Evaluator(self, sides(point), measure=along).value(self.integral.integrand(), (), {}, None)
            terms.append(value * math.prod(weights))
        return measure * ex.total(terms)

    def _rule(self) -> list[tuple[float, float]]:
        """Points and weights on the unit interval."""
        metadata = self.integral.metadata()
        scheme, degree = metadata.get("quadrature_rule", "default"), metadata["quadrature_degree"]
        if (scheme, degree) == ("KMV", 1):
            return [(0.0, 0.5), (1.0, 0.5)]
        if scheme not in ("default", "canonical") or not isinstance(degree, int):
            raise Unsupported(f"it has the quadrature rule {scheme} of degree {degree}")
        points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        return list(zip(((points + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def _placed(point: tuple[float, ...], axis: int, position: float) -> tuple[float, ...]:
    return *point[:axis], position, *point[axis:]


class Evaluator:
    """An integrand at one quadrature point, one scalar component at a time."""

    def __init__(self, integral: Integral, sides: dict[str | None, Side], measure: list[int]) -> None:
        self.integral, self.sides, self.widths = integral, sides, integral.widths
        self._measure = ex.product((self.widths[axis], 1) for axis in measure)
        self._known: dict[Any, Expression] = {}

    def value(self, node: Any, component: tuple[int, ...], indices: dict[int, int], side: str | None) -> Expression:
        """A component of a UFL expression, for given values of its free indices, on one side of a facet."""
        key = id(node), component, tuple(indices[count] for count in node.ufl_free_indices), side
        if key not in self._known:
            if node._ufl_is_terminal_ or isinstance(node, classes.Grad):
                self._known[key] = self._terminal(node, component, self.sides[side])
            else:
                self._known[key] = self._tensor(node, component, indices, side)
        return self._known[key]

    def _tensor(self, node: Any, component: tuple[int, ...], indices: dict[int, int], side: str | None) -> Expression:
        first, *others = node.ufl_operands
        match node:
            case classes.Indexed():
                fixed = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in others[0])
                return self.value(first, tuple(fixed), indices, side)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(others[0], component, strict=True)}
                return self.value(first, (), indices | bound, side)
            case classes.IndexSum():
                choices = ({others[0][0].count(): value} for value in range(node.dimension()))
                return ex.total(self.value(first, component, indices | choice, side) for choice in choices)
            case classes.ListTensor():
                return self.value(node.ufl_operands[component[0]], component[1:], indices, side)
            case classes.Restricted():
                return self.value(first, component, indices, node.side())
            case classes.Variable():
                return self.value(first, component, indices, side)
        parts = [
            self.value(part, component if getattr(part, "ufl_shape", ()) else (), indices, side)
            for part in node.ufl_operands
        ]
        return _operation(node, parts)

    def _terminal(self, node: Any, component: tuple[int, ...], side: Side) -> Expression:
        derivatives: tuple[int, ...] = ()
        while isinstance(node, classes.Grad):
            derivatives, component = (*derivatives, component[-1]), component[:-1]
            node = node.ufl_operands[0]
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        match node:
            case classes.Coefficient():
                name = self.integral.symbolic.names[node]
                if node.ufl_element().embedded_superdegree:
                    return self._interpolated(name, flat, derivatives, side, len(side.point) - 1, side.corner)
                return ZERO if derivatives else ex.symbol(name, flat, side.corner)
            case classes.SpatialCoordinate() if not derivatives:
                index = ex.symbol("index", flat, unit(flat, len(side.corner), side.corner[flat]))
                return (index + side.point[flat]) * self.widths[flat]
            case _ if derivatives:
                raise Unsupported(f"it differentiates a {type(node).__name__}")
            case classes.Constant():
                return ex.symbol(self.integral.symbolic.names[node], flat)
            case classes.Zero():
                return ZERO
            case classes.RealValue():
                return ex.number(float(node))
            case classes.Identity():
                return ONE if component[0] == component[1] else ZERO
            case classes.FacetNormal():
                return ex.number(side.normal[flat])
            case classes.FacetArea():
                return self._measure
            case classes.CellVolume():
                return ex.product((width, 1) for width in self.widths)
            case classes.CellDiameter():
                return ex.call("sqrt", ex.total(width**2 for width in self.widths))
        raise Unsupported(f"it uses {type(node).__name__}")

    def _interpolated(
        self, name: str, component: int, derivatives: tuple[int, ...], side: Side, axis: int, pixel: Offset
    ) -> Expression:
        """A Q1 field or its derivative, one axis at a time, so that quadrature points share most of the work."""
        if axis < 0:
            return ex.symbol(name, component, pixel)
        following = (*pixel[:axis], pixel[axis] + 1, *pixel[axis + 1 :])
        low, high = (self._interpolated(name, component, derivatives, side, axis - 1, at) for at in (pixel, following))
        if axis not in derivatives:
            return low * (1 - side.point[axis]) + high * side.point[axis]
        return (high - low) / self.widths[axis] if derivatives.count(axis) == 1 else ZERO


def _operation(node: Any, parts: list[Expression]) -> Expression:
    """A scalar operator, applied to its operands' values."""
    if type(node) in OPERATORS:
        return OPERATORS[type(node)](*parts)
    match node:
        case classes.Sum():
            return ex.total(parts)
        case classes.Abs():
            return ex.call("fabs", *parts)
        case classes.Conditional():
            return ex.where(*parts)
        case classes.BinaryCondition():
            return ex.call(node._name, *parts)
        case classes.Power():
            power, rest = ex.split(parts[1])
            if rest is ONE and power == round(power):
                return parts[0] ** round(power)
            if rest is ONE and 2 * power == round(2 * power):
                return ex.call("sqrt", parts[0]) ** round(2 * power)
            return ex.call("pow", *parts)
        case classes.MathFunction() if node._name in SLOPES:
            return ex.call(node._name, *parts)
    raise Unsupported(f"it uses {type(node).__name__}")
