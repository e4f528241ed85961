"""One discrete problem, ready for a discretisation: images at one resolution, and a fixed number of steps."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ot_firedrake.parameters import Parameters

Array = NDArray[Any]


@dataclass(frozen=True)
class Level:
    """Frames (F, H, W) at equal intervals of [0, 1], the weight (H, W) of each pixel, and the parameters.

    Slab ``k = 0, ..., steps - 1`` runs from state ``k`` to state ``k + 1``.
    """

    frames: Array
    mask: Array
    parameters: Parameters
    steps: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames.shape[1], self.frames.shape[2]

    @property
    def h(self) -> float:
        return 1 / max(self.shape)

    @property
    def tau(self) -> float:
        return 1 / self.steps

    @property
    def controls(self) -> int:
        """The number of velocity fields: one for each slab, or one for all."""
        return 1 if self.parameters.stationary else self.steps

    def control(self, slab: int) -> int:
        """The index of the velocity field that drives a slab."""
        return 0 if self.parameters.stationary else slab

    def misfit_weight(self, slab: int) -> float:
        """The factor of half the squared misfit of the state that ends a slab."""
        parameters, intervals = self.parameters, len(self.frames) - 1
        if parameters.tracking == "blend" or intervals == 1 or self.steps % intervals:
            weight = parameters.delta * self.tau
        else:
            weight = parameters.delta / intervals if (slab + 1) % (self.steps // intervals) == 0 else 0.0
        return weight + (1 / parameters.gamma if slab == self.steps - 1 else 0.0)

    def blend(self, frames: Array, step: float) -> Array:
        """Interpolate the frames, given in any layout, linearly to the time ``step * tau``."""
        position = step * (len(frames) - 1) / self.steps
        before = int(position)
        fraction = position - before
        return frames[before] if fraction == 0 else (1 - fraction) * frames[before] + fraction * frames[before + 1]

    def entering(self, frames: Array, slab: int) -> Array:
        """The frames at the time at which a slab takes its inflow."""
        return self.blend(frames, slab + (0.5 if self.parameters.scheme == "midpoint" else 1))
