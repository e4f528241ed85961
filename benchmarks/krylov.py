"""The all-at-once method and its preconditioners, against their targets. Prints Markdown tables.

    ./install.sh run python benchmarks/krylov.py DATA [--only PART ...] [--sizes N ...] [--pairs NAME ...]

Only the part "speed" depends on the machine and its load. The demos set the printed preconditioners beside these.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tables import table

import ot_firedrake as otf

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import optical_flow
import rbf_table
from experiment import BETAS, CGS, Abandoned, Outcome, solve_on_budget, waves

PHOTOGRAPHS = {
    "Pepsi": ["sequences/pepsi/pepsi0.pgm", "sequences/pepsi/pepsi10.pgm"],
    "taxi": ["sequences/taxi/taxi01.pgm", "sequences/taxi/taxi11.pgm"],
    **{
        Path(folder).name: [f"{folder}/frame10.png", f"{folder}/frame11.png"]
        for folder in (
            *(f"middlebury/{name}" for name in ("Dimetrodon", "Grove2", "RubberWhale", "Urban2")),
            *(f"between/{name}" for name in ("Beanbags", "MiniCooper", "Walking")),
        )
    },
    **{name: [f"sintel/{name}/frame_000{number}.png" for number in (2, 3)] for name in ("alley_1", "cave_2")},
}
PHOTOGRAPH_CELLS = [("p2", 0.0), ("p2", 1e-5), ("p2", 1e-3), ("p2", 1.0), ("p1", 1e-3), ("p1", 1.0)]

MOST_CGS, MOST_GMRES = 40, 60
MOST_RATIOS = {"final-time": 10, "p2": 50}
SAME_MINIMUM = 2e-3
"""Each solve stops once a step gains less than this share of the objective."""

PHOTOGRAPH_STEPS, ROUNDS, SECONDS = 12, 3, 60


def verdict(target: str, met: Sequence[bool]) -> str:
    return f"\n\nTarget: {target}. Met in {sum(met)} of {len(met)}."


def pair(arguments: argparse.Namespace, name: str) -> list[Path]:
    return [arguments.data / file for file in PHOTOGRAPHS[name]]


def within(outcome: Outcome, most: float) -> bool:
    return outcome.ending == "converged" and outcome.mean <= most


def grids(arguments: argparse.Namespace) -> str:
    """The paper's first experiment, by CGS with P2: mean iterations (steps)."""
    rows, met = [], []
    for size in arguments.sizes:
        problems = (otf.TransportProblem(*waves(size), preset="paper", steps=size, beta=beta) for beta in BETAS)
        outcomes = [solve_on_budget(problem, "p2", CGS, seconds=math.inf) for problem in problems]
        rows.append([size, *outcomes])
        met += [within(outcome, MOST_CGS) for outcome in outcomes]
    heading = ["n", *(f"beta = {beta:g}" for beta in BETAS)]
    return table(heading, rows) + verdict(f"converged, at a mean of at most {MOST_CGS}", met)


def flow(arguments: argparse.Namespace) -> str:
    """The paper's flow experiment on Pepsi, by CGS with P1: the iterations of each step."""
    rows, met = [], []
    for delta in optical_flow.DELTAS:
        problem = optical_flow.pose([arguments.data / "sequences/pepsi"], delta)
        outcome = optical_flow.solve(problem, "CGS, P1", math.inf)
        rows.append([f"{delta:g}", ", ".join(map(str, outcome.counts)), outcome.ending])
        met.append(outcome.ending == "converged" and max(outcome.counts) <= MOST_CGS)
    return table(["delta", "Iterations", "Ending"], rows) + verdict(f"converged, at most {MOST_CGS} a step", met)


def photographs(arguments: argparse.Namespace) -> str:
    """Photographs at 64 pixels, by damped Gauss-Newton with GMRES to 1e-6: the mean and the most iterations a step."""
    rows, met = [], []
    for name in arguments.pairs:
        rows.append([name])
        for preconditioner, delta in PHOTOGRAPH_CELLS:
            problem = otf.TransportProblem(*pair(arguments, name), preset="paper", size=64, delta=delta)
            outcome = solve_on_budget(
                problem, preconditioner, {"ksp_rtol": 1e-6}, seconds=math.inf, undamped=False, steps=PHOTOGRAPH_STEPS
            )
            solved = outcome.ending in ("converged", "steps")
            unfinished = "*" if outcome.ending == "steps" else ""
            rows[-1].append(f"{outcome.mean:.0f} / {max(outcome.counts)}{unfinished}" if solved else str(outcome))
            met.append(solved and max(outcome.counts) <= MOST_GMRES)
    heading = ["Pair", *(f"{name.upper()}, delta = {delta:g}" for name, delta in PHOTOGRAPH_CELLS)]
    note = f"\n\n* Over the first {PHOTOGRAPH_STEPS} steps."
    return table(heading, rows) + note + verdict(f"at most {MOST_GMRES} in every step", met)


