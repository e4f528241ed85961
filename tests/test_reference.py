"""The finite-difference reference against known values, its own derivatives and the paper's theory."""

import itertools
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from ot_firedrake.errors import InputError
from ot_firedrake.reference import P1, P2, FinalTime, Problem, krylov, solve, solve_linear, solver

VARIANTS = [
    pytest.param(
        {"model": model, "regulariser": regulariser, "boundary": boundary, "delta": delta},
        id=f"{model}-{regulariser}-{boundary}-{delta}",
    )
    for model, regulariser, boundary, delta in itertools.product(
        ["continuity", "advection"], ["l2", "h1"], ["periodic", "dirichlet"], [0, 0.7]
    )
]


def waves(pixels=16, steps=8, **options):
    """Return a travelling wave's problem and a smooth velocity."""
    x, z = np.meshgrid(*2 * [(np.arange(pixels) + 0.5) / pixels])
    frames = [
        0.5 + 0.25 * np.sin(2 * np.pi * (x - s)) * np.cos(2 * np.pi * (z - s / 2))
        for s in np.linspace(0, 0.05, steps + 1)
    ]
    problem = Problem(frames[0], frames[-1], between=frames[1:-1], steps=steps, **{"beta": 0.1, **options})
    shear = 0.1 * np.sin(2 * np.pi * z)
    velocity = np.stack([shear, 0.05 * np.cos(2 * np.pi * x) + shear], axis=-1)
    return problem, np.broadcast_to(velocity, problem.velocity_shape)


def rough(shape=(4, 5), steps=3, **options):
    """Return a problem on random images, a random iterate and a random direction."""
    random = np.random.default_rng(0)
    problem = Problem(*random.random((2, *shape)), steps=steps, **{"beta": 0.05, "gamma": 0.5, **options})
    iterate = random.random(problem.state_shape), *problem.unpack(0.2 * random.standard_normal(problem.size))[1:]
    return problem, iterate, random.standard_normal(problem.size)


def rates(remainder):
    """Return the orders at which a remainder falls as its step is halved."""
    return -np.diff(np.log2([remainder(1e-3 / 2**k) for k in range(3)]))


def assert_close(actual, expected, tol=1e-11):
    assert np.linalg.norm(actual - expected) <= tol * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("options", "at_rest", "given"),
    [
        ({}, 2.223012045e-03, 2.089801187e-02),
        ({"model": "advection"}, 2.223012045e-03, 3.712374277e-03),
        ({"delta": 1}, 3.232754461e-03, 2.978978736e-02),
    ],
)
def test_known_values(options, at_rest, given):
    problem, velocity = waves(**options)
    assert problem.objective(0 * velocity) == pytest.approx(at_rest, rel=1e-9)
    assert problem.objective(velocity) == pytest.approx(given, rel=1e-9)


@pytest.mark.parametrize(("delta", "minimum"), [(0, 2.1446297e-05), (1, 2.2881776e-05)])
def test_known_minima_of_the_continuity_model(delta, minimum):
    solution = solve(waves(delta=delta)[0], tol=1e-6)
    assert solution.converged
    assert solution.objective == pytest.approx(minimum, rel=1e-7)


@pytest.mark.parametrize("options", VARIANTS)
def test_taylor_rates(options):
    problem, iterate, direction = rough(**options)
    velocity, change = iterate[1], problem.unpack(direction)[1]
    objective, slope = problem.objective(velocity), np.vdot(problem.gradient(velocity), change)
    assert rates(lambda t: abs(problem.objective(velocity + t * change) - objective - t * slope)) == pytest.approx(
        2, abs=0.05
    )

    def remainder(matrix, t):
        moved = problem.residual(*problem.unpack(problem.pack(*iterate) + t * direction))
        return np.linalg.norm(moved - problem.residual(*iterate) - t * (matrix @ direction))

    assert rates(partial(remainder, problem.matrix(*iterate))) == pytest.approx(2, abs=0.01)
    assert rates(partial(remainder, problem.matrix(*iterate[:2]))) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", VARIANTS)
