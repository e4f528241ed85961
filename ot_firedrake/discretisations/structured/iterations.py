"""Compiled iterations for the matrix of a step. They know its stencil, and nothing of the form."""

import ctypes
import functools
import math
from ctypes import c_double, c_int, c_void_p

import numpy as np

from ot_firedrake.discretisations.strips import address
from ot_firedrake.discretisations.structured.program import C_TYPES, Program, frame_preamble
from ot_firedrake.discretisations.structured.strip import Strip, addresses, aligned_zeros, source, strip_of
from ot_firedrake.model.level import Array
from ot_firedrake.system.compilation import compiled

OVERLAP = 4
"""Each layer of overlap divides the error of ILU at a seam by about 3.7."""


@functools.cache
def _library(name: str, struct: type[ctypes.Structure], real: str, dimension: int, periodic: bool) -> ctypes.CDLL:
    macros = f"#define DIMENSION {dimension}\n#define PERIODIC {int(periodic)}\n"
    header = f"{macros}{frame_preamble(real, struct)}typedef {struct.__name__} Solver;\n"
    signature = [c_int, *[c_void_p] * 6, c_int, c_void_p, c_void_p, c_double, c_double]
    return compiled(header + source(name) + source("correction.c"), {"solve": signature})


class Iteration:
    """Defect correction, by ``correction.c`` around one of the methods below.

    Attributes
    ----------
    title, stencil
        What it is, and which neighbours its matrix has: the ``"star"`` along the axes, or the whole ``"box"``.
    keeps_matrix
        Whether a matrix serves again without being worked out again.
    """

    title: str
    stencil: str
    keeps_matrix: bool

    def __init__(self, program: Program, file: str, workspace: ctypes.Structure) -> None:
        self.program, self._workspace = program, workspace
        real, layout = C_TYPES[program.real.name], program.layout
        self._solve = _library(file, type(workspace), real, len(layout.shape), layout.periodic).solve
        self._handles = ctypes.addressof(workspace), program.handle

    def solve(self, task: str, fresh: bool, guess: Array, solution: Array, tolerance: float, reduction: float) -> int:
        """Solve one of the step's equations, with a ``fresh`` matrix or the last. Returns the iterations, or -1."""
        program = self.program
        program.bind("solution", solution)
        fresh = fresh or not self.keeps_matrix
        first = later = program.ready(("defect", task, "hook", self.stencil) if fresh else ("defect", task, "hook"))
        if fresh and self.keeps_matrix:
            later = program.ready(("defect", task, "hook"))
        kernels = first.library.run, first.scalars, later.library.run, later.scalars
        count = self._solve(*self._handles, *kernels, fresh, address(guess), address(solution), tolerance, reduction)
        program.unbind("solution")  # the rounds have pointed it elsewhere
        return count


class RelaxationSpace(ctypes.Structure):
    """What ``relaxation.c`` works in."""

    _fields_ = (
        ("strip", Strip),
        ("square", c_double),
        ("middles", c_int),
        ("half", c_int),
        ("rows", c_void_p),
        ("pending", c_void_p),
    )


class Relaxation(Iteration):
    """For five points, or seven in a volume. ``benchmarks/forms.py`` races it against PETSc's GMRES with ILU(0)."""

    title, stencil, keeps_matrix = "red-black relaxation", "star", False

    def __init__(self, program: Program) -> None:
        strip, middles = program.frame.strip, program.frame.middles
        half = 16 * math.ceil(((strip.columns + 1) // 2 + 2) / 16)
        fields = 2 * len(program.layout.shape) + 3  # the matrix, the load and the correction
        self._rows = aligned_zeros(strip.rows + 3, fields, middles, 2 * half)
        self._pending = aligned_zeros(strip.rows + 2, 2)
        workspace = RelaxationSpace(strip, 0.0, middles, half, address(self._rows[1]), address(self._pending[1]))
        super().__init__(program, "relaxation.c", workspace)

    def solve(self, task: str, fresh: bool, guess: Array, solution: Array, tolerance: float, reduction: float) -> int:
        if (count := super().solve(task, fresh, guess, solution, tolerance, reduction)) < 0:
            self._rows[:] = 0  # NaN in the spare values would spoil later solves
        return count


class RefinementSpace(ctypes.Structure):
    """What ``factorisation.c`` works in."""

    _fields_ = (
        ("strip", Strip),
        ("square", c_double),
        ("overlap", c_int),
        ("matrix", c_void_p * 9),
        ("factors", c_void_p * 9),
        ("lines", c_void_p * 4),
        ("load", c_void_p),
        ("solution", c_void_p),
        ("correction", c_void_p),
    )


class Refinement(Iteration):
    """For nine points in a plane. ``benchmarks/forms.py`` races it against PETSc's GMRES with ILU(0)."""

    title, stencil, keeps_matrix = "iterative refinement with ILU(0)", "box", True

    def __init__(self, program: Program) -> None:
        layout = program.layout
        overlap = min(OVERLAP, min(*layout.counts, layout.shape[1]) - 1)
        strip = strip_of(layout, overlap + 1)
        self._matrix, self._factors, self._vectors = (strip.padded(count, np.float32) for count in (9, 9, 3))
        self._lines = aligned_zeros(4, 16 * ((strip.columns + 2 * overlap) // 16 + 3))[:, 16:]
        arrays = *map(addresses, (self._matrix, self._factors, self._lines)), *addresses(self._vectors)
        super().__init__(program, "factorisation.c", RefinementSpace(strip, 0.0, overlap, *arrays))

    def solve(self, task: str, fresh: bool, guess: Array, solution: Array, tolerance: float, reduction: float) -> int:
        if (count := super().solve(task, fresh, guess, solution, tolerance, reduction)) < 0:
            for fields in self._factors, self._vectors:  # NaN in their margins would spoil later solves
                np.asarray(fields.base)[:] = 0
        return count


def iteration_for(program: Program) -> Iteration | None:
    """The compiled iteration that suits a step, if there is one."""
    if not program.forms[0].facts["diagonal_neighbours"]:
        return Relaxation(program)
    return Refinement(program) if len(program.layout.shape) == 2 else None
