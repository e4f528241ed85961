"""Each preconditioner against its twin in the reference, and against the iteration counts that theory gives."""

import itertools

import numpy as np
import pytest
from cases import Linearisation, assert_close, noise, twins, wave
from petsc4py import PETSc
from ufl import inner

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
    events = [
        PETSc.Log.Event(event) for event in ("MatLUFactorNum", "MatCholFctrNum", "MatAssemblyEnd", "PCSetUp", "MatMult")
    ]
    with ours.ksp(name, ksp_max_it=5) as ksp:
        monkeypatch.delattr(BlockSolver, "_activate")
        monkeypatch.delattr(type(ours.layout), "block")
        before = [event.getPerfInfo()["count"] for event in events]
        ours.apply(ksp.solve, VECTOR)
    after = [event.getPerfInfo()["count"] for event in events]
    assert after[:-1] == before[:-1]
    assert after[-1] > before[-1]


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


def iterations(name, size, beta, posed=(), **options):
    """The Krylov iterations that gain six digits in four steps, at a smooth velocity of a fixed Courant number."""
    images = (wave(shift, (size, size)) for shift in (0, 0.05))
    problem = otf.TransportProblem(*images, preset="paper", steps=4, beta=beta, **dict(posed))
    velocity = np.broadcast_to(2 / size * wave(0.3, (size, size))[..., None], (4, size, size, 2))
    ours = Linearisation(problem, velocity)
    load = ours.whole(ours.system.residual(ours.velocity, np.zeros_like(ours.objective.adjoints)))
    krylov = {"ksp_rtol": 1e-6, "ksp_pc_side": "right", "ksp_gmres_restart": 100, "ksp_max_it": 100}
    with ours.ksp(name, **krylov, ksp_orthogonalization="mgs", **options) as ksp:
        ours.apply(ksp.solve, load)
        return ksp.getIterationNumber()


@pytest.mark.parametrize("name", ["P1", "P2"])
@pytest.mark.parametrize("posed", [{}, {"delta": 0.01}, {"boundary": "dirichlet"}, {"regulariser": "h1"}], ids=str)
def test_counts_do_not_grow_with_the_grid_or_as_beta_falls(name, posed):
    coarse, fine = (iterations(name, size, 1e-2, posed) for size in (24, 72))
    weak = iterations(name, 24, 1e-5, posed)
    assert fine <= 1.5 * coarse  # the coarse grid's blur hides some of the image's contrast
    assert weak <= 1.2 * coarse


@pytest.mark.parametrize(("name", "printed"), [("P1", {"p1_matching": "diagonal"}), ("P2", {"p2_matching": "full"})])
def test_the_printed_counts_do_grow(name, printed):
    coarse, fine = (iterations(name, size, 1e-2, **printed) for size in (6, 18))
    assert fine > 2 * coarse


def weighted(slab):
    """A cost that couples both states and the velocity."""
    speed = inner(slab.velocity, slab.velocity)
    return slab.tau * (0.01 * slab.new**2 * speed + 0.1 * (slab.new - slab.old) ** 2) * slab.dx_pixels


def assert_reaches_the_minimum(images, methods, most, **options):
    problem = otf.TransportProblem(*images, preset="paper", steps=3, beta=0.1, **options)
    minimum = otf.TransportSolver(problem, method="lbfgs", tol=1e-6).solve().objective
    for method, name in itertools.product(methods, ["p1", "p2"]):
        chosen = {"method": method, "preconditioner": name, "solver_parameters": {"ksp_rtol": 1e-6}}
        result = otf.TransportSolver(problem, **chosen).solve()
        assert result.converged
        assert result.objective == pytest.approx(minimum, rel=1e-5)
        assert max(entry["linear_iterations"] for entry in result.iterations) <= most


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "closed", "regulariser": "kinetic", "source": 3.0, "spacing": (1, 1.5), "delta": 0.1},
        {"boundary": "open", "diffusion": 0.5, "cost_form": weighted, "mask": wave(0.2, (10, 12)) > 0.35},
    ],
    ids=["closed-kinetic-source-spacing", "open-diffusion-cost-mask"],
)
def test_p1_and_p2_serve_the_terms_beyond_the_paper(options):
    assert_reaches_the_minimum([wave(0, (10, 12)), wave(0.03, (10, 12))], ["gauss-newton", "newton"], 50, **options)


def volumes(shape):
    z, y, x = 2 * np.pi * np.indices(shape) / np.reshape(shape, (3, 1, 1, 1))
    return [0.5 + 0.25 * np.sin(x - shift) * np.cos(y - shift / 2) * np.cos(z + shift / 2) for shift in (0, 0.2)]


@pytest.mark.parallel([1, 2])
def test_the_paper_preset_in_a_volume_with_unequal_spacing():
    assert_reaches_the_minimum(volumes((6, 7, 8)), ["gauss-newton"], 40, axes="zyx", spacing=(1, 1.2, 2))


@pytest.mark.parametrize("name", ["p1", "p2"])
def test_multigrid_in_a_larger_volume_takes_the_iterations_of_a_factorisation(name, capfd):
    problem = otf.TransportProblem(*volumes((12, 13, 14)), axes="zyx", preset="paper", steps=2, beta=0.1)

    def counts(**options):
        options |= {"ksp_rtol": 1e-4, f"{name}_matching": "elliptic"}
        result = otf.TransportSolver(problem, preconditioner=name, solver_parameters=options, tol=0.01).solve()
        return [entry["linear_iterations"] for entry in result.iterations]

    exact = counts(**{f"{name}_elliptic_pc_type": "lu", f"{name}_elliptic_ksp_type": "preonly"})
    assert counts(ksp_view=None) == pytest.approx(exact, abs=1)
    assert "type: gamg" in capfd.readouterr().out