def test_residual_at_the_state_and_adjoint_is_the_gradient(options):
    problem, (_, velocity, _), _ = rough(**options)
    states = problem.forward(velocity)
    residual = problem.residual(states, velocity, problem.adjoint(states, velocity))
    assert_close(residual, problem.pack(0 * states, problem.gradient(velocity), 0 * states))


@pytest.mark.parametrize("model", ["continuity", "advection"])
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize(("shape", "steps"), [((3, 3), 1), ((4, 7), 3)])
def test_discretised_adjoint_is_the_transpose(model, boundary, shape, steps):
    problem, (_, velocity, _), _ = rough(shape, steps, model=model, boundary=boundary)
    assert_close(problem.B(velocity).toarray(), problem.A(velocity).T.toarray(), 1e-15)


def test_only_periodic_continuity_conserves_mass():
    def drift(**options):
        problem, (_, velocity, _), _ = rough(**options)
        return np.abs(problem.forward(velocity).sum(axis=(1, 2)) / problem.first.sum() - 1).max()

    assert drift() < 1e-14
    assert drift(model="advection") > 1e-4
    assert drift(boundary="dirichlet") > 1e-4


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_h1_sums_over_neighbouring_pixels(boundary):
    problem, (_, (m, *_), _), _ = rough(regulariser="h1", boundary=boundary)
    jumps = [np.roll(m, 1, axis) - m if boundary == "periodic" else np.diff(m, axis=axis) for axis in (0, 1)]
    expected = sum(np.sum(jump**2) for jump in jumps) + 1e-2 * problem.h**2 * np.sum(m**2)
    assert m.ravel() @ problem.W @ m.ravel() == pytest.approx(expected, rel=1e-13)


def test_frames_are_interpolated_linearly_in_time():
    first, middle, last = (np.full((3, 4), value) for value in (0.0, 4.0, 2.0))
    assert Problem(first, last, steps=4, beta=1).desired[:, 0, 0] == pytest.approx([0.5, 1, 1.5, 2])
    assert Problem(first, last, steps=4, beta=1, between=[middle]).desired[:, 0, 0] == pytest.approx([2, 4, 3, 2])


@pytest.mark.parametrize("options", VARIANTS)
def test_preconditioners_invert_their_dense_definitions(options):
    problem, (y, m, p), w = rough(**options)
    QA, QJ = problem.Q * problem.A(m).toarray(), problem.Q * problem.J(y).toarray()
    H, R, G = problem.H.toarray(), problem.R.toarray(), problem.G(p).toarray()
    X, Xd = QJ @ linalg.solve(R, QJ.T), QJ / np.diag(R) @ QJ.T
    zero, wide = 0 * H, 0 * QJ

    mu = min(problem.Q**2 / (problem.steps**2 * np.diag(Xd).mean()), problem.h**2 / problem.gamma)
    Hhat = np.diag(np.where(np.diag(H) > 0, np.diag(H), mu))
    matched = QA + np.sqrt(Hhat * np.diag(Xd))
    S1 = matched @ linalg.solve(Hhat, matched.T)
    assert_close(P1(problem, y, m, matching="diagonal").S1().toarray(), S1)
    assert_close(P1(problem, y, m, matching="diagonal") @ (linalg.block_diag(Hhat, R, S1) @ w), w, 1e-9)
    triangular = np.block([[Hhat, wide, zero], [G.T, R, wide.T], [QA, QJ, -S1]])
    assert_close(P1(problem, y, m, p, matching="diagonal", structure="triangular") @ (triangular @ w), w, 1e-9)

    for matching, M_r, sign in ("full", X, 1), ("diagonal", Xd, -1):
        S2 = (QA.T + H) @ linalg.solve(QA, QA + M_r)
        dense = np.block([[H, wide, sign * S2], [wide.T, R, wide.T], [QA, QJ, zero]])
        assert_close(P2(problem, y, m, matching=matching, sign=sign) @ (dense @ w), w, 1e-9)

    last, identity, D_t = slice(-problem.pixels, None), np.eye(problem.pixels), problem.D_t.toarray()
    T = identity + problem.steps * (identity - D_t @ D_t)
    reduced = np.eye(len(H))
    reduced[last, last] += H[last, last] @ (problem.steps * X[last, last] / problem.Q**2) @ linalg.inv(T)
    dense = np.block([[zero, wide, reduced @ QA.T], [wide.T, R, QJ.T], [QA, QJ, zero]])
    assert_close(FinalTime(problem, y, m) @ (dense @ w), w, 1e-9)


