"""Who assembles a level's forms: generated kernels where they can, and otherwise Firedrake on a mesh."""

from dataclasses import replace
from typing import Any, Literal

from mpi4py import MPI

from ot_firedrake.discretisations.interface import Discretisation
from ot_firedrake.discretisations.structured.catalogue import form_of
from ot_firedrake.discretisations.structured.discretisation import StructuredDiscretisation
from ot_firedrake.discretisations.structured.generator import Unsupported
from ot_firedrake.model.level import Level


def obstacle(level: Level) -> str | None:
    """Why a user's form cannot be compiled to stencils, or ``None`` if all can. An unusable one is an InputError."""
    for part, name in ("step", "step_form"), ("running", "cost_form"):
        try:
            if getattr(level, name) is not None:
                form_of(level, part)
        except Unsupported as reason:
            return f"{name} cannot be compiled to stencils, because {reason}"
    return None


def has_built_in_step(level: Level) -> bool:
    """Whether the step is the built-in one, even if it was passed as ``step_form``."""
    if level.step_form is None:
        return True
    if obstacle(level):
        return False
    ours, theirs = (form_of(which, "step").facts["signature"] for which in (replace(level, step_form=None), level))
    return bool(ours == theirs)


def discretise(level: Level, comm: MPI.Comm, assembly: Literal["stencil", "ufl"], grid: Any = None) -> Discretisation:
    """The slab interface for a level of a grid. For ``"ufl"``, a `Grid` of the level's geometry may be given."""
    if assembly == "stencil":
        return StructuredDiscretisation(level, comm)
    from ot_firedrake.discretisations.mesh.grid import Grid
    from ot_firedrake.discretisations.mesh.variational import VariationalDiscretisation

    return VariationalDiscretisation(level, grid or Grid(level.geometry, level.parameters, comm))
