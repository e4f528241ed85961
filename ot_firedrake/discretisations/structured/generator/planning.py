"""How a kernel gets from elements to pixels: which values are staged in rows, and which each pixel works out again."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ot_firedrake.discretisations.structured.generator import expressions as ex
from ot_firedrake.discretisations.structured.generator.expressions import ONE, ZERO, Expression
from ot_firedrake.discretisations.structured.generator.functional import Element, Face, Share, tidy

CHEAP = 24
"""The most nodes in an element's share that are worth repeating to save a store and a load. A flux has about 20."""


class Output(NamedTuple):
    """A value for each pixel, and where it goes: a component of a field, the sum ``total``, or a solver's ``hook``."""

    field: str
    component: int
    shares: Sequence[Share]


class Plan:
    """The expressions of a kernel's loops.

    Parameters
    ----------
    multiply_out
        Whether cheap, linear terms are multiplied out into one stencil. That loses the digits of small differences.

    Attributes
    ----------
    staged
        What is computed once for each element. Pixels read it as the components of the field ``staged``.
    results
        Each output, without the terms on the faces of the image.
    faces
        What the pixels on each face add to some of the outputs.
    """

    def __init__(self, outputs: Sequence[Output], multiply_out: bool) -> None:
        self.outputs, self._multiply_out = outputs, multiply_out
        self.staged: dict[Expression, int] = {}
        self.faces: dict[Face, dict[int, Expression]] = defaultdict(dict)
        self.results = [self._gather(number, output) for number, output in enumerate(outputs)]

    def _gather(self, number: int, output: Output) -> Expression:
        terms: dict[Face | None, list[Expression]] = defaultdict(list)
        costly: dict[ex.Offset, list[Expression]] = defaultdict(list)
        for element, offset in output.shares:
            if element.face or self._is_cheap(element):
                value = element.exists * element.body if _is_polynomial(element.body) else _guarded(element)
                terms[element.face].append(ex.shifted(value, offset))
            else:
                costly[offset].append(_guarded(element))
        for offset, values in costly.items():
            # A flux serves the pixels on both of its sides, so it is staged apart. A total's terms are read once.
            for value in [ex.total(values)] if output.field == "total" else values:
                scale, rest = ex.split(value)
                terms[None].append(ex.symbol("staged", self.staged.setdefault(rest, len(self.staged)), offset) * scale)
        for face, values in terms.items():
            if face and (value := ex.total(values)) is not ZERO:
                self.faces[face][number] = value
        result = ex.total(terms[None])
        return ex.collected(ex.separated(result, _reads_fields), tidy) if self._multiply_out else result

    def _is_cheap(self, element: Element) -> bool:
        pixels = {leaf.offset for leaf in element.body.symbols if leaf.offset and not leaf.is_line}
        if element.exists is ONE and not any(any(offset) for offset in pixels) and not self._multiply_out:
            return True
        nodes = [node for node in ex.ordered([element.body], _reads_fields) if _reads_fields(node)]
        return self._multiply_out and len(pixels) <= 2 and len(nodes) <= CHEAP


def _reads_fields(node: Expression) -> bool:
    return any(leaf.offset and not leaf.is_line for leaf in node.symbols)


def _is_polynomial(root: Expression) -> bool:
    """Whether it is finite for any finite fields, such as those read past the edge of the image."""
    for node in ex.ordered([root], _reads_fields):
        powers = zip(node.operands, node.data, strict=True) if node.kind == "product" else []
        if (node.kind == "call" and _reads_fields(node)) or any(p < 0 and _reads_fields(base) for base, p in powers):
            return False
    return True


def _guarded(element: Element) -> Expression:
    return ex.where(element.exists, element.body)
