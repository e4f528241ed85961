"""From UFL to C loops over the pixels of a uniform grid.

`symbols` states the forms without a mesh, `lowering` evaluates them on one cell or facet as `expressions`, `functional`
differentiates those and gathers them at a pixel, `recipes` names the kernels that the solvers use, and `planning` and
`printing` lay out their loops. None of this is imported once a kernel is in the cache.
"""


class Unsupported(Exception):
    """A form that only the mesh can assemble. The message says why."""


class TiedToMesh(Unsupported):
    """One that holds a Function of its own, and so serves only the mesh on which that lives."""

    def __init__(self) -> None:
        super().__init__("it holds a Function or a mesh that is not the slab's")
