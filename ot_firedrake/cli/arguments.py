"""The command line's grammar. Each option has the name of its Python keyword, with hyphens."""

import argparse
import itertools
import re
from collections.abc import Sequence
from typing import Any, NoReturn, get_args

from ot_firedrake import __version__
from ot_firedrake.cli import warp
from ot_firedrake.driver import settings
from ot_firedrake.errors import InputError
from ot_firedrake.model import parameters
from ot_firedrake.model.presets import Preset

EPILOGUE = (
    "exit status: 0 converged, 2 bad input or options, 3 not converged (the best iterate is written), 130 interrupted"
)

SOLVING = {
    "morph": ("FIRST [BETWEEN ...] LAST", "mass-conserving transport (continuity equation)"),
    "flow": ("FIRST [BETWEEN ...] LAST", "optical flow (advection equation)"),
    "wasserstein": ("FIRST LAST", "true optimal transport: the distance W2, the optimal map and the geodesic"),
    "track": ("FRAMES", "follow a long sequence pair by pair, with maps of speed and pathlines"),
    "demo": ("", "morph a built-in pair of photographs"),
}
"""The commands that solve, with their inputs and what they do."""

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new option could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def key_and_value(text: str) -> tuple[str, str | None]:
    key, equals, value = text.partition("=")
    return key.lstrip("-"), value if equals else None


def numbers(text: str) -> list[float]:
    if not all(map(NUMBER.fullmatch, text.split(","))):
        raise argparse.ArgumentTypeError(f"expected numbers, not {text!r}")
    return [float(word) for word in text.split(",")]


