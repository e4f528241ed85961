"""The choice of method, as one table, and of all else that a solver's settings leave open."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from ot_firedrake.driver.assembly import has_built_in_step, is_tied_to_mesh, obstacle
from ot_firedrake.driver.settings import MATRIX_FREE, PRECONDITIONERS, Assembly, Method, PreconditionerName, Settings
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Level
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.optimisers.runaway import BLACK, has_black_background

MOST_STRANDED = 0.03
"""If over this share of the mass must cross a black background, L-BFGS from coarse levels beats the dual method."""

WEAK_TRACKING = 0.01
"""With delta below this multiple of beta the frames between cannot nearly be met, which the dual method relies on."""

MOST_DENSE_CENTRES = 1000
"""Beyond this, eliminating dense slabs costs more than iterating."""


@dataclass(frozen=True)
class Case:
    """What the choices depend on."""

    level: Level
    settings: Settings
    ranks: int

    @property
    def allows_dual(self) -> bool:
        """Whether this is the problem that the dual Gauss-Newton method is written for, with two rows for each rank."""
        level, parameters = self.level, self.level.parameters
        chosen = parameters.model, parameters.scheme, parameters.boundary, parameters.regulariser
        extras = parameters.robust, parameters.stationary, parameters.diffusion, parameters.source
        return (
            chosen == ("continuity", "lax-friedrichs", "periodic", "l2")
            and not any([*extras, level.cost_form, self.settings.assembly == "ufl", parameters.discretisation == "rbf"])
            and level.geometry.dimension == 2
            and level.geometry.isotropic
            and level.shape[0] >= 2 * self.ranks
            and has_built_in_step(level)
        )

    @property
    def suits_dual(self) -> bool:
        parameters, frames = self.level.parameters, self.level.frames
        if not self.allows_dual or 0 < parameters.delta < WEAK_TRACKING * parameters.beta:
            return False
        if not has_black_background(frames):
            return True
        first, last = frames[0], frames[-1]
        black_in_one = (first < BLACK * frames.max()) | (last < BLACK * frames.max())
        return bool(abs(last - first)[black_in_one].sum() < MOST_STRANDED * first.sum())


class Rule(NamedTuple):
    """A row of the table. The reason goes into the report."""

    applies: Callable[[Case], bool]
    method: Method
    reason: str


METHODS = (
    Rule(
        lambda case: case.settings.all_at_once,
        "gauss-newton",
        "a preconditioner, a Krylov option or undamped steps were asked for",
    ),
    Rule(
        lambda case: case.level.parameters.collocated,
        "gauss-newton",
        "collocation on superpixels has small blocks",
    ),
    Rule(lambda case: case.settings.mentions("dual_"), "dual-gauss-newton", "a dual_ option was given"),
    Rule(
        lambda case: case.suits_dual,
        "dual-gauss-newton",
        "this is the paper's problem, and little mass has to cross black",
    ),
    Rule(lambda case: True, "lbfgs", "it needs only sweeps, and suits any model"),
)
"""``auto`` takes the first row that applies."""


def needs_blocks(settings: Settings) -> bool:
    """Whether the settings need a step's matrices or its UFL, which transport along characteristics does not have."""
    return settings.all_at_once or settings.assembly == "ufl" or settings.mentions("slab_", "metric_")


def resolve(case: Case) -> tuple[Settings, dict[str, str]]:
    """The settings with every choice made, and the reasons for the method and the assembly."""
    settings, parameters = case.settings, case.level.parameters
    method, why_method = settings.method, "it was asked for"
    if method == "auto":
        _, method, why_method = next(rule for rule in METHODS if rule.applies(case))
    if method == "dual-gauss-newton" and not case.allows_dual:
        raise InputError(
            "dual-gauss-newton needs the paper's problem in 2D on the built-in stencils: continuity, lax-friedrichs, "
            "periodic, l2, square pixels, no thresholds or further terms, a velocity for each step, and two rows for "
            "each rank; use lbfgs"
        )
    if parameters.scheme == "characteristics" and (settings.all_at_once or settings.assembly == "ufl"):
        raise InputError(
            "scheme characteristics has no matrices, so it needs lbfgs on the stencils; use scheme midpoint"
        )
    assembly, why_assembly = _assembly(case)
    # Coarse levels gain nothing for Gauss-Newton on the paper's problem, whose blur differs from level to level.
    levels = settings.levels or (1 if method != "lbfgs" and parameters.scheme == "lax-friedrichs" else None)
    one_level = parameters.collocated or settings.undamped or settings.dense or is_tied_to_mesh(case.level)
    most_iterations = 3000 if method == "lbfgs" else 200
    resolved = replace(
        settings,
        method=method,
        preconditioner="none" if method in MATRIX_FREE else _preconditioner(settings, case.level),
        assembly=assembly,
        tol=settings.tol or _tolerance(settings, parameters),
        levels=1 if one_level else levels,
        max_iterations=most_iterations if settings.max_iterations is None else settings.max_iterations,
    )
    return resolved, {"method": why_method, "assembly": why_assembly}


def _assembly(case: Case) -> tuple[Assembly, str]:
    if case.settings.assembly == "ufl":
        return "ufl", "it was asked for"
    cause = obstacle(case.level)
    if cause is None:
        return "stencil", "the forms compile to kernels"
    if case.settings.assembly == "stencil":
        raise InputError(f"assembly stencil is not possible: {cause}")
    return "ufl", cause


def _tolerance(settings: Settings, parameters: Parameters) -> float:
    if parameters.regulariser == "l2" or settings.undamped:
        return 1e-4
    # With h1 the gradient's norm is mostly pixel-scale noise, long after the flow has stopped changing.
    return 0.1 if parameters.robust or parameters.remapped else 0.02


def _preconditioner(settings: Settings, level: Level) -> PreconditionerName:
    """The preconditioner that is asked for, by name or through PETSc's options, or else the one that suits."""
    given, parameters = settings.solver_parameters, level.parameters
    for name, options in PRECONDITIONERS.items():
        key = "pc_python_type" if "pc_python_type" in options else "pc_type"
        if given.get(key) == options[key]:
            return cast(PreconditionerName, name)
    if settings.preconditioner != "auto":
        return settings.preconditioner
    if given.get("ksp_type") == "minres":
        return "p1"
    for name in PRECONDITIONERS:
        if settings.mentions(name.replace("-", "_") + "_"):
            return cast(PreconditionerName, name)
    few_centres = parameters.discretisation == "rbf" and parameters.superpixels <= MOST_DENSE_CENTRES
    if few_centres and (parameters.kernel == "gaussian" or parameters.delta > 0):
        return "riccati"
    # Final-time knows only of the last state's cost, and relies on the blur of the paper's scheme.
    midpoint = parameters.discretisation == "grid" and parameters.nodal
    return "p2" if parameters.delta or level.cost_form or midpoint else "final-time"
