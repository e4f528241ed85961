"""The generated kernels of a level's forms, from the cache where they are in it.

Built-in forms are known by the text of ``forms.py``, so that a warm run never imports UFL. A user's forms, and built-in
ones that have been replaced in memory, are known by their signatures.
"""

import functools
import hashlib
import inspect
import json
import sys
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from types import CodeType
from typing import Any

from ot_firedrake.model.coefficients import Structure
from ot_firedrake.model.level import Level
from ot_firedrake.system.caches import cached_text

PACKAGE = Path(__file__).parents[2]


@functools.cache
def _forms_text() -> str:
    return (PACKAGE / "forms.py").read_text(encoding="utf-8")


@functools.cache
def _provenance() -> str:
    """A digest of the code that turns a structure into C."""
    paths = sorted(Path(__file__).with_name("generator").glob("*.py"))
    paths += [PACKAGE / "discretisations" / "statement.py", PACKAGE / "forms.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@functools.cache
def _functions_in_file() -> list[CodeType]:
    module = compile(_forms_text(), "forms.py", "exec", dont_inherit=True)
    codes = [code for code in module.co_consts if isinstance(code, CodeType) and code.co_name[0].isalpha()]
    return [code for code in codes if code.co_flags & inspect.CO_OPTIMIZED]  # a class's body is not


def _forms_match_their_file() -> bool:
    module = sys.modules.get("ot_firedrake.forms")
    if module is None:
        return True
    return all(getattr(vars(module).get(code.co_name), "__code__", None) == code for code in _functions_in_file())


_loaded: dict[tuple[str, ...], dict[str, Any]] = {}


def _remembered(key: Sequence[str], make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if (key := tuple(key)) not in _loaded:
        _loaded[key] = json.loads(cached_text([_provenance(), *key], lambda: json.dumps(make())))
    return _loaded[key]


class Form:
    """One part of a slab's Lagrangian: ``"step"``, ``"misfit"`` or ``"running"``.

    Raises `Unsupported` if it cannot be compiled.

    Attributes
    ----------
    facts
        The ``names`` of the fields and constants in it, its ``signature``, and for a step what its matrix is like.
    constants
        The user's Constants in it, by name.
    """

    def __init__(self, structure: Structure, part: str) -> None:
        self.structure, self.part = structure, part
        users = {"step": structure.step_form, "running": structure.cost_form}.get(part)
        built_in = users is None and _forms_match_their_file()
        self.constants: dict[str, Any] = {} if built_in else self.symbolic.constants
        self.facts = _remembered([part, structure.choices if built_in else self.symbolic.signature], self._find_facts)

    @functools.cached_property
    def symbolic(self) -> Any:
        from ot_firedrake.discretisations.structured.generator.symbols import SymbolicForm

        return SymbolicForm(self.structure, self.part)

    def _find_facts(self) -> dict[str, Any]:
        from ot_firedrake.discretisations.structured.generator.recipes import facts

        return facts(self.symbolic) | {"signature": self.symbolic.signature}


_forms: weakref.WeakKeyDictionary[Level, dict[str, Form]] = weakref.WeakKeyDictionary()


def form_of(level: Level, part: str) -> Form:
    """A part of a level's Lagrangian. The user's function is called once for each level."""
    known = _forms.setdefault(level, {})
    if part not in known:
        known[part] = Form(Structure.of(level), part)
    return known[part]


def description(forms: Sequence[Form], recipe: Sequence[str]) -> dict[str, Any]:
    """A kernel of the sum of some forms: its C, and what it reads and writes. `Recipes` lists the recipes."""

    def generate() -> dict[str, Any]:
        from ot_firedrake.discretisations.structured.generator.recipes import Recipes

        return Recipes({form.part: form.symbolic for form in forms}, forms[0].structure).kernel(recipe)

    return _remembered([*(form.part + form.facts["signature"] for form in forms), *recipe], generate)
