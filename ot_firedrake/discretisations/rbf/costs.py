"""The terms of the objective on Voronoi cells, with their first and second derivatives."""

import numpy as np
import scipy.sparse

from ot_firedrake.discretisations.rbf.cloud import Cloud
from ot_firedrake.model.level import Array
from ot_firedrake.model.parameters import Parameters


def penalty(square: Array, threshold: float) -> tuple[Array, Array]:
    """Charbonnier's penalty of `ot_firedrake.forms.penalty`, and twice its derivative by the square."""
    root = np.sqrt(1 + square / threshold**2)
    return square / (1 + root), 1 / root


class Regulariser:
    r""":math:`\frac12 \|Qm\|^2` for a velocity (2n,), times a weight.

    For ``h1`` it sums :math:`\ell d\,|(m_i - m_j) / d|^2` over the faces between cells, of length :math:`\ell` and
    with centres d apart. That is the Dirichlet energy of the piecewise linear interpolant, which only constants escape;
    squaring the collocated derivatives would let the sawtooth through.
    """

    def __init__(self, cloud: Cloud, parameters: Parameters, weight: float) -> None:
        smooth, faces = parameters.regulariser == "h1", cloud.interior
        self.threshold = parameters.gradient_threshold
        self.quadratic = not smooth or self.threshold == np.inf
        self._masses = weight * (parameters.drag if smooth else 1.0) * np.tile(cloud.areas, 2)
        once = (faces.inner < faces.outer) & smooth
        identity = scipy.sparse.eye_array(cloud.size, format="csr")
        jumps = identity[faces.outer[once]] - identity[faces.inner[once]]
        slopes = scipy.sparse.diags_array(1 / faces.distances[once]) @ jumps
        self._slopes = scipy.sparse.block_diag([slopes, slopes], format="csr")
        self._weights = weight * (faces.lengths * faces.distances)[once]

    def value(self, velocity: Array) -> float:
        return float(self._masses @ velocity**2 / 2 + self._weights @ self._roughness(velocity)[1])

    def gradient(self, velocity: Array) -> Array:
        slopes, _, factor = self._roughness(velocity)
        return self._masses * velocity + self._slopes.T @ (self._weights * factor * slopes).ravel()

    def hessian(self, velocity: Array) -> scipy.sparse.csr_array:
        slopes, _, factor = self._roughness(velocity)
        local = np.eye(2)[..., None] - slopes[:, None] * slopes * (factor / self.threshold) ** 2
        middle = scipy.sparse.block_array(
            [[scipy.sparse.diags_array(self._weights * factor * entry) for entry in row] for row in local]
        )
        return scipy.sparse.diags_array(self._masses) + self._slopes.T @ middle @ self._slopes

    def _roughness(self, velocity: Array) -> tuple[Array, Array, Array]:
        slopes = (self._slopes @ velocity).reshape(2, -1)
        return slopes, *penalty((slopes**2).sum(axis=0), self.threshold)
