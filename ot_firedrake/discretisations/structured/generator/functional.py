"""A sum of small expressions over the grid, and its derivatives as each pixel gathers them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ot_firedrake.discretisations.structured.generator import expressions as ex
from ot_firedrake.discretisations.structured.generator.calculus import gradient
from ot_firedrake.discretisations.structured.generator.expressions import ONE, Expression, Offset, Symbol

VARIABLES = frozenset({"old", "new", "control", "test"})


class Face(NamedTuple):
    """The pixels at some depth below the low or the high face of the image along an axis."""

    axis: int
    high: bool
    depth: int = 0


class Element(NamedTuple):
    """An expression to sum over the pixels, or over those of a face, wherever ``exists`` is 1."""

    face: Face | None
    exists: Expression
    body: Expression


class Share(NamedTuple):
    """What a pixel gets from the element that starts at an offset from it."""

    element: Element
    offset: Offset


def unit(axis: int, dimension: int, step: int = 1) -> Offset:
    return tuple(step if other == axis else 0 for other in range(dimension))


def link(axis: int, dimension: int) -> Expression:
    """1 where the image has both this pixel and the next along an axis."""
    return ex.symbol("link", axis, unit(axis, dimension, 0))


def varies_along_rows(node: Expression) -> bool:
    return any(leaf.offset and not (leaf.is_line and leaf.component) for leaf in node.symbols)


def tidy(weight: Expression) -> Expression:
    """A weight with all that is the same along a row gathered, so that it leaves the innermost loop."""
    return ex.collected(ex.separated(weight, varies_along_rows))


@dataclass(frozen=True)
class Functional:
    """A scalar function of some fields."""

    elements: tuple[Element, ...]
    dimension: int

    @classmethod
    def of(cls, pieces: Iterable[tuple[Face | None, Expression]], dimension: int, periodic: bool) -> "Functional":
        """Sort terms by the pixels that they join, and merge those that are translates of one another.

        So a penalty that a cell's corners each take of the same link between two pixels is worked out once.
        """
        groups: dict[tuple[Face | None, tuple[int, ...]], list[ex.Term]] = defaultdict(list)
        for face, piece in pieces:
            free = [axis for axis in range(dimension) if face is None or axis != face.axis]
            for weight, core in ex.separated(piece, lambda node: not VARIABLES.isdisjoint(node.names)):
                offsets = [leaf.offset for leaf in core.symbols if leaf.name in VARIABLES] or [(0,) * dimension]
                reach = [{offset[axis] for offset in offsets} for axis in range(dimension)]
                shift = tuple(-min(reach[axis]) if axis in free else 0 for axis in range(dimension))
                spanned = tuple(axis for axis in free if len(reach[axis]) > 1)
                groups[face, spanned].append((ex.shifted(weight, shift), ex.shifted(core, shift)))
        elements = []
        for (face, spanned), terms in groups.items():
            links = [] if periodic else [link(axis, dimension) for axis in spanned]
            body = ex.collected([(_given(weight, links), core) for weight, core in terms], tidy)
            elements.append(Element(face, ex.product((factor, 1) for factor in links), body))
        return cls(tuple(elements), dimension)

    def __add__(self, other: "Functional") -> "Functional":
        return Functional(self.elements + other.elements, self.dimension)

    def mapped(self, change: Callable[[Expression], Expression]) -> "Functional":
        elements = (element._replace(body=change(element.body)) for element in self.elements)
        return Functional(tuple(elements), self.dimension)

    def times(self, factor: Expression | float) -> "Functional":
        return self.mapped(lambda body: body * factor)

    def renamed(self, **names: str) -> "Functional":
        """The same function of other fields."""
        return self.mapped(lambda body: ex.substituted(body, lambda leaf: _renamed(leaf, names)))

    def along(self, **directions: str) -> "Functional":
        """The directional derivative, given the field that each variable changes by."""

        def derivative(body: Expression) -> Expression:
            slopes = gradient(body, directions.keys())
            return ex.total(slope * _renamed(leaf, directions) for leaf, slope in slopes.items())

        return self.mapped(derivative)

    def value(self) -> list[Share]:
        """Each pixel's part of the sum."""
        return [Share(element, (0,) * self.dimension) for element in self.elements]

    def derivatives(self, *names: str) -> dict[tuple[str, int], list[Share]]:
        """The derivatives by a pixel's own value of each component of some fields."""
        found = defaultdict(list)
        for element in self.elements:
            for leaf, share in _shares(element, names):
                found[leaf.name, leaf.component].append(share)
        return found

    def second_derivatives(self, row: str, column: str) -> dict[tuple[int, int, Offset], list[Share]]:
        """A matrix's row for each pixel, by the components of the two fields and the offset of the second."""
        found = defaultdict(list)
        for element in self.elements:
            for first, share in _shares(element, [row]):
                for second, entry in gradient(share.element.body, {column}).items():
                    key = first.component, second.component, second.moved(share.offset).offset
                    found[key].append(share._replace(element=share.element._replace(body=entry)))
        return found


def _shares(element: Element, names: Iterable[str]) -> Iterator[tuple[Symbol, Share]]:
    """An element's derivative by each pixel that it involves, as that pixel sees it."""
    for leaf, slope in gradient(element.body, set(names)).items():
        face = element.face and element.face._replace(depth=abs(leaf.offset[element.face.axis]))
        yield leaf, Share(Element(face, element.exists, slope), tuple(-step for step in leaf.offset))


def _renamed(leaf: Symbol, names: Mapping[str, str]) -> Expression:
    return ex.symbol(names.get(leaf.name, leaf.name), leaf.component, leaf.offset)


def _given(weight: Expression, links: list[Expression]) -> Expression:
    """A weight where some links exist."""
    return ex.substituted(weight, lambda leaf: ONE if ex.symbol(*leaf) in links else ex.symbol(*leaf))
