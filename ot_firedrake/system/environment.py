"""Finding Firedrake and MPI."""

import os
import sys


class MissingFiredrake(ImportError):
    """Firedrake is needed, and is not installed."""


def require_firedrake() -> None:
    """Import Firedrake, or say how to get it."""
    if "firedrake" not in sys.modules:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        import firedrake  # noqa: F401
    except ImportError as error:
        raise MissingFiredrake(
            f"solving needs Firedrake, which could not be imported ({error}): run this through `./install.sh run` in "
            "a checkout of ot-firedrake, or see https://www.firedrakeproject.org/install.html"
        ) from error
    _forget_kernel_arguments()


def _forget_kernel_arguments() -> None:
    """PETSc takes a Jupyter kernel's arguments for options, and would warn on exit that they were not used."""
    from petsc4py import PETSc

    from ot_firedrake.system.progress import in_notebook

    if in_notebook():
        for argument in sys.argv[1:]:
            if argument == "-f" or argument.startswith("--"):
                PETSc.Options().delValue(argument)


def _launcher_value(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_ranks() -> int:
    """How many ranks ``mpiexec`` started, without initialising MPI."""
    return _launcher_value("OMPI_COMM_WORLD_SIZE", "PMI_SIZE") or 1


def launched_rank() -> int:
    """Which of them this process is."""
    return _launcher_value("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK") or 0
