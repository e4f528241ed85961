"""A plan as C, in the terms of ``walk.h``."""

from collections.abc import Mapping, Sequence
from typing import Any

from ot_firedrake.discretisations.structured.generator import expressions as ex
from ot_firedrake.discretisations.structured.generator.expressions import ONE, Expression, Symbol
from ot_firedrake.discretisations.structured.generator.functional import Face, varies_along_rows
from ot_firedrake.discretisations.structured.generator.planning import Plan

CONSTANT, ROW, PIXEL = range(3)
COMPARISONS = "<", ">", "<=", ">=", "==", "!="


def pace(node: Expression) -> int:
    """How often a value changes: never in a call, from row to row, or from pixel to pixel."""
    if varies_along_rows(node):
        return PIXEL
    return ROW if any(leaf.offset for leaf in node.symbols) else CONSTANT


class Block:
    """Statements that compute expressions, each once. A subclass says how to read what it does not compute."""

    kind = "real"

    def __init__(self) -> None:
        self.statements: dict[int, list[str]] = {CONSTANT: [], ROW: [], PIXEL: []}
        self._names: dict[Expression, str] = {ONE: "1"}

    def read(self, node: Expression) -> str | None:
        raise NotImplementedError

    def name(self, node: Expression) -> str:
        """The variable that holds an expression."""
        if node not in self._names:
            text = self.read(node) or getattr(self, f"_{node.kind}")(node)
            self._names[node] = f"v{len(self._names)}"
            self.statements[pace(node)].append(f"const {self.kind} {self._names[node]} = {text};")
        return self._names[node]

    def _sum(self, node: Expression) -> str:
        terms = []
        for weight, operand in zip(node.data, node.operands, strict=True):
            factor = "" if abs(abs(weight) - 1) < 10.0**-ex.DIGITS else f"({self.kind}){abs(weight):.15g} * "
            terms.append(f"{'-' if weight < 0 else '+'} {factor}{self.name(operand)}")
        return " ".join(terms).removeprefix("+ ") or "0"

    def _product(self, node: Expression) -> str:
        factors = ex.factors(node)
        if len(factors) == 1 and factors[0][1] == -1:
            return f"1 / {self.name(factors[0][0])}"
        slower = ex.product(factor for factor in factors if pace(factor[0]) < pace(node))
        names = [] if slower is ONE else [self.name(slower)]
        for base, power in factors:
            if pace(base) == pace(node):  # one reciprocal serves every division by the same value
                names += [self.name(base if power > 0 else base**-1)] * abs(power)
        return " * ".join(names)

    def _call(self, node: Expression) -> str:
        names = [self.name(operand) for operand in node.operands]
        if node.data in COMPARISONS:
            return f"{names[0]} {node.data} {names[1]} ? ({self.kind})1 : 0"
        if node.data == "where":
            return "{} != 0 ? {} : {}".format(*names)
        if node.data == "sign":
            return f"{names[0]} > 0 ? ({self.kind})1 : {names[0]} < 0 ? ({self.kind})-1 : 0"
        return f"{node.data}({', '.join(f'({self.kind}){name}' for name in names)})"


class Preparation(Block):
    """What is worked out once in each call, in double precision."""

    kind = "double"

    def __init__(self) -> None:
        super().__init__()
        self.scalars: dict[Symbol, int] = {}
        self.results: dict[str, int] = {}

    def read(self, node: Expression) -> str | None:
        if node.kind != "symbol":
            return None
        return f"scalars[{self.scalars.setdefault(node.data, len(self.scalars))}]"

    def place(self, node: Expression) -> int:
        """Where the loops find a constant."""
        return self.results.setdefault(self.name(node), len(self.results))


class Loop(Block):
    """One loop along a row.

    Attributes
    ----------
    sideways
        Whether it reads a field in the next column, so that a periodic row's ends must be worked out again.
    """

    def __init__(self, kernel: "Printer") -> None:
        super().__init__()
        self.kernel = kernel
        self.pointers: dict[str, str] = {}
        self.sideways = False

    def read(self, node: Expression) -> str | None:
        if pace(node) == CONSTANT:
            return f"constants[{self.kernel.preparation.place(node)}]"
        if node.kind != "symbol":
            return None
        leaf = node.data
        if leaf.is_line:
            step = leaf.offset[leaf.component]
            line = f"line_of(w, {leaf.name.upper()}, {leaf.component})"
            return f"{line}[{step}]" if leaf.component else f"{self.pointer('const real', line)}[j + {step}]"
        kind, row = self.kernel.row_of(leaf)
        column = {-1: "west", 0: "j", 1: "east"}[leaf.offset[0]]
        self.sideways |= column != "j" and leaf.name != "staged"
        return f"{self.pointer(kind, row)}[{column}]"

    def pointer(self, kind: str, source: str) -> str:
        declarations = self.pointers
        declarations.setdefault(source, f"{kind} *const p{len(declarations)} = {source};")
        return f"p{list(declarations).index(source)}"

    def code(self, values: Mapping[str, Expression], operator: str = "=", column: str | None = None) -> list[str]:
        """Compute some rows, given by where they start, or only one column of them."""
        for row, value in values.items():
            self.statements[PIXEL].append(f"{self.pointer('real', row)}[j] {operator} {self.name(value)};")
        header = f"const ptrdiff_t j = {column};" if column else "EACH_COLUMN(w, j)"
        lines = [*self.pointers.values(), *self.statements[CONSTANT], *self.statements[ROW]]
        lines += braced(header, ["BESIDE(j);", *self.statements[PIXEL]])
        if self.sideways and self.kernel.periodic:
            lines += braced("EACH_END(w, j)", ["AROUND(w, j);", *self.statements[PIXEL]])
        return lines


