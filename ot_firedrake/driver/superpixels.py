"""A solve whose velocity is at the centres of superpixels: its stages, and its result's arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.advection import Advection
from ot_firedrake.discretisations.interface import Objective
from ot_firedrake.discretisations.rbf.centres import Centres
from ot_firedrake.discretisations.rbf.pixels import Pixels
from ot_firedrake.discretisations.rbf.restriction import Restriction
from ot_firedrake.discretisations.rbf.superpixels import resized
from ot_firedrake.driver import assembly
from ot_firedrake.driver.fields import Fields, grid_fields
from ot_firedrake.driver.stages import Stages
from ot_firedrake.io import Frames
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.rbf_defaults import compared_shape
from ot_firedrake.motion.sampling import precision
from ot_firedrake.optimisers.optimiser import Optimiser
from ot_firedrake.optimisers.quasi_newton import QuasiNewton

PATHS = 32
"""Particle paths to a spacing of collocation's centres, if the image has that many pixels."""


class SuperpixelStages(Stages):
    """The grid's coarse levels find the motion. The last level, whose pixels follow the centres, holds it to them."""

    def finest_shape(self) -> tuple[int, ...]:
        return compared_shape(self.finest.parameters, self.finest.shape)

    @cached_property
    def centres(self) -> Centres:
        return Centres(self.finest, self.problem.centres)

    def solve(self, *arguments: Any) -> Any:
        _ = self.centres  # so that bad ones are refused before the coarse levels are solved
        return super().solve(*arguments)

    def optimiser(self, level: Level, comm: MPI.Comm) -> Optimiser:
        if level.shape != self.shapes[-1]:
            return super().optimiser(level, comm)
        return QuasiNewton(Restriction(assembly.along_characteristics(level, comm), self.centres))

    def advection(self, objective: Objective) -> Advection | None:
        return super().advection(objective.grid if isinstance(objective, Restriction) else objective)


def superpixel_fields(
    frames: Frames, objective: Objective, control: Array, comm: Any, gains: Sequence[float] | None
) -> Fields:
    """The result's arrays at the resolution of some frames, the first of which is carried with all its detail."""
    level, centres = objective.level, objective.layout
    assert isinstance(centres, Centres)
    cloud = centres.basis.cloud
    if isinstance(objective, Restriction):
        velocity = objective.in_pixels(control)
    else:
        shape = cloud.reduced_shape(PATHS)
        planes = Pixels(centres.basis, shape, precision(shape)).interpolate(control.reshape(-1, cloud.size))
        velocity = np.moveaxis(planes.reshape(-1, 2, *shape), 1, -1) * (shape[::-1] / cloud.extent)
    fields = grid_fields(frames, velocity, level.parameters, level.steps, comm, gains=gains)
    zoom = np.divide(frames.shape, cloud.shape)[::-1]
    further = {"superpixels": resized(centres.labels, frames.shape), "centres": cloud.centres * zoom + (zoom - 1) / 2}
    return replace(fields, arrays=fields.arrays | further)
