"""What a level's forms are made from: the choices that shape them, and the numbers that they read when they run."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.pixels import shifted


@dataclass(frozen=True)
class Structure:
    """All that decides which terms a level's forms have. Levels of any size may share one."""

    parameters: Parameters
    dimension: int
    walls: bool
    step_form: Callable[[Any], Any] | None
    cost_form: Callable[[Any], Any] | None

    @classmethod
    def of(cls, level: Level) -> "Structure":
        walls = level.inside is not None
        return cls(level.parameters, level.geometry.dimension, walls, level.step_form, level.cost_form)

    @property
    def components(self) -> int:
        """How many fields a control has."""
        return self.dimension + bool(self.parameters.source)

    @property
    def choices(self) -> str:
        """All that the built-in forms may branch on. They take every number from `constants`."""
        parameters = self.parameters
        names = parameters.model, parameters.boundary, parameters.regulariser
        terms = bool(parameters.diffusion), bool(parameters.source), self.walls
        robust = math.isfinite(parameters.misfit_threshold), math.isfinite(parameters.gradient_threshold)
        return repr((self.dimension, parameters.nodal, names, terms, robust))


def vacuum(level: Level) -> float:
    """The density that the kinetic cost adds everywhere: ``drag`` times the mean of the first frame."""
    return level.parameters.drag * float(np.abs(level.frames[0]).mean() or 1)


def constants(level: Level) -> dict[str, float]:
    """The numbers in the forms that are the same for every slab, by name."""
    parameters, geometry = level.parameters, level.geometry
    return {
        "tau": level.tau,
        "h": geometry.h,
        **{f"width_{axis}": float(width) for axis, width in enumerate(geometry.widths)},
        "beta": parameters.beta,
        "drag": vacuum(level) if parameters.regulariser == "kinetic" else parameters.drag,
        "misfit_threshold": parameters.misfit_threshold,
        "gradient_threshold": parameters.gradient_threshold,
        "diffusivity": parameters.diffusion / geometry.length**2,
        "source_length": parameters.source / geometry.length,
    }


def fixed_field(level: Level, name: str) -> Array:
    """The images (components, *shape) of ``inside`` or ``free``, which `forms.Slab` describes."""
    return open_cells(level)[None] if name == "inside" else free_directions(level)


def open_cells(level: Level) -> Array:
    """The cells with all their pixels inside the walls. A Q1 cell is stored at the first of its corners."""
    inside = np.ones(level.shape, bool) if level.inside is None else level.inside
    if level.parameters.nodal:
        for axis in range(inside.ndim):
            inside = inside & _shifted(inside, axis, -1)
    return inside


def free_directions(level: Level) -> Array:
    """For each of x, y[, z], whether a nodal pixel is clear of the walls that face that way."""
    cells, axes = open_cells(level), range(len(level.shape))
    walls = []
    for normal in reversed(axes):
        faces = cells != _shifted(cells, normal, 1)
        along = [axis for axis in axes if axis != normal]
        walls.append(functools.reduce(lambda found, axis: found | _shifted(found, axis, 1), along, faces))
    return ~np.array(walls)


def _shifted(flags: Array, axis: int, step: int) -> Array:
    """Flags moved by one pixel along an axis, with False entering."""
    return shifted(flags, [step * (each == axis) for each in range(flags.ndim)])
