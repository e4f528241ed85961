"""How a problem is solved: plain, validated data, and the PETSc options that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, cast

from ot_firedrake.errors import InputError
from ot_firedrake.model.parameters import Parameters, check_choices, check_count, check_positive

if TYPE_CHECKING:
    from ot_firedrake.driver.problem import TransportProblem

Method = Literal["auto", "lbfgs", "dual-gauss-newton", "gauss-newton", "newton"]
PreconditionerName = Literal["auto", "p1", "p2", "final-time", "riccati", "direct", "none"]
Assembly = Literal["auto", "ufl", "stencil"]

MATRIX_FREE = "lbfgs", "dual-gauss-newton"
"""The methods that need only sweeps, and so can run on the compiled stencils."""

ALL_AT_ONCE = "ksp", "pc", "p1", "p2", "final_time", "riccati", "direct"
"""How the options of the all-at-once system's solver begin."""

KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 200, "ksp_pc_side": "right"}
"""Right preconditioning makes GMRES minimise the true residual, which the inexact steps rely on. Restarts would lose
the few large eigenvalues that it has found, so there are none within the iteration budget."""

DUAL = {"dual_ksp_type": "fcg", "dual_ksp_max_it": 50, "dual_ksp_fcg_mmax": 10}
"""Flexible, because the multigrid cycle is not quite symmetric and the sweeps are not exact."""

PRECONDITIONERS: dict[str, dict[str, Any]] = {
    "p1": {"pc_type": "python", "pc_python_type": "ot_firedrake.P1"},
    "p2": {"pc_type": "python", "pc_python_type": "ot_firedrake.P2"},
    "final-time": {"pc_type": "python", "pc_python_type": "ot_firedrake.FinalTime"},
    "riccati": {"pc_type": "python", "pc_python_type": "ot_firedrake.Riccati"},
    "direct": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "ot_firedrake.Direct"},
    "none": {"pc_type": "none"},
}


def suits_riccati(parameters: Parameters) -> bool:
    """Whether dense elimination in time is the best choice: few centres, with dense blocks or tracked frames."""
    small = parameters.discretisation == "rbf" and parameters.superpixels <= 1000
    return small and (parameters.kernel == "gaussian" or parameters.delta > 0)


def allows_dual(problem: "TransportProblem") -> bool:
    """Whether the problem is the one that the dual Gauss-Newton method is written for, with two rows for each rank."""
    parameters = problem.parameters
    chosen = parameters.model, parameters.scheme, parameters.boundary, parameters.regulariser
    plain = not (parameters.robust or parameters.stationary) and problem.shape[0] >= 2 * problem.comm.size
    return plain and chosen == ("continuity", "lax-friedrichs", "periodic", "l2")


