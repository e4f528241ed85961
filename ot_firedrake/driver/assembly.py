"""Which discretisation evaluates a level, and the optimiser on top of it."""

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.advection import Advection
from ot_firedrake.discretisations.interface import Discretisation, Objective
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.driver.settings import MATRIX_FREE, Assembly, Settings
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array, Level
from ot_firedrake.optimisers.optimiser import Optimiser
from ot_firedrake.optimisers.quasi_newton import QuasiNewton
from ot_firedrake.system.environment import require_firedrake

LOOSE, DISTINCT = 1e-2, 1e-2
"""Single precision serves from this tolerance up, if the images differ by at least this share of their peak."""

FAINT = 1e-5
"""The least such difference. The gradient's squared norm goes with its fourth power, and would underflow."""


def precision(level: Level, settings: Settings) -> type:
    """The type of the arrays along characteristics. Their cost is that of moving memory, so single is twice as fast."""
    if level.parameters.scheme != "characteristics" or (settings.tol or 0) < LOOSE:
        return np.float64
    frames = level.frames.reshape(len(level.frames), -1)[:, :: 1 + 2 * (level.geometry.size // 200_000)]
    return np.float32 if np.diff(frames, axis=0).std() > max(FAINT, DISTINCT * abs(frames).max()) else np.float64


def obstacle(level: Level) -> str | None:
    """Why a level cannot run on generated kernels, if it cannot."""
    if level.parameters.collocated:
        return "superpixels are not on a grid"
    if not (level.step_form or level.cost_form):
        return None
    from ot_firedrake.spacetime import assembly

    return assembly.obstacle(level)


def has_built_in_step(level: Level) -> bool:
    """Whether the step is the built-in one, even if it was passed as ``step_form``."""
    if level.step_form is None:
        return True
    from ot_firedrake.spacetime import assembly

    return assembly.restates_built_in_step(level)


def is_tied_to_mesh(level: Level) -> bool:
    """Whether a user's form can serve only the finest level."""
    if not (level.step_form or level.cost_form):
        return False
    from ot_firedrake.spacetime import assembly

    return assembly.is_tied_to_mesh(level)


def discretise(level: Level, comm: MPI.Comm, assembly: Assembly, centres: Array | None = None) -> Discretisation:
    """The slab interface on generated kernels, on a Firedrake mesh, or on superpixels."""
    if level.parameters.discretisation == "rbf":
        from ot_firedrake.discretisations.rbf.collocation import Collocation

        return Collocation(level, centres)
    if assembly == "ufl":
        require_firedrake()
    from ot_firedrake.spacetime.assembly import discretise

    return discretise(level, comm, "ufl" if assembly == "ufl" else "stencil")


def along_characteristics(level: Level, comm: MPI.Comm) -> Objective:
    """The objective, in the precision of the level's frames."""
    if level.cost_form and (cause := obstacle(level)):
        raise InputError(f"{cause}; characteristics have no mesh, so use scheme midpoint")
    layout = Strips(level, comm, level.frames.dtype)
    if level.parameters.composed:
        return Advection(level, layout)
    from ot_firedrake.discretisations.characteristics.remap import SplitTransport
    from ot_firedrake.spacetime.objective import TransportObjective

    return TransportObjective(level, layout, SplitTransport(level, layout))


def exact_objective(level: Level, comm: MPI.Comm, centres: Array | None) -> Objective:
    """The objective to rounding, for any level in double precision."""
    if level.parameters.restricted:
        from ot_firedrake.discretisations.rbf.centres import Centres
        from ot_firedrake.discretisations.rbf.restriction import Restriction

        return Restriction(along_characteristics(level, comm), Centres(level, centres))
    if level.parameters.scheme == "characteristics":
        return along_characteristics(level, comm)
    from ot_firedrake.spacetime.objective import StencilObjective
    from ot_firedrake.spacetime.sweeps import SweptObjective

    if obstacle(level) is None and level.shape[0] >= comm.size:
        return StencilObjective(level, comm)
    return SweptObjective(discretise(level, comm, "ufl", centres))


def optimiser_for(level: Level, comm: MPI.Comm, settings: Settings, prefix: str, centres: Array | None) -> Optimiser:
    """The outer iteration that resolved settings ask for. Only the modules that it needs are imported."""
    if level.parameters.scheme == "characteristics":
        return QuasiNewton(along_characteristics(level, comm))
    if settings.assembly == "stencil" and settings.method in MATRIX_FREE:
        from ot_firedrake.optimisers.dual import DualGaussNewton
        from ot_firedrake.spacetime.objective import StencilObjective

        # The error of a step must stay well below the gradient that the stopping test asks for.
        tolerance = float(np.clip(1e-4 * (settings.tol or 0), 1e-14, 1e-5))
        if settings.method == "lbfgs":
            return QuasiNewton(StencilObjective(level, comm, tolerance, prefix))
        return DualGaussNewton(level, comm, min(tolerance, 1e-8), prefix)
    from ot_firedrake.optimisers.newton import Newton, UndampedNewton
    from ot_firedrake.optimisers.steered import SteeredGaussNewton, can_steer
    from ot_firedrake.spacetime.sweeps import SweptObjective

    objective = SweptObjective(discretise(level, comm, settings.assembly, centres), prefix)
    if settings.method == "lbfgs":
        return QuasiNewton(objective)
    if settings.method == "gauss-newton" and not settings.undamped and can_steer(level) and has_built_in_step(level):
        return SteeredGaussNewton(objective, prefix)
    kind = UndampedNewton if settings.undamped else Newton
    return kind(objective, prefix, second_order=settings.method == "newton")
