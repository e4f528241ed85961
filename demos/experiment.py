"""What the demos of the paper's experiments share: synthetic images, a solve on a budget, and Markdown tables."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

import ot_firedrake as otf

BETAS = 1e-1, 1e-2, 1e-3, 1e-4
MOST_ITERATIONS, MOST_STEPS = 200, 30

CGS = {"ksp_type": "cgs"}
PRINTED = {"p1": {"p1_matching": "diagonal"}, "p2": {"p2_matching": "full", "p2_sign": "minus"}}
"""The options that give each preconditioner as the paper prints it. Without them it is the mended one."""


def waves(size: int) -> list[np.ndarray]:
    """A periodic wave with values in [0.25, 0.75], and the same moved by (0.05, 0.025) of the image's side."""
    z, x = 2 * np.pi * (np.indices((size, size)) + 0.5) / size
    return [0.5 + 0.25 * np.sin(x - shift) * np.cos(z - shift / 2) for shift in (0, 0.1 * np.pi)]


class Outcome(NamedTuple):
    """How a solve ended, and the Krylov iterations of each step whose linear solve converged."""

    ending: Literal["converged", "failed", "breakdown", "iterations", "steps", "time"]
    counts: list[int]
    result: otf.Result | None = None

    @property
    def mean(self) -> float:
        return float(np.mean(self.counts)) if self.counts else 0.0

    def __str__(self) -> str:
        done, step = f"{self.mean:.1f} ({len(self.counts)})", len(self.counts) + 1
        return {
            "converged": done,
            "failed": f"fails after {done}",
            "breakdown": f"breaks down in step {step}",
            "iterations": f">{MOST_ITERATIONS} in step {step}",
            "steps": f"unconverged at {done}",
            "time": f"timeout after {done}" if self.counts else "timeout",
        }[self.ending]


class Abandoned(Exception):
    """Ends a solve from its callback. The argument is the ending."""


def watch_clock(ksp: Any, iteration: int, residual: float) -> None:
    """A PETSc monitor that ends a linear solve at the time in the option ``deadline``."""
    from petsc4py import PETSc

    if time.monotonic() > PETSc.Options(ksp.prefix).getReal("deadline"):
        ksp.max_it = iteration


def solve_on_budget(
    problem: otf.TransportProblem,
    preconditioner: Any,
    krylov: Mapping[str, Any],
    *,
    seconds: float,
    tol: float = 1e-4,
    undamped: bool = True,
    steps: int = MOST_STEPS,
) -> Outcome:
    """Gauss-Newton, by default as in the paper, until it converges, a linear solve fails or a budget is spent.

    The clock is read between iterations, so a solve may overrun by one assembly and factorisation.
    """
    deadline, counts = time.monotonic() + seconds, []

    def check(entry: dict[str, Any]) -> None:
        if entry["linear_converged"]:
            counts.append(entry["linear_iterations"])
        elif entry["linear_reason"] not in ("DIVERGED_ITS", "DIVERGED_MAX_IT"):
            raise Abandoned("breakdown")
        else:
            raise Abandoned("iterations" if entry["linear_iterations"] >= MOST_ITERATIONS else "time")

    budget = {"ksp_max_it": MOST_ITERATIONS, "ksp_monitor_python": f"{__file__}:watch_clock", "deadline": deadline}
    solver = otf.TransportSolver(
        problem,
        preconditioner=preconditioner,
        # CGS's residual may grow enormously and still converge, so growth alone must not end it.
        solver_parameters={**budget, "ksp_divtol": 1e300, **krylov},
        undamped=undamped,
        tol=tol,
        max_iterations=steps,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the outcome and its result say as much
        try:
            result = solver.solve(callback=check)
        except Abandoned as stop:
            return Outcome(stop.args[0], counts)
    if result.report["converged"]:
        return Outcome("converged", counts, result)
    if "broke down" in result.report["reason"]:
        return Outcome("breakdown", counts, result)
    return Outcome("steps" if len(counts) == steps else "failed", counts, result)


class Table:
    """A Markdown table that is printed and written row by row, so that an interrupted run loses nothing."""

    def __init__(self, path: Path, heading: Sequence[str]) -> None:
        self.path = path
        path.write_text("")
        print()
        self.add(heading)
        self.add(["---"] * len(heading))

    def add(self, cells: Iterable[object]) -> None:
        line = f"| {' | '.join(map(str, cells))} |"
        print(line, flush=True)
        with self.path.open("a") as file:
            print(line, file=file)


def add_solver_choice(parser: argparse.ArgumentParser, solvers: Iterable[str]) -> None:
    """The option that picks some of a table's columns."""
    names = list(solvers)
    text = f"the columns, out of: {'; '.join(names)}"
    parser.add_argument("--solvers", nargs="+", choices=names, default=names, metavar="NAME", help=text)


def make_parser(description: str | None, quick: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write into")
    parser.add_argument("--quick", action="store_true", help=quick)
    return parser


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> argparse.Namespace:
    """Read the options and make the output folder."""
    options = parser.parse_args(arguments)
    if arguments is None:
        del sys.argv[1:]  # PETSc would take them for its own
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise otf.InputError(f"cannot make the folder {options.output} ({error.strerror}); give another -o") from None
    return options


def run(main: Callable[[], object]) -> None:
    """Run a demo as a script, where bad input ends in one line."""
    try:
        main()
    except otf.InputError as error:
        sys.exit(f"error: {error}")
