"""Approximate Hessians of the objective, which start each step of L-BFGS on every discretisation of the grid."""

from ot_firedrake.discretisations.metric.moving import MovingMetric
from ot_firedrake.discretisations.metric.operator import Metric
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Level

__all__ = ["Metric", "MovingMetric", "metric_for"]


def metric_for(level: Level, layout: Strips) -> Metric | MovingMetric:
    """The one that suits a level. Only along characteristics does mass move far in few steps."""
    parameters = level.parameters
    if parameters.remapped and parameters.regulariser != "l2" and not parameters.single_control:
        return MovingMetric(level, layout)
    return Metric(level, layout)
