"""Growth with pixels, steps and ranks, memory over repeated solves, and the cost of a sweep."""

import json
import os
import subprocess
import sys
import timeit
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


def measure(data: Path, job: str, size: int, steps: int, ranks: int = 1, repeats: int = 3) -> dict:
    """Solve the Pepsi pair in a fresh process. The time is the median."""
    command, options = JOBS[job]
    case = {"data": str(data), "name": "pepsi", "size": size, "command": command, "repeats": repeats}
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = [
        sys.executable,
        str(Path(__file__).with_name("single.py")),
        json.dumps(case | {"options": options | {"steps": steps}}),
    ]
    output = subprocess.run([*launcher, *script], env=os.environ, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def growth(data: Path) -> str:
    rows = []
    for job in JOBS:
        base = None
        for size, steps in (128, 10), (256, 10), (512, 10), (128, 100):
            run = measure(data, job, size, steps)
            base, used = base or run, run["peak"] - run["resident"][0]
            unknowns = (size / 128) ** 2 * steps / 10
            ratios = run["seconds"] / base["seconds"] / unknowns, run["peak"] / base["peak"] / unknowns
            count = f"{run['iterations']}" + " (not converged)" * (not run["converged"])
            memory = f"{run['peak'] / 1e9:.2f} ({used / 1e9:.2f})"
            rows.append(
                [job, size, steps, count, f"{run['seconds']:.1f}", memory, *(f"{ratio:.2f}" for ratio in ratios)]
            )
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
    run = measure(data, "paper, beta 1e-4", 1024, 10, repeats=1)
    row = [run["converged"], run["iterations"], f"{run['seconds']:.0f}", f"{run['peak'] / 1e9:.2f}"]
    return table(["Converged", "Iterations", "Seconds", "Peak GB"], [row])


def ranks(data: Path) -> str:
    rows = []
    for job in JOBS:
        for size in 384, 512:
            one, two = (measure(data, job, size, 10, count) for count in (1, 2))
            times = f"{one['seconds']:.1f}", f"{two['seconds']:.1f}", f"{one['seconds'] / two['seconds']:.2f}"
            counts = f"{one['iterations']}, {two['iterations']}"
            rows.append([job, size, *times, counts, f"{abs(two['objective'] / one['objective'] - 1):.0e}"])
    resident = {job: measure(data, job, 128, 10, 2, repeats=12)["resident"] for job in JOBS}
    memory = [[job, *(f"{values[count] / 1e6:.0f}" for count in (2, 7, 12))] for job, values in resident.items()]
    header = ["Job", "Size", "One rank, s", "Two ranks, s", "Speed-up", "Iterations", "Objectives differ by"]
    return table(header, rows) + "\n\n" + table(["MB on one of two ranks, after", "2 solves", "7", "12"], memory)


def sweep(data: Path) -> str:
    """A forward sweep at the solution's velocity, against PETSc's product with one slab's matrix."""
    import firedrake  # noqa: F401  (before PETSc)

    import ot_firedrake as otf
    from ot_firedrake.stencil.objective import StencilObjective

    rows = []
    for size in 128, 256, 512:
        frames = cases.frames(data, "pepsi", size)
        problem = otf.TransportProblem(*frames, **PAPER)
        level, velocity = problem.level(), otf.TransportSolver(problem).solve().velocity
        objective = StencilObjective(level, problem.comm, tolerance=1e-8)
        local = objective.layout.scatter_velocity(velocity) * level.h
        forward = min(timeit.repeat(lambda: objective.value(local), number=1, repeat=5)) / level.steps  # noqa: B023
        matrix = objective.step.matrix()
        vectors = matrix.createVecs()
        product = min(timeit.repeat(lambda: matrix.mult(*vectors), number=10, repeat=5)) / 10  # noqa: B023
        courant = np.abs(velocity).max() / level.steps
        costs = (f"{1e9 * seconds / size**2:.1f}" for seconds in (forward, product))
        rows.append([size, f"{courant:.1f}", *costs, f"{forward / product:.1f}"])
    return table(["Size", "Largest Courant number", "Slab, ns a pixel", "Product, ns a pixel", "Products a slab"], rows)
