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
    checks = [f"sizeof({name}) == {ctypes.sizeof(struct)}"]
    checks += [f"offsetof({name}, {field}) == {getattr(struct, field).offset}" for field, _ in fields]
    assertion = f'_Static_assert({" && ".join(checks)}, "C and ctypes disagree on the layout of {name}");'
    return f"#include <stddef.h>\ntypedef struct {{ {members} }} {name};\n{assertion}\n"


def _member(name: str, kind: Any) -> str:
    if issubclass(kind, ctypes.Array):
        return _member(f"{name}[{kind._length_}]", kind._type_)
    return f"{C_TYPES.get(kind) or kind.__name__} {name};"
