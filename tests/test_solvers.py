"""The outer iterations."""

import signal

import numpy as np
import pytest
from cases import assert_close, noise, texture, wave
from firedrake import Constant
from skimage import data

import ot_firedrake as otf
from ot_firedrake.system.interruption import deferred_signals

FRAMES = [wave(0.05 * k / 8) for k in range(9)]
SMALL = wave(0, (8, 10)), wave(0.04, (8, 10))
PAPER = {"preset": "paper", "steps": 4, "beta": 0.1}


@pytest.fixture(scope="module")
def minimum():
    return otf.reference.solve(otf.reference.Problem(*SMALL, steps=4, beta=0.1), preconditioner="direct", tol=1e-9)


@pytest.mark.parametrize(
    ("method", "delta", "expected"),
    [
        ("auto", 0, 2.1446297e-05),
        ("lbfgs", 0, 2.1446297e-05),
        ("gauss-newton", 0, 2.1446297e-05),
        ("auto", 1, 2.2881776e-05),
        ("newton", 1, 2.2881776e-05),
    ],
)
def test_known_minima(method, delta, expected):
    result = otf.morph(*FRAMES, preset="paper", beta=0.1, delta=delta, method=method, tol=1e-7)
    assert result.converged
    assert result.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.filterwarnings("ignore::ot_firedrake.ConvergenceWarning")
def test_known_minimum_of_the_advection_model():
    """There are other local minima, and this one lies in a valley so flat that only its value settles."""
    result = otf.flow(FRAMES[0], FRAMES[-1], preset="paper", steps=8, beta=0.1, tol=3e-6)
    assert result.objective == pytest.approx(1.7362620e-04, rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"preconditioner": "p1"},
        {"preconditioner": "p2"},
        {"preconditioner": "final-time"},
        {"preconditioner": "direct"},
        {"solver_parameters": {"pc_type": "lu"}},
        {"solver_parameters": {"pc_type": "python", "pc_python_type": "ot_firedrake.P2", "ksp_type": "cgs"}},
        {"solver_parameters": {"ksp_type": "minres", "ksp_max_it": 1000}},
        {"solver_parameters": {"p1": {"structure": "triangular"}}, "method": "newton"},
        {"preconditioner": "p2", "undamped": True},
        {"method": "lbfgs", "assembly": "ufl"},
        {"method": "lbfgs", "solver_parameters": {"slab_ksp_type": "preonly", "slab_pc_type": "lu"}},
        {"method": "dual-gauss-newton", "solver_parameters": {"dual_ksp_type": "gmres", "dual_ksp_rtol": 1e-6}},
    ],
    ids=str,
)
def test_every_solver_reaches_the_same_minimum(settings, minimum):
    result = otf.morph(*SMALL, **PAPER, tol=1e-6, **settings)
    assert result.converged
    assert result.objective == pytest.approx(minimum.objective, rel=1e-7)
    assert_close(result.velocity, 10 * minimum.velocity, 1e-3)


def test_undamped_iterates_equal_the_references():
    ours = otf.morph(*SMALL, **PAPER, undamped=True, preconditioner="direct")
    theirs = otf.reference.solve(
        otf.reference.Problem(*SMALL, steps=4, beta=0.1), preconditioner="direct", damped=False
    )
    assert len(ours.iterations) == len(theirs.iterations)
    assert_close(ours.velocity, 10 * theirs.velocity, 1e-9)


@pytest.mark.parametrize("preconditioner", ["direct", "final-time"])
def test_newton_converges_quadratically_and_gauss_newton_does_not(preconditioner):
    def gradients(method):
        result = otf.morph(*SMALL, **PAPER, method=method, preconditioner=preconditioner, tol=1e-10)
        assert result.converged
        return np.array([entry["gradient_norm"] for entry in result.iterations])

    newton, gauss_newton = gradients("newton"), gradients("gauss-newton")
    near = newton[newton < 1e-2]
    assert 2 <= len(near) <= 4
    assert np.all(near[1:] < np.maximum(100 * near[:-1] ** 2, 1e-11))  # rounding takes over below that
    assert gauss_newton[-1] > 1e4 * gauss_newton[-2] ** 2


@pytest.mark.parametrize("method", ["lbfgs", "gauss-newton", "newton"])
@pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")
def test_the_objective_falls_in_every_iteration_where_the_problem_is_far_from_convex(method):
    with pytest.warns(otf.ConvergenceWarning, match="limit of 8"):
        result = otf.flow(
            texture((10, 12)), texture((10, 12), 1), **PAPER | {"beta": 1e-4}, method=method, max_iterations=8
        )
    values = [result.report["objective_at_rest"], *(entry["objective"] for entry in result.iterations)]
    assert np.all(np.diff(values) < 0)
    assert not result.converged
    assert result.objective == values[-1]


