"""The paper's Table 1: GMRES iterations for RBF collocation, averaged over the first three Gauss-Newton steps.

    ./install.sh run python demos/rbf_table.py [FIRST LAST] [--quick]

The problem is the paper's: the continuity equation with backward Euler, Q = grad, gamma = 1, a linear blend of the two
images as the desired state, Gaussians at about 500 superpixels, and full steps with GMRES run to 1e-4. The paper's
counts are for its own images, and it states neither a shape parameter nor a boundary condition; these are the default
shape parameter and an open boundary. P1 "as printed" has a diagonal in place of the root of J R^-1 J^T, and the
mended one has the root itself.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import ot_firedrake as otf

BETAS = 1.0, 1e-1, 1e-2, 1e-3
PAPER = {  # by the number of steps and delta, for each beta
    (10, 0.0): (13, 22.7, 34.3, 51.3),
    (10, 0.1): (12.3, 20.3, 32.3, 48.7),
    (10, 1.0): (12.3, 20, 32.7, 59.3),
    (10, 10.0): (13, 21.7, 38.3, 79.3),
    (20, 0.0): (16, 25.7, 51.7, 60.3),
    (20, 0.1): (14, 23, 52, 62.3),
    (20, 1.0): (14.3, 22.3, 42, 71.3),
    (20, 10.0): (14, 24.7, 43.3, 74.3),
}
MOST_ITERATIONS = 200


class Cell(NamedTuple):
    """Mean GMRES iterations; infinite if a solve needed more than `MOST_ITERATIONS`."""

    paper: float
    printed: float
    p1: float
    riccati: float


class OutOfIterations(Exception):
    """A linear solve failed, so the steps after it would mean nothing."""


def mean_iterations(problem: otf.TransportProblem, preconditioner: Any, **options: Any) -> float:
    """Over the first three steps, with any further PETSc options."""

    def check(entry: dict[str, Any]) -> None:
        if not entry["linear_converged"]:
            raise OutOfIterations

    krylov = {"ksp_rtol": 1e-4, "ksp_max_it": MOST_ITERATIONS, **options}
    solver = otf.TransportSolver(
        problem, preconditioner=preconditioner, solver_parameters=krylov, undamped=True, max_iterations=3, tol=1e-14
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # three steps are not meant to finish the job
        try:
            history = solver.solve(callback=check).iterations
        except OutOfIterations:
            return math.inf
    if not history:
        raise otf.InputError("the images give no reason to move; choose two that differ")
    return float(np.mean([entry["linear_iterations"] for entry in history]))


def pose(images: Sequence[Any], steps: int, delta: float, beta: float, superpixels: int = 500) -> otf.TransportProblem:
    chosen: dict[str, Any] = {"steps": steps, "delta": delta, "beta": beta, "superpixels": superpixels}
    return otf.TransportProblem(*images, preset="paper", regulariser="h1", boundary="open", **chosen)


def built_in_pair() -> list[np.ndarray]:
    from skimage.data import stereo_motorcycle

    return [view[::3, ::3] for view in stereo_motorcycle()[:2]]


def show(count: float) -> str:
    return f"{count:.1f}" if math.isfinite(count) else f">{MOST_ITERATIONS}"


def main(arguments: Sequence[str] | None = None) -> dict[tuple[int, float, float], Cell]:
    """Print the table, and return its cells by the number of steps, delta and beta."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", nargs="*", metavar="IMAGE", help="two images; by default, a stereo pair")
    parser.add_argument("--quick", action="store_true", help="60 superpixels, and the corners of the upper table")
    options = parser.parse_args(arguments)
    if len(options.images) not in (0, 2):
        parser.error("give two images, or none")
    if arguments is None:
        del sys.argv[1:]  # PETSc would take them for its own
    images, table, started = options.images or built_in_pair(), {}, time.perf_counter()
    rows, betas = ([(10, 0.0), (10, 10.0)], BETAS[::3]) if options.quick else (list(PAPER), BETAS)
    superpixels = 60 if options.quick else 500
    used = pose(images, *rows[0], betas[0], superpixels).discretisation.level.parameters
    print(f"{used.superpixels} centres, shape parameter {used.shape_parameter:.3g}.")
    print("Each cell: the paper / P1 as printed / P1 / Riccati.\n")
    print("| tau | delta |", " | ".join(f"beta = {beta:g}" for beta in betas), "|\n" + "|---" * (2 + len(betas)) + "|")
    for steps, delta in rows:
        for beta in betas:
            problem = pose(images, steps, delta, beta, superpixels)
            table[steps, delta, beta] = Cell(
                paper=PAPER[steps, delta][BETAS.index(beta)],
                printed=mean_iterations(problem, "p1", p1_matching="diagonal"),
                p1=mean_iterations(problem, "p1"),
                riccati=mean_iterations(problem, "riccati"),
            )
        cells = (" / ".join(map(show, table[steps, delta, beta])) for beta in betas)
        print(f"| {1 / steps:g} | {delta:g} |", " | ".join(cells), "|", flush=True)
    print(f"\n{time.perf_counter() - started:.0f} s")
    return table


if __name__ == "__main__":
    try:
        main()
    except otf.InputError as error:
        sys.exit(f"error: {error}")
