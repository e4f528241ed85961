"""Scalar expressions in the values of nearby pixels. Equal expressions are one object, so each is computed once."""

import math
import weakref
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

Offset = tuple[int, ...]

DIGITS = 14
"""Weights that agree to this many digits are equal. They differ by the rounding of the quadrature rules."""


class Symbol(NamedTuple):
    """A component of a field at an offset (x, y[, z]) from the current pixel, or with no offset a constant.

    The fields ``link`` and ``index`` have a component for each axis, and vary along that axis alone. The first is 1 if
    the image has both this pixel and the next, and 0 if not. The second is the pixel's number.
    """

    name: str
    component: int = 0
    offset: Offset = ()

    @property
    def is_line(self) -> bool:
        return self.name in ("link", "index")

    def moved(self, shift: Offset) -> "Symbol":
        if self.is_line:
            shift = tuple(step if axis == self.component else 0 for axis, step in enumerate(shift))
        return self._replace(offset=tuple(start + step for start, step in zip(self.offset, shift, strict=False)))


class Expression:
    """A node of a graph. Make one with the functions of this module, or by arithmetic.

    Attributes
    ----------
    kind, data
        ``"symbol"`` and a `Symbol`, ``"sum"`` and the operands' weights, ``"product"`` and their whole powers, or
        ``"call"`` and a function's name. A sum of one operand scales it, and an empty product is 1.
    symbols, names
        All symbols that it depends on, and their names.
    rank
        A hash that is the same in every run. Operands are sorted by it, so that the printed code is the same too.
    """

    __slots__ = "__weakref__", "data", "kind", "names", "operands", "rank", "symbols"

    def __init__(self, kind: str, data: Any, operands: tuple["Expression", ...], label: Any) -> None:
        self.kind, self.data, self.operands = kind, data, operands
        self.rank: int = hash((zlib.crc32(repr((kind, label)).encode()), *(operand.rank for operand in operands)))
        own = [data] if kind == "symbol" else []
        self.symbols: frozenset[Symbol] = frozenset(own).union(*(operand.symbols for operand in operands))
        self.names = frozenset(symbol.name for symbol in self.symbols)

    def __add__(self, other: "Expression | float") -> "Expression":
        return total([self, number(other)])

    def __sub__(self, other: "Expression | float") -> "Expression":
        return total([self, -number(other)])

    def __neg__(self) -> "Expression":
        return scaled(-1, self)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return product([(self, 1), (number(other), 1)])

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return product([(self, 1), (number(other), -1)])

    def __pow__(self, power: int) -> "Expression":
        return product([(self, power)])


_known: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()


def _node(kind: str, data: Any, operands: Iterable[Expression] = ()) -> Expression:
    label = tuple(f"{weight:.{DIGITS}g}" for weight in data) if kind == "sum" else data
    key = kind, label, tuple(operands)
    if (node := _known.get(key)) is None:
        node = _known[key] = Expression(kind, data, key[2], label)
    return node


ZERO, ONE = _node("sum", ()), _node("product", ())


def symbol(name: str, component: int = 0, offset: Offset = ()) -> Expression:
    return _node("symbol", Symbol(name, component, offset))


