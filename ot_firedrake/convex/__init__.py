"""The convex problem: optimal transport with the quadratic cost, between images or volumes, on one rank.

The dual is maximised by going back and forth between the two potentials. The c-transform is softened over less than
a pixel, which makes the dual smooth and lets a pixel split. ``docs/wasserstein.md`` describes the method.
"""

from ot_firedrake.convex.solution import MAX_ITERATIONS, TOLERANCE, Solution, solve

__all__ = ["MAX_ITERATIONS", "TOLERANCE", "Solution", "solve"]
