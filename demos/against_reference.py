"""Firedrake beside the finite-difference reference: the same operators, the same iterates, and the time each takes.

    ./install.sh run python demos/against_reference.py -o DIR [--quick]

The two share no numerics: one differentiates a UFL form, and the other writes the paper's matrices out in SciPy.
Differences are the largest entry of the error over the largest entry of the reference.
"""

import itertools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from experiment import Table, make_parser, parse, run, waves

import ot_firedrake as otf

CHOICES = {
    "model": ("continuity", "advection"),
    "regulariser": ("l2", "h1"),
    "boundary": ("periodic", "dirichlet"),
    "delta": (0.0, 1.0),
}


class Differences(NamedTuple):
    """The largest relative difference in each table."""

    operators: float
    objectives: float
    velocities: float


def twins(size: int, **options: Any) -> tuple[otf.TransportProblem, "otf.reference.Problem"]:
    options = {"steps": 8, "beta": 0.1} | options
    return otf.TransportProblem(*waves(size), preset="paper", **options), otf.reference.Problem(*waves(size), **options)


def difference(ours: Any, theirs: Any) -> float:
    return float(np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs)))


def operator_differences(problem: otf.TransportProblem, reference: "otf.reference.Problem") -> list[float]:
    """Of the states, the objective, its gradient, and the Gauss-Newton and Newton matrices, at a random point."""
    layout = problem.discretisation  # first, so that it is Firedrake that starts PETSc
    from ot_firedrake.spacetime.sweeps import SweptObjective
    from ot_firedrake.spacetime.system import OptimalitySystem

    random, h = np.random.default_rng(0), reference.h
    _, velocity, multipliers = reference.unpack(random.uniform(-0.2, 0.2, reference.size))
    states = reference.forward(velocity)
    differences = [  # the package's velocities are in pixels, and the reference's in image lengths
        difference(problem.states(velocity / h)[1:], states),
        difference(problem.objective(velocity / h), reference.objective(velocity)),
        difference(problem.gradient(velocity / h) / h, reference.gradient(velocity)),
    ]
    objective, local = SweptObjective(layout), layout.scatter_velocity(velocity)
    objective.value(local)
    system = OptimalitySystem(objective)

    def in_mesh_order(vector: np.ndarray) -> np.ndarray:
        y, m, p = reference.unpack(vector)
        return system.join(layout.scatter(y), layout.scatter_velocity(m), layout.scatter(p))

    vector, (argument, product) = random.uniform(-1, 1, reference.size), system.matrix.createVecs()
    argument.setArray(in_mesh_order(vector))
    for second_order in None, multipliers:
        system.linearise(local, None if second_order is None else layout.scatter(second_order))
        system.matrix.mult(argument, product)
        expected = reference.matrix(states, velocity, second_order) @ vector
        differences.append(difference(product.array_r, in_mesh_order(expected)))
    return differences


def compare_operators(size: int, variants: Sequence[Sequence[Any]], path: Path) -> float:
    table, largest = Table(path, [*CHOICES, "states", "objective", "gradient", "Gauss-Newton", "Newton"]), []
    for variant in variants:
        differences = operator_differences(*twins(size, **dict(zip(CHOICES, variant, strict=True))))
        table.add([*variant, *(f"{value:.0e}" for value in differences)])
        largest += differences
    return float(np.max(largest))


def solve_both(size: int, preconditioner: Any) -> tuple[otf.Result, "otf.reference.Solution", list[float]]:
    """The paper's iteration with GMRES in both, and the seconds that each takes, the mesh included."""
    (problem, reference), started = twins(size), time.perf_counter()
    ours = otf.TransportSolver(problem, preconditioner=preconditioner, undamped=True).solve()
    between = time.perf_counter()
    theirs = otf.reference.solve(reference, preconditioner=preconditioner, damped=False)
    return ours, theirs, [between - started, time.perf_counter() - between]


def compare_iterates(size: int, path: Path) -> float:
    ours, theirs, _ = solve_both(size, "p2")
    heading = ["step", "objective: Firedrake", "reference", "GMRES with P2: Firedrake", "reference"]
    table, differences = Table(path, heading), []
    for step, entries in enumerate(zip(ours.iterations, theirs.iterations, strict=True), 1):
        objectives = [entry["objective"] for entry in entries]
        table.add([step, *(f"{value:.9e}" for value in objectives), *(entry["linear_iterations"] for entry in entries)])
        differences.append(difference(*objectives))
    return float(np.max(differences))


def compare_times(sizes: Sequence[int], path: Path) -> float:
    table, differences = Table(path, ["n", "seconds: Firedrake", "reference", "difference of the velocities"]), []
    for size in sizes:
        ours, theirs, seconds = solve_both(size, "final-time")
        differences.append(difference(ours.velocity / size, theirs.velocity))
        table.add([size, *(f"{value:.2f}" for value in seconds), f"{differences[-1]:.0e}"])
    return float(np.max(differences))


def main(arguments: Sequence[str] | None = None) -> Differences:
    """Write ``operators.md``, ``iterates.md`` and ``times.md``."""
    options = parse(make_parser(__doc__, "8 x 8 pixels, and the paper's own model alone"), arguments)
    variants, size = list(itertools.product(*CHOICES.values())), 8 if options.quick else 16
    return Differences(
        compare_operators(size, variants[:2] if options.quick else variants, options.output / "operators.md"),
        compare_iterates(size, options.output / "iterates.md"),
        compare_times([8] if options.quick else [32, 64, 128], options.output / "times.md"),
    )


if __name__ == "__main__":
    run(main)
