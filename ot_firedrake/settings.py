"""How a problem is solved: plain, validated data, and the PETSc options that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from ot_firedrake.errors import InputError
from ot_firedrake.parameters import Parameters, check_choices, check_count, check_positive

Method = Literal["auto", "lbfgs", "dual-gauss-newton", "gauss-newton", "newton"]
PreconditionerName = Literal["auto", "p1", "p2", "final-time", "riccati", "direct", "none"]
Assembly = Literal["auto", "ufl"]

KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 200, "ksp_pc_side": "right"}
"""Right preconditioning makes GMRES minimise the true residual, which the inexact steps rely on. Restarts would lose
the few large eigenvalues that it has found, so there are none within the iteration budget."""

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
        if self.method == "lbfgs" and (self.preconditioner != "auto" or self.undamped):
            raise InputError("lbfgs has no preconditioner or undamped form; choose the method gauss-newton or newton")

    def resolved(self, parameters: Parameters) -> "Settings":
        """These settings with every choice made for a problem."""
        method, preconditioner = self.method, self.preconditioner
        if method == "auto":
            krylov = any(not key.startswith(("slab", "metric")) for key in self.solver_parameters)
            asked = krylov or self.undamped or preconditioner != "auto"
            method = "gauss-newton" if asked or parameters.discretisation == "rbf" else "lbfgs"
        if method != "lbfgs" and preconditioner == "auto":
            mentioned = [name for name in ("p1", "p2") if any(key.startswith(name) for key in self.solver_parameters)]
            if self.solver_parameters.get("ksp_type") == "minres" or mentioned == ["p1"]:
                preconditioner = "p1"
            elif suits_riccati(parameters) and not any(
                key.startswith(("p2", "final")) for key in self.solver_parameters
            ):
                preconditioner = "riccati"
            else:
                preconditioner = "p2" if parameters.delta or mentioned else "final-time"
        tol = 1e-4 if parameters.regulariser == "l2" or self.undamped else 1e-2
        return replace(
            self,
            method=method,
            preconditioner=preconditioner,
            tol=self.tol or tol,
            max_iterations=(5000 if method == "lbfgs" else 200) if self.max_iterations is None else self.max_iterations,
        )

    def petsc_options(self) -> dict[str, Any]:
        """The user's ``solver_parameters``, which must be flat, over the defaults for the preconditioner."""
        if self.method in ("lbfgs", "dual-gauss-newton"):
            return dict(self.solver_parameters)
        options = KRYLOV | PRECONDITIONERS[self.preconditioner] | dict(self.solver_parameters)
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
