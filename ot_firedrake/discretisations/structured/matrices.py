"""Second derivatives as PETSc matrices, filled by generated kernels."""

import numpy as np
from petsc4py import PETSc

from ot_firedrake.discretisations.structured.program import Program
from ot_firedrake.model.level import Array


class Block:
    """One second derivative of a program's forms, by the fields named ``row`` and ``column``.

    The kernel writes one plane for each entry of the stencil, and PETSc's coordinate format takes those as they lie.
    """

    def __init__(self, program: Program, row: str, column: str) -> None:
        self.program, self._recipe = program, ("block", row, column)
        kernel, layout = program.kernel(self._recipe), program.layout
        self._planes = len(kernel.entries)
        self._constant = program.is_constant(kernel)
        counts = [layout.components if name == "control" else 1 for name in (row, column)]
        here = (0,) * len(layout.shape)
        rows = [self._numbers(part, counts[0], here) for part, _, _ in kernel.entries]
        columns = [self._numbers(part, counts[1], offset) for _, part, offset in kernel.entries]
        self._pattern = PETSc.Mat().create(layout.comm)
        self._pattern.setSizes([(count * program.size, None) for count in counts])
        self._pattern.setType(PETSc.Mat.Type.AIJ)
        self._pattern.setPreallocationCOO(*(np.concatenate(part, axis=None) for part in (rows, columns)))
        if self._constant:
            self._fill(self._pattern)

    def _numbers(self, component: int, components: int, offset: tuple[int, ...]) -> Array:
        """PETSc's number of a component at an offset from each of this rank's pixels, or -1 beyond the image."""
        layout = self.program.layout
        starts = np.cumsum([0, *layout.counts])
        first, count = np.repeat(starts[:-1], layout.counts), np.repeat(layout.counts, layout.counts)
        numbers, exists = np.zeros((), PETSc.IntType), np.ones((), bool)
        for axis, (size, step) in enumerate(zip(layout.shape, offset[::-1], strict=True)):
            index = np.arange(size)[layout.rows if axis == 0 else slice(None)] + step
            exists = np.logical_and.outer(exists, (index == index % size) | layout.periodic)
            index %= size
            if axis == 0:  # each rank holds its rows of one component after another
                index += (components - 1) * first[index] + component * count[index]
            numbers = np.add.outer(numbers * size, index.astype(PETSc.IntType))
        return np.where(exists, numbers, -1)

    def _fill(self, matrix: PETSc.Mat) -> PETSc.Mat:
        entries = np.empty(self._planes * self.program.size)
        self.program.bind("entries", entries, self._planes)
        self.program.run(self._recipe)
        self.program.unbind("entries")
        matrix.setValuesCOO(entries)
        return matrix

    @PETSc.Log.EventDecorator("ot.assemble_block")
    def matrix(self, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """The block at the program's present fields. One that never changes is the same Mat each time."""
        if self._constant:
            return self._pattern
        return self._fill(self._pattern.duplicate() if reuse is None else reuse)
