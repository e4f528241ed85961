"""Collocation with radial basis functions at the centres of superpixels (sections 5 and 6.2 of the paper).

The modules are imported on first use, so that the presets can read `defaults` without PETSc.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ot_firedrake.model.level import Array, Level

if TYPE_CHECKING:
    from ot_firedrake.discretisations.rbf.collocation import Collocation

__all__ = ["discretise", "pixel_fields"]


def discretise(level: Level, centres: Array | None = None) -> "Collocation":
    """The slab interface at the first frame's superpixels, or at centres (n, 2) given as x and y in pixels.

    The parameters of its ``level`` hold the number of centres and the shape parameter that are in use.
    """
    from ot_firedrake.discretisations.rbf import superpixels
    from ot_firedrake.discretisations.rbf.basis import BASES
    from ot_firedrake.discretisations.rbf.cloud import Cloud
    from ot_firedrake.discretisations.rbf.collocation import Collocation
    from ot_firedrake.driver import memory

    parameters, labels = level.parameters, None
    if centres is None:
        labels, centres = superpixels.segment(level.frames[0], parameters.superpixels)
    cloud = Cloud(centres, level.shape, parameters.periodic)
    parameters = replace(parameters, superpixels=cloud.size)
    needed = memory.estimate(parameters, len(level.frames), level.shape, level.steps, compiled=False)
    memory.check_memory(needed, level.shape, level.steps)
    basis = BASES[parameters.kernel](cloud, parameters.shape_parameter)
    level = replace(level, parameters=replace(parameters, shape_parameter=basis.shape_parameter))
    return Collocation(level, basis, superpixels.nearest_centre(cloud) if labels is None else labels)


def pixel_fields(discretisation: Any, control: Array) -> tuple[Array, dict[str, Any]]:
    """A `Collocation`'s velocity at the pixels, in pixels, and the further arrays that it gives a result."""
    from ot_firedrake.discretisations.rbf.pixels import upsample

    basis = discretisation.basis
    velocity = upsample(basis, discretisation.gather_velocity(control) / discretisation.level.h)
    return velocity, {"superpixels": discretisation.labels, "centres": basis.cloud.centres.copy()}
