"""Refuse a job that would not fit, before it allocates anything.

The figures are bytes for each pixel. They count the arrays that each method holds, and ``benchmarks/memory.py`` holds
their sum against the measured peak.
"""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ot_firedrake.driver import schedule
from ot_firedrake.driver.settings import MATRIX_FREE, Settings
from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import sides
from ot_firedrake.io.resampling import LEAST_SIDE, resampled_shape
from ot_firedrake.model import presets
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.model.rbf_defaults import compared_shape
from ot_firedrake.motion.sampling import precision
from ot_firedrake.system.limits import available

if TYPE_CHECKING:
    from mpi4py import MPI

FRAME, COLOUR = 40, 75
"""A frame as read, steadied and filtered, with its coarser levels; and what its colours add."""

READING = 16
"""A frame at its own size, while it is converted and resampled."""

HISTORY, ITERATES = 60, 6
"""For each value of the control, L-BFGS keeps fifteen in single precision, and six in the solve's own."""

KRYLOV_VECTORS = {"final image": 30, "tracked": 80}
"""How many GMRES usually comes to hold. It takes them as it goes, up to its limit of iterations."""

FILL = {2: 200, 3: 460}
"""By dimension, a sparse factor's bytes for each pair of unknowns at a point, over the growth by nested dissection."""

FILTER_FILL = 0.4
"""The share of that which P1 and P2 hold for each tracked slab, where no Fourier transform serves them."""

SPACE_TIME_FILL = 110
"""As `FILL` for the whole system, whose ordering MUMPS chooses."""


@dataclass(frozen=True)
class Job:
    """What a solve's memory depends on.

    Attributes
    ----------
    shape, original
        The frames as they are solved on, and as they are in their files.
    settings
        The solver's, with the method chosen.
    word
        The bytes of a number in the solve.
    """

    parameters: Parameters
    frames: int
    shape: tuple[int, ...]
    original: tuple[int, ...]
    steps: int
    full_size: bool
    settings: Settings
    colour: bool = False
    word: int = 4

    def on_each(self, ranks: int) -> float:
        """The peak of one of the ranks that share the solve. Each has its own frames, and its own result."""
        solved = compared_shape(self.parameters, self.shape) if self.parameters.restricted else self.shape
        if self.parameters.collocated:
            solving = held = 0.0
        else:
            solving = math.prod(solved) * self._solving(solved) / ranks
            held = solving - math.prod(solved) * self._history() / ranks  # the optimiser is gone before the result
        return self._images() + self._centres() + max(solving, held + self._result())

    def _images(self) -> float:
        return math.prod(self.shape) * self.frames * (FRAME + COLOUR * self.colour)

    def resized(self, size: int) -> "Job":
        return replace(self, shape=resampled_shape(self.original, size))

    @property
    def _components(self) -> int:
        return len(self.shape) + bool(self.parameters.source)

    @property
    def _controls(self) -> int:
        return 1 if self.parameters.single_control else self.steps

    def _history(self) -> float:
        return (self.settings.method == "lbfgs") * self._controls * self._components * (HISTORY + ITERATES * self.word)

    def _solving(self, shape: tuple[int, ...]) -> float:
        parameters, steps, dimension = self.parameters, self.steps, len(shape)
        if parameters.composed:  # each frame's spline and comparison; in a volume, the feet of the paths too
            return self._history() + self.word * (15 * self.frames + 50 * (dimension > 2))
        if self.settings.method == "dual-gauss-newton":  # with tracking, a multigrid for each step
            return 300 + steps * (100 + 280 * (parameters.delta > 0))
        sweeps = 100 * self._components + steps * (2 + 2 * self.word)
        neighbours = 3**dimension if parameters.nodal else 2 * dimension + 1
        if self.settings.assembly == "ufl":  # the mesh, and each slab's matrices
            sweeps += 3000 + 40 * neighbours * steps
        elif (parameters.scheme == "midpoint" and dimension > 2) or self.settings.mentions("slab_"):
            sweeps += 900 + 510 * self._controls  # PETSc's matrix and incomplete factors, and their pattern
        if self.settings.method in MATRIX_FREE:
            return sweeps + self._history()
        vectors = KRYLOV_VECTORS["tracked" if parameters.delta else "final image"]
        return sweeps + steps * (2 + self._components) * (8 * vectors + 6 * neighbours) + self._factors(shape)

    def _factors(self, shape: tuple[int, ...]) -> float:
        """The preconditioner's sparse factors, which grow faster than the pixels."""
        name, pixels, dimension = self.settings.preconditioner, math.prod(shape), len(shape)
        if name == "direct":
            growth = (pixels * self.steps) ** (1 - 2 / (dimension + 1))
            return SPACE_TIME_FILL * self.steps * (2 + self._components) ** 2 * growth
        growth = math.log2(pixels) if dimension == 2 else pixels ** (1 / 3)
        parameters = self.parameters
        unknowns = 1 + self._components * (parameters.regulariser == "h1")  # h1 borders the elliptic operator
        by_fourier = parameters.periodic and parameters.model == "continuity" and parameters.regulariser == "l2"
        if name == "none" or (by_fourier and name != "final-time"):
            return 0.0
        count = max(1.0, FILTER_FILL * self.steps) if parameters.delta and name != "final-time" else 1.0
        return count * FILL[dimension] * growth * unknowns**2

    def _centres(self) -> float:
        """What superpixels hold on every rank: dense blocks, or the sums of their kernels over the pixels."""
        parameters, count = self.parameters, self.parameters.superpixels
        squares = 8 * count**2 * (parameters.kernel == "gaussian")
        if parameters.collocated:
            return squares * (20 * self.steps + 60)
        return (3 * squares + 130_000 * count) * parameters.restricted

    def _result(self) -> float:
        """The states and the controls, and the fields from which the maps and the files are made."""
        shape = self.original if self.full_size else self.shape
        word = precision(shape).itemsize
        fields = (self.steps + 1) + (self._controls + 6) * self._components
        read_again = self.frames * (8 + 24 * self.colour) * (shape != self.shape)
        return math.prod(shape) * (word * fields + read_again + 24 * self.colour)


