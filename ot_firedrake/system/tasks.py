"""Independent tasks, each on a rank of its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from mpi4py import MPI

T = TypeVar("T")


def share_out(tasks: Sequence[Callable[[], T]], comm: MPI.Comm) -> list[T]:
    """Every task's answer, on every rank. If one fails, all ranks raise its error, so that none is left waiting."""
    outcomes: dict[int, Any] = {}
    for index in range(comm.rank, len(tasks), comm.size):
        try:
            outcomes[index] = tasks[index]()
        except Exception as error:
            outcomes[index] = error
    for others in comm.allgather(outcomes):
        outcomes = others | outcomes  # this rank's own error keeps its traceback
    answers = [outcomes[index] for index in range(len(tasks))]
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
    return answers
