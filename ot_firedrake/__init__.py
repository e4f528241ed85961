"""Image morphing and optical flow by PDE-constrained optimal transport, on Firedrake and PETSc.

Names are imported on first use, so that opening a stored result needs no Firedrake.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ot_firedrake.errors import ConvergenceWarning, FitWarning, FoldWarning, InputError

if TYPE_CHECKING:
    from ot_firedrake import forms, reference
    from ot_firedrake.api import flow, morph
    from ot_firedrake.driver.problem import TransportProblem
    from ot_firedrake.driver.solver import TransportSolver
    from ot_firedrake.driver.track import track
    from ot_firedrake.driver.wasserstein import wasserstein
    from ot_firedrake.result import Result, load
    from ot_firedrake.spacetime.preconditioners.base import Preconditioner
    from ot_firedrake.spacetime.preconditioners.direct import Direct
    from ot_firedrake.spacetime.preconditioners.final_time import FinalTime
    from ot_firedrake.spacetime.preconditioners.p1 import P1
    from ot_firedrake.spacetime.preconditioners.p2 import P2
    from ot_firedrake.spacetime.preconditioners.riccati import Riccati

__version__ = "0.1.0"

__all__ = [
    "P1",
    "P2",
    "ConvergenceWarning",
    "Direct",
    "FinalTime",
    "FitWarning",
    "FoldWarning",
    "InputError",
    "Preconditioner",
    "Result",
    "Riccati",
    "TransportProblem",
    "TransportSolver",
    "flow",
    "forms",
    "load",
    "morph",
    "reference",
    "track",
    "wasserstein",
]

_PLAIN = {
    "morph": "api",
    "flow": "api",
    "wasserstein": "driver.wasserstein",
    "track": "driver.track",
    "load": "result",
    "Result": "result",
    "TransportProblem": "driver.problem",
    "reference": "reference",
}
_ON_PETSC = {
    "TransportSolver": "driver.solver",
    "Preconditioner": "spacetime.preconditioners.base",
    "P1": "spacetime.preconditioners.p1",
    "P2": "spacetime.preconditioners.p2",
    "FinalTime": "spacetime.preconditioners.final_time",
    "Riccati": "spacetime.preconditioners.riccati",
    "Direct": "spacetime.preconditioners.direct",
    "forms": "forms",
}


def __getattr__(name: str) -> Any:
    home = _PLAIN.get(name) or _ON_PETSC.get(name)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _ON_PETSC:
        from ot_firedrake.system.environment import require_firedrake, require_petsc

        (require_firedrake if name == "forms" else require_petsc)()
    module = importlib.import_module(f"{__name__}.{home}")
    return module if home == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
