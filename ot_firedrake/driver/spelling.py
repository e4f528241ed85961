"""Which of a user's PETSc options are real ones, so that a misspelt one cannot choose the method."""

import functools
import re
from collections.abc import Mapping
from typing import Any

from ot_firedrake.system.environment import require_petsc

OWN = re.compile(r"p1_(structure|matching|mu|schur)|p2_(matching|sign|schur)")
"""The options that the preconditioners read themselves."""

INNER = re.compile(
    r"(?P<prefix>((p1|p2|final_time|riccati|direct|dual|slab|metric)_"
    r"((control|schur|left|right|elliptic|steering|fallback|sub|redundant|mg_coarse|mg_levels(_\d+)?)_)*)?)"
    r"(?P<name>(ksp|pc|mat)_\w+)"
)
"""An option of PETSc's, after the prefix of one of the package's solvers."""

READ_LATER = re.compile(r"(ksp|pc)_(python_)?type|mat_mumps_i?cntl_\d+")
"""Options that a trial would not get as far as reading, or would act on by importing a user's module."""

TRIALS = ("gmres", "ilu"), ("fcg", "lu"), ("preonly", "bjacobi")
"""The Krylov methods and preconditioners that the package's solvers start from, each of which has its own options."""

PREFIX = "ot_spelling_"


def real_options(options: Mapping[str, Any]) -> list[str]:
    """The keys of flat ``solver_parameters`` that one of the package's solvers would read."""
    return [key for key in options if OWN.fullmatch(key) or _is_petsc_option(key, options)]


def _is_petsc_option(key: str, options: Mapping[str, Any]) -> bool:
    match = INNER.fullmatch(key)
    if match is None:
        return False
    if READ_LATER.fullmatch(match["name"]):
        return True
    types = [(name, options.get(match["prefix"] + name)) for name in ("ksp_type", "pc_type")]
    chosen = tuple((name, str(value)) for name, value in types if value not in (None, "python"))
    return _is_read(match["name"], None if options[key] is None else str(options[key]), chosen)


@functools.cache
def _is_read(name: str, value: str | None, types: tuple[tuple[str, str], ...]) -> bool:
    """Whether a KSP of the given types reads an option. Nothing is solved, so no monitor prints."""
    require_petsc()
    from petsc4py import PETSc

    database = PETSc.Options()
    entries = {PREFIX + key: text for key, text in [*types, (name, value)]}
    for key, text in entries.items():
        database[key] = text
    try:
        for method, preconditioner in TRIALS:
            ksp = PETSc.KSP().create(PETSc.COMM_SELF)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setType(method)
            ksp.pc.setType(preconditioner)
            ksp.setFromOptions()
            ksp.destroy()
        return bool(database.used(PREFIX + name))
    except PETSc.Error:  # it has a bad value, which the solve reports
        return True
    finally:
        for key in entries:
            del database[key]
