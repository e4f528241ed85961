"""Who assembles a level's forms: generated kernels where they can, and otherwise Firedrake on a mesh."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from mpi4py import MPI

from ot_firedrake.discretisations.interface import Discretisation
from ot_firedrake.discretisations.structured.catalogue import form_of
from ot_firedrake.discretisations.structured.discretisation import StructuredDiscretisation
from ot_firedrake.discretisations.structured.generator import TiedToMesh, Unsupported
from ot_firedrake.model.level import Level


def _refusals(level: Level) -> Iterator[tuple[str, Unsupported]]:
    """Each of the user's forms that cannot be compiled, by its keyword. An unusable one is an InputError."""
    for part, name in ("step", "step_form"), ("running", "cost_form"):
        try:
            if getattr(level, name) is not None:
                form_of(level, part)
        except Unsupported as reason:
            yield name, reason


def obstacle(level: Level) -> str | None:
    """Why a user's form cannot be compiled to stencils, or ``None`` if all can."""
    return next((f"{name} cannot be compiled to stencils, because {reason}" for name, reason in _refusals(level)), None)


def is_tied_to_mesh(level: Level) -> bool:
    """Whether a user's form holds a Function on the problem's grid, which no coarse level has."""
    return any(isinstance(reason, TiedToMesh) for _, reason in _refusals(level))


def restates_built_in_step(level: Level) -> bool:
    """Whether a ``step_form`` gives the very form that is built in."""
    if obstacle(level):
        return False
    ours, theirs = (form_of(which, "step").facts["signature"] for which in (replace(level, step_form=None), level))
    return bool(ours == theirs)


def discretise(level: Level, comm: MPI.Comm, assembly: Literal["stencil", "ufl"]) -> Discretisation:
    """The slab interface for a level of a grid."""
    if assembly == "stencil":
        return StructuredDiscretisation(level, comm)
    from ot_firedrake.discretisations.mesh.grid import Grid
    from ot_firedrake.discretisations.mesh.variational import VariationalDiscretisation

    return VariationalDiscretisation(level, Grid.shared(level.geometry, level.parameters, comm))
