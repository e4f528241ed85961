"""What is minimised: the frames, the parameters and the forms."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.driver import memory
from ot_firedrake.driver.inputs import Image, as_source, peek, read_inputs
from ot_firedrake.driver.posing import Posed, pose, screening
from ot_firedrake.driver.settings import SOLVER_OPTIONS
from ot_firedrake.errors import InputError
from ot_firedrake.model import presets
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import Parameters, check_count
from ot_firedrake.model.pyramid import Pyramid
from ot_firedrake.system.environment import require_firedrake, require_petsc
from ot_firedrake.system.limits import available
from ot_firedrake.system.ranks import launched_ranks, private

if TYPE_CHECKING:
    from mpi4py import MPI

    from ot_firedrake.discretisations.interface import Discretisation
    from ot_firedrake.driver.evaluation import Evaluator
    from ot_firedrake.forms import StepForm
    from ot_firedrake.io import Frames

KEYWORDS = "preset", "size", "mask", "axes", "channel", "spacing", "full_size", "step_form", "cost_form", "centres"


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
    full_size
        With ``size``, give the result at the inputs' own resolution.
    mask
        An image that is zero where pixels should not count.
    axes, channel, spacing
        What each array's or file's axes are, such as ``"zyx"``; the one channel to solve on; and a pixel's size along
        x, y and any z. By default a file's own metadata decides.
    step_form
        A function from a `ot_firedrake.forms.Slab` to the UFL residual of one step, in place of the built-in one.
    cost_form
        Likewise, for UFL that is added to each slab's cost.
    centres
        RBF centres (n, 2) as x and y in pixels, in place of superpixels.
    comm
        The ranks that share the problem. Each passes the same images.
    options
        Any of the parameters in ``docs/problem.md``, such as ``steps``, ``beta``, ``model`` or ``boundary``.

    Attributes
    ----------
    frames
        The images as read.
    posed
        The finest level, and what was done to the frames on the way to it.
    """

    def __init__(
        self,
        *images: Image,
        preset: presets.Preset | None = None,
        size: int | None = None,
        full_size: bool = False,
        mask: Image | None = None,
        axes: str | None = None,
        channel: int | None = None,
        spacing: Sequence[float] | None = None,
        step_form: "StepForm | None" = None,
        cost_form: "StepForm | None" = None,
        centres: ArrayLike | None = None,
        comm: "MPI.Comm | None" = None,
        **options: Unpack[presets.ProblemOptions],
    ) -> None:
        check_count("size", size, 3)
        self.preset: presets.Preset = preset or "sharp"
        self.size, self.full_size, self._comm = size, bool(full_size), comm
        self.step_form, self.cost_form = step_form, cost_form
        self.centres = None if centres is None else np.asarray(centres, float)
        self.options = presets.given(options, [*KEYWORDS, *SOLVER_OPTIONS])
        self._imply_options()
        self._sources = [as_source(image) for image in images]
        self._reading: dict[str, Any] = {"mask": mask, "axes": axes, "channel": channel, "spacing": spacing}
        self._reading["screening"] = screening(size, self.preset, self.options, step_form)
        self._refuse_if_too_large()
        self.frames, self.mask = read_inputs(self._sources, size=size, **self._reading)
        self.settle({})

    def _imply_options(self) -> None:
        """Set what follows from the forms and the centres, and refuse what cannot go with them."""
        options = self.options
        if self.centres is not None or "superpixels" in options:
            options.setdefault("discretisation", "rbf")
        if self.centres is not None:  # too few are refused with the other checks on them
            options["superpixels"] = max(self.centres.size // 2, 4)
            if options["discretisation"] == "grid":
                raise InputError("centres need discretisation rbf")
        for name, form in ("step_form", self.step_form), ("cost_form", self.cost_form):
            if form is not None and not callable(form):
                raise InputError(f"{name} must be a function that takes a Slab and returns UFL, not {form!r}")
            if form is not None and options.get("discretisation") == "rbf":
                raise InputError(f"{name} is UFL, so it needs the grid and cannot go with discretisation rbf")
        if self.step_form and self.preset == "sharp":
            options.setdefault("scheme", "midpoint")
        if self.step_form and options.get("scheme") == "characteristics":
            raise InputError("characteristics solve only the built-in equation; a step_form needs scheme midpoint")
        if self.cost_form and options.setdefault("straight", False):
            raise InputError("a cost_form needs the states on the grid, which straight paths do not give")

    def _refuse_if_too_large(self) -> None:
        count, original = peek(self._sources, axes=self._reading["axes"])
        if len(original) > 2 and self.options.get("discretisation") == "rbf":
            raise InputError("superpixels are for pictures, not volumes; use the grid, with size if it is too large")
        job = memory.foreseen(self.preset, self.options, count, original, self.size, self.full_size)
        # A launcher's ranks may be on many machines; the solver checks again when it knows.
        memory.require_room(job, self._comm.size if self._comm else launched_ranks(), available())

    def settle(self, choices: Mapping[str, Any]) -> None:
        """Fix parameters that were left open, as a method or a checkpoint demands, and pose the problem anew."""
        options = dict(choices) | self.options
        if choices and options == self.options:
            return
        spacing = self.frames.spacing
        if self.full_size and self.frames.original.spacing is None:  # lengths are in the inputs' pixels
            spacing = (max(self.frames.original_shape) / max(self.shape),) * len(self.shape)
        forms = self.step_form, self.cost_form
        self.posed: Posed = pose(self.frames, self.mask, spacing, self.preset, options, *forms)
        self.options = options
        for name in "grid", "discretisation", "_evaluator":
            vars(self).pop(name, None)

    @property
    def parameters(self) -> Parameters:
        """All parameters, defaults too."""
        return self.posed.level.parameters

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.shape

    def read_under_the_mask(self) -> None:
        """Take the frames with the values that the mask hides, which the first release solved and scaled with."""
        unmasked, _ = read_inputs(self._sources, size=self.size, **self._reading | {"mask": None})
        self.frames = replace(unmasked, mask=self.frames.mask)
        self.settle({})

    def full_frames(self) -> "Frames | None":
        """The images at the inputs' resolution, if the result is to have that and the solve does not."""
        if self.full_size and self.shape != self.frames.original_shape:
            return read_inputs(self._sources, **self._reading)[0]
        return None

    @cached_property
    def comm(self) -> "MPI.Comm":
        """The package's own duplicate of the communicator that was given."""
        require_petsc()
        return private(self._comm)

    def level(self, steps: int | None = None) -> Level:
        """The discrete problem at the images' resolution. Steps that are left to the solver default to 10 here."""
        return Pyramid(self.posed.level, [self.shape]).level(self.shape, steps or self.posed.level.steps)

    @cached_property
    def grid(self) -> Any:
        """The `Grid`, with ``mesh``, ``state_space``, ``velocity_space``, ``function(image)``, ``image(function)``."""
        require_firedrake()
        from ot_firedrake.discretisations.mesh.grid import Grid

        return Grid.shared(self.posed.level.geometry, self.parameters.eulerian(), self.comm)

    @cached_property
    def discretisation(self) -> "Discretisation":
        """The slab interface at full resolution. On a grid, its ``lagrangian`` is the UFL form of one slab.

        Characteristics have no form of their own, so for them it is that of the midpoint rule on the same points.
        """
        comm, level = self.comm, self.level()
        from ot_firedrake.driver.assembly import discretise

        if level.parameters.discretisation == "rbf":
            return discretise(self._collocated_level(), comm, "ufl", self.centres)
        return discretise(replace(level, parameters=level.parameters.eulerian()), comm, "ufl")

    def _collocated_level(self) -> Level:
        """Collocation has defaults of its own, and blurs the frames itself."""
        if self.parameters.collocated:
            return self.level()
        collocated = copy.copy(self)
        collocated.options = self.options | {"scheme": "midpoint", "straight": False}
        collocated.settle({})
        return collocated.level()

    @cached_property
    def _evaluator(self) -> "Evaluator":
        comm = self.comm
        from ot_firedrake.driver.evaluation import Evaluator

        centres = self.centres
        if centres is None and self.parameters.restricted:  # as in a solve, they are found before any filtering
            from ot_firedrake.discretisations.rbf.superpixels import segment

            centres = segment(self.posed.level.frames[0], self.parameters.superpixels)[1]
        return Evaluator(self.level, self.parameters, comm, centres)

    def objective(self, velocity: ArrayLike, source: ArrayLike | None = None) -> float:
        """The objective for a velocity in pixels per unit time, which is broadcast to (steps, *shape, dimension).

        Steps that were left open are the velocity's own, or 10. An RBF velocity has its centres for the shape. Straight
        paths take the first step's velocity. A source's rate is broadcast to (steps, *shape), and is zero by default.
        """
        return self._evaluator.objective(velocity, source)

    def gradient(self, velocity: ArrayLike, source: ArrayLike | None = None) -> Array | tuple[Array, Array]:
        """The derivative of `objective` by each entry of the velocity, or of its one field if it has only one.

        If a source is given, this is a pair: the derivatives by the velocity and by the source.
        """
        return self._evaluator.gradient(velocity, source)

    def states(self, velocity: ArrayLike, source: ArrayLike | None = None) -> Array:
        """The solution (steps + 1, *shape) of the discrete transport equation for a velocity as in `objective`."""
        return self._evaluator.states(velocity, source)