def test_final_time_counts_do_not_grow_with_the_grid():
    def mean_count(size, preconditioner):
        result = otf.morph(wave(0, (size, size)), wave(0.02, (size, size)), **PAPER, preconditioner=preconditioner)
        return np.mean([entry["linear_iterations"] for entry in result.iterations])

    coarse, fine = mean_count(12, "final-time"), mean_count(48, "final-time")
    assert fine <= coarse + 2 < 12


@pytest.mark.parametrize("method", ["lbfgs", "dual-gauss-newton", "gauss-newton", "newton"])
def test_every_method_stops_soon_after_it_stalls(method):
    """No arithmetic can meet this tolerance."""
    with pytest.warns(otf.ConvergenceWarning) as caught:
        result = otf.morph(*SMALL, **PAPER, method=method, tol=1e-30)
    assert result.report["status"] == "stalled"
    assert result.report["warnings"] == [str(warning.message) for warning in caught]
    norms = [entry["gradient_norm"] for entry in result.iterations]
    assert len(norms) - np.argmin(norms) < 60


@pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning", "ignore::ot_firedrake.ConvergenceWarning")
def test_lbfgs_does_not_idle_at_the_edge_of_a_singular_step():
    """The steps shrink to 1e-19 here while the gradient stays large. Rounding decides when."""
    scene = data.camera()[::8, ::8]
    frames = [scene[10:34, 20 - shift : 38 - shift] for shift in range(3)]
    result = otf.flow(*frames, preset="paper", steps=2, beta=0.05, delta=1, max_iterations=1000)
    assert any(entry["decrease"] > 1e-10 * entry["objective"] for entry in result.iterations[-30:])


def test_the_report_explains_the_choice_of_method():
    choices = otf.morph(*SMALL, **PAPER, preconditioner="p2").report["choices"]
    assert "preconditioner" in choices["method"]
    assert "kernels" in choices["assembly"]


@pytest.mark.parametrize(
    ("images", "options", "method", "preconditioner"),
    [
        (SMALL, {}, "dual-gauss-newton", "none"),
        ([np.roll(SMALL[0] * (SMALL[0] > 0.6), shift, axis=1) for shift in (0, 2)], {}, "lbfgs", "none"),
        (SMALL, {"delta": 1}, "dual-gauss-newton", "none"),
        (SMALL, {"delta": 1e-4}, "lbfgs", "none"),
        (SMALL, {"stationary": True}, "lbfgs", "none"),
        (SMALL, {"delta": 1, "method": "gauss-newton"}, "gauss-newton", "p2"),
        (SMALL, {"solver_parameters": {"ksp_type": "fgmres"}}, "gauss-newton", "final-time"),
        (SMALL, {"solver_parameters": {"pc_python_type": "ot_firedrake.P1"}}, "gauss-newton", "p1"),
    ],
)
def test_what_auto_chooses(images, options, method, preconditioner):
    with pytest.warns(otf.ConvergenceWarning):
        chosen = otf.morph(*images, **PAPER, **options, max_iterations=0).parameters
    assert (chosen["method"], chosen["preconditioner"]) == (method, preconditioner)


@pytest.mark.parametrize(
    "options",
    [
        PAPER | {"method": "lbfgs"},
        PAPER | {"method": "dual-gauss-newton"},
        PAPER | {"method": "newton"},
        PAPER | {"undamped": True},
        {"beta": 1.0},
    ],
    ids=str,
)
def test_a_resumed_solve_takes_the_same_steps(options, tmp_path):
    path = tmp_path / "state.npz"
    whole = otf.morph(*SMALL, **options, tol=1e-6)
    with pytest.warns(otf.ConvergenceWarning):
        otf.morph(*SMALL, **options, tol=1e-6, max_iterations=2, checkpoint=path)
    resumed = otf.morph(*SMALL, **options, tol=1e-6, checkpoint=path, resume=True)
    assert len(resumed.iterations) == len(whole.iterations)
    assert_close(resumed.velocity, whole.velocity, 1e-9)


