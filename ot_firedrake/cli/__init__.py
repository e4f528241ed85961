"""The ``ot-firedrake`` command."""

import gc
from collections.abc import Sequence

from ot_firedrake.system.ranks import start_alone

__all__ = ["main", "program"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    from ot_firedrake.cli.command import run

    return run(arguments)


def program() -> int:
    """`main` as a process of its own, which spares the garbage collector its searches through imported modules.

    They take a fifth of a small job, while importing and again on leaving.
    """
    gc.set_threshold(50_000)
    start_alone()
    status = main()
    gc.freeze()
    return status