@pytest.mark.parametrize("regulariser", ["l2", "h1"])
@pytest.mark.parametrize("delta", [0, 0.3])
def test_the_fourier_filter_is_exact_for_a_uniform_image_at_rest(regulariser, delta):
    grey = np.full((5, 6), 0.4)
    problem = Problem(grey, grey, steps=4, beta=1e-4, delta=delta, regulariser=regulariser)
    velocity = np.zeros(problem.velocity_shape)
    states = problem.forward(velocity)
    load = np.random.default_rng(0).normal(size=states.shape) * (problem.H_k > 0)[:, None, None]
    p2 = P2(problem, states, velocity, matching="fourier")
    assert_close(p2.S() @ p2.solve_schur(load.ravel()), load.ravel(), 1e-8)
    p1 = P1(problem, states, velocity, matching="fourier", mu=1e-3)
    assert_close(p1.S1().toarray(), p1.S(), 1e-8)


@pytest.mark.parametrize("regulariser", ["l2", "h1"])
@pytest.mark.parametrize("beta", [1e-1, 1e-4])
def test_lemma_1(regulariser, beta):
    problem, velocity = waves(8, 4, beta=beta, regulariser=regulariser)
    preconditioner = P1(problem, problem.forward(velocity), velocity, matching="exact")
    eigenvalues = linalg.eigvalsh(preconditioner.S(), preconditioner.S1().toarray())
    assert 0.5 - 1e-9 <= eigenvalues[0] < 1


@pytest.mark.parametrize("regulariser", ["l2", "h1"])
@pytest.mark.parametrize(
    ("preconditioner", "delta", "method", "count"),
    [
        (P1, 1, "gmres", 3),
        (P1, 1, "minres", 3),
        (partial(P1, structure="triangular"), 1, "gmres", 2),
        (P2, 0, "gmres", 2),
        (P2, 1, "gmres", 2),
        (partial(P2, sign=-1), 0, "gmres", 2),
    ],
)
def test_iteration_counts_with_exact_schur_complements(regulariser, preconditioner, delta, method, count):
    problem, (y, m, _), right = rough(regulariser=regulariser, delta=delta)
    inverse = preconditioner(problem, y, m, schur="exact")
    solution = solve_linear(problem.matrix(y, m), right, inverse, krylov=method, tol=1e-7)
    assert solution.converged
    assert solution.iterations == count


@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": "p1"},
        {"preconditioner": "p1", "krylov": "minres"},
        {"preconditioner": "p2", "krylov": "cgs"},
        {"preconditioner": "final-time"},
        {"preconditioner": partial(P1, structure="triangular"), "method": "newton"},
        {"preconditioner": partial(P2, sign=-1), "method": "newton"},
        {"damped": False},
        {"damped": False, "method": "newton"},
    ],
)
def test_every_solver_reaches_the_same_minimum(options):
    problem, _ = waves(6, 3)
    seen = []
    solution = solve(problem, tol=1e-6, callback=seen.append, **options)
    assert solution.converged
    assert seen == solution.iterations
    assert solution.objective == pytest.approx(solve(problem, preconditioner="direct", tol=1e-8).objective, rel=1e-7)


