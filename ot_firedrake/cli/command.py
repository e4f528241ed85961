"""The ``ot-firedrake`` command: which part runs, and how each kind of failure ends it on every rank."""

import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ot_firedrake.cli import warp
from ot_firedrake.cli.arguments import parse
from ot_firedrake.cli.messages import BAD_INPUT, CONVERGED, INTERRUPTED, one_line_warnings, say
from ot_firedrake.errors import InputError
from ot_firedrake.system import ranks
from ot_firedrake.system.environment import MissingFiredrake
from ot_firedrake.system.interruption import deferred_signals

UNFINISHED = "checkpoint.npz", "track.json"
"""The files from which a run can be carried on."""


def run(arguments: Sequence[str] | None) -> int:
    """Run the command, and return its exit status."""
    options: dict[str, Any] = {}
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        # A SIGUSR1 that comes while files are read waits for the first checkpoint, and one after the last is moot.
        with one_line_warnings() as said, deferred_signals(True, [signal.SIGUSR1]):
            return _warp(options) if options["command"] == "warp" else _solve(options, said)
    except (InputError, MissingFiredrake, MemoryError) as error:
        cause = "out of memory; use a smaller --size" if isinstance(error, MemoryError) else error
        alone = options.get("command") in (None, "warp") or isinstance(error, MissingFiredrake)
        if alone:
            say(f"error: {cause}", problem=True)
        else:
            _fail_together(f"error: {cause}")
        return BAD_INPUT
    except KeyboardInterrupt:
        folder = Path(options.get("output", "")).expanduser()
        stored = "resume" in options and any((folder / name).exists() for name in UNFINISHED)
        say("interrupted" + "; repeat the command with --resume to carry on" * stored, problem=True)
        return INTERRUPTED


def _solve(options: dict[str, Any], said: set[str]) -> int:
    from ot_firedrake.cli import solving

    return solving.run(options, said)


def _warp(options: dict[str, Any]) -> int:
    if ranks.launched_rank() == 0:
        description = warp.run(options)
        if not options["quiet"]:
            say(description)
    return CONVERGED


def _fail_together(message: str) -> None:
    """Say each rank's error once. Ranks that meet none are stuck, waiting for this one, and are ended."""
    say(message, problem=True)
    messages, rank = ranks.shared_failures(message), ranks.launched_rank()
    if rank and (messages is None or message not in messages[:rank]):
        say(f"{message} (on rank {rank})", problem=True, rank=rank)
    if messages is None:
        ranks.abort(BAD_INPUT)