def table_1(arguments: argparse.Namespace) -> str:
    """The paper's Table 1 on the taxi pair: the paper's mean iterations / those of P1."""
    rows, met = [], []
    for (steps, delta), published in rbf_table.PAPER.items():
        rows.append([f"{1 / steps:g}", f"{delta:g}"])
        for beta, paper in zip(rbf_table.BETAS, published, strict=True):
            ours = rbf_table.mean_iterations(rbf_table.pose(pair(arguments, "taxi"), steps, delta, beta), "p1")
            rows[-1].append(f"{paper:.1f} / {rbf_table.show(ours)}")
            met.append(ours <= (1 if delta else 2) * paper)
    heading = ["tau", "delta", *(f"beta = {beta:g}" for beta in rbf_table.BETAS)]
    return table(heading, rows) + verdict("no more than the paper, or twice as many with delta = 0", met)


def timed(frames: np.ndarray, preconditioner: Any) -> tuple[float, float]:
    """The seconds from arrays to a result, and its objective. Both are infinite unless it converges in time."""
    started = time.perf_counter()

    def check(entry: dict[str, Any]) -> None:
        if time.perf_counter() > started + SECONDS:
            raise Abandoned

    solver = otf.TransportSolver(otf.TransportProblem(*frames, preset="paper"), preconditioner=preconditioner)
    try:
        result = solver.solve(callback=check)
    except Abandoned:
        return math.inf, math.inf
    return (time.perf_counter() - started, result.objective) if result.converged else (math.inf, math.inf)


def speed(arguments: argparse.Namespace) -> str:
    """The paper preset at 128 pixels: the median seconds of solves that take turns, and their ratio to auto."""
    names = "auto", *MOST_RATIOS
    for name in names:  # compile the kernels
        timed(np.array(waves(16)), name)
    rows, ratios, same = [], [], []
    for title in arguments.pairs:
        frames = otf.TransportProblem(*pair(arguments, title), preset="paper", size=128).frames.grey
        rounds = [[timed(frames, name) for name in names]]
        if np.max(rounds) < SECONDS / ROUNDS:
            rounds += [[timed(frames, name) for name in names] for _ in range(ROUNDS - 1)]
        seconds, objectives = np.median(rounds, axis=0).T
        ratios.append(seconds[1:] / seconds[0])
        spread = objectives.max() / objectives.min() - 1
        same.append(spread <= SAME_MINIMUM)
        cells = (
            f"{taken:.2f} ({ratio:.1f}x)" if math.isfinite(taken) else f"unconverged in {SECONDS}"
            for taken, ratio in zip(seconds[1:], ratios[-1], strict=True)
        )
        rows.append([title, f"{seconds[0]:.2f}", *cells, f"{spread:.0e}"])
    for title, statistic in ("Median", np.median), ("Worst", np.max):
        rows.append([title, "", *(f"{ratio:.1f}x" for ratio in statistic(ratios, axis=0)), ""])
    text = table(["Pair", *names, "Spread of the objectives"], rows)
    for (name, most), column in zip(MOST_RATIOS.items(), np.transpose(ratios), strict=True):
        text += verdict(f"{name} within {most} times", list(column <= most))
    return text + verdict(f"the same minimum, to {SAME_MINIMUM:g}", same)


PARTS = {"grids": grids, "flow": flow, "photographs": photographs, "table-1": table_1, "speed": speed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--sizes", nargs="+", type=int, default=[8, 16, 32, 64, 128], help="those of the part grids")
    parser.add_argument("--pairs", nargs="+", choices=PHOTOGRAPHS, default=PHOTOGRAPHS, help="the photographs")
    arguments = parser.parse_args()
    if not pair(arguments, "Pepsi")[0].exists():
        parser.error(f"{arguments.data} does not hold {PHOTOGRAPHS['Pepsi'][0]}")
    del sys.argv[1:]  # PETSc would read them
    warnings.simplefilter("ignore", UserWarning)  # the tables say what did not converge
    for name in arguments.only:
        print(f"## {name}\n\n{PARTS[name].__doc__}\n\n{PARTS[name](arguments)}\n", flush=True)


if __name__ == "__main__":
    main()
