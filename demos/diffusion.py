"""Your own equation: y_t + div(m y) = kappa laplace(y), solved with the same preconditioners.

./install.sh run python demos/diffusion.py -o DIR [--quick]
"""

from collections.abc import Sequence

from experiment import make_parser, parse, run, waves
from ufl import Form, dS, jump

import ot_firedrake as otf

KAPPA = 2e-3


def transport_and_diffusion(slab: "otf.forms.Slab") -> Form:
    """The built-in step, plus an implicit flux of kappa (y+ - y-) / h across every facet."""
    return otf.forms.transport(slab) + slab.tau * KAPPA / slab.h * jump(slab.new) * jump(slab.test) * dS


def main(arguments: Sequence[str] | None = None) -> dict[str, otf.Result]:
    """Save the solution, and return the results by preconditioner."""
    options = parse(make_parser(__doc__, "8 x 8 pixels in place of 32 x 32"), arguments)
    images, results = waves(8 if options.quick else 32), {}
    problem = otf.TransportProblem(*images, preset="paper", steps=8, beta=0.1, step_form=transport_and_diffusion)
    for name in "p1", "p2", "final-time":
        results[name] = result = otf.TransportSolver(problem, preconditioner=name).solve()
        counts = [entry["linear_iterations"] for entry in result.iterations]
        print(f"{name:>10}: objective {result.objective:.6e}, GMRES iterations {counts}")
    result.save(options.output / "diffusion", overwrite=True)
    return results


if __name__ == "__main__":
    run(main)
