"""The commands that solve: from their options to a call, and from its result to files and a summary."""

import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ot_firedrake
from ot_firedrake import io
from ot_firedrake.cli.messages import say, summarise
from ot_firedrake.errors import InputError
from ot_firedrake.system.environment import require_firedrake
from ot_firedrake.system.ranks import launched_rank

CHECKPOINT = "checkpoint.npz"
DEMO_SIZE = 192

AT_START = "log_view", "memory_view", "options_left", "citations", "info"
"""PETSc options that belong to the whole program, not to a solver."""


@dataclass(frozen=True)
class Output:
    """The options that say where a result goes. ``files`` are keywords of `Result.save`."""

    folder: Path
    overwrite: bool
    quiet: bool
    files: dict[str, bool]
    said: set[str]

    def see(self, *pictures: str, otherwise: str) -> str:
        names = pictures if self.files["pictures"] else [otherwise]
        return "see " + " and ".join(str(self.folder / name) for name in names)


def run(options: dict[str, Any], said: set[str]) -> int:
    """Run a command, and return its exit status. ``said`` holds the warnings that have been printed."""
    options = dict(options)
    command, folder = options.pop("command"), Path(options.pop("output")).expanduser()
    files = {name: options.pop(name) for name in ("frames", "paraview", "pictures")}
    output = Output(folder, options.pop("overwrite"), options.pop("quiet"), files, said)
    options["progress"] = not output.quiet
    petsc = dict(options.pop("solver_parameter", None) or ())
    # PETSc reads the command line when it starts, so leave it only what is meant for it.
    sys.argv[1:] = [word for key in AT_START if key in petsc for word in (f"-{key}", petsc.pop(key)) if word]
    if command == "wasserstein":
        return _wasserstein(options, output)
    options["solver_parameters"] = petsc
    return _track(options, output) if command == "track" else _pair(command, options, output)


def _pair(command: str, options: dict[str, Any], output: Output) -> int:
    folder, checkpoint = output.folder, output.folder / CHECKPOINT
    unfinished = checkpoint.exists()
    if unfinished and not (output.overwrite or options["resume"]):
        raise InputError(f"{folder} holds an unfinished run: carry on with --resume, or start again with --overwrite")
    io.check_output(folder, output.overwrite or unfinished, paraview=output.files["paraview"])
    if command == "demo":
        from skimage.data import stereo_motorcycle

        options |= {"images": stereo_motorcycle()[:2], "size": options["size"] or DEMO_SIZE}
    _read_named_files(options)
    if options["resume"] and not unfinished and not output.quiet:
        say(f"note: there is no checkpoint in {folder}, so the run starts from the beginning")
    solve = ot_firedrake.flow if command == "flow" else ot_firedrake.morph
    result = solve(*options.pop("images"), **options, checkpoint=checkpoint)
    result.save(folder, overwrite=output.overwrite or unfinished, **output.files)
    if result.converged and launched_rank() == 0:
        checkpoint.unlink(missing_ok=True)
    report = result.report
    success = [_converged(report), _misfit(report), output.see("summary.png", "morph.gif", otherwise="report.json")]
    return summarise(report, folder, output.said, success, resumable=True, quiet=output.quiet)


def _wasserstein(options: dict[str, Any], output: Output) -> int:
    io.check_output(output.folder, output.overwrite, paraview=output.files["paraview"])
    result = ot_firedrake.wasserstein(*options.pop("images"), **options)
    result.save(output.folder, overwrite=output.overwrite, **output.files)
    unit = "pixels" if set(result.spacing) == {1} else "in the spacing's unit"
    distance = f"the Wasserstein distance is {result.distance:.6g} {unit}"
    success = [_converged(result.report), distance, output.see("summary.png", "morph.gif", otherwise="report.json")]
    return summarise(result.report, output.folder, output.said, success, resumable=False, quiet=output.quiet)


def _track(options: dict[str, Any], output: Output) -> int:
    from ot_firedrake.driver.track import tracker

    _read_named_files(options)
    frames, resume, seeds = (options.pop(name) for name in ("images", "resume", "seeds"))
    report = tracker(frames, options, output.folder, resume, output.overwrite, seeds, output.files).run().report
    success = [
        f"converged after {report['seconds']:.1f} s of solving: {report['reason']}",
        output.see("maps/maps.png", "total/summary.png", otherwise="total/report.json"),
    ]
    return summarise(report, output.folder, output.said, success, resumable=True, quiet=output.quiet)


def _converged(report: dict[str, Any]) -> str:
    return f"converged after {len(report['iterations'])} iterations and {report['seconds']:.1f} s: {report['reason']}"


def _misfit(report: dict[str, Any]) -> str:
    return f"the misfit went from {report['misfit']['initial']:.3g} to {report['misfit']['final']:.3g}"


def _read_named_files(options: dict[str, Any]) -> None:
    """Replace the options that name a table or a function by what they name."""
    if options["centres"] is not None:
        options["centres"] = io.read_centres(options["centres"])
    for name in "step_form", "cost_form":
        if options[name] is not None:
            options[name] = _load_form(options[name], "--" + name.replace("_", "-"))


def _load_form(text: str, flag: str) -> Callable:
    """The function that ``FILE.py:NAME`` stands for. The file is run, as an import would run it."""
    file, _, name = text.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{flag} takes FILE.py:NAME, and {text!r} names no such file")
    require_firedrake()
    if not callable(form := runpy.run_path(file).get(name)):
        raise InputError(f"{file} defines no function {name!r}")
    return form
