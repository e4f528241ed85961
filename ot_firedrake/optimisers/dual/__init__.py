"""Gauss-Newton for the paper's problem, reduced to one image of unknowns for each target."""

from ot_firedrake.optimisers.dual.method import DualGaussNewton

__all__ = ["DualGaussNewton"]
