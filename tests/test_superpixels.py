"""The default on superpixels: a velocity at the centres, which answers to the images' pixels."""

import numpy as np
import pytest
from cases import assert_close, noise, texture
from scipy import ndimage

import ot_firedrake as otf
from ot_firedrake.discretisations.rbf.centres import Centres
from ot_firedrake.discretisations.rbf.pixels import Pixels
from ot_firedrake.model import rbf_defaults

ROWS, COLUMNS = np.indices((120, 160))
SWAY = np.stack([9 + 3 * np.sin(np.pi * ROWS / 120), -2 * np.sin(2 * np.pi * COLUMNS / 160)], axis=-1)
LAST = texture((120, 160), sigma=1.5)  # a tenth of the centres' spacing, which their own values would not show
FIRST = ndimage.map_coordinates(LAST, [ROWS + SWAY[..., 1], COLUMNS + SWAY[..., 0]], mode="wrap")


def error(result):
    return np.linalg.norm(result.flow - SWAY, axis=-1)[4:-4, :-14].mean()


@pytest.mark.parametrize("options", [{}, {"kernel": "wendland", "boundary": "periodic"}, {"model": "continuity"}])
def test_the_gradient_is_exact(options):
    options = {"model": "advection", "superpixels": 20, "steps": 2} | options
    problem = otf.TransportProblem(texture((20, 24), 0), texture((20, 24), 1), **options)
    velocity, direction = (noise(len(problem.discretisation.initial), 2, seed=seed) for seed in (0, 1))
    ahead, behind = (problem.objective(velocity + step * direction) for step in (1e-5, -1e-5))
    assert (problem.gradient(velocity) * direction).sum() == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)
    assert problem.states(velocity).shape == (3, len(velocity))


@pytest.mark.parametrize("kernel", ["gaussian", "wendland"])
def test_fine_texture_is_followed_by_a_velocity_that_the_centres_hold(kernel):
    result = otf.flow(FIRST, LAST, superpixels=80, kernel=kernel)
    assert result.converged
    assert error(result) < 0.1
    assert result.superpixels.max() + 1 == len(result.centres) == result.parameters["superpixels"]
    level = otf.TransportProblem(FIRST, LAST, kernel=kernel).level()
    cardinal = Pixels(Centres(level, result.centres).basis, LAST.shape).interpolate(np.eye(len(result.centres)))
    cardinal, flow = cardinal.reshape(-1, LAST.size).T, result.flow.reshape(-1, 2)
    assert_close(cardinal @ np.linalg.lstsq(cardinal, flow)[0], flow, 1e-5)


def test_a_large_image_is_compared_at_fewer_pixels(monkeypatch):
    monkeypatch.setattr(rbf_defaults, "FEWEST_CENTRES", 4)
    centres = np.stack(np.meshgrid(np.linspace(10, 150, 5), np.linspace(10, 110, 4)), axis=-1).reshape(-1, 2)
    result = otf.flow(FIRST, LAST, centres=centres)
    assert result.iterations[-1]["shape"] == [93, 124]
    assert error(result) < 0.3
    assert np.array_equal(result.centres, centres)
    assert result.superpixels[tuple(centres.astype(int).T[::-1])].tolist() == list(range(20))
    assert_close(result.states[0], FIRST, 1e-6)


def test_missing_pixels_and_unequal_spacing():
    result = otf.flow(FIRST, np.where(abs(COLUMNS - 60) < 4, np.nan, LAST), superpixels=80, spacing=(1, 2))
    assert error(result) < 0.15


def test_a_morph_splits_and_crosses_empty_space():
    def blob(x, y):
        return np.exp(-((COLUMNS[:64, :64] - x) ** 2 + (ROWS[:64, :64] - y) ** 2) / 32)

    last = (blob(14, 48) + blob(50, 48)) / 2
    result = otf.morph(blob(32, 14), last, superpixels=150)
    assert result.converged
    assert result.report["misfit"]["final"] < 0.15 * result.report["misfit"]["initial"]
    assert result.states[-1].sum() == pytest.approx(last.sum(), rel=0.02)


def test_a_solve_resumes(tmp_path):
    options = {"superpixels": 80, "levels": 1, "checkpoint": tmp_path / "checkpoint.npz"}
    pair = LAST[:, 1:], LAST[:, :-1]
    with pytest.warns(otf.ConvergenceWarning):
        otf.flow(*pair, max_iterations=1, **options)
    resumed = otf.flow(*pair, resume=True, **options)
    assert resumed.converged
    assert_close(resumed.flow, otf.flow(*pair, superpixels=80, levels=1).flow, 1e-3)


def test_newton_falls_back_to_collocation():
    result = otf.flow(LAST[:30, 1:31], LAST[:30, :30], superpixels=30, steps=2, method="gauss-newton")
    assert result.parameters["scheme"] == "midpoint"
    assert result.parameters["preconditioner"] == "riccati"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": 1.0}, "diffusion needs discretisation grid"),
        ({"source": 5.0, "preset": "paper"}, "source needs discretisation grid"),
        ({"regulariser": "kinetic"}, "kinetic needs discretisation grid"),
        ({"boundary": "closed", "scheme": "midpoint"}, "no closed boundary"),
    ],
)
def test_terms_that_need_the_grid_are_refused(options, message):
    with pytest.raises(otf.InputError, match=message):
        otf.morph(FIRST, LAST, superpixels=30, **options)