def braced(header: str, lines: Sequence[str]) -> list[str]:
    return [f"{header} {{".strip(), *(f"    {line}" for line in lines), "}"]


class Printer:
    """A whole kernel."""

    def __init__(self, plan: Plan, dimension: int, periodic: bool) -> None:
        self.plan, self.dimension, self.periodic = plan, dimension, periodic
        self.preparation = Preparation()
        faces = [value for values in plan.faces.values() for value in values.values()]
        self._leaves = {leaf for root in (*plan.staged, *plan.results, *faces) for leaf in root.symbols if leaf.offset}
        fields = {leaf for leaf in self._leaves if not leaf.is_line and leaf.name != "staged"}
        self.streams = sorted({(leaf.name, leaf.component) for leaf in fields})
        self.taps = sorted({(leaf.name, leaf.component, leaf.offset[1:]) for leaf in fields})

    def row_of(self, leaf: Symbol) -> tuple[str, str]:
        """The type of a field's values, and where the row of them starts that a symbol reads."""
        outer, middle = leaf.offset[-1], leaf.offset[1] if self.dimension == 3 else 0
        if leaf.name == "staged":
            return "const real", f"staged_row(w, {self._stage(leaf.component)}, {outer}, {middle})"
        tap = leaf.name, leaf.component, leaf.offset[1:]
        numbers = self.streams.index(tap[:2]), outer, middle, self.taps.index(tap)
        return "const stored", f"input_row(w, {', '.join(map(str, numbers))})"

    def _stage(self, number: int) -> str:
        """A staged value's number, and whether it must be kept for the next slice."""
        return f"{number}, {int(self._reaches_across('staged', number))}"

    def _reaches_across(self, name: str, component: int) -> bool:
        return any(leaf[:2] == (name, component) and leaf.offset[-1] for leaf in self._leaves)

    def description(self) -> dict[str, Any]:
        """The code, and what it reads and writes."""
        plan = self.plan
        signature = "(const Walk *w, const real *constants)"
        functions = [*braced(f"static void elements{signature}", self._elements())]
        functions += braced(f"static void pixels{signature}", self._pixels())
        preparation = self.preparation
        stores = [f"constants[{place}] = {name};" for name, place in preparation.results.items()]
        header = "static void prepare(const double *scalars, real *constants)"
        functions += braced(header, [*preparation.statements[CONSTANT], *stores])
        sizes = {
            "DIMENSION": self.dimension,
            "PERIODIC": int(self.periodic),
            "STREAMS": len(self.streams),
            "TAPS": len(self.taps),
            "STAGES": len(plan.staged),
            "RESULTS": len(plan.outputs),
            "CONSTANTS": len(preparation.results),
        }
        # Elements that start in the row before a rank's own read all of their fields there.
        shared = {leaf[:2] for root in plan.staged for leaf in root.symbols}
        shared |= {stream for stream in self.streams if self._reaches_across(*stream)}
        streams = [f"{{{name.upper()}, {part}, {int((name, part) in shared)}}}" for name, part in self.streams]
        outputs = [f"{{{output.field.upper()}, {output.component}}}" for output in plan.outputs]
        macros = sizes | {"STREAM_TABLE": ", ".join(streams), "OUTPUT_TABLE": ", ".join(outputs)}
        return {
            "macros": "".join(f"#define {name} {value}\n" for name, value in macros.items()),
            "code": "\n".join(functions),
            "scalars": [leaf[:2] for leaf in preparation.scalars],
            "inputs": sorted({name for name, _ in self.streams}),
        }

    def _elements(self) -> list[str]:
        rows = {f"staged_row(w, {self._stage(number)}, 0, 0)": value for value, number in self.plan.staged.items()}
        return [*Loop(self).code(rows), *(f"close_row(w, {row});" for row in rows)] if rows else []

    def _pixels(self) -> list[str]:
        results = {f"result_row(w, {number})": value for number, value in enumerate(self.plan.results)}
        lines = braced("", Loop(self).code(results))
        for face, values in sorted(self.plan.faces.items()):
            lines += self._face(face, {f"result_row(w, {number})": value for number, value in values.items()})
        return lines

    def _face(self, face: Face, rows: Mapping[str, Expression]) -> list[str]:
        if face.axis == 0:
            column = f"w->columns - {1 + face.depth}" if face.high else str(face.depth)
            return braced("", Loop(self).code(rows, "+=", column))
        condition = f"if (depth_of(w, {face.axis}, {int(face.high)}) == {face.depth})"
        return braced(condition, Loop(self).code(rows, "+="))
