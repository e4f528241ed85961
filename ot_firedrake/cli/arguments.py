"""The command line's grammar. Each option has the name of its Python keyword, with hyphens."""

import argparse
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


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new option could make ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def key_and_value(text: str) -> tuple[str, str | None]:
    key, equals, value = text.partition("=")
    return key.lstrip("-"), value if equals else None


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem (the defaults follow from the preset and the images)").add_argument
    switch = argparse.BooleanOptionalAction
    add("--preset", choices=get_args(Preset), help="sharp (the default), or the paper's discrete problem")
    add("--size", type=int, metavar="N", help="resample so that the longer side has N pixels")
    add("--mask", metavar="FILE", help="an image that is black where pixels should not count")
    add("--steps", type=int, metavar="N", help="time steps; by default chosen from the motion, or one for each frame")
    add("--beta", type=float, help="weight of the velocity's cost: larger is smoother")
    add("--gamma", type=float, help="one over the weight of the last image's misfit")
    add("--delta", type=float, help="weight of the misfit of the frames between")
    add("--drag", type=float, help="with h1, the weight of the velocity's size beside that of its gradient")
    add("--model", choices=get_args(parameters.Model), help="conserve mass (morph) or brightness (flow)")
    add("--regulariser", choices=get_args(parameters.Regulariser), help="penalise the velocity's gradient or its size")
    add(
        "--boundary",
        choices=get_args(parameters.Boundary),
        help="what lies beyond the edge: anything, the other side or zero",
    )
    add("--scheme", choices=get_args(parameters.Scheme), help="Q1 with the midpoint rule, or the paper's differences")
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


def add_output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="DIR", help="the folder for the result")
    add("--overwrite", action="store_true", help="replace a result or a checkpoint that is there")
    add("--resume", action="store_true", help="carry on from the checkpoint that is there")
    add("--frames", action="store_true", help="also write each frame as a PNG")
    add("--paraview", action="store_true", help="also write a time series for ParaView")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def build_parser() -> Parser:
    parser = Parser(prog="ot-firedrake", description="Morphs and optical flow by optimal transport.", epilog=EPILOGUE)
    parser.add_argument("--version", action="version", version=f"ot-firedrake {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in {
        "morph": "mass-conserving transport (continuity equation)",
        "flow": "optical flow (advection equation)",
        "demo": "morph a built-in pair of photographs",
    }.items():
        usage = f"ot-firedrake {name} {'' if name == 'demo' else 'FIRST [BETWEEN ...] LAST '}-o DIR [options]"
        command = commands.add_parser(name, help=summary, description=summary, usage=usage, epilog=EPILOGUE)
        if name != "demo":
            command.add_argument("images", nargs="+", metavar="IMAGE", help="files, or a folder or file of frames")
        add_output_options(command)
        add_problem_options(command)
        add_solver_options(command)
    warp.add_arguments(commands.add_parser("warp", help=warp.SUMMARY, description=warp.SUMMARY))
    return parser
