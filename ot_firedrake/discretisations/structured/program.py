"""Generated kernels, compiled and bound to one level's arrays."""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from ctypes import c_double, c_int, c_size_t, c_void_p
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ot_firedrake.discretisations.strips import Strips, address
from ot_firedrake.discretisations.structured import catalogue
from ot_firedrake.discretisations.structured.strip import Strip, aligned_zeros, preamble, source
from ot_firedrake.model import coefficients
from ot_firedrake.model.level import Array, Level
from ot_firedrake.system.compilation import compiled

FIXED = "inside", "free"
INPUTS = "old", "new", "control", "test", "target", "weights", "earlier", "later", "given", "solution", "direction"
OUTPUTS = "old_load", "new_load", "gradient", "result", "entries"
SLOTS = {name: slot for slot, name in enumerate((*FIXED, *INPUTS, *OUTPUTS))}
C_TYPES = {"float32": "float", "float64": "double"}

MARGIN = 2
"""How far past an edge a kernel may read the lines."""


class Frame(ctypes.Structure):
    """All that a kernel is told: the grid, where each field is, and which outputs it adds to, as bits."""

    _fields_ = (
        ("strip", Strip),
        ("middles", c_int),
        ("adding", c_int),
        ("fields", c_void_p * len(SLOTS)),
        ("lines", c_void_p * 6),
        ("scratch", c_void_p),
    )


def frame_preamble(real: str, *structs: type[ctypes.Structure]) -> str:
    """The start of any C that works with a `Frame`."""
    slots = ", ".join(name.upper() for name in (*SLOTS, "total", "hook"))
    return f"{preamble(real, Frame, *structs)}\nenum {{ {slots} }};\n"


@functools.cache
def _library(macros: str, code: str, stored: str, real: str) -> ctypes.CDLL:
    text = f"#define STORED {stored}\n{macros}{frame_preamble(real)}{source('walk.h')}\n{code}\n"
    return compiled(text, {"run": [c_double, *[c_void_p] * 4], "scratch_size": [c_size_t, c_void_p]})


@functools.cache
def _bits(names: tuple[str, ...]) -> int:
    return sum(1 << SLOTS[name] for name in names)


class Kernel:
    """One compiled recipe, with the values of its constants.

    Attributes
    ----------
    fields
        The names of all that it reads and writes.
    entries
        For a block, each plane's components of the row and of the column, and the column's offset.
    """

    def __init__(self, description: dict[str, Any], stored: str, real: str) -> None:
        self.library = _library(description["macros"], description["code"], stored, real)
        self.fields = frozenset((*description["inputs"], *description["outputs"])) - {"total", "hook"}
        self.entries, self.names = description["entries"], [tuple(name) for name in description["scalars"]]
        self.scalars = (c_double * len(self.names))()

    def take(self, values: Mapping[tuple[str, int], float]) -> None:
        """Refresh the constants, each known by its name and component."""
        self.scalars[:] = [values[name] for name in self.names]