def number(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else scaled(value, ONE)


def split(node: Expression) -> tuple[float, Expression]:
    """A numerical factor, and the rest."""
    if node is ZERO:
        return 0.0, ONE
    return (node.data[0], node.operands[0]) if node.kind == "sum" and len(node.operands) == 1 else (1.0, node)


def scaled(factor: float, node: Expression) -> Expression:
    weight, rest = split(node)
    weight *= factor
    if weight == 0:
        return ZERO
    return rest if abs(weight - 1) < 10.0**-DIGITS else _node("sum", (float(weight),), [rest])


def total(terms: Iterable[Expression]) -> Expression:
    """A sum, as a multiple of one whose first weight is 1. Sums within it stay whole, as others may share them."""
    parts: dict[Expression, list[float]] = defaultdict(list)
    for term in terms:
        weight, rest = split(term)
        parts[rest].append(weight)
    weights = {rest: math.fsum(values) for rest, values in parts.items()}
    kept = [rest for rest, values in parts.items() if abs(weights[rest]) > 10.0 ** (1 - DIGITS) * max(map(abs, values))]
    kept.sort(key=lambda rest: (rest is ONE, rest.rank))
    if not kept:
        return ZERO
    first = weights[kept[0]]
    return scaled(first, _node("sum", tuple(weights[rest] / first for rest in kept), kept) if kept[1:] else kept[0])


def factors(node: Expression) -> list[tuple[Expression, int]]:
    """A product's operands and powers, or any other expression as its own one factor."""
    return list(zip(node.operands, node.data, strict=True)) if node.kind == "product" else [(node, 1)]


def product(terms: Iterable[tuple[Expression, int]]) -> Expression:
    """A product of whole powers."""
    scale = 1.0
    powers: dict[Expression, int] = defaultdict(int)
    for term, power in terms:
        weight, rest = split(term)
        scale *= weight**power
        for base, inner in factors(rest):
            powers[base] += inner * power
    bases = sorted((base for base, power in powers.items() if power), key=lambda base: base.rank)
    if len(bases) == 1 and powers[bases[0]] == 1:
        return scaled(scale, bases[0])
    return scaled(scale, _node("product", tuple(powers[base] for base in bases), bases))


def call(name: str, *operands: Expression) -> Expression:
    """A function of C's library, a comparison such as ``"<"`` that gives 1 or 0, ``"sign"`` or ``"where"``."""
    if name == "where":
        condition, chosen, other = operands
        if chosen is other or split(condition)[1] is ONE:
            return other if condition is ZERO else chosen
    return _node("call", name, operands)


def where(condition: Expression, chosen: Expression, other: Expression = ZERO) -> Expression:
    """A choice. A numerical factor stays outside, so that multiples of one choice share it."""
    weight, rest = split(chosen) if other is ZERO else (1.0, chosen)
    return scaled(weight, call("where", condition, rest, other))


def ordered(roots: Iterable[Expression], descend: Callable[[Expression], bool] = lambda node: True) -> list[Expression]:
    """Each node under some roots once, after its operands. Those are left out where ``descend`` says no."""
    done: dict[Expression, None] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, ready = pending.pop()
        if ready:
            done[node] = None
        elif node not in done:
            pending.append((node, True))
            pending.extend((operand, False) for operand in node.operands if descend(node))
    return list(done)


def substituted(root: Expression, replace: Callable[[Symbol], Expression]) -> Expression:
    """The expression with each symbol replaced."""
    new: dict[Expression, Expression] = {}
    for node in ordered([root]):
        operands = [new[operand] for operand in node.operands]
        if node.kind == "symbol":
            new[node] = replace(node.data)
        elif node.kind == "sum":
            new[node] = total(map(scaled, node.data, operands))
        elif node.kind == "product":
            new[node] = product(zip(operands, node.data, strict=True))
        else:
            new[node] = call(node.data, *operands)
    return new[root]


def shifted(root: Expression, shift: Offset) -> Expression:
    """The expression as the pixel at an offset sees it."""
    return substituted(root, lambda leaf: symbol(*leaf.moved(shift))) if any(shift) else root


Term = tuple[Expression, Expression]
"""A weight, and what it multiplies."""


def separated(node: Expression, varies: Callable[[Expression], bool], weight: Expression = ONE) -> list[Term]:
    """An expression as a sum of terms whose weights do not vary, multiplied out as far as it is linear."""
    if not varies(node):
        return [(weight * node, ONE)]
    if node.kind == "sum":
        parts = zip(node.data, node.operands, strict=True)
        return [term for scale, operand in parts for term in separated(operand, varies, scaled(scale, weight))]
    core = product(factor for factor in factors(node) if varies(factor[0]))
    weight = weight * product(factor for factor in factors(node) if not varies(factor[0]))
    return separated(core, varies, weight) if core.kind == "sum" else [(weight, core)]


def collected(terms: Iterable[Term], tidy: Callable[[Expression], Expression] = lambda weight: weight) -> Expression:
    """The sum of some terms, with each weight applied once to all that it multiplies."""
    by_core: dict[Expression, list[Expression]] = defaultdict(list)
    for weight, core in terms:
        by_core[core].append(weight)
    by_weight: dict[Expression, list[Expression]] = defaultdict(list)
    for core, weights in by_core.items():
        scale, weight = split(tidy(total(weights)))
        by_weight[weight].append(scaled(scale, core))
    return total(weight * total(cores) for weight, cores in by_weight.items())
