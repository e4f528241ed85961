"""The ``ot-firedrake`` command: from arguments to calls, and from their outcome to messages and an exit status."""

import runpy
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ot_firedrake
from ot_firedrake.cli.arguments import build_parser
from ot_firedrake.errors import ConvergenceWarning, FoldWarning, InputError
from ot_firedrake.system.environment import MissingFiredrake, require_firedrake
from ot_firedrake.system.ranks import launched_rank, launched_ranks

CONVERGED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
CHECKPOINT = "checkpoint.npz"
DEMO_SIZE = 192
PATIENCE = 10  # seconds
GLOBAL_PETSC_OPTIONS = "log_view", "memory_view", "options_left", "citations", "info"


def say(message: str, *, problem: bool = False, rank: int = 0) -> None:
    """Print once among the ranks. Control characters in file names are shown, not obeyed."""
    if launched_rank() == rank:
        text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in message)
        print(f"ot-firedrake: {text}" if problem else text, file=sys.stderr if problem else sys.stdout, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options: dict[str, Any] = {}
    try:
        options = vars(build_parser().parse_args(arguments))
        return warp(options) if options["command"] == "warp" else solve(dict(options))
    except (InputError, MissingFiredrake, MemoryError) as error:
        cause = (
            "out of memory; use a smaller --size, or --discretisation rbf" if isinstance(error, MemoryError) else error
        )
        say(f"error: {cause}", problem=True)
        if launched_ranks() > 1 and options.get("command") != "warp" and not isinstance(error, MissingFiredrake):
            leave_together(f"error: {cause}")
        return BAD_INPUT
    except KeyboardInterrupt:
        stored = "output" in options and (Path(options["output"]).expanduser() / CHECKPOINT).exists()
        say("interrupted" + "; repeat the command with --resume to carry on" * stored, problem=True)
        return INTERRUPTED


def leave_together(message: str) -> None:
    """Wait for the other ranks, which usually meet the same error. If they do not, they are stuck: end them."""
    from mpi4py import MPI

    arrival, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + PATIENCE
    while not arrival.Test():
        if time.monotonic() > deadline:
            if launched_rank():
                say(message, problem=True, rank=launched_rank())
            MPI.COMM_WORLD.Abort(BAD_INPUT)
        time.sleep(0.01)


def warp(options: dict[str, Any]) -> int:
    from ot_firedrake.cli.warp import run

    if launched_rank() == 0:
        description = run(options)
        if not options["quiet"]:
            say(description)
    return CONVERGED


def solve(options: dict[str, Any]) -> int:
    from ot_firedrake import io

    command, folder, quiet = options.pop("command"), Path(options.pop("output")).expanduser(), options.pop("quiet")
    extras = {name: options.pop(name) for name in ("frames", "paraview")}
    overwrite, checkpoint = options.pop("overwrite"), folder / CHECKPOINT
    unfinished = checkpoint.exists()
    if unfinished and not (overwrite or options["resume"]):
        raise InputError(f"{folder} holds an unfinished run: carry on with --resume, or start again with --overwrite")
    io.check_output(folder, overwrite or unfinished, paraview=extras["paraview"])
    if command == "demo":
        from skimage.data import stereo_motorcycle

        options |= {"images": stereo_motorcycle()[:2], "size": options["size"] or DEMO_SIZE}
    if options["centres"] is not None:
        options["centres"] = io.read_centres(options["centres"])
    petsc = dict(options.pop("solver_parameter") or ())
    # PETSc reads the command line when it starts, so leave it only what is meant for it.
    sys.argv[1:] = [
        word for key in GLOBAL_PETSC_OPTIONS if key in petsc for word in (f"-{key}", petsc.pop(key)) if word
    ]
    if options["step_form"] is not None:
        options["step_form"] = load_step_form(options["step_form"])
    if options["resume"] and not unfinished and not quiet:
        say(f"note: there is no checkpoint in {folder}, so the run starts from the beginning")
    with warnings.catch_warnings():
        for category in ConvergenceWarning, FoldWarning:  # the report says it all
            warnings.simplefilter("ignore", category)
        run = ot_firedrake.flow if command == "flow" else ot_firedrake.morph
        images = options.pop("images")
        result = run(*images, **options, solver_parameters=petsc, checkpoint=checkpoint, progress=not quiet)
    result.save(folder, overwrite=overwrite or unfinished, **extras)
    if result.converged and launched_rank() == 0:
        checkpoint.unlink(missing_ok=True)
    return summarise(result.report, folder, quiet)


def load_step_form(text: str) -> Any:
    """The function that ``FILE.py:NAME`` stands for. The file is run, as an import would run it."""
    file, _, name = text.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"--step-form takes FILE.py:NAME, and {text!r} names no such file")
    require_firedrake()
    if not callable(form := runpy.run_path(file).get(name)):
        raise InputError(f"{file} defines no function {name!r}")
    return form


def summarise(report: dict[str, Any], folder: Path, quiet: bool) -> int:
    for note in report["notes"]:
        if "folds" in note:
            say(f"warning: {note}", problem=True)
        elif not quiet:
            say(f"note: {note}")
    if not report["converged"]:
        say(f"not converged: {report['reason']}; the best iterate is in {folder}", problem=True)
        if "limit" in report["reason"] and not quiet:
            say("to carry on, repeat the command with --resume and a larger --max-iterations")
        return NOT_CONVERGED
    if not quiet:
        misfit, count = report["misfit"], len(report["iterations"])
        say(f"converged after {count} iterations and {report['seconds']:.1f} s: {report['reason']}")
        say(f"the misfit went from {misfit['initial']:.3g} to {misfit['final']:.3g}")
        say(f"see {folder / 'summary.png'} and {folder / 'morph.gif'}")
    return CONVERGED