def foreseen(
    preset: presets.Preset,
    options: Mapping[str, Any],
    frames: int,
    original: tuple[int, ...],
    size: int | None,
    full_size: bool,
) -> Job:
    """The job that the files' headers and the problem's options point to, with the method that is usual for it."""
    tiny, dimension = (3,) * len(original), len(original)
    parameters = presets.resolve(preset, options, np.zeros((frames, *tiny)), np.ones(tiny), (1,) * dimension)
    usual = Settings(method="dual-gauss-newton" if preset == "paper" and dimension == 2 else "lbfgs")
    steps = schedule.steps_for(None, parameters, finest=True)
    return Job(parameters, frames, resampled_shape(original, size), original, steps, full_size, usual)


def room_for_each(comm: "MPI.Comm") -> float:
    """The free bytes that every rank can count on, where those on one machine share it equally. This is collective."""
    from mpi4py import MPI

    machines = comm.allgather((MPI.Get_processor_name(), available()))
    names = [name for name, _ in machines]
    return min(free / names.count(name) for name, free in machines)


def require_room(job: Job, ranks: int, room: float) -> None:
    """Raise an error with the way out, if a job needs more on each rank than there is room for."""
    reading = READING * math.prod(job.original)
    needed = max(job.on_each(ranks), reading)
    if needed <= room:
        return
    sizes = range(LEAST_SIDE, max(job.shape) + 1)
    fitting = bisect.bisect(sizes, 0.9 * room, key=lambda size: job.resized(size).on_each(ranks))  # with a margin
    smaller = ["crop the images"] * (reading > room or not fitting)
    ways = [" and ".join([*smaller, f"use --size {sizes[fitting - 1]} or less"] if fitting else smaller)]
    ways += ["leave out --full-size"] * job.full_size + ["take fewer steps"] * (job._controls > 1)
    ways += ["follow the frames pair by pair with track"] * (job.frames > 2)
    if job.parameters.discretisation == "rbf":
        ways.append("take fewer superpixels")
    elif len(job.shape) == 2:
        ways.append("take --discretisation rbf with a few hundred superpixels")
    where = f" on each of {ranks} ranks" * (ranks > 1)
    raise InputError(
        f"{job.frames} frames of {sides(job.shape)} pixels with {job.steps} steps need about {needed / 1e9:.2f} GB of "
        f"memory{where}, and {room / 1e9:.2f} GB is free: {', or '.join(ways)}"
    )
