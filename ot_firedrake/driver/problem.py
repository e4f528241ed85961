"""What is minimised: the frames, the parameters and the step form."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake import io
from ot_firedrake.driver import memory
from ot_firedrake.errors import InputError
from ot_firedrake.model import preparation, presets
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import check_count
from ot_firedrake.system.environment import require_firedrake
from ot_firedrake.system.ranks import launched_ranks

if TYPE_CHECKING:
    from mpi4py import MPI

    from ot_firedrake.discretisations.interface import Discretisation
    from ot_firedrake.forms import StepForm
    from ot_firedrake.spacetime.sweeps import SweptObjective

Image = ArrayLike | str | os.PathLike
USUAL_STEPS = 10


def as_source(image: Any) -> Any:
    """A Firedrake Function as an array; anything else as it is."""
    if not hasattr(image, "function_space"):
        return image
    from ot_firedrake.discretisations.mesh.grid import sample

    return sample(image)


class TransportProblem:
    r"""Find the velocity m that minimises

    .. math:: \frac1{2\gamma}\|y(1) - y_1\|^2 + \frac\delta2\int_0^1\|y - \bar y\|^2 + \frac\beta2\int_0^1\|Qm\|^2

    subject to :math:`y_t + \nabla\cdot(my) = 0` or :math:`y_t + m\cdot\nabla y = 0`, with y(0) the first image.

    Parameters
    ----------
    images
        The first image, any frames between, and the last: arrays, paths or scalar Firedrake Functions. A folder, a
        multi-page file or an array (F, H, W) stands for its frames.
    preset
        ``"sharp"`` for the defaults of ``morph`` and ``flow``, or ``"paper"`` for the paper's discrete problem.
    size
        Resample so that the longer side has this many pixels.
    mask
        An image that is zero where pixels should not count.
    step_form
        A function from a `ot_firedrake.forms.Slab` to the UFL residual of one step, in place of the built-in one.
    centres
        RBF centres (n, 2) as x and y in pixels, in place of superpixels.
    comm
        The ranks that share the problem. Each passes the same images.
    options
        Any of the parameters in ``docs/problem.md``, such as ``steps``, ``beta``, ``model`` or ``boundary``.

    Attributes
    ----------
    parameters
        All parameters, defaults too.
    frames
        The images as read.
    prepared
        The grey frames (F, H, W) after masking and mass correction.
    """

    def __init__(
        self,
        *images: Image,
        preset: presets.Preset | None = None,
        size: int | None = None,
        mask: Image | None = None,
        step_form: "StepForm | None" = None,
        centres: ArrayLike | None = None,
        comm: "MPI.Comm | None" = None,
        **options: Unpack[presets.ProblemOptions],
    ) -> None:
        check_count("size", size, 3)
        self.preset: presets.Preset = preset or "sharp"
        self.size, self.step_form, self._comm = size, step_form, comm
        self._swept: SweptObjective | None = None
        self.centres = None if centres is None else np.asarray(centres, float)
        chosen = presets.given(options)
        if centres is not None or "superpixels" in chosen:
            chosen.setdefault("discretisation", "rbf")
        if self.centres is not None:  # too few are refused with the other checks on them
            chosen["superpixels"] = max(self.centres.size // 2, 4)
        sources = [as_source(image) for image in images]
        self._refuse_if_too_large(sources, chosen)
        self.frames = frames = io.read_frames(sources, size)
        self.shape: tuple[int, int] = frames.grey.shape[1], frames.grey.shape[2]
        self.mask = (
            np.ones(self.shape) if mask is None else io.read_mask(as_source(mask), self.shape, frames.original_shape)
        )
        self.prepared = preparation.fill_masked(frames.grey, self.mask)
        self.parameters = presets.resolve(self.preset, chosen, self.prepared, self.mask)
        if self.parameters.discretisation == "rbf" and step_form is not None:
            raise InputError("step_form is UFL, so it needs the grid and cannot go with discretisation rbf")
        if self.parameters.discretisation == "grid" and centres is not None:
            raise InputError("centres need discretisation rbf")
        self.geometry = Geometry.uniform(self.shape, self.parameters.boundary)
        self.notes = list(frames.notes)
        if len(self.prepared) > 2 and not self.parameters.delta:
            self.notes.append("delta is 0, so the frames between the first and the last are not tracked")
        self.mass_ratios = self._correct_mass() if self.parameters.mass_correction else None

    def _refuse_if_too_large(self, sources: list[Any], options: dict[str, Any]) -> None:
        count, rows, columns = io.peek_shape(sources)
        scale = self.size / max(rows, columns, 1) if self.size else 1
        shape = round(rows * scale), round(columns * scale)
        parameters = presets.resolve(self.preset, options, np.zeros((max(count, 2), 3, 3)), np.ones((3, 3)))
        steps = parameters.steps or USUAL_STEPS
        # A launcher's ranks may be on many machines; the solver checks again when it knows.
        ranks = self._comm.size if self._comm else launched_ranks()
        memory.check_memory(memory.estimate(parameters, count, shape, steps, compiled=True) / ranks, shape, steps)

    def _correct_mass(self) -> Array | None:
        ratios = preparation.mass_ratios(self.prepared, self.mask)
        if ratios is None:
            self.notes.append("total brightness was not corrected, because a frame's total is not clearly positive")
            return None
        if abs(ratios - 1).max() > 1e-6:
            self.notes.append(
                f"the last image has {ratios[-1]:.4g} times the total brightness of the first; it was scaled to match "
                "for the solve, and the frames fade from one brightness to the other"
            )
        self.prepared = self.prepared / ratios[:, None, None]
        return ratios

    @cached_property
    def comm(self) -> "MPI.Comm":
        require_firedrake()
        from mpi4py import MPI

        return self._comm or MPI.COMM_WORLD

    def level(self, shape: tuple[int, int] | None = None, steps: int | None = None) -> Level:
        """The discrete problem at a resolution, by default the images' own.

        Where the number of steps is left to the solver, it defaults to 10 here.
        """
        frames, mask = (
            preparation.to_level(field, shape or self.shape, self.parameters.periodic)
            for field in (self.prepared, self.mask)
        )
        steps = steps or self.parameters.steps or USUAL_STEPS
        return Level(
            preparation.filtered(frames, self.parameters),
            mask,
            self.parameters,
            steps,
            self.geometry.resampled(frames.shape[1:]),
            self.step_form,
        )

    def discretise(self, level: Level) -> "Discretisation":
        """The slab interface for a level."""
        comm = self.comm
        if self.parameters.discretisation == "rbf":
            from ot_firedrake.discretisations.rbf import discretise

            return discretise(level, self.centres)
        from ot_firedrake.discretisations.mesh.grid import Grid
        from ot_firedrake.discretisations.mesh.variational import VariationalDiscretisation

        grid = self.grid if level.shape == self.shape else Grid(level.shape, self.parameters, comm)
        return VariationalDiscretisation(level, grid)

    @cached_property
    def grid(self) -> Any:
        """The `Grid`, with ``mesh``, ``state_space``, ``velocity_space``, ``function(image)``, ``image(function)``."""
        comm = self.comm
        from ot_firedrake.discretisations.mesh.grid import Grid

        return Grid(self.shape, self.parameters, comm)

    @cached_property
    def discretisation(self) -> "Discretisation":
        """The slab interface at full resolution. On a grid, its ``lagrangian`` is the UFL form of one slab."""
        return self.discretise(self.level())

    def _sweep(self, velocity: ArrayLike) -> tuple["SweptObjective", Array, float]:
        """The objective's evaluator after a forward sweep, the velocity in its layout, and its value."""
        whole, parameters = np.asarray(velocity, float), self.parameters
        steps = parameters.steps or (len(whole) if whole.ndim == 4 and len(whole) > 1 else USUAL_STEPS)
        if self._swept is None or self._swept.level.steps != steps:
            usual = steps == (parameters.steps or USUAL_STEPS)
            layout = self.discretisation if usual else self.discretise(self.level(steps=steps))
            from ot_firedrake.spacetime.sweeps import SweptObjective

            self._swept = SweptObjective(layout)
        layout = self._swept.discretisation
        shape = steps, *layout.gather(layout.initial[None]).shape[1:], 2
        try:
            whole = np.broadcast_to(whole, shape)
        except ValueError:
            raise InputError(f"the velocity must have shape {shape}, not {whole.shape}") from None
        if parameters.stationary and np.ptp(whole, axis=0).any():
            raise InputError("the problem is stationary, so the velocity must be the same on every step")
        local = layout.scatter_velocity(whole[: layout.level.controls] * layout.level.h)
        return self._swept, local, self._swept.value(local)

    def objective(self, velocity: ArrayLike) -> float:
        """The objective for a velocity in pixels per unit time, which is broadcast to (steps, H, W, 2).

        Steps that were left open are the velocity's own, or 10. An RBF velocity has its centres for (H, W).
        """
        return self._sweep(velocity)[2]

    def gradient(self, velocity: ArrayLike) -> Array:
        """The derivative of `objective` by each entry of the velocity, or of its one field if it is stationary."""
        swept, local, _ = self._sweep(velocity)
        return swept.layout.gather_velocity(swept.gradient(local)) * swept.level.h

    def states(self, velocity: ArrayLike) -> Array:
        """The solution (steps + 1, H, W) of the discrete transport equation for a velocity as in `objective`."""
        swept = self._sweep(velocity)[0]
        return swept.layout.gather(swept.states)
