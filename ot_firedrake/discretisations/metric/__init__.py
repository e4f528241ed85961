"""An approximate Hessian of the objective, which starts each step of L-BFGS on every discretisation of the grid."""

from ot_firedrake.discretisations.metric.operator import Metric

__all__ = ["Metric"]
