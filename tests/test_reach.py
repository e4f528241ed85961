"""Motion that the default ``flow`` must find: far, fine, thin, fast, hidden, or seen only in colour."""

import warnings

import numpy as np
import pytest
from cases import texture
from scipy import ndimage
from skimage import data

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning", "error::ot_firedrake.FitWarning")
GRASS, BRICK = (load().reshape(256, 2, 256, 2).mean((1, 3)) / 255 for load in (data.grass, data.brick))


def view(right, down=0, shape=(96, 96), scene=GRASS):
    return scene[70 - down :, 90 - right :][: shape[0], : shape[1]]


def error(flow, truth):
    return np.linalg.norm(flow - truth, axis=-1)


@pytest.mark.parametrize(("right", "down"), [(2, 0), (-11, 5), (28, -17), (0, 40), (58, 0)])
def test_a_shift_of_fine_texture_is_right_to_three_parts_in_a_thousand(right, down):
    result = otf.flow(view(0), view(right, down))
    assert result.converged
    assert error(result.flow, (right, down)).mean() < 0.003 * np.hypot(right, down)


def test_the_work_does_not_grow_with_the_motion():
    near, far = (otf.flow(view(0, shape=(160, 160)), view(right, shape=(160, 160))) for right in (2, 40))
    assert len(far.velocity) == len(near.velocity)
    assert len(far.iterations) <= len(near.iterations) + 3


@pytest.mark.parametrize(("shape", "shift"), [((16, 140), (9, 0)), ((150, 20), (1, -12))])
def test_a_thin_strip(shape, shift):
    assert np.median(error(otf.flow(view(0, 0, shape), view(*shift, shape)).flow, shift)) < 0.03


def test_a_sequence_that_moves_several_pixels_a_frame():
    result = otf.flow(np.array([view(4 * frame, -2 * frame, (64, 72)) for frame in range(6)]))
    assert np.median(error(result.flow, (20, -10))) < 0.003 * np.hypot(20, 10)


def with_square(row, column, side):
    image = view(0, shape=(128, 128), scene=BRICK).copy()
    image[row : row + side, column : column + side] = texture((side, side), sigma=1)
    return image


def test_a_small_object_that_moves_further_than_its_size():
    flow = otf.flow(with_square(40, 30, 12), with_square(52, 55, 12)).flow
    assert np.median(error(flow[42:50, 32:40], (25, 12))) < 0.3
    assert np.median(error(flow, 0)) < 0.02


def test_background_that_gets_hidden_stays_where_it_is():
    flow = otf.flow(with_square(40, 30, 40), with_square(40, 36, 40)).flow
    assert error(flow[43:77, 33:67], (6, 0)).mean() < 0.1
    assert np.median(error(flow[43:77, 72:76], 0)) < 1


def test_heavy_noise_does_not_draw_a_small_motion_towards_half_a_pixel():
    scene, rng = data.moon() / 255, np.random.default_rng(0)
    pair = [
        image[100:260, 150:310] + rng.normal(0, 0.012, (160, 160)) for image in (scene, ndimage.shift(scene, (0, 0.2)))
    ]
    assert error(otf.flow(*pair).flow, (0.2, 0)).mean() < 0.2


def test_motion_that_shows_only_in_colour():
    red = texture((48, 54)) - 0.5
    scene = 0.5 + np.dstack([red, -0.2125 / 0.7154 * red, 0 * red]) + 0.05 * (texture((48, 54), 5)[..., None] - 0.5)
    first, last = scene[:, 2:].copy(), scene[:, :-2].copy()
    last += 0.05 * (texture((48, 52), 6)[..., None] - texture((48, 54), 5)[:, :-2, None])  # the grey is unrelated
    with warnings.catch_warnings(action="ignore", category=otf.FitWarning):  # the fit is judged in grey
        assert np.median(error(otf.flow(first, last).flow, (2, 0))) < 0.1


def test_full_size_gives_the_flow_in_the_inputs_pixels():
    scene = ndimage.gaussian_filter(data.camera() / 255, 1)
    first, last = scene[100:340, 100:420], scene[92:332, 112:432]
    result = otf.flow(first, last, size=80, full_size=True)
    assert result.states.shape[1:] == result.frames().shape[1:] == first.shape
    assert np.median(error(result.flow, (-12, 8))) < 0.2
    assert abs(result.warp(first) - last)[20:-20, 20:-20].mean() < 0.005
