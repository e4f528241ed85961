"""The compiled iterations against PETSc's solvers, and the guards of what crosses into C."""

import ctypes
import subprocess

import numpy as np
import pytest
from cases import noise
from mpi4py import MPI
from slabs import ROBUST, assert_same, control_for, level_of

from ot_firedrake.discretisations.assembled import Assembled
from ot_firedrake.spacetime.assembly import discretise
from ot_firedrake.spacetime.objective import StencilObjective, TransportObjective
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.sharing import share_rows
from ot_firedrake.system.structs import declaration


def compare(shape, velocity=None, tolerance=1e-10, step_tolerance=1e-13, **options):
    """The yardstick solves with assembled blocks, on one rank. Returns the compiled step."""
    level = level_of(shape, steps=4, **options)
    velocity = control_for(level) if velocity is None else np.broadcast_to(velocity, (4, *shape, len(shape)))
    assembled = Assembled(discretise(level, MPI.COMM_SELF, "stencil"), "")
    ours = StencilObjective(level, MPI.COMM_WORLD, step_tolerance)
    assert_same(ours, TransportObjective(level, assembled.discretisation, assembled, assembled), velocity, tolerance)
    return ours.step


def test_single_precision_is_right_to_its_tolerance():
    step = compare((21, 37), None, 1e-4, 1e-6, scheme="midpoint", boundary="open", **ROBUST)
    assert (step.program.real, step.fallbacks) == (np.float32, 0)


@pytest.mark.parametrize("shape", [(3, 3), (6, 5), (21, 37)])
@pytest.mark.parametrize(
    ("scheme", "boundary"), [("lax-friedrichs", "periodic"), ("midpoint", "periodic"), ("midpoint", "open")]
)
def test_sizes_that_fill_no_vector_with_a_stationary_velocity(shape, scheme, boundary):
    assert compare(shape, scheme=scheme, boundary=boundary, stationary=True, tracking="frames").fallbacks == 0


@pytest.mark.parallel([2, 3])
def test_stencils_on_several_ranks():
    for scheme, boundary in ("lax-friedrichs", "periodic"), ("midpoint", "periodic"), ("midpoint", "open"):
        compare((3, 4), scheme=scheme, boundary=boundary)  # a strip of one row has no overlap, so PETSc may take over
        assert compare((13, 9), scheme=scheme, boundary=boundary).fallbacks == 0
    assert compare((5, 3, 4)).fallbacks == 0
    assert compare((12, 9), 40 * noise(12, 9, 2), 1e-6).fallbacks > 0


@pytest.mark.parametrize("shape", [(24, 32), (25, 31), (8, 10, 12), (9, 7, 35)])
def test_relaxation_converges_at_large_courant_numbers(shape):
    assert compare(shape, [24.0, -16.0, 12.0][: len(shape)]).fallbacks == 0


def test_refinement_converges_at_a_courant_number_of_three_along_the_rows():
    assert compare((9, 90), [12.0, 0.0], scheme="midpoint", boundary="open").fallbacks == 0


@pytest.mark.parametrize("scheme", ["lax-friedrichs", "midpoint"])
def test_a_wild_velocity_falls_back_to_petsc(scheme):
    assert compare((12, 9), 40 * noise(12, 9, 2), 1e-6, scheme=scheme).fallbacks > 0


def test_a_wrong_array_does_not_reach_a_kernel():
    objective = StencilObjective(level_of((4, 6)), MPI.COMM_SELF)
    control = objective.at_rest()
    for wrong in control[:, 1:], control.astype(np.float32), np.asfortranarray(control):
        with pytest.raises(ValueError, match="control must be a contiguous float64 array of 48 values"):
            objective.value(wrong)


def test_the_compiler_refuses_a_struct_that_it_lays_out_otherwise(capfd):
    class Packed(ctypes.Structure):
        _pack_, _layout_ = 1, "ms"
        _fields_ = ("count", ctypes.c_int), ("weight", ctypes.c_double)

    with pytest.raises(subprocess.CalledProcessError):
        compiled(declaration(Packed), {})
    assert "disagree on the layout of Packed" in capfd.readouterr().err


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 64])
def test_rows_are_shared_evenly(ranks):
    for rows in range(ranks, 3000, 13):
        counts = share_rows(rows, ranks)
        assert (len(counts), sum(counts)) == (ranks, rows)
        assert rows // ranks * 15 / 16 - 1 < min(counts) <= max(counts) <= rows / ranks * 17 / 16 + 1
        assert min(counts) >= min(rows // ranks, 2)
