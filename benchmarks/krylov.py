"""The all-at-once Gauss-Newton method with the final-time preconditioner: its counts, and its time."""

import warnings
from pathlib import Path

import cases
import numpy as np
from contenders import package, reference
from peers import lowest, time_to
from tables import table

import ot_firedrake as otf

BETAS = 1e-1, 1e-2, 1e-3, 1e-4
SETTINGS = {"method": "gauss-newton", "preconditioner": "final-time"}
STEPS_AT_256 = 5


def counts(data: Path) -> str:
    rows = []
    for name in "pepsi", "taxi":
        for size in 32, 64, 128, 256:
            row = [name, size]
            for beta in BETAS if size < 256 else BETAS[1::2]:
                with warnings.catch_warnings(action="ignore"):
                    limit = STEPS_AT_256 if size == 256 else 30
                    frames = cases.frames(data, name, size)
                    result = otf.morph(*frames, preset="paper", beta=beta, max_iterations=limit, **SETTINGS)
                mean = np.mean([entry["linear_iterations"] for entry in result.iterations])
                cell = f"{mean:.1f} ({len(result.iterations)}{'' if result.converged else ', unfinished'})"
                row += [cell] if size < 256 else ["-", cell]
            rows.append(row)
    return table(["Pair", "Size", *(f"beta = {beta:g}" for beta in BETAS)], rows)


def against_reference(data: Path, budget: float = 90) -> str:
    rows = []
    for name in "pepsi", "taxi":
        frames, options = cases.frames(data, name, 128), cases.options(name, 1e-2)
        ours, theirs = package(frames, options, budget, **SETTINGS), reference(frames, options, budget)
        best = min(lowest(ours), lowest(theirs))
        seconds = time_to(theirs, best)
        text = f"{seconds:.0f}" if np.isfinite(seconds) else f"over {budget:.0f}, at {lowest(theirs) / best:.3g} J"
        ratio = f"{'' if np.isfinite(seconds) else 'over '}{min(seconds, budget) / ours[-1][0]:.0f}x"
        rows.append([name, f"{ours[-1][0]:.1f}", text, ratio])
    return table(["Pair", "Final-time, s to converge", "Reference with P2, s to within 1%", "Ratio"], rows)
