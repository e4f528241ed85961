"""Section 6.1, second experiment: tracking a sequence of frames, over delta.

    ./install.sh run python demos/optical_flow.py [FOLDER] -o DIR [--quick] [--deltas D ...] [--solvers NAME ...]

The problem and the iteration are the paper's: 100 pixels a side, 10 steps, beta = 1e-2, gamma = 10, linear solves to
1e-3, and full steps until their relative size is 1e-2. A cell reads "mean Krylov iterations (Gauss-Newton steps)", and
then by how much its objective exceeds the one that the default solver reaches. The picture is for the delta nearest
to 1e-3. P1 and P2 are the mended ones, except where a column says "as printed".
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from experiment import CGS, PRINTED, Outcome, Table, add_solver_choice, make_parser, parse, run, solve_on_budget
from matplotlib.figure import Figure
from skimage import data, transform

import ot_firedrake as otf

DELTAS, PICTURED_DELTA, PICTURED_STEP = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1), 1e-3, 5
SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "CGS, P1 as printed": ("p1", CGS | PRINTED["p1"]),
    "CGS, P1": ("p1", CGS),
    "GMRES, P2": ("p2", {}),
}


def built_in_frames() -> list[np.ndarray]:
    """Eleven frames of a cat's face that turns by 8 degrees."""
    grey = data.chelsea().mean(axis=-1) / 255
    return [transform.rotate(grey, angle, order=3)[30:270, 115:355] for angle in np.linspace(0, 8, 11)]


def pose(frames: Sequence[Any], delta: float, size: int = 100) -> otf.TransportProblem:
    return otf.TransportProblem(*frames, preset="paper", size=size, steps=10, beta=1e-2, gamma=10, delta=delta)


def solve(problem: otf.TransportProblem, solver: str, seconds: float) -> Outcome:
    """With one of `SOLVERS`, to the paper's tolerances."""
    preconditioner, krylov = SOLVERS[solver]
    return solve_on_budget(problem, preconditioner, krylov | {"ksp_rtol": 1e-3}, seconds=seconds, tol=1e-2)


def draw(result: otf.Result, solver: str, path: Path) -> None:
    """The state after `PICTURED_STEP` steps, and the velocity of that step."""
    state, velocity = result.states[PICTURED_STEP], result.velocity[PICTURED_STEP - 1]
    figure = Figure(figsize=(7.5, 3.6), dpi=80, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(state, cmap="gray")
    speed = right.imshow(np.linalg.norm(velocity, axis=-1), cmap="Blues", vmin=0)
    figure.colorbar(speed, label="pixels per unit time", shrink=0.9)
    stride = max(1, max(state.shape) // 20)
    rows, columns = np.indices(state.shape)[:, stride // 2 :: stride, stride // 2 :: stride]
    if velocity[rows, columns].any():
        right.quiver(columns, rows, *np.moveaxis(velocity[rows, columns], -1, 0), angles="xy")
    for axes, name in (left, "State"), (right, "Control"):
        axes.set(title=f"{name} at step {PICTURED_STEP}", xticks=[], yticks=[])
    figure.supxlabel(rf"$\delta$ = {result.parameters['delta']:g}, {solver}", fontsize="medium")
    figure.savefig(path)


def main(arguments: Sequence[str] | None = None) -> dict[float, tuple[dict[str, Outcome], otf.Result]]:
    """Write ``optical_flow.md`` and ``optical_flow.png``; return the cells and the default's result, by delta."""
    parser = make_parser(__doc__, "16 pixels a side, and delta = 1e-3 alone")
    parser.add_argument("frames", nargs="?", metavar="FOLDER", help="a sequence; by default, a turning photograph")
    parser.add_argument("--deltas", type=float, nargs="+", default=DELTAS, metavar="D", help="the tracking weights")
    parser.add_argument("--seconds", type=float, default=60, metavar="S", help="a cell's budget")
    add_solver_choice(parser, SOLVERS)
    options = parse(parser, arguments)
    frames, rows = [options.frames] if options.frames else built_in_frames(), {}
    size, deltas = (16, (PICTURED_DELTA,)) if options.quick else (100, options.deltas)
    problems = {delta: pose(frames, delta, size) for delta in deltas}
    pictured = min(deltas, key=lambda delta: abs(delta - PICTURED_DELTA))
    heading = ["delta", *options.solvers, "objective: default solver", "at rest"]
    table = Table(options.output / "optical_flow.md", heading)
    for delta, problem in problems.items():
        best, outcomes, cells, solved = otf.TransportSolver(problem).solve(), {}, [], {}
        for name in options.solvers:
            outcomes[name] = outcome = solve(problem, name, options.seconds)
            if outcome.result and outcome.ending == "converged" and best.objective:
                solved[name] = outcome.result
                cells.append(f"{outcome}, {outcome.result.objective / best.objective - 1:+.2%}")
            else:
                cells.append(str(outcome))
        reached = f"{best.objective:.4e}{'' if best.converged else ', unconverged'}"
        table.add([f"{delta:g}", *cells, reached, f"{best.report['objective_at_rest']:.4e}"])
        if delta == pictured:  # from the first solver that converged
            name, result = next(iter(solved.items()), ("default solver", best))
            draw(result, name, options.output / "optical_flow.png")
        rows[delta] = outcomes, best
    return rows


if __name__ == "__main__":
    run(main)
