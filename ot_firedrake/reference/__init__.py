"""The finite differences of Herzog, Pearson and Stoll, sections 2 to 4, in plain NumPy and SciPy.

The reference is written to be read beside the paper, "Fast iterative solvers for an optimal transport problem". It
shares no numerics with the rest of the package, which is tested against it, and it imports without Firedrake.
"""

from .krylov import solve_linear
from .preconditioners import P1, P2, FinalTime
from .problem import Problem
from .solver import Solution, solve

__all__ = ["P1", "P2", "FinalTime", "Problem", "Solution", "solve", "solve_linear"]