def test_newton_converges_quadratically():
    solution = solve(waves(6, 3)[0], method="newton", preconditioner="direct", tol=1e-10)
    before, middle, after = np.log([entry["gradient_norm"] for entry in solution.iterations[-3:]])
    assert solution.converged
    assert 1.7 < (after - middle) / (middle - before) < 2.5


def test_safeguarded_newton_descends_on_a_hard_problem():
    solution = solve(
        rough(beta=1e-2, model="advection")[0], method="newton", preconditioner="direct", max_iterations=10
    )
    assert np.all(np.diff([entry["objective"] for entry in solution.iterations]) < 0)
    assert {entry["direction"] for entry in solution.iterations} == {"newton", "gauss-newton"}


def test_a_failed_linear_solve_is_not_taken_for_convergence():
    problem, _ = waves(6, 3)

    def useless(*_):
        return LinearOperator((problem.size, problem.size), np.zeros_like, dtype=float)

    assert not solve(problem, preconditioner=useless, krylov="cgs", damped=False).converged
    damped = solve(problem, preconditioner=useless, krylov="cgs", max_iterations=2)
    assert not damped.converged
    assert [entry["direction"] for entry in damped.iterations] == ["gradient", "gradient"]
    assert damped.objective < problem.objective(0 * damped.velocity)


@pytest.mark.parametrize("method", ["gmres", "cgs", "minres"])
def test_time_limit_ends_a_krylov_solve(method, monkeypatch):
    clock = itertools.count()
    for module in solver, krylov:
        monkeypatch.setattr(module, "monotonic", lambda: next(clock))
    solution = solve(waves(6, 3)[0], preconditioner="p1", krylov=method, time_limit=3)
    assert (solution.converged, solution.reason, solution.iterations) == (False, "the time limit was reached", [])
    assert next(clock) == 5


def test_blank_images_need_no_step():
    solution = solve(Problem(np.zeros((3, 3)), np.zeros((3, 3)), steps=2, beta=1))
    assert (solution.converged, solution.objective, solution.iterations) == (True, 0, [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"first": np.ones((2, 4))}, "3 x 3"),
        ({"last": np.ones((4, 3))}, "last has shape"),
        ({"last": np.full((3, 4), np.nan)}, "NaN"),
        ({"steps": 0}, "steps"),
        ({"beta": 0}, "beta"),
        ({"delta": -1}, "delta"),
        ({"model": "diffusion"}, "model"),
        ({"desired": np.ones((3, 3, 4))}, "desired has shape"),
        ({"between": np.ones((3, 4))}, "between has shape"),
        ({"first": np.ones((3, 3, 4)), "last": np.ones((3, 3, 4))}, "no volumes"),
        ({"diffusion": 0.1}, "no diffusion; use TransportProblem"),
        ({"source": 2}, "no source"),
        ({"cost_form": print}, "no cost_form"),
        ({"spacing": (1, 2)}, "no spacing"),
        ({"regulariser": "kinetic"}, "in the reference, choose one of 'l2', 'h1'"),
        ({"boundary": "closed"}, "in the reference, choose one of 'periodic'"),
    ],
)
def test_bad_problems_name_their_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        Problem(**{"first": np.ones((3, 4)), "last": np.ones((3, 4)), "steps": 2, "beta": 1, **change})


@pytest.mark.parametrize(
    ("options", "cause"), [({"krylov": "minres"}, "MINRES"), ({"preconditioner": "p3"}, "p3"), ({"tol": -1}, "tol")]
)
def test_bad_solver_options_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(rough()[0], **options)


def test_imports_without_firedrake():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['firedrake', 'ufl', 'petsc4py', 'petsctools', 'mpi4py']));"
        "import ot_firedrake.reference"
    )
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
