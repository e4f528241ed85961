"""The stencils of a built-in step form, assembled from its UFL and written out as C constants."""

import itertools
from fractions import Fraction
from importlib import metadata
from importlib.resources import files

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from mpi4py import MPI
from pyop2.caching import disk_only_cache

from ot_firedrake import forms
from ot_firedrake.discretisations.mesh.grid import Grid
from ot_firedrake.discretisations.mesh.variational import VariationalDiscretisation
from ot_firedrake.linear.algebra import whole
from ot_firedrake.model.level import Array, Level
from ot_firedrake.model.parameters import Parameters


def probe(parameters: Parameters) -> tuple[Array, Array]:
    """Differentiate the step on 3 x 3 pixels, over h^2, by the new and by the old state.

    Each answer has shape (19, 9, 9): the matrix at rest, then what a unit Courant number adds to it, for each axis
    at each pixel.
    """
    grid = Grid((3, 3), parameters, MPI.COMM_SELF)
    slab = VariationalDiscretisation(
        Level(np.ones((2, 3, 3)), np.ones((3, 3)), parameters, 3, grid.geometry), grid
    ).slab
    residual = fd.derivative(forms.interior(slab), slab.test)
    order = np.argsort(grid.pixels)
    answers = []
    for state in slab.new, slab.old:
        assembler = get_assembler(fd.derivative(residual, state), mat_type="aij")
        matrices, tensor = [], assembler.allocate()
        for velocity in np.vstack([np.zeros(18), np.eye(18)]):
            slab.velocity.dat.data_wo[:] = velocity.reshape(2, 9).T[grid.pixels]
            matrices.append(whole(assembler.assemble(tensor=tensor).petscmat)[np.ix_(order, order)] / grid.h**2)
        answers.append(np.array([matrices[0], *(matrix - matrices[0] for matrix in matrices[1:])]))
    return answers[0], answers[1]


def around(tensor: Array, periodic: bool) -> Array:
    """Turn every index after the first from a pixel into an offset from the first pixel."""
    result = np.zeros_like(tensor)
    for pixel in range(9):
        offsets, pixels = [], []
        for offset, (down, across) in enumerate(itertools.product((-1, 0, 1), repeat=2)):
            row, column = pixel // 3 + down, pixel % 3 + across
            if periodic or (0 <= row < 3 and 0 <= column < 3):
                offsets.append(offset)
                pixels.append(row % 3 * 3 + column % 3)
        others = tensor.ndim - 1
        result[pixel][np.ix_(*[offsets] * others)] = tensor[pixel][np.ix_(*[pixels] * others)]
    if not np.isclose(abs(result).sum(), abs(tensor).sum()):
        raise RuntimeError("the step form couples pixels that are not neighbours")
    return result


def literal(values: Array) -> str:
    """A C initialiser. The entries are small fractions; writing them exactly removes the rounding of assembly."""
    if values.ndim:
        return "{" + ", ".join(literal(part) for part in values) + "}"
    fraction = Fraction(float(values)).limit_denominator(10_000)
    if abs(fraction - float(values)) > 1e-13:
        raise RuntimeError(f"the stencil entry {values} is not a small fraction")
    return f"{fraction.numerator}./{fraction.denominator}" if fraction else "0"


def _provenance(parameters: Parameters) -> tuple[str, ...]:
    """All that a header depends on."""
    modules = "forms.py", "discretisations/mesh/grid.py", "model/parameters.py", "discretisations/structured/tables.py"
    sources = ((files("ot_firedrake") / name).read_text(encoding="utf-8") for name in modules)
    return repr(parameters), metadata.version("firedrake"), *sources


@disk_only_cache(hashkey=_provenance, get_comm=lambda parameters: MPI.COMM_SELF)
def header(parameters: Parameters) -> str:
    """The definitions that ``form.h`` describes. They are kept on disk, as assembly can outlast a solve."""
    new, old = probe(parameters)
    advection = (new[1:] + old[1:]).reshape(2, 9, 9, 9)  # axis, pixel of the velocity, row, column
    theta = round(abs(new[1:]).sum() / abs(advection).sum(), 12)
    source = (1 - theta) * new[0] - theta * old[0]

    def by_axis(order: tuple[int, int, int]) -> Array:
        return np.array([around(part.transpose(order), parameters.periodic) for part in advection])

    tables = {
        "MASS": np.array([around(matrix, parameters.periodic) for matrix in (new[0], new[0].T)]),
        "SOURCE": np.array([around(matrix, parameters.periodic) for matrix in (source, source.T)]),
        "ADVECTION": np.array([by_axis(order).transpose(1, 2, 0, 3) for order in ((1, 2, 0), (2, 1, 0))]),
        "CONTROL": by_axis((0, 1, 2)).swapaxes(0, 1),
    }
    tables["PATTERN"] = 1.0 * (abs(tables["MASS"]).sum((0, 1)) + abs(tables["ADVECTION"]).sum((0, 1, 3, 4)) > 1e-12)
    macros = {
        "THETA": float(theta),
        "PERIODIC": int(parameters.periodic),
        "INFLOW": int(forms.has_inflow(parameters)),
        "EDGE_WEIGHT": edge_weight(parameters),
    }
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        lines.append(f"static const double {name}{''.join(f'[{size}]' for size in table.shape)} = {literal(table)};")
    return "\n".join(lines)


def edge_weight(parameters: Parameters) -> float:
    """The share of a pixel on the edge of the image that lies in the mesh: Q1's vertices are the pixels' centres."""
    return 0.5 if parameters.scheme == "midpoint" and not parameters.periodic else 1.0