def suits_dual(problem: "TransportProblem") -> bool:
    """Whether that method beats L-BFGS: when every target can nearly be met, and there is mass to move everywhere."""
    parameters, frames = problem.parameters, problem.prepared
    weak_tracking = 0 < parameters.delta < 0.01 * parameters.beta
    return allows_dual(problem) and not weak_tracking and (frames < 0.02 * frames.max()).mean() < 0.05


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `TransportSolver`, which describes them."""

    method: Method = "auto"
    preconditioner: PreconditionerName = "auto"
    assembly: Assembly = "auto"
    undamped: bool = False
    tol: float | None = None
    max_iterations: int | None = None
    levels: int | None = None
    solver_parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choices(self)
        check_positive("tol", self.tol)
        check_count("max_iterations", self.max_iterations, 0)
        check_count("levels", self.levels)
        krylov = self.preconditioner not in ("auto", "none") or self.undamped or self._mentions(*ALL_AT_ONCE)
        if self.method in MATRIX_FREE and krylov:
            raise InputError(
                f"{self.method} takes no preconditioner, ksp options or undamped steps; use gauss-newton or newton"
            )

    def resolved(self, problem: "TransportProblem") -> "Settings":
        """These settings with every choice made for a problem."""
        parameters = problem.parameters
        on_grid = parameters.discretisation == "grid"
        compiled = on_grid and problem.step_form is None and self.assembly != "ufl"
        method = self._method(problem, compiled)
        compiled &= method in MATRIX_FREE
        if method == "dual-gauss-newton" and not (compiled and allows_dual(problem)):
            raise InputError(
                "dual-gauss-newton needs the paper's problem on the built-in stencils: continuity, lax-friedrichs, "
                "periodic, l2, no thresholds, a velocity for each step, and two rows for each rank; use lbfgs"
            )
        if self.assembly == "stencil" and not compiled:
            raise InputError("assembly stencil needs a built-in form on a grid, with lbfgs or dual-gauss-newton")
        # With h1 the gradient's norm is mostly pixel-scale noise, long after the flow has stopped changing.
        tol = 1e-4 if parameters.regulariser == "l2" or self.undamped else 0.1 if parameters.robust else 0.02
        # Coarse levels gain nothing for Gauss-Newton on the paper's problem, whose blur differs from level to level.
        levels = self.levels or (1 if method != "lbfgs" and parameters.scheme == "lax-friedrichs" else None)
        dense = self.preconditioner == "riccati" or "exact" in self.solver_parameters.values()
        return replace(
            self,
            method=method,
            preconditioner="none" if method in MATRIX_FREE else self._preconditioner(parameters),
            assembly="stencil" if compiled else "ufl",
            tol=self.tol or tol,
            levels=levels if on_grid and not (self.undamped or dense) else 1,
            max_iterations=(3000 if method == "lbfgs" else 200) if self.max_iterations is None else self.max_iterations,
        )

    def _mentions(self, *prefixes: str) -> bool:
        return any(key.startswith(prefixes) for key in self.solver_parameters)

    def _method(self, problem: "TransportProblem", compiled: bool) -> Method:
        if self.method != "auto":
            return self.method
        krylov = self._mentions(*ALL_AT_ONCE)
        if krylov or self.undamped or self.preconditioner != "auto" or problem.parameters.discretisation == "rbf":
            return "gauss-newton"
        return "dual-gauss-newton" if self._mentions("dual") or (compiled and suits_dual(problem)) else "lbfgs"

    def _preconditioner(self, parameters: Parameters) -> PreconditionerName:
        """The preconditioner that is asked for, by name or through PETSc's options, or else the one that suits."""
        for name, options in PRECONDITIONERS.items():
            if any(
                self.solver_parameters.get(key) == options.get(key, "") != "python"
                for key in ("pc_type", "pc_python_type")
            ):
                return cast(PreconditionerName, name)
        if self.preconditioner != "auto":
            return self.preconditioner
        if self.solver_parameters.get("ksp_type") == "minres":
            return "p1"
        for name in PRECONDITIONERS:
            if self._mentions(name.replace("-", "_")):
                return cast(PreconditionerName, name)
        return "riccati" if suits_riccati(parameters) else "p2" if parameters.delta else "final-time"

    def petsc_options(self) -> dict[str, Any]:
        """The user's ``solver_parameters``, which must be flat, over the defaults for the preconditioner."""
        if self.method == "lbfgs":
            return dict(self.solver_parameters)
        if self.method == "dual-gauss-newton":
            return DUAL | dict(self.solver_parameters)
        options = KRYLOV | PRECONDITIONERS[self.preconditioner] | dict(self.solver_parameters)
        if options["ksp_type"] == "gmres":  # the blocks differ in scale too much for one pass of classical Gram-Schmidt
            options.setdefault("ksp_orthogonalization", "mgs")
        if options["pc_type"] in ("lu", "cholesky"):  # the operator is a Python Mat, which Direct assembles
            options |= {"pc_type": "python", "pc_python_type": "ot_firedrake.Direct"}
        if options["ksp_type"] in ("minres", "preonly") and "ksp_pc_side" not in self.solver_parameters:
            del options["ksp_pc_side"]
        name = str(options.get("pc_python_type"))
        symmetric = not name.endswith(("P2", "FinalTime", "Riccati")) and options.get("p1_structure") != "triangular"
        if options["ksp_type"] == "minres" and not symmetric:
            raise InputError("minres needs a positive definite preconditioner: use p1 with its diagonal structure")
        return options


SOLVER_OPTIONS = tuple(option.name for option in fields(Settings))
