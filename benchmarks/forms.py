"""What it costs to state the problem in UFL: a user's forms beside ours, and generated kernels beside typed ones.

./install.sh run python benchmarks/forms.py DATA [--release FOLDER] [--only PART ...]

FOLDER is a checkout of commit 3c4e66c, whose kernels were typed by hand. The contenders take turns, with warm caches,
and the times are the processor's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import cases
import numpy as np
import ufl
from tables import table

import ot_firedrake as otf

PAPER = {"preset": "paper", "beta": 1e-4}
MIDPOINT = {"scheme": "midpoint"}
BRIEF = {"levels": 1, "steps": 10, "method": "lbfgs", "max_iterations": 40}
"""The same work in every iteration, whatever the form."""

Contender = Callable[[], tuple[float, int, float]]
"""Gives the seconds, the iterations and the objective of one solve."""


def built_in(slab: "otf.forms.Slab") -> ufl.Form:
    return otf.forms.transport(slab)


def rich_step(slab: "otf.forms.Slab") -> ufl.Form:
    """With diffusion, and a decay that grows with the speed."""
    y, v, m = (slab.old + slab.new) / 2, slab.test, slab.velocity
    if slab.parameters.nodal:
        spreading = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=3)
    else:
        spreading = ufl.jump(y) * ufl.jump(v) / slab.h * ufl.dS
    decay = ufl.sqrt(ufl.dot(m, m) + 1e-4) * y * v * ufl.dx(degree=3 if slab.parameters.nodal else 0)
    return otf.forms.transport(slab) + slab.tau * (1e-5 * spreading + 0.1 * decay)


def weighted_cost(slab: "otf.forms.Slab") -> ufl.Form:
    """The kinetic energy of the mean of both states."""
    energy = (slab.old + slab.new) / 4 * ufl.dot(slab.velocity, slab.velocity)
    return slab.parameters.beta * slab.tau * energy * slab.dx_pixels


def timed(command: str, frames: np.ndarray, options: Mapping) -> tuple[float, int, float]:
    start = time.process_time()
    result = getattr(otf, command)(*frames, **options)
    return time.process_time() - start, len(result.iterations), result.objective


def in_checkout(folder: Path, command: str, frames: np.ndarray, options: Mapping) -> tuple[float, int, float]:
    """`timed`, in a process that imports the package from a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "frames.npy"), frames)
        environment = os.environ | {"PYTHONPATH": str(folder), "FORMS_JOB": json.dumps([command, str(path), options])}
        answer = subprocess.run([sys.executable, __file__], env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(answer.stdout.splitlines()[-1])


def work(command: str, path: str, options: Mapping) -> None:
    """The other end of `in_checkout`. Its first solve loads the kernels."""
    solves = [timed(command, np.load(path), options) for _ in range(4)]
    print(json.dumps(sorted(solves[1:])[1]))


def race(base: Contender, other: Contender, rounds: int, each_iteration: bool = False) -> list[str]:
    """Both median times, the median and the worst of their ratio, both iteration counts and both objectives."""
    runs = np.array([[base(), other()] for _ in range(rounds)])
    seconds = runs[..., 0] / (runs[..., 1] if each_iteration else 1)
    ratios = seconds[:, 1] / seconds[:, 0]
    times = [f"{value:.3g}" for value in np.median(seconds, axis=0)]
    counts, objectives = "{:.0f}, {:.0f}".format(*runs[0, :, 1]), "{:.4g}, {:.4g}".format(*runs[0, :, 2])
    return [*times, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", counts, objectives]


def heading(base: str, other: str) -> list[str]:
    return ["Job", "Size", f"{base}, s", f"{other}, s", "Ratio", "Worst ratio", "Iterations", "Objectives"]


def varied(arguments: argparse.Namespace, jobs: Mapping[str, dict], change: Mapping, each_iteration: bool) -> list:
    """Each job on Pepsi, without and with some further options."""
    rows = []
    for name, options in jobs.items():
        for size in arguments.sizes:
            frames = cases.frames(arguments.data, "pepsi", size)
            pair = [partial(timed, "morph", frames, options | more) for more in ({}, change)]
            race(*pair, rounds=1)  # compiles
            rows.append([name, size, *race(*pair, arguments.rounds, each_iteration)])
    return rows


def same_form(arguments: argparse.Namespace) -> str:
    jobs = {"midpoint": MIDPOINT, "paper": PAPER, "paper, final-time": PAPER | {"preconditioner": "final-time"}}
    return table(heading("Built in", "As step_form"), varied(arguments, jobs, {"step_form": built_in}, False))


def rich_form(arguments: argparse.Namespace) -> str:
    jobs, forms = {"midpoint": MIDPOINT | BRIEF, "paper": PAPER | BRIEF}, {"step_form": rich_step}
    rows = varied(arguments, jobs, forms | {"cost_form": weighted_cost}, True)
    return table(heading("A built-in iteration", "A rich one"), rows)


def slab_solvers(arguments: argparse.Namespace) -> str:
    jobs = {"midpoint": MIDPOINT | BRIEF, "paper": PAPER | BRIEF}
    petsc = {"solver_parameters": {"slab_ksp_rtol": 1e-7}}  # about what the compiled iterations are asked for
    return table(heading("An iteration", "With GMRES and ILU(0)"), varied(arguments, jobs, petsc, True))


def mesh(arguments: argparse.Namespace) -> str:
    jobs = {
        name: options | BRIEF | {"max_iterations": 10} for name, options in (("midpoint", MIDPOINT), ("paper", PAPER))
    }
    return table(heading("An iteration", "On the mesh"), varied(arguments, jobs, {"assembly": "ufl"}, True))


def release(arguments: argparse.Namespace) -> str:
    if arguments.release is None:
        return "Give --release to compare with commit 3c4e66c."
    jobs = [
        ("morph", "pepsi", 2, PAPER),
        ("morph", "taxi", 2, PAPER),
        ("morph", "hands", 1, PAPER | {"method": "lbfgs", "levels": 1, "max_iterations": 100}),
        ("morph", "pepsi", 1, MIDPOINT),
        ("flow", "taxi", 1, MIDPOINT),
    ]
    rows = []
    for command, name, factor, options in jobs:
        for size in arguments.sizes:
            frames = cases.frames(arguments.data, name, factor * size)
            folders = arguments.release, Path(otf.__file__).parents[1]
            pair = [partial(in_checkout, folder, command, frames, options) for folder in folders]
            title = f"{command}, {options.get('preset', 'midpoint')}, {name}"
            rows.append([title, factor * size, *race(*pair, arguments.rounds)])
    return table(heading("3c4e66c", "Now"), rows)


PARTS = {"same": same_form, "rich": rich_form, "slab": slab_solvers, "mesh": mesh, "release": release}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of commit 3c4e66c")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--sizes", nargs="+", type=int, default=[64, 128], help="the longest sides")
    parser.add_argument("--rounds", type=int, default=3, help="how many turns each contender takes")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    for part in arguments.only:
        print(f"## {part}\n\n{PARTS[part](arguments)}\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "FORMS_JOB" in os.environ:
        work(*json.loads(os.environ["FORMS_JOB"]))
    else:
        main()
