"""What ``morph`` and ``flow`` do with no tuning."""

from dataclasses import replace

import numpy as np
import pytest
from cases import assert_close, texture, wave
from mpi4py import MPI
from scipy import ndimage
from skimage import data

import ot_firedrake as otf
from ot_firedrake.driver.assembly import exact_objective

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")
SCENE = ndimage.gaussian_filter(data.camera() / 255, 1.5)[::3, ::3]
BOTH = pytest.mark.parametrize("solve", [otf.morph, otf.flow])


def window(right=0, down=0, size=64):
    """A view of the scene in which everything has moved; content enters and leaves."""
    return SCENE[30 - down : 30 - down + size, 50 - right : 58 - right + size]


@BOTH
@pytest.mark.filterwarnings("ignore:.*blank:ot_firedrake.FitWarning")
@pytest.mark.parametrize(
    "image", [window(), np.zeros((5, 4)), np.full((3, 3), 0.3)], ids=["photograph", "black", "grey"]
)
def test_identical_images_give_zero_flow(solve, image):
    result = solve(image, image)
    assert result.converged
    assert not result.flow.any()
    np.testing.assert_allclose(result.states, np.broadcast_to(image, result.states.shape), atol=1e-9)


@BOTH
@pytest.mark.parametrize("shift", [(1, 0), (-1, 0), (0, 1), (0, -1)])
def test_a_one_pixel_shift_gives_one_pixel(solve, shift):
    result = solve(window(), window(*shift))
    assert result.converged
    assert np.median(result.flow, axis=(0, 1)) == pytest.approx(shift, abs=0.03 if solve is otf.flow else 0.1)


def test_a_morph_of_a_smooth_image_finds_the_whole_shift():
    image = wave(0, (64, 64))
    assert np.median(otf.morph(image, np.roll(image, 1, axis=1)).flow, axis=(0, 1)) == pytest.approx((1, 0), abs=0.05)


def test_large_motion_is_found_and_sets_the_steps_of_the_midpoint_rule():
    result = otf.flow(window(size=96), window(11, -6, size=96), scheme="midpoint")
    assert np.median(np.hypot(*(result.flow - (11, -6)).T)) < 0.25
    assert 24 <= len(result.velocity) <= 32


def test_a_large_rotation_is_found():
    rows, columns = np.indices((96, 96)) - 47.5
    disc = np.hypot(rows, columns) < 40
    first = SCENE[20:116, 40:136] * ndimage.gaussian_filter(1.0 * disc, 1)
    angle = np.radians(30)
    truth = np.dstack(
        [
            columns * np.cos(angle) + rows * np.sin(angle) - columns,
            rows * np.cos(angle) - columns * np.sin(angle) - rows,
        ]
    )
    result = otf.flow(first, ndimage.rotate(first, 30, reshape=False).clip(0, 1))
    assert np.median(np.hypot(*(result.flow - truth)[disc].T)) < 1


def test_paths_are_straight_unless_the_whole_image_turns():
    first = window()
    shifted, turned = (
        otf.flow(first, last) for last in (window(3, 1), ndimage.rotate(first, 12, reshape=False, mode="mirror"))
    )
    assert (shifted.parameters["straight"], shifted.parameters["stationary"]) == (True, False)
    assert (turned.parameters["straight"], turned.parameters["stationary"]) == (False, True)
    assert "turns" in turned.report["choices"]["paths"]


def test_nothing_wraps_around_an_open_boundary():
    columns = np.tile(np.arange(40.0), (12, 1))
    first, last = (np.exp(-(((columns - centre) / 3) ** 2)) for centre in (33, 45))
    leaked = {
        boundary: abs(
            otf.TransportProblem(first, last, steps=16, boundary=boundary, mass_correction=False).states([12.0, 0])[
                -1, :, :15
            ]
        ).max()
        for boundary in ("open", "periodic")
    }
    assert leaked["open"] < 0.01
    assert leaked["periodic"] > 0.9


@BOTH
def test_the_answer_does_not_depend_on_contrast(solve):
    bright, dim = (solve(scale * window(), scale * window(2, 1)) for scale in (1, 1 / 64))
    assert_close(dim.flow, bright.flow, 1e-3)


