"""What the command says, and the exit status that goes with it."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ot_firedrake.errors import ConvergenceWarning
from ot_firedrake.system.ranks import launched_rank

CONVERGED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def say(message: str, *, problem: bool = False, rank: int = 0) -> None:
    """Print once among the ranks. Control characters in file names are shown, not obeyed."""
    if launched_rank() == rank:
        text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in message)
        print(f"ot-firedrake: {text}" if problem else text, file=sys.stderr if problem else sys.stdout, flush=True)


@contextmanager
def one_line_warnings() -> Iterator[set[str]]:
    """Print each warning as one line, once. Yields the texts that are dealt with."""
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in said and not issubclass(category, ConvergenceWarning):  # the summary gives that one
            say(f"warning: {' '.join(str(message).split())}", problem=True)
        said.add(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield said


def summarise(
    report: dict[str, Any], folder: Path, said: set[str], success: Sequence[str], *, resumable: bool, quiet: bool
) -> int:
    """Give the notes, the warnings that are not yet ``said`` and the outcome, and return the exit status."""
    verdict = f"not converged: {report['reason']}"
    for warning in report["warnings"]:
        if warning not in said and warning != verdict:
            say(f"warning: {warning}", problem=True)
    for note in () if quiet else report["notes"]:
        if note not in report["warnings"]:
            say(f"note: {note}")
    if report["converged"]:
        for line in () if quiet else success:
            say(line)
        return CONVERGED
    say(f"{verdict}; the best iterate is in {folder}", problem=True)
    if report["status"] == "iteration_limit" and not quiet:
        flag = "--resume" if resumable else "--overwrite"
        say(f"to carry on, repeat the command with {flag} and a larger --max-iterations")
    return NOT_CONVERGED
