"""Section 6.1, first experiment: Krylov and Gauss-Newton iterations over the grid and beta.

    ./install.sh run python demos/iteration_counts.py -o DIR [--quick] [--sizes N ...] [--solvers NAME ...]

The problem and the iteration are the paper's: n x n pixels, n steps, gamma = 1, Q = I, linear solves to 1e-6, and full
steps until their relative size is 1e-4. A cell reads "mean Krylov iterations (Gauss-Newton steps)". It may take 200
Krylov iterations a step and 30 steps. Above n = 32, a solver is not run where it did not converge on the grid before.
P1 and P2 are the mended ones, except where a column says "as printed".
"""

import time
from collections.abc import Sequence

from experiment import (
    BETAS,
    CGS,
    PRINTED,
    Outcome,
    Table,
    add_solver_choice,
    make_parser,
    parse,
    run,
    solve_on_budget,
    waves,
)

import ot_firedrake as otf

SOLVERS = {
    "CGS, P2 as printed": ("p2", CGS | PRINTED["p2"]),
    "CGS, P2": ("p2", CGS),
    "GMRES, P1 as printed": ("p1", PRINTED["p1"]),
    "GMRES, P1": ("p1", {}),
    "GMRES, final-time": ("final-time", {}),
}
ALWAYS_RUN = 32


def main(arguments: Sequence[str] | None = None) -> dict[tuple[int, float, str], Outcome]:
    """Write ``iteration_counts.md``, and return its cells by n, beta and solver."""
    parser = make_parser(__doc__, "n = 8, with the largest and the smallest beta")
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 16, 32, 64, 128], metavar="N", help="the grids")
    parser.add_argument("--seconds", type=float, default=300, metavar="S", help="a cell's budget")
    add_solver_choice(parser, SOLVERS)
    options = parse(parser, arguments)
    sizes, betas = ([8], BETAS[::3]) if options.quick else (sorted(options.sizes), BETAS)
    table = Table(options.output / "iteration_counts.md", ["n", "beta", *options.solvers])
    outcomes, beaten, gradients = {}, set(), []
    for size in sizes:
        for beta in betas:
            problem, cells = otf.TransportProblem(*waves(size), preset="paper", steps=size, beta=beta), []
            for name in options.solvers:
                if size > ALWAYS_RUN and (beta, name) in beaten:
                    cells.append("not run")
                    continue
                started = time.perf_counter()
                outcome = solve_on_budget(problem, *SOLVERS[name], seconds=options.seconds)
                outcomes[size, beta, name] = outcome
                if outcome.result and outcome.ending == "converged":
                    cells.append(f"{outcome}, {time.perf_counter() - started:.1f} s")
                    gradients.append(outcome.result.report["gradient_norm"])
                    beaten.discard((beta, name))
                else:
                    cells.append(str(outcome))
                    beaten.add((beta, name))
            table.add([size, f"{beta:g}", *cells])
    if gradients:
        print(f"\nIn the cells that converged, the gradient is at most {max(gradients):.1e} of its size at rest.")
    return outcomes


if __name__ == "__main__":
    run(main)
