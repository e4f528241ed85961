"""Means over a sequence's time, at each pixel: speed, a source's rate, and the Peclet number."""

from collections.abc import Callable

import numpy as np

from ot_firedrake.motion.kinematics import stored_once
from ot_firedrake.motion.sampling import derivative

EMPTY = 1e-3
"""Where a density stays under this share of its peak, there is nothing whose motion could have been measured."""

FLAT = 1e-3
"""A change of less than this share across a pixel counts as that much, so that a plateau's Peclet number is finite."""


class Averages:
    r"""Sums over the pairs of a sequence. Time is counted in pairs, and lengths in the unit of the spacing.

    If brightness is mass, the means are weighted by the density y, and so are those of the matter that passes a pixel.
    The Peclet number is the ratio of the mean fluxes by drift and by diffusion,

    .. math:: \overline{y |m|} \,/\, \overline{\sigma |\nabla y|},

    which for one instant is :math:`|m| / (\sigma |\nabla \log y|)`.
    """

    def __init__(self, spacing: tuple[float, ...], diffusion: float, periodic: bool, of_mass: bool) -> None:
        self.spacing, self.diffusion, self.periodic, self.of_mass = np.array(spacing), diffusion, periodic, of_mass
        self._sums: dict[str, np.ndarray | float] = dict.fromkeys(("weight", "speed", "source", "drift", "slope"), 0.0)

    def add(
        self, states: np.ndarray, velocity: np.ndarray, source: np.ndarray | None, mask: np.ndarray | None
    ) -> float:
        """Add a pair, whose velocity and source may each be one field for all steps, and return its mean speed."""
        speeds = np.sqrt(np.square(stored_once(velocity)) @ np.square(self.spacing))
        uses_states = self.of_mass or self.diffusion or source is not None
        steps = len(states) - 1 if uses_states else len(speeds)
        moved = total = 0.0
        for step in range(steps):
            speed = speeds[step % len(speeds)]
            density = (states[step] + states[step + 1]).clip(0) / (2 * steps) if uses_states else np.empty(0)
            weight = density if self.of_mass else np.full(speed.shape, 1 / steps)
            terms = {"weight": weight, "speed": weight * speed}
            if source is not None:
                terms["source"] = weight * source[step % len(source)]
            if self.diffusion:
                terms |= {"drift": density * speed, "slope": self._slope(density)}
            for name, term in terms.items():
                self._sums[name] += term.astype(float, copy=False)
            moved += float(terms["speed"].sum() if mask is None else np.vdot(terms["speed"], mask))
            total += float(weight.sum() if mask is None else np.vdot(weight, mask))
        return moved / total if total else 0.0

    def maps(self, over_ranks: Callable, mask: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return ``speed``, and ``source`` and ``peclet`` if there are such terms; zero where they mean nothing.

        ``over_ranks`` adds up a sum over all who have shared the pairs.
        """
        sums = {name: over_ranks(values) for name, values in self._sums.items()}
        weight = sums["weight"] if mask is None else sums["weight"] * (mask > 0)
        known = weight > EMPTY * weight.max()

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            return np.divide(above, below, out=np.zeros(weight.shape), where=known & (below > 0))

        maps = {name: ratio(sums[name], weight) for name in ("speed", "source") if np.ndim(sums[name])}
        if self.diffusion:
            maps["peclet"] = ratio(sums["drift"], self.diffusion * sums["slope"])
        return maps

    def _slope(self, density: np.ndarray) -> np.ndarray:
        squares = sum(
            (derivative(density, -1 - axis, self.periodic) / size) ** 2 for axis, size in enumerate(self.spacing)
        )
        return np.maximum(np.sqrt(squares), FLAT * density / self.spacing.min())