def test_unequal_brightness_is_corrected_reported_and_shown():
    first, last = window(), 0.7 * window(1, 0)
    result = otf.morph(first, last)
    assert result.report["mass_ratio"] == pytest.approx(last.sum() / first.sum())
    assert any("total brightness" in note for note in result.report["notes"])
    np.testing.assert_array_equal(result.states[0], first)
    np.testing.assert_array_equal(result.target, last)
    assert result.states.mean(axis=(1, 2)) == pytest.approx(
        np.linspace(first.mean(), last.mean(), len(result.states)), rel=0.01
    )
    assert result.report["misfit"]["final"] < 0.05 * result.report["misfit"]["initial"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("value", [0.0, 0.4])
def test_a_blank_image_gives_no_flow_and_says_why(order, value):
    with pytest.warns(otf.FitWarning, match="blank"):
        result = otf.flow(*[np.full((24, 28), value), texture((24, 28))][::order])
    assert not result.flow.any()


@pytest.mark.parametrize("order", [1, -1])
def test_an_even_grey_morphs_to_and_from_a_texture(order):
    result = otf.morph(*[np.full((24, 28), 0.4), texture((24, 28))][::order])
    assert result.converged
    assert result.report["misfit"]["final"] < 0.2 * result.report["misfit"]["initial"]


@pytest.mark.parametrize("scheme", ["characteristics", "midpoint"])
@pytest.mark.parametrize("model", ["advection", "continuity"])
def test_masked_pixels_do_not_count_in_the_objective(model, scheme):
    """The level is spoilt after it is posed, since reading would fill the masked pixels before any solve saw them."""
    mask = np.ones_like(window())
    mask[20:34, 25:45] = 0
    level = otf.TransportProblem(window(), window(1, 0), model=model, scheme=scheme, mask=mask, straight=False).level(4)

    def value(where):
        frames = level.frames.copy()
        frames[-1][where] += 1
        objective = exact_objective(replace(level, frames=frames), MPI.COMM_SELF, None)
        return objective.value(objective.at_rest())

    assert value(mask == 0) == value(mask < 0) < value(np.s_[5:8, 5:8])


@BOTH
def test_a_mask_hides_a_part_that_moves_the_other_way(solve):
    last, mask = window(2, 0).copy(), np.ones_like(window())
    last[16:48, 16:56], mask[12:52, 12:60] = window(-2, 0)[16:48, 16:56], 0
    seen, hidden = (np.median(solve(window(), last, mask=each).flow[24:40, 24:48, 0]) for each in (None, mask))
    assert seen < 0
    assert hidden == pytest.approx(2, abs=0.3)


def test_a_step_form_under_the_default_preset_takes_the_built_in_steps():
    pair = window(size=40), window(2, 1, size=40)
    ours, theirs = otf.morph(*pair, scheme="midpoint"), otf.morph(*pair, step_form=otf.forms.transport)
    assert theirs.parameters["assembly"] == "stencil"
    assert len(theirs.report["coarse_iterations"]) == len(ours.report["coarse_iterations"]) > 0
    assert len(theirs.iterations) == len(ours.iterations)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-6)


@pytest.mark.parametrize("steps", [None, 6])
def test_a_sequence_is_followed_there_and_back(steps):
    result = otf.flow(window(), window(1, 0), window(), steps=steps)
    halves = np.median(result.velocity.reshape(2, -1, 2), axis=1)
    assert len(result.velocity) == (steps or 2)
    assert halves == pytest.approx(np.array([[2, 0], [-2, 0]]), abs=0.25)


def test_a_stationary_velocity_is_an_option():
    steady, free = (otf.morph(window(), window(2, 0), stationary=choice).velocity for choice in (True, False))
    assert not np.ptp(steady, axis=0).any()
    assert np.ptp(free, axis=0).any()


def test_a_morph_is_solved_in_grey_and_rendered_in_colour():
    picture = data.astronaut()[40:200:4, 160:320:4]
    frames = otf.morph(picture[:, 1:], picture[:, :-1]).frames()
    np.testing.assert_allclose(frames[0], picture[:, 1:] / 255, atol=1e-3)
    assert abs(frames[-1] - picture[:, :-1] / 255).mean() < 0.01


@pytest.mark.filterwarnings("ignore::ot_firedrake.ConvergenceWarning")
def test_folds_are_reported():
    with pytest.warns(otf.FoldWarning) as caught:
        result = otf.flow(texture((24, 24), sigma=1), texture((24, 24), 1, sigma=1), beta=1e-6, max_iterations=30)
    assert {warning.filename for warning in caught} == {__file__}
    assert result.report["folds"] == np.mean(result.jacobian <= 0) > 0


def test_a_job_too_large_for_memory_is_refused_with_the_way_out():
    huge = np.broadcast_to(np.float32(0.5), (200_000, 200_000))
    with pytest.raises(otf.InputError, match=r"need about \d+.* GB.*--size \d+.*rbf"):
        otf.morph(huge, huge)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="did you mean 'beta'"):
        otf.morph(window(), window(), betta=1)
