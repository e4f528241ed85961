"""The all-at-once outer iterations: steering, saddles and stalls."""

import numpy as np
import pytest
from cases import texture, wave

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")


def work(result):
    return sum(entry["linear_iterations"] for entry in result.iterations)


@pytest.mark.parallel([1, 2])
def test_steering_reaches_the_same_minimum_with_less_work():
    problem = otf.TransportProblem(wave(0, (32, 36)), wave(0.03, (32, 36)), preset="paper", steps=4, beta=1e-3)
    for name in "final-time", "p2":
        steered, plain = (
            otf.TransportSolver(problem, preconditioner=name, solver_parameters=options).solve()
            for options in ({}, {"ksp_rtol": 1e-4})
        )
        assert all(entry["steered"] for entry in steered.iterations)
        assert not any(entry["steered"] for entry in plain.iterations)
        assert steered.objective == pytest.approx(plain.objective, rel=1e-3)
        assert steered.iterations[0]["objective"] < plain.iterations[0]["objective"] / 10
        assert work(steered) < work(plain) / 2


def blobs(size, background):
    y, x = np.indices((size, size)) / size
    return [background + 0.6 * np.exp(-((x - at) ** 2 + (y - 0.5) ** 2) / 0.02) for at in (0.35, 0.65)]


def test_plain_steps_take_over_where_steering_fails():
    with pytest.warns(otf.ConvergenceWarning):
        result = otf.morph(*blobs(16, 0), preset="paper", steps=3, preconditioner="final-time", max_iterations=10)
    assert not result.iterations[-1]["steered"]
    assert all(entry["decrease"] > 0 for entry in result.iterations)
    assert result.objective < 0.2 * result.report["objective_at_rest"]


@pytest.mark.parametrize("method", ["gauss-newton", "newton"])
def test_a_small_gradient_with_steps_that_do_not_shrink_is_a_saddle(method):
    """On a dark background the objective goes on falling, as mass gathers."""
    with pytest.warns(otf.FitWarning, match="saddle"):
        result = otf.morph(
            *blobs(32, 0.05), preset="paper", steps=4, beta=1e-4, method=method, preconditioner="p2", tol=1e-3
        )
    assert result.report["status"] == "saddle"
    assert result.iterations[-1]["decrease"] > 2e-3 * result.objective


@pytest.mark.parametrize("undamped", [False, True])
def test_steps_that_lead_nowhere_end_long_before_the_limit(undamped):
    """Unrelated frames drive the steps to the edge of singularity, where the gradient stays large."""
    frames = [texture((8, 10), seed) for seed in range(3)]
    with pytest.warns(otf.ConvergenceWarning, match="stalled"):
        result = otf.flow(*frames, preset="paper", steps=2, beta=0.01, delta=1, preconditioner="p2", undamped=undamped)
    values = np.array([entry["objective"] for entry in result.iterations])
    assert result.report["status"] == "stalled"
    assert (values < 1.01 * result.objective).argmax() > len(values) - 50


@pytest.mark.parametrize(("scheme", "expected"), [("lax-friedrichs", "final-time"), ("midpoint", "p2")])
def test_the_default_preconditioner_suits_the_scheme(scheme, expected):
    problem = otf.TransportProblem(wave(0), wave(0.03), preset="paper", scheme=scheme)
    assert otf.TransportSolver(problem, method="gauss-newton").settings.preconditioner == expected


def test_the_loose_tolerance_of_h1_shows_no_saddle():
    first = texture((28, 32), sigma=3)
    assert otf.morph(first, np.roll(first, 1, axis=1), method="gauss-newton").report["status"] == "converged"
