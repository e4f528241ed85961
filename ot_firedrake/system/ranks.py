"""The processes of a parallel run: how many there are, how they talk unheard by the user, and how they fail together.

Importing this does not start MPI, so that stored results open without it.
"""

import functools
import os
import sys
import time
from types import TracebackType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE"
"""Every launcher sets one of these. Some, such as ``srun --mpi=pmix``, set none for the number of ranks."""

PATIENCE = 10.0
"""Seconds that a failed rank waits for the others to meet the same error, before it takes them to be stuck."""


def _running_world() -> "MPI.Comm | None":
    module = sys.modules.get("mpi4py.MPI")
    return module.COMM_WORLD if module and module.Is_initialized() and not module.Is_finalized() else None


def _rank_from_launcher() -> int | None:
    return next((int(os.environ[name]) for name in RANK_VARIABLES if os.environ.get(name, "").isdigit()), None)


def launched() -> bool:
    """Whether a launcher such as ``mpiexec`` or ``srun`` started this process."""
    return _rank_from_launcher() is not None or "SLURM_STEP_ID" in os.environ


def start_alone() -> None:
    """Unless there was a launcher, spare Open MPI its daemon and its search for networks, which take half a second.

    The process can then spawn no others, so this is for the command alone.
    """
    if not launched():
        for name, value in {"ess_singleton_isolated": "1", "pml": "ob1", "btl": "self"}.items():
            os.environ.setdefault(f"OMPI_MCA_{name}", value)


def launched_rank() -> int:
    """Which of the launcher's processes this is."""
    world = _running_world()
    return (_rank_from_launcher() or 0) if world is None else world.rank


def launched_ranks() -> int:
    """How many processes the launcher started. MPI is asked, and for that is started if there was a launcher."""
    if _running_world() is None and not launched():
        return 1
    from mpi4py import MPI

    return MPI.COMM_WORLD.size


@functools.cache
def _keys() -> tuple[int, int]:
    """The attributes that hold the communicators derived from one, and that mark one as the package's own."""
    from mpi4py import MPI

    def free(comm: MPI.Comm, key: int, derived: dict[int, MPI.Comm]) -> None:
        for each in derived.values():
            each.Free()

    return MPI.Comm.Create_keyval(delete_fn=free), MPI.Comm.Create_keyval()


def _derived(comm: "MPI.Comm", parts: int) -> "MPI.Comm":
    """This rank's of some nearly equal parts. It is made once, kept on the communicator, and freed with that."""
    derived_key, mark_key = _keys()
    if comm.Get_attr(derived_key) is None:
        comm.Set_attr(derived_key, {})
    derived: Any = comm.Get_attr(derived_key)
    if parts not in derived:
        derived[parts] = comm.Dup() if parts == 1 else comm.Split(comm.rank * parts // comm.size)
        derived[parts].Set_attr(mark_key, True)
    return derived[parts]


def private(comm: "MPI.Comm | None" = None) -> "MPI.Comm":
    """The package's own duplicate of a communicator, by default the world's, on which no message of a user's can lie.

    The first call for a communicator is collective.
    """
    from mpi4py import MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    return comm if comm.Get_attr(_keys()[1]) else _derived(comm, 1)


def teams(comm: "MPI.Comm", count: int) -> tuple[int, "MPI.Comm"]:
    """Cut a private communicator into teams of neighbouring ranks, and return the number of this rank's, and it."""
    return comm.rank * count // comm.size, comm if count == 1 else _derived(comm, count)


def abort_on_uncaught_errors() -> None:
    """Make an uncaught error end every rank, as Firedrake does. The others would wait for this one for ever."""
    world, report = _running_world(), sys.excepthook
    if world is None or world.size == 1:
        return

    def report_and_abort(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        report(kind, error, traceback)
        sys.stderr.flush()
        world.Abort(1)

    sys.excepthook = report_and_abort


def shared_failures(message: str) -> list[str] | None:
    """Every rank's message if all of them fail within `PATIENCE`, or else ``None``."""
    if launched_ranks() == 1:
        return [message]
    from mpi4py import MPI

    # The solver's collectives are on a duplicate, so these cannot be taken for one of them.
    arrival, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + PATIENCE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return None
        time.sleep(0.01)
    return MPI.COMM_WORLD.allgather(message)


def abort(status: int) -> None:
    """End every rank now."""
    from mpi4py import MPI

    MPI.COMM_WORLD.Abort(status)
