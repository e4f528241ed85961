"""One discrete problem, ready for a discretisation: images at one resolution, and a fixed number of steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ot_firedrake.model.geometry import Array, Geometry
from ot_firedrake.model.parameters import Parameters

__all__ = ["Array", "Level"]


@dataclass(frozen=True, eq=False)
class Level:
    """Frames at equal intervals of [0, 1], and all else that defines the objective.

    Slab ``k = 0, ..., steps - 1`` runs from state ``k`` to state ``k + 1``. A *control* is the velocity's components,
    followed by the source if there is one.

    Attributes
    ----------
    frames : (F, *shape) array
    mask : array
        The weight of each pixel in every frame.
    step_form, cost_form
        The user's functions from a slab to UFL, if any.
    valid : (F, *shape) array or None
        The share of each pixel that each frame has data for; ``None`` if nothing is missing.
    chroma : (F, C, *shape) array or None
        Further channels that advection along characteristics carries and compares.
    """

    frames: Array
    mask: Array
    parameters: Parameters
    steps: int
    geometry: Geometry
    step_form: Callable[[Any], Any] | None = None
    cost_form: Callable[[Any], Any] | None = None
    valid: Array | None = None
    chroma: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.geometry.shape

    @property
    def h(self) -> float:
        return self.geometry.h

    @property
    def tau(self) -> float:
        return 1 / self.steps

    @property
    def components(self) -> int:
        """How many fields a control has."""
        return self.geometry.dimension + bool(self.parameters.source)

    @property
    def units(self) -> Array:
        """What turns each component of a control from the user's units into the forms'.

        The user's are pixels per unit time, and the source's rate r. In the forms, a source is the speed that costs
        as much as r does, so that every component has the same weight.
        """
        source = [self.parameters.source / self.geometry.length] if self.parameters.source else []
        return np.array([*self.geometry.widths, *source])

    @property
    def controls(self) -> int:
        """The number of controls: one for each slab, or one for all."""
        return 1 if self.parameters.single_control else self.steps

    def control(self, slab: int) -> int:
        """The index of the control that drives a slab."""
        return 0 if self.parameters.single_control else slab

    @property
    def has_further_terms(self) -> bool:
        """Whether the equation may do more than carry the state along the paths."""
        return bool(self.step_form or self.parameters.diffusion or self.parameters.source)

    @property
    def channels(self) -> Array:
        """The frames and their chroma, (F, channels, *shape)."""
        grey = self.frames[:, None]
        return grey if self.chroma is None else np.concatenate([grey, self.chroma], axis=1)

    @property
    def inside(self) -> Array | None:
        """The pixels within the walls, if the boundary is closed and a mask puts walls inside the image."""
        inside = self.mask > 0.5
        return inside if self.parameters.boundary == "closed" and not inside.all() else None

    def misfit_weight(self, slab: int) -> float:
        """The factor of half the squared misfit of the state that ends a slab."""
        parameters, intervals = self.parameters, len(self.frames) - 1
        if parameters.tracking == "blend" or intervals == 1 or self.steps % intervals:
            weight = parameters.delta * self.tau
        else:
            weight = parameters.delta / intervals if (slab + 1) % (self.steps // intervals) == 0 else 0.0
        return weight + (1 / parameters.gamma if slab == self.steps - 1 else 0.0)

    def observed(self, slab: int) -> Array:
        """Each pixel's weight in the misfit of the state that ends a slab. It is `mask` itself if nothing is missing.

        What the first frame lacks is invented, and stays near where it began, so it does not count later either.
        """
        if self.valid is None:
            return self.mask
        return self.mask * self.valid[0] * self.blend(self.valid, slab + 1)

    def blend(self, frames: Array, step: float) -> Array:
        """Interpolate the frames, given in any layout, linearly to the time ``step * tau``."""
        position = step * (len(frames) - 1) / self.steps
        before = int(position)
        fraction = position - before
        return frames[before] if fraction == 0 else (1 - fraction) * frames[before] + fraction * frames[before + 1]

    def entering(self, frames: Array, slab: int) -> Array:
        """The frames at the time at which a slab takes its inflow."""
        return self.blend(frames, slab + (1 if self.parameters.scheme == "lax-friedrichs" else 0.5))