class Program:
    """The kernels of the sum of some parts of a level's Lagrangian.

    Kernels take bare addresses, so every array is checked as it is bound. They are collective over the layout's ranks.

    Parameters
    ----------
    parts
        Any of ``"step"``, ``"misfit"`` and ``"running"``.
    real
        The precision of the arithmetic, if it is not that of the layout's arrays.

    Attributes
    ----------
    names
        The fields and constants that the forms involve.
    """

    def __init__(self, level: Level, layout: Strips, parts: Sequence[str], real: DTypeLike | None = None) -> None:
        self.level, self.layout = level, layout
        self.forms = [catalogue.form_of(level, part) for part in parts]
        self.names = {name for form in self.forms for name in form.facts["names"]}
        self.real = np.dtype(real or layout.dtype)
        self.size = len(layout.volumes)
        strip = Strip.of(layout.counts, layout.shape[-1], 0, layout.periodic, layout.comm)
        self.frame = Frame(strip, layout.shape[1] if len(layout.shape) == 3 else 1)
        self.handle = ctypes.addressof(self.frame)
        self._fields, self._bound = self.frame.fields, dict[str, Array]()
        self._kernels: dict[tuple[str, ...], Kernel] = {}
        self._scratch = np.zeros(0)
        self._values = {(name, 0): value for name, value in coefficients.constants(level).items()}
        self._values["scale", 0] = 1.0
        self._users = {name: value for form in self.forms for name, value in form.constants.items()}
        self._lay_out_lines()
        for name in self.names.intersection(FIXED):
            field = layout.scatter(coefficients.fixed_field(level, name))
            self.bind(name, field, len(field))
        self._fixed = self._bound.copy()

    @property
    def steady(self) -> bool:
        """Whether the forms are the same for every slab."""
        return self.names.isdisjoint(("time", "earlier", "later"))

    def _lay_out_lines(self) -> None:
        """Along each of x, y[, z]: whether each pixel has a next one, and its number."""
        layout, self._lines = self.layout, []
        for axis, count in enumerate(layout.shape[::-1]):
            start = layout.rows.start if axis == len(layout.shape) - 1 else 0
            index = np.arange(start - MARGIN, count + 16 + MARGIN)  # loops run on to a multiple of 16
            self._lines += [((index >= 0) & (index < count - 1)).astype(self.real), (index % count).astype(self.real)]
        self.frame.lines[: len(self._lines)] = [address(line[MARGIN:]) for line in self._lines]

    def bind(self, name: str, array: Array, planes: int = 1) -> None:
        """Make an array the field with a name, until another takes its place."""
        if self._bound.get(name) is array:
            return
        if array.dtype != self.layout.dtype or array.size != planes * self.size or not array.flags.c_contiguous:
            raise ValueError(f"{name} must be a contiguous {self.layout.dtype} array of {planes * self.size} values")
        self._bound[name] = array
        self._fields[SLOTS[name]] = address(array)

    def unbind(self, name: str) -> None:
        del self._bound[name]

    def release(self) -> None:
        """Let go of the caller's arrays."""
        self._bound = self._fixed.copy()

    def assign(self, name: str, value: float) -> None:
        """Give a constant a value."""
        self._values[name, 0] = value

    @functools.cached_property
    def _frames(self) -> list[Array]:
        return list(self.layout.scatter(self.level.frames))

    @functools.cached_property
    def _inflows(self) -> list[tuple[int, float]]:
        """For each slab, the earlier of the two frames that enter, and the later one's share."""
        numbers = np.arange(len(self.level.frames))
        positions = [float(self.level.entering(numbers, slab)) for slab in range(self.level.steps)]
        earlier = [min(int(position), len(numbers) - 2) for position in positions]
        return [(frame, position - frame) for frame, position in zip(earlier, positions, strict=True)]

    def move_to(self, slab: int) -> None:
        """Take a slab's time and inflow."""
        self.assign("time", (slab + 1) * self.level.tau)
        if "earlier" in self.names:
            earlier, share = self._inflows[slab]
            weight = 1.0 if self.level.parameters.boundary == "open" else 0.0
            self.bind("earlier", self._frames[earlier])
            self.bind("later", self._frames[earlier + 1])
            self.assign("earlier_share", weight * (1 - share))
            self.assign("later_share", weight * share)

    def kernel(self, recipe: tuple[str, ...]) -> Kernel:
        """A kernel, which is generated and compiled when it is first asked for."""
        if recipe not in self._kernels:
            precisions = C_TYPES[self.layout.dtype.name], C_TYPES[self.real.name]
            kernel = self._kernels[recipe] = Kernel(catalogue.description(self.forms, recipe), *precisions)
            if (needed := kernel.library.scratch_size(self.handle)) > self._scratch.nbytes:
                self._scratch = aligned_zeros(needed // 4 + 1)
                self.frame.scratch = address(self._scratch)
        return self._kernels[recipe]

    def is_constant(self, kernel: Kernel) -> bool:
        """Whether a kernel's results are the same for every slab and iterate."""
        fixed = {*FIXED, *OUTPUTS, *coefficients.constants(self.level)}
        return fixed.issuperset({*kernel.fields, *(name for name, _ in kernel.names)})

    def ready(self, recipe: tuple[str, ...]) -> Kernel:
        """A kernel with its constants up to date, and all of its fields bound."""
        kernel = self.kernel(recipe)
        if not kernel.fields <= self._bound.keys():
            raise ValueError(f"the form needs {', '.join(sorted(kernel.fields - self._bound.keys()))}")
        for name, constant in self._users.items():
            self._values.update({(name, part): value for part, value in enumerate(constant.values().tolist())})
        kernel.take(self._values)
        return kernel

    def run(self, recipe: tuple[str, ...], adding: tuple[str, ...] = ()) -> float:
        """Run a kernel, and return this rank's part of its total. Outputs are overwritten, but for those named."""
        kernel = self.ready(recipe)
        self.frame.adding = _bits(adding)
        return kernel.library.run(self.handle, kernel.scalars, None, None)
