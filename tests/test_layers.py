"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ot_firedrake"
LAYERS = [
    "errors",
    "system",
    "model",
    "linear",
    "forms",
    "reference",
    "motion",
    "io",
    "pictures",
    "discretisations",
    "spacetime",
    "optimisers",
    "convex",
    "result",
    "driver",
    "api",
    "cli",
    "__main__",
]


def imported(path):
    """The parts of the package that a file imports, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, _, rest = (prefix + alias.name).partition(".")
                if top == "ot_firedrake" and rest.partition(".")[0] in LAYERS:
                    yield rest.partition(".")[0]


def test_every_part_has_its_layer():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    upward = {
        (path.name, part) for path in files for part in imported(path) if LAYERS.index(part) > LAYERS.index(layer)
    }
    assert not upward
