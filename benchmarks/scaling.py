"""Growth with pixels, steps and ranks, memory over repeated solves, and the cost of a sweep."""

import json
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cases
import numpy as np
from tables import table

PAPER = {"preset": "paper", "beta": 1e-4}
JOBS = {
    "paper, beta 1e-2": ("morph", PAPER | {"beta": 1e-2}),
    "paper, beta 1e-4": ("morph", PAPER),
    "default flow": ("flow", {}),
    "default morph": ("morph", {}),
}

ROUNDS = 3
"""A shared machine's speed drifts, so the runs that are compared take turns."""

SHARED_SIZE = 512
"""Large enough for two ranks to spend their time on pixels, and not on messages."""


def launch(script: str, data: Path, job: str, size: int, steps: int, repeats: int, ranks: int) -> dict:
    """Have a script solve the Pepsi pair in fresh processes, and return what it prints."""
    command, options = JOBS[job]
    case = {"data": str(data), "name": "pepsi", "size": size, "command": command, "repeats": repeats}
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    arguments = [str(Path(__file__).with_name(script)), json.dumps(case | {"options": options | {"steps": steps}})]
    run = subprocess.run([*launcher, sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(run.stdout.splitlines()[-1])


def measure(data: Path, job: str, size: int, steps: int, ranks: int = 1, repeats: int = 1) -> dict:
    """One solve's figures. The time is the median."""
    return launch("single.py", data, job, size, steps, repeats, ranks)


def spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def growth(data: Path) -> str:
    rows = []
    for job in JOBS:
        grids = (128, 10), (256, 10), (512, 10), (128, 100)
        rounds = [[measure(data, job, *grid) for grid in grids] for _ in range(ROUNDS)]
        times = np.array([[run["seconds"] for run in runs] for runs in rounds]).T
        for (size, steps), run, seconds in zip(grids, rounds[0], times, strict=True):
            unknowns, used = (size / 128) ** 2 * steps / 10, run["peak"] - run["resident"][0]
            count = f"{run['iterations']}" + " (not converged)" * (not run["converged"])
            memory = f"{run['peak'] / 1e9:.2f} ({used / 1e9:.2f})"
            slowing = spread(seconds / times[0] / unknowns) if unknowns > 1 else "1"
            swelling = f"{run['peak'] / rounds[0][0]['peak'] / unknowns:.2f}"
            rows.append([job, size, steps, count, f"{np.median(seconds):.2g}", memory, slowing, swelling])
    header = [
        "Job",
        "Size",
        "Steps",
        "Iterations",
        "Seconds",
        "Peak GB (above start-up)",
        "Time per unknown",
        "Peak per unknown",
    ]
    return table(header, rows)


def megapixel(data: Path) -> str:
    run = measure(data, "paper, beta 1e-4", 1024, 10)
    row = [run["converged"], run["iterations"], f"{run['seconds']:.0f}", f"{run['peak'] / 1e9:.2f}"]
    return table(["Converged", "Iterations", "Seconds", "Peak GB"], [row])


def ranks(data: Path) -> str:
    rows = []
    for job in JOBS:
        runs = launch("turns.py", data, job, SHARED_SIZE, 10, repeats=ROUNDS, ranks=2)
        one, two, apart = (np.array(runs[mode]["seconds"]) for mode in ("one", "two", "apart"))
        times = f"{np.median(one):.2g}", f"{np.median(two):.2g}", spread(one / two)
        counts = f"{runs['one']['iterations']}, {runs['two']['iterations']}"
        difference = f"{abs(runs['two']['objective'] / runs['one']['objective'] - 1):.0e}"
        rows.append([job, SHARED_SIZE, *times, f"{np.median(2 * one / apart):.2f}", counts, difference])
    resident = {job: measure(data, job, 128, 10, 2, repeats=12)["resident"] for job in JOBS}
    memory = [[job, *(f"{values[count] / 1e6:.0f}" for count in (2, 7, 12))] for job, values in resident.items()]
    header = ["Job", "Size", "One rank, s", "Two ranks, s", "Speed-up", "Ceiling", "Iterations", "Objectives differ by"]
    return table(header, rows) + "\n\n" + table(["MB on one of two ranks, after", "2 solves", "7", "12"], memory)


def sweep(data: Path) -> str:
    """A forward sweep at the solution's velocity, against PETSc's product with one slab's matrix."""
    import ot_firedrake as otf
    from ot_firedrake.discretisations.interface import Point, Variable
    from ot_firedrake.spacetime.assembly import discretise
    from ot_firedrake.spacetime.objective import StencilObjective

    def seconds(call: Callable[[], object]) -> float:
        return statistics.median(timeit.repeat(call, number=3, repeat=5, timer=time.process_time)) / 3

    rows = []
    for size in 128, 256, 512:
        problem = otf.TransportProblem(*cases.frames(data, "pepsi", size), **PAPER)
        level = problem.level()
        velocity = otf.TransportSolver(problem).solve().velocity
        objective = StencilObjective(level, problem.comm, tolerance=1e-8)
        control = objective.from_pixels(velocity)
        forward = seconds(partial(objective.value, control)) / level.steps
        old, new = objective.states[-2:]
        point = Point(old, new, control[-1], np.zeros_like(new))
        matrix = discretise(level, problem.comm, "stencil").block(0, point, Variable.MULTIPLIER, Variable.NEW)
        product = seconds(partial(matrix.mult, *matrix.createVecs()))
        courant = np.abs(velocity).max() / level.steps
        costs = (f"{1e9 * taken / level.geometry.size:.1f}" for taken in (forward, product))
        rows.append([size, f"{courant:.1f}", *costs, f"{forward / product:.1f}"])
    return table(["Size", "Largest Courant number", "Slab, ns a pixel", "Product, ns a pixel", "Products a slab"], rows)