def count_or_file(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def with_spacing_joined(words: Sequence[str]) -> list[str]:
    """Make one word of the numbers after ``--spacing``, which would otherwise swallow the images that follow."""
    joined = list(words)
    while "--spacing" in joined[:-1]:
        start = joined.index("--spacing") + 1
        sizes = list(itertools.takewhile(NUMBER.fullmatch, joined[start : start + 3])) or joined[start : start + 1]
        joined[start - 1 : start + len(sizes)] = ["--spacing=" + ",".join(sizes)]
    return joined


def add_input_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the images").add_argument
    add("--size", type=int, metavar="N", help="resample so that the longest side has N pixels")
    add("--full-size", action="store_true", help="with --size, give the result at the inputs' own resolution")
    add("--mask", metavar="FILE", help="an image that is black where pixels should not count")
    add("--axes", help="what a file's axes are, such as zyx, tyx, cyx or tzyx; by default its metadata decides")
    add("--channel", type=int, metavar="N", help="solve on this channel alone, counted from 0")
    add("--spacing", type=numbers, metavar="X Y [Z]", help="a pixel's sizes; by default the file's own, or 1")


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem (the defaults follow from the preset and the images)").add_argument
    switch = argparse.BooleanOptionalAction
    add("--preset", choices=get_args(Preset), help="sharp (the default), or the paper's discrete problem")
    add("--steps", type=int, metavar="N", help="time steps; by default chosen from the motion, or one for each frame")
    add("--beta", type=float, help="weight of the velocity's cost: larger is smoother")
    add("--gamma", type=float, help="one over the weight of the last image's misfit")
    add("--delta", type=float, help="weight of the misfit of the frames between")
    add("--drag", type=float, help="with h1, the weight of the velocity's size beside that of its gradient")
    add("--model", choices=get_args(parameters.Model), help="conserve mass (morph) or brightness (flow)")
    add(
        "--regulariser",
        choices=get_args(parameters.Regulariser),
        help="penalise the velocity's gradient, its size, or its size weighted by density",
    )
    add(
        "--boundary",
        choices=get_args(parameters.Boundary),
        help="what lies beyond the edge: anything, the other side, zero, or a wall",
    )
    add(
        "--scheme",
        choices=get_args(parameters.Scheme),
        help="follow paths, take Q1 with the midpoint rule, or the paper's differences",
    )
    add(
        "--tracking", choices=get_args(parameters.Tracking), help="track at the frames' times, or a blend at every step"
    )
    add("--stationary", action=switch, help="one velocity field for all times")
    add("--straight", action=switch, help="every point moves along a straight line, at a steady speed")
    add("--diffusion", type=float, metavar="SIGMA", help="add diffusion, in pixels squared per unit time")
    add("--source", type=float, metavar="LENGTH", help="let mass grow at a rate r, which costs as a speed of LENGTH r")
    add("--mass-correction", action=switch, help="give all frames the same total brightness for the solve")
    add("--misfit-threshold", type=float, metavar="X", help="misfits above X count linearly; inf for squares")
    add("--gradient-threshold", type=float, metavar="X", help="likewise for the velocity's gradient")
    add("--smoothing", type=float, metavar="PIXELS", help="blur the images by this much for the solve")
    add("--detail", type=float, metavar="PIXELS", help="suppress shading broader than this; 0 keeps it")
    add("--step-form", metavar="FILE.py:NAME", help="a function of yours that returns the UFL of one step")
    add("--cost-form", metavar="FILE.py:NAME", help="likewise, for UFL that is added to the cost of one step")
    add("--discretisation", choices=get_args(parameters.Space), help="unknowns at pixels or at superpixel centres")
    add("--superpixels", type=int, metavar="N", help="about how many RBF centres")
    add("--centres", metavar="FILE", help="RBF centres of your own: lines of x,y in pixels")
    add("--kernel", choices=get_args(parameters.Kernel), help="the radial basis function")
    add("--shape-parameter", type=float, metavar="X", help="the spacing of the centres over the kernel's width")


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--method", choices=get_args(settings.Method), help="the outer iteration; auto is the fastest dependable one")
    add("--preconditioner", choices=get_args(settings.PreconditionerName), help="for gauss-newton and newton")
    add("--tol", type=float, help="stop when the gradient has fallen to this fraction of its size at rest")
    add("--max-iterations", type=int, metavar="N", help="the most outer iterations on each level")
    add("--levels", type=int, metavar="N", help="the most resolutions from coarse to fine")
    add("--undamped", action="store_true", help="the paper's full steps and step-size test")
    add(
        "--assembly",
        choices=get_args(settings.Assembly),
        help="assemble the forms on a mesh, or run stencils compiled from them",
    )
    add(
        *("-s", "--solver-parameter"),
        action="append",
        type=key_and_value,
        metavar="KEY[=VALUE]",
        help="a PETSc option, such as ksp_type=cgs, p1_structure=triangular or log_view; may be repeated",
    )


def add_wasserstein_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--steps", type=int, metavar="N", help="give the geodesic at N + 1 times; 10 steps by default")
    add("--tol", type=float, help="stop when the duality gap is this fraction of the squared distance")
    add("--max-iterations", type=int, metavar="N", help="the most iterations on each level")


def add_output_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="DIR", help="the folder for the result")
    add("--overwrite", action="store_true", help="replace a result or an unfinished run that is there")
    if command != "wasserstein":
        add("--resume", action="store_true", help="carry on with the unfinished run that is there")
    if command == "track":
        add(
            "--seeds",
            type=count_or_file,
            metavar="N|FILE",
            help="how many pathlines, or a table of x, y[, z] to start from",
        )
    add("--frames", action="store_true", help="also write each frame as a file of its own")
    add("--paraview", action="store_true", help="also write a time series for ParaView")
    add("--no-pictures", dest="pictures", action="store_false", help="write only the data files")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def build_parser() -> Parser:
    parser = Parser(prog="ot-firedrake", description="Morphs and optical flow by optimal transport.", epilog=EPILOGUE)
    parser.add_argument("--version", action="version", version=f"ot-firedrake {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (inputs, summary) in SOLVING.items():
        usage = " ".join(filter(None, ["ot-firedrake", name, inputs, "-o DIR [options]"]))
        command = commands.add_parser(name, help=summary, description=summary, usage=usage, epilog=EPILOGUE)
        if inputs:
            command.add_argument("images", nargs="+", metavar="IMAGE", help="files, or a folder or file of frames")
        add_output_options(command, name)
        add_input_options(command)
        if name == "wasserstein":
            add_wasserstein_options(command)
        else:
            add_problem_options(command)
            add_solver_options(command)
    warp.add_arguments(commands.add_parser("warp", help=warp.SUMMARY, description=warp.SUMMARY))
    return parser


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The command's name as ``command``, and its options by their Python names."""
    return vars(build_parser().parse_args(with_spacing_joined(words)))
