"""Section 4.1: the eigenvalues of the Schur complement, preconditioned as in P1, and Lemma 1's bound of 1/2.

    ./install.sh run python demos/eigenvalues.py -o DIR [--quick]

The matrices are those of Gauss-Newton at the minimum, for n x n pixels and 8 time steps. The lemma is
about the exact square root; beside it are the diagonal stand-in that the paper uses, and the mended P1.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.linalg
from experiment import BETAS, Table, make_parser, parse, run, waves
from matplotlib.figure import Figure

import ot_firedrake as otf

STEPS = 8
MATCHINGS = {"exact": "exact root", "diagonal": "diagonal", "auto": "mended"}
Spectra = dict[tuple[int, float, str], np.ndarray]


def spectrum(problem: otf.TransportProblem, velocity: np.ndarray, matching: str) -> np.ndarray:
    """The eigenvalues of S1^-1 S in ascending order, at a velocity in pixels per unit time."""
    import petsctools
    from petsc4py import PETSc

    from ot_firedrake.spacetime.sweeps import SweptObjective
    from ot_firedrake.spacetime.system import OptimalitySystem

    discretisation = problem.discretisation
    objective = SweptObjective(discretisation)
    local = discretisation.scatter_velocity(velocity * discretisation.level.h)
    objective.value(local)
    system = OptimalitySystem(objective)
    system.linearise(local)

    pc = PETSc.PC().create(problem.comm)
    pc.setOperators(system.matrix)
    chosen = {"pc_type": "python", "pc_python_type": "ot_firedrake.P1", "p1_structure": "diagonal"}
    if matching != "auto":
        chosen |= {"p1_matching": matching, "p1_schur_ksp_type": "preonly", "p1_schur_pc_type": "lu"}
    options = petsctools.OptionsManager(chosen)
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    p1, basis = pc.getPythonContext(), np.eye(system.state_hessian.size).reshape(-1, *system.state_hessian.shape)
    schur, inverse = ([action(column).ravel() for column in basis] for action in (p1.schur, p1.solve_schur))
    return scipy.linalg.eigh(inverse, schur, type=2, eigvals_only=True)  # both are symmetric; type 2 is their product


def draw(spectra: Spectra, sizes: Sequence[int], betas: Sequence[float], path: Path) -> None:
    figure = Figure(figsize=(10, 0.8 + 2.2 * len(sizes)), dpi=90, layout="constrained")
    panels = figure.subplots(len(sizes), len(MATCHINGS), sharey="col", squeeze=False)
    for size, row in zip(sizes, panels, strict=True):
        for (matching, title), axes in zip(MATCHINGS.items(), row, strict=True):
            for beta in betas:
                axes.semilogy(spectra[size, beta, matching], label=rf"$\beta$ = {beta:g}")
            axes.yaxis.set_minor_formatter("")
            axes.axhline(0.5, color="black", linestyle="--", linewidth=1, label="1/2")
            axes.set_title(f"n = {size}, {title}")
    for axes in panels[-1]:
        axes.set_xlabel("index")
    figure.supylabel(r"eigenvalue of $\hat S_1^{-1} S$")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)


def extremes(spectra: Spectra, size: int, beta: float) -> list[str]:
    return [f"{spectra[size, beta, matching][end]:.4g}" for matching in MATCHINGS for end in (0, -1)]


def main(arguments: Sequence[str] | None = None) -> Spectra:
    """Write ``eigenvalues.md`` and ``eigenvalues.png``, and return the spectra by n, beta and matching."""
    options = parse(make_parser(__doc__, "n = 8, with the largest and the smallest beta"), arguments)
    sizes, betas = ([8], BETAS[::3]) if options.quick else ([8, 16], BETAS)
    heading = [f"{title}: {end}" for title in MATCHINGS.values() for end in ("least", "greatest")]
    table = Table(options.output / "eigenvalues.md", ["n", "beta", *heading])
    spectra: Spectra = {}
    for size in sizes:
        for beta in betas:
            problem = otf.TransportProblem(*waves(size), preset="paper", steps=STEPS, beta=beta)
            velocity = otf.TransportSolver(problem, preconditioner="final-time", undamped=True).solve().velocity
            spectra |= {(size, beta, matching): spectrum(problem, velocity, matching) for matching in MATCHINGS}
            table.add([size, f"{beta:g}", *extremes(spectra, size, beta)])
    draw(spectra, sizes, betas, options.output / "eigenvalues.png")
    return spectra


if __name__ == "__main__":
    run(main)
