"""Derivatives of expressions, by one backward pass for all variables."""

import math
from collections import defaultdict
from collections.abc import Callable, Set

from ot_firedrake.discretisations.structured.generator.expressions import (
    ONE,
    ZERO,
    Expression,
    Symbol,
    call,
    ordered,
    scaled,
    symbol,
    total,
    where,
)

SLOPES: dict[str, Callable[..., list[Expression]]] = {
    "sqrt": lambda x: [call("sqrt", x) ** -1 / 2],
    "exp": lambda x: [call("exp", x)],
    "log": lambda x: [x**-1],
    "sin": lambda x: [call("cos", x)],
    "cos": lambda x: [-call("sin", x)],
    "tan": lambda x: [call("tan", x) ** 2 + 1],
    "sinh": lambda x: [call("cosh", x)],
    "cosh": lambda x: [call("sinh", x)],
    "tanh": lambda x: [ONE - call("tanh", x) ** 2],
    "asin": lambda x: [call("sqrt", ONE - x**2) ** -1],
    "acos": lambda x: [-(call("sqrt", ONE - x**2) ** -1)],
    "atan": lambda x: [(x**2 + 1) ** -1],
    "erf": lambda x: [call("exp", -(x**2)) * (2 / math.sqrt(math.pi))],
    "fabs": lambda x: [call("sign", x)],
    "atan2": lambda y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)],
    "pow": lambda x, power: [power * call("pow", x, power - 1), call("log", x) * call("pow", x, power)],
}
"""Each function's derivatives by its arguments. Signs and comparisons have none."""


def gradient(root: Expression, names: Set[str]) -> dict[Symbol, Expression]:
    """The derivatives that do not vanish, by all symbols with some names."""

    def varies(node: Expression) -> bool:
        return not names.isdisjoint(node.names)

    shares: dict[Expression, list[Expression]] = defaultdict(list, {root: [ONE]})
    for node in reversed(ordered([root], varies)):
        if varies(node) and node.kind != "symbol" and (adjoint := total(shares.pop(node, []))) is not ZERO:
            for operand, slope in _slopes(node, names):
                shares[operand].append(adjoint * slope)
    found = {node.data: total(parts) for node, parts in shares.items() if node.kind == "symbol" and varies(node)}
    return {leaf: found[leaf] for leaf in sorted(found) if found[leaf] is not ZERO}


def _slopes(node: Expression, names: Set[str]) -> list[tuple[Expression, Expression]]:
    """What a node depends on directly, and its derivative by each."""
    if node.kind == "sum":
        slopes = [scaled(weight, ONE) for weight in node.data]
    elif node.kind == "product":
        slopes = [scaled(power, node / base) for base, power in zip(node.operands, node.data, strict=True)]
    elif node.data == "where":
        # The branch that is not taken may be NaN, so the choice must stay outermost.
        chosen, other = (gradient(branch, names) for branch in node.operands[1:])
        return [
            (symbol(*leaf), where(node.operands[0], chosen.get(leaf, ZERO), other.get(leaf, ZERO)))
            for leaf in sorted({*chosen, *other})
        ]
    elif node.data in SLOPES:
        slopes = SLOPES[node.data](*node.operands)
    else:
        return []
    return [pair for pair in zip(node.operands, slopes, strict=True) if not names.isdisjoint(pair[0].names)]
