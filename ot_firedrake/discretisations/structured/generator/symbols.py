"""A slab's forms on plain UFL symbols, which need no mesh and hold no values."""

import functools
from typing import Any

import ufl
from finat.ufl import FiniteElement, VectorElement
from ufl.algorithms.analysis import extract_type

from ot_firedrake.discretisations.statement import Statement
from ot_firedrake.discretisations.structured.generator import TiedToMesh, Unsupported
from ot_firedrake.errors import InputError
from ot_firedrake.model.coefficients import Structure

FIRST_COUNT = 1000
"""UFL sorts symbols by the text of their counts, so all of ours have four digits."""


@functools.cache
def _domain(dimension: int) -> ufl.Mesh:
    return ufl.Mesh(VectorElement("Q", ufl.quadrilateral if dimension == 2 else ufl.hexahedron, 1))


class SymbolicForm:
    """One part of the Lagrangian: ``"step"``, ``"misfit"`` or ``"running"``.

    Attributes
    ----------
    form
        The UFL, with a symbol ``<part>_constant_<k>`` in place of each of the user's Constants.
    constants
        Those Constants, by the names of their symbols.
    names
        The name of each coefficient and constant in the form.
    """

    def __init__(self, structure: Structure, part: str) -> None:
        self.structure, self.part, self.domain = structure, part, _domain(structure.dimension)
        self._symbols: dict[str, Any] = {}
        self.statement = Statement(structure, self.domain, self._field, self._constant)
        try:
            form = getattr(self.statement, part)
        except InputError:
            raise
        except Exception as error:  # if the mistake is the user's, it is raised again on the mesh
            if "Multiple domains" in str(error):  # UFL has no class for this
                raise TiedToMesh from error
            raise Unsupported(f"it needs Functions on a mesh ({type(error).__name__}: {error})") from error
        own = set(self._symbols.values())
        if form.ufl_domains() != (self.domain,) or not own.issuperset(form.coefficients()):
            raise TiedToMesh
        theirs = [value for value in extract_type(form, ufl.classes.ConstantValue) if hasattr(value, "assign")]
        theirs.sort(key=lambda value: value.count())
        self.constants = {f"{part}_constant_{number}": value for number, value in enumerate(theirs)}
        symbols = {value: self._constant(name, value.ufl_shape) for name, value in self.constants.items()}
        self.form = ufl.replace(form, symbols) if symbols else form
        used = {*self.form.coefficients(), *self.form.constants()}
        self.names = {value: name for name, value in self._symbols.items() if value in used}
        if len(self.names) < len(used):
            raise Unsupported("it holds a constant that has no value")

    @property
    def signature(self) -> str:
        """What decides the kernels. UFL's own signature numbers the symbols, and so cannot tell old from new."""
        structure = self.structure
        grid = structure.dimension, structure.components, structure.parameters.nodal, structure.parameters.periodic
        return repr((self.form.signature(), list(self.names.values()), grid))

    def _field(self, name: str) -> Any:
        if name == "outside":  # blended from two frames where it is read, which is usually on the edge alone
            return sum(self._constant(f"{frame}_share") * self._field(frame) for frame in ("earlier", "later"))
        if name not in self._symbols:
            nodal = self.structure.parameters.nodal and name != "inside"
            element = FiniteElement("Q" if nodal else "DQ", self.domain.ufl_cell(), 1 if nodal else 0)
            if name in ("control", "free"):
                count = self.structure.components if name == "control" else self.structure.dimension
                element = VectorElement(element, dim=count)
            space = ufl.FunctionSpace(self.domain, element)
            self._symbols[name] = ufl.Coefficient(space, FIRST_COUNT + len(self._symbols))
        return self._symbols[name]

    def _constant(self, name: str, shape: tuple[int, ...] = ()) -> Any:
        if name not in self._symbols:
            self._symbols[name] = ufl.Constant(self.domain, shape, FIRST_COUNT + len(self._symbols))
        return self._symbols[name]
