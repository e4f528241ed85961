"""Each preconditioner against its twin in the reference, and against the iteration counts that theory gives."""

import numpy as np
import pytest
from cases import Linearisation, assert_close, noise, twins
from petsc4py import PETSc

import ot_firedrake as otf
from ot_firedrake.linear.block_solver import BlockSolver

SHAPE = 4, 6
CHOICES = [
    ("P1", {}, {}),
    ("P1", {"p1_matching": "fourier"}, {"matching": "fourier"}),
    ("P1", {"p1_matching": "elliptic", "p1_mu": 0.1}, {"matching": "elliptic", "mu": 0.1}),
    ("P1", {"p1_elliptic_pc_type": "lu", "ksp_type": "minres"}, {"matching": "elliptic", "structure": "diagonal"}),
    ("P1", {"p1_matching": "diagonal"}, {"matching": "diagonal"}),
    (
        "P1",
        {"p1_schur_ksp_type": "gmres", "p1_structure": "triangular", "p1_mu": 1e-3},
        {"matching": "diagonal", "structure": "triangular", "mu": 1e-3},
    ),
    ("P2", {}, {}),
    ("P2", {"p2_matching": "fourier"}, {"matching": "fourier"}),
    ("P2", {"p2_matching": "elliptic", "p2_sign": "minus"}, {"matching": "elliptic", "sign": -1}),
    ("P2", {"p2_matching": "full"}, {"matching": "full"}),
    ("P2", {"p2_matching": "diagonal", "p2_sign": "minus"}, {"matching": "diagonal", "sign": -1}),
    ("FinalTime", {}, {}),
]
DENSE_ROOTS = [("P1", {"p1_matching": name}, {"matching": name}) for name in ("exact", "root")]
VELOCITY, VECTOR = 0.2 * noise(3, *SHAPE, 2, seed=2), noise(12 * 24, seed=4)


def compare(choices, **options):
    problem, reference = twins(SHAPE, **options)
    for multipliers in None, noise(3, *SHAPE, seed=3):
        ours = Linearisation(problem, VELOCITY, multipliers)
        for name, petsc, keywords in choices:
            twin = getattr(otf.reference, name)(reference, ours.states, VELOCITY, multipliers, **keywords)
            with ours.ksp(name, **petsc) as ksp:
                parts = (np.split(vector, [72, -72]) for vector in (ours.apply(ksp.pc.apply, VECTOR), twin @ VECTOR))
                for actual, expected in zip(*parts, strict=True):
                    # The square root of a singular matrix has half the digits.
                    assert_close(actual, expected, 1e-6 if keywords.get("matching") in ("exact", "root") else 1e-9)


@pytest.mark.parametrize("delta", [0.0, 0.8])
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize("regulariser", ["l2", "h1"])
@pytest.mark.parametrize("model", ["continuity", "advection"])
def test_preconditioners_equal_the_reference(model, regulariser, boundary, delta):
    compare([*CHOICES, *DENSE_ROOTS], model=model, regulariser=regulariser, boundary=boundary, delta=delta)


@pytest.mark.parallel(2)
def test_preconditioners_on_two_ranks():
    for regulariser in "l2", "h1":
        compare(CHOICES, regulariser=regulariser)


@pytest.mark.parametrize(
    ("name", "options", "delta", "count"),
    [
        ("P1", {"p1_schur": "exact"}, 0.8, 3),
        ("P1", {"p1_schur": "exact", "ksp_type": "minres", "ksp_pc_side": "left"}, 0.8, 3),
        ("P1", {"p1_schur": "exact", "p1_structure": "triangular"}, 0.8, 2),
        ("P2", {"p2_schur": "exact"}, 0.0, 2),
        ("P2", {"p2_schur": "exact", "p2_sign": "minus"}, 0.0, 2),
        ("Direct", {}, 0.0, 1),
    ],
)
def test_iteration_counts_with_exact_schur_complements(name, options, delta, count):
    ours = Linearisation(twins(SHAPE, delta=delta)[0], VELOCITY)
    with ours.ksp(name, **{"ksp_rtol": 1e-7, "ksp_pc_side": "right"} | options) as ksp:
        solution = ours.apply(ksp.solve, VECTOR)
        assert ksp.getIterationNumber() == count
    assert_close(ours.apply(ours.system.matrix.mult, solution), VECTOR, 1e-5)


def test_final_time_is_exact_but_for_the_last_state():
    ours = Linearisation(twins(SHAPE)[0], VELOCITY)
    with ours.ksp("FinalTime") as ksp:
        residual = VECTOR - ours.apply(ours.system.matrix.mult, ours.apply(ksp.pc.apply, VECTOR))
    assert abs(residual[48:72]).max() > 1e-3
    assert abs(np.delete(residual, np.s_[48:72])).max() < 1e-7


@pytest.mark.parametrize("name", ["P1", "P2", "FinalTime"])
def test_nothing_is_assembled_or_factorised_in_a_krylov_iteration(name, monkeypatch):
    PETSc.Log.begin()
    ours = Linearisation(twins(SHAPE)[0], VELOCITY)
    events = [PETSc.Log.Event(event) for event in ("MatLUFactorNum", "MatAssemblyEnd", "PCSetUp", "MatMult")]
    with ours.ksp(name, ksp_max_it=5) as ksp:
        monkeypatch.delattr(BlockSolver, "update")
        monkeypatch.delattr(type(ours.layout), "block")
        before = [event.getPerfInfo()["count"] for event in events]
        ours.apply(ksp.solve, VECTOR)
    after = [event.getPerfInfo()["count"] for event in events]
    assert after[:3] == before[:3]
    assert after[3] > before[3]


@pytest.mark.parametrize(
    ("name", "prefixes"),
    [
        ("P1", ["p1_control_", "p1_elliptic_"]),
        ("P1", ["p1_schur_"]),
        ("P2", ["p2_control_", "p2_elliptic_"]),
        ("P2", ["p2_left_", "p2_right_"]),
        ("FinalTime", ["final_time_elliptic_"]),
    ],
)
def test_inner_solvers_take_options_and_show_in_the_view(name, prefixes, tmp_path):
    ours = Linearisation(twins(SHAPE)[0], VELOCITY)
    with ours.ksp(name, **{prefix + "ksp_type": "bcgs" for prefix in prefixes}) as ksp:
        viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
        ksp.view(viewer)
        viewer.destroy()
    text = (tmp_path / "view").read_text()
    assert all(prefix in text for prefix in prefixes)
    assert text.count("type: bcgs") == len(prefixes)
