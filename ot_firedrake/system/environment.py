"""Starting MPI and PETSc, and Firedrake only where a solve needs it, because importing it takes seconds."""

import functools
import os
import sys
import warnings

from ot_firedrake.system import caches, ranks
from ot_firedrake.system.progress import in_notebook


class MissingFiredrake(ImportError):
    """Firedrake, or the PETSc that comes with it, is needed and is not installed."""

    def __init__(self, cause: object) -> None:
        super().__init__(
            f"solving needs Firedrake, which could not be imported ({cause}): run this through `./install.sh run` in "
            "a checkout of ot-firedrake, or see https://www.firedrakeproject.org/install.html"
        )


@functools.cache
def require_petsc() -> None:
    """Start MPI and PETSc with the program's arguments, as importing Firedrake would, or say how to get them."""
    if "firedrake" not in sys.modules:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        import petsc4py.lib
        import petsctools

        if not petsc4py.lib.ImportPETSc().Sys.isInitialized():
            petsctools.init(sys.argv)
        import mpi4py.MPI  # noqa: F401
    except ImportError as error:
        raise MissingFiredrake(error) from error
    _excuse_early_start()
    _forget_kernel_arguments()
    ranks.abort_on_uncaught_errors()


def require_firedrake() -> None:
    """Import Firedrake, or say how to get it."""
    require_petsc()
    if "firedrake" not in sys.modules:
        _excuse_early_start()
        caches.redirect_firedrake()
    try:
        import firedrake  # noqa: F401
    except ImportError as error:
        raise MissingFiredrake(error) from error


def _excuse_early_start() -> None:
    """Firedrake warns that a PETSc which is already running has missed the arguments, but ours has read them."""
    warnings.filterwarnings("ignore", "Calling petsctools.init but PETSc has already been initialised")


def _forget_kernel_arguments() -> None:
    """PETSc takes a Jupyter kernel's arguments for options, and would warn on exit that they were not used."""
    from petsc4py import PETSc

    if in_notebook():
        for argument in sys.argv[1:]:
            if argument == "-f" or argument.startswith("--"):
                PETSc.Options().delValue(argument)
