"""Structs that cross into C. Each is stated once, in ctypes, and the compiler checks that it agrees on the layout."""

import ctypes
from typing import Any

C_TYPES = {
    ctypes.c_int: "int",
    ctypes.c_long: "long",
    ctypes.c_float: "float",
    ctypes.c_double: "double",
    ctypes.c_void_p: "void *",
}


def declaration(struct: type[ctypes.Structure]) -> str:
    """The C typedef of a struct, with assertions on its size and on the offset of each field."""
    name = struct.__name__
    fields = [(field[0], field[1]) for field in struct._fields_]
    members = " ".join(_member(field, kind) for field, kind in fields)
    return f"typedef struct {{ {members} }} {name};\n{layout_check(struct)}"


def layout_check(struct: type[ctypes.Structure]) -> str:
    """The assertions alone, for a struct that C declares itself because it needs the types of its pointers."""
    name = struct.__name__
    checks = [f"sizeof({name}) == {ctypes.sizeof(struct)}"]
    checks += [f"offsetof({name}, {field[0]}) == {getattr(struct, field[0]).offset}" for field in struct._fields_]
    assertion = f'_Static_assert({" && ".join(checks)}, "C and ctypes disagree on the layout of {name}");'
    return f"#include <stddef.h>\n{assertion}\n"


def _member(name: str, kind: Any) -> str:
    if issubclass(kind, ctypes.Array):
        return _member(f"{name}[{kind._length_}]", kind._type_)
    return f"{C_TYPES.get(kind) or kind.__name__} {name};"