def test_a_checkpoint_of_other_inputs_or_a_damaged_one_is_refused(tmp_path):
    path = tmp_path / "state.npz"
    otf.morph(*SMALL, **PAPER, checkpoint=path)
    with pytest.raises(otf.InputError, match="different images"):
        otf.morph(*SMALL[::-1], **PAPER, checkpoint=path, resume=True)
    with pytest.raises(otf.InputError, match="different beta"):
        otf.morph(*SMALL, **PAPER | {"beta": 0.2}, checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(otf.InputError, match="damaged"):
        otf.morph(*SMALL, **PAPER, checkpoint=path, resume=True)


def test_a_checkpoint_of_format_1_resumes(request, minimum, tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((request.path.parent / "data" / "checkpoint-1.npz").read_bytes())
    images = np.round(SMALL, 6)  # the same bits on every machine
    result = otf.morph(*images, **PAPER, method="lbfgs", tol=1e-6, checkpoint=path, resume=True)
    with np.load(request.path.parent / "data" / "checkpoint-1.npz") as stored:
        assert repr(result.iterations[0]["seconds"]) in str(stored["record"])
    assert result.objective == pytest.approx(minimum.objective, rel=1e-4)


def test_the_first_signal_is_deferred_and_the_second_is_not():
    with deferred_signals(True) as interrupted:
        assert not interrupted()
        signal.raise_signal(signal.SIGINT)
        assert interrupted()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_lbfgs_goes_on_while_its_model_promises_more():
    result = otf.morph(texture((24, 28)), np.roll(texture((24, 28)), 1, axis=1), tol=0.5, scheme="midpoint")
    shares = [max(entry["decrease"], entry["promise"]) / entry["objective"] for entry in result.iterations]
    assert result.converged
    assert shares[-1] <= 2e-3 < min(shares[:-1])


def test_a_first_guess_saves_iterations():
    solver = otf.TransportSolver(otf.TransportProblem(*SMALL, **PAPER), method="lbfgs")
    first = solver.solve()
    assert len(solver.solve(velocity=first.velocity).iterations) <= 2 < len(first.iterations)


def test_functions_serve_as_images():
    problem = otf.TransportProblem(*SMALL, **PAPER)
    again = otf.TransportProblem(*map(problem.grid.function, SMALL), **PAPER)
    np.testing.assert_allclose(again.frames.grey, SMALL, atol=1e-14)
    field = noise(8, 10, 2)
    np.testing.assert_array_equal(problem.grid.image(problem.grid.function(field)), field)


def test_a_problem_evaluates_the_velocity_of_its_result():
    result = otf.flow(*SMALL)
    assert otf.TransportProblem(*SMALL, model="advection").objective(result.velocity) == pytest.approx(
        result.objective, rel=1e-3
    )


def decaying(rate):
    return lambda slab: otf.forms.transport(slab) + slab.tau * Constant(rate) * slab.new * slab.test * slab.dx_pixels


def test_a_checkpoint_knows_the_constants_of_its_step_form(tmp_path):
    options = PAPER | {"checkpoint": tmp_path / "state.npz", "resume": True}
    for _ in range(2):
        assert otf.morph(*SMALL, **options, step_form=decaying(0.02)).converged
    with pytest.raises(otf.InputError, match="different step_form"):
        otf.morph(*SMALL, **options, step_form=decaying(0.03))


def test_a_gradient_that_is_not_finite_is_no_convergence():
    with pytest.raises(otf.InputError, match="at zero velocity"):
        otf.morph(*SMALL, **PAPER, step_form=decaying(np.nan))


def test_a_step_form_that_is_not_linear_in_the_state_is_refused():
    def form(slab):
        return otf.forms.transport(slab) + slab.new**2 * slab.test * slab.dx_pixels

    with pytest.raises(otf.InputError, match="linear"):
        otf.morph(*SMALL, **PAPER, step_form=form)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver_parameters": {"ksp_type": "nonsense"}}, "nonsense"),
        ({"solver_parameters": {"p2_right_pc_type": "nonsense"}}, "nonsense"),
        ({"solver_parameters": {"pc_python_type": "nowhere.Nothing"}}, "nowhere"),
        ({"solver_parameters": {"p1_structure": "round"}}, "p1_structure must be one of"),
        ({"solver_parameters": {"ksp_type": "minres"}, "preconditioner": "p2"}, "positive definite"),
        ({"method": "lbfgs", "preconditioner": "p2"}, "takes no preconditioner"),
        ({"method": "dual-gauss-newton", "boundary": "open"}, "needs the paper's problem"),
        ({"tol": -1}, "tol must be"),
    ],
    ids=str,
)
def test_bad_solver_options_name_their_cause(options, message):
    with pytest.raises(otf.InputError, match=message):
        otf.morph(*SMALL, **PAPER, **options)
