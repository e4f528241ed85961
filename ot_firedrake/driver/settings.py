"""How a problem is solved: plain, validated data, and the PETSc options that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ot_firedrake.driver.spelling import real_options
from ot_firedrake.errors import InputError
from ot_firedrake.model.parameters import check_choices, check_count, check_positive

Method = Literal["auto", "lbfgs", "dual-gauss-newton", "gauss-newton", "newton"]
PreconditionerName = Literal["auto", "p1", "p2", "final-time", "riccati", "direct", "none"]
Assembly = Literal["auto", "ufl", "stencil"]

MATRIX_FREE = "lbfgs", "dual-gauss-newton"
"""The methods that need only sweeps."""

ALL_AT_ONCE = "ksp_", "pc_", "p1_", "p2_", "final_time_", "riccati_", "direct_"
"""How the options of the all-at-once system's solver begin."""

DENSE = ("p1_matching", "exact"), ("p1_matching", "root"), ("p1_schur", "exact"), ("p2_schur", "exact")
"""The options that form dense matrices."""

ERRATIC = "cgs", "bcgs", "tfqmr"
"""Krylov methods whose residual may grow by many orders before it falls."""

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
        krylov = self.preconditioner not in ("auto", "none") or self.undamped or self.mentions(*ALL_AT_ONCE)
        if self.method in MATRIX_FREE and krylov:
            raise InputError(
                f"{self.method} takes no preconditioner, ksp options or undamped steps; use gauss-newton or newton"
            )

    def mentions(self, *prefixes: str) -> bool:
        """Whether any of the PETSc options has one of the prefixes. A misspelt one does not count."""
        return any(key.startswith(prefixes) for key in real_options(self.solver_parameters))

    @property
    def all_at_once(self) -> bool:
        """Whether the user has asked for the all-at-once system, by name or through an option of its solver."""
        if self.method != "auto":
            return self.method not in MATRIX_FREE
        return self.undamped or self.preconditioner != "auto" or self.mentions(*ALL_AT_ONCE)

    @property
    def dense(self) -> bool:
        """Whether the preconditioner forms dense matrices."""
        return self.preconditioner == "riccati" or any(self.solver_parameters.get(key) == value for key, value in DENSE)

    def petsc_options(self) -> dict[str, Any]:
        """The user's ``solver_parameters``, which must be flat, over the defaults for the preconditioner."""
        if self.method == "lbfgs":
            return dict(self.solver_parameters)
        if self.method == "dual-gauss-newton":
            return DUAL | dict(self.solver_parameters)
        options = KRYLOV | PRECONDITIONERS[self.preconditioner] | dict(self.solver_parameters)
        if options["ksp_type"] == "gmres":  # the blocks differ in scale too much for one pass of classical Gram-Schmidt
            options.setdefault("ksp_orthogonalization", "mgs")
        if options["ksp_type"] in ERRATIC:
            options.setdefault("ksp_divtol", 1e300)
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
