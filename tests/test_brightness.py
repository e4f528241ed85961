"""What an instrument does to brightness does not move a flow, and what a scene does is left alone."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import ot_firedrake as otf
from ot_firedrake.model.brightness import outlier_warnings, steadied

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning", "error::ot_firedrake.FitWarning")

SCENES = [load().reshape(256, 2, 256, 2).mean((1, 3)) / 255 for load in (data.camera, data.gravel)]
Y, X = np.indices((64, 64))
SPOT = np.hypot(X - 30, Y - 26)


def film(scene, shift=(3, 2), count=2):
    return np.array([scene[60 - k * shift[1] :, 90 - k * shift[0] :][:64, :64] for k in range(count)])


def counts(image):
    return np.rint(image).clip(0, 65535).astype(np.uint16)


def error(result, shift):
    """The mean distance of the flow from a shift, away from the edge."""
    inner = (slice(8, -8),) * len(shift)
    return np.linalg.norm(result.flow[inner] - shift, axis=-1).mean()


@settings(derandomize=True, database=None, deadline=None, max_examples=25, phases=[Phase.generate])
@given(
    scene=st.sampled_from([0, 1]),
    shift=st.tuples(st.integers(-5, 5), st.integers(-5, 5)),
    missing=st.sampled_from([0, 0.02, 0.2]),
    outliers=st.sampled_from([0, 0.001, 0.02]),
    stuck=st.booleans(),
    gain=st.floats(0.2, 5),
    baseline=st.floats(-1, 1),
    seed=st.integers(0, 2**16),
)
def test_a_shift_survives_gaps_outliers_and_gain(scene, shift, missing, outliers, stuck, gain, baseline, seed):
    random = np.random.default_rng(seed)
    frames = film(SCENES[scene], shift)
    frames[1] = gain * frames[1] + baseline
    shape = (1 if stuck else 2, 64, 64)
    extremes = random.choice([-1, 1], shape) * 10 ** random.uniform(1.5, 5, shape)
    frames = np.where(random.random(shape) < outliers, extremes, frames)
    frames[random.random(frames.shape) < missing] = np.nan
    if missing:
        row, column = random.integers(0, 52, 2)
        frames[random.integers(2), row : row + 12, column : column + 12] = np.nan
    assert error(otf.flow(frames), shift) < 0.1


FIRST, LAST = film(SCENES[0])
DIM = counts(100 + 400 * film(SCENES[0]))
SPECKS = np.random.default_rng(0).random((2, 64, 64))
CLUSTERS = ndimage.binary_dilation(SPECKS[0] < 0.004, np.ones((2, 2)))


@pytest.mark.parametrize(
    "frames",
    [
        pytest.param(np.where(SPECKS[0] < 0.005, 65535, DIM), id="hot pixels"),
        pytest.param(np.where(X % 13 == 5, 0, DIM + 3000), id="dead columns"),
        pytest.param(np.where(SPECKS < 0.03, 0, np.where(SPECKS > 0.97, 1, [FIRST, LAST])), id="salt and pepper"),
        pytest.param(np.where(CLUSTERS, 2000 + 6e4 * SPECKS[1], DIM), id="clusters of hot pixels"),
        pytest.param([1e-10 * FIRST, 3e-10 * LAST], id="a tiny unit"),
        pytest.param([DIM[0], np.where(SPOT < 6, 65535, DIM[1])], id="saturated patch"),
        pytest.param([DIM[0], counts(DIM[1] + 1e5 * np.exp(-(SPOT**2) / 4))], id="saturated spot with a glow"),
        pytest.param([FIRST, np.minimum(1.6 * LAST, 1)], id="gain that clips"),
        pytest.param([np.rint(255 * FIRST).astype(np.uint8), counts(4095 * LAST)], id="two depths"),
        pytest.param([counts(33000 + 200 * FIRST), counts(33300 + 200 * LAST)], id="baseline"),
        pytest.param(np.where(SPOT > 34, -3e38, [FIRST, LAST]), id="no-data value without a mask"),
    ],
)
def test_a_fault_neither_moves_a_flow_nor_slows_it(frames):
    def work(result):
        return len(result.report["iterations"]) + len(result.report["coarse_iterations"])

    result = otf.flow(*frames)
    assert error(result, (3, 2)) < 0.1 and result.report["notes"]
    assert work(result) < 2 * work(otf.flow(FIRST, LAST))


@pytest.mark.parametrize("frames", [np.where(SPECKS < 0.01, 4095, DIM), np.where(X % 13 == 5, 0, DIM + 3000)])
def test_defects_are_left_out_before_resampling(frames):
    assert error(otf.flow(frames, size=48), (2.25, 1.5)) < 0.1
    assert error(next(iter(otf.track(frames, size=48, full_size=True))), (3, 2)) < 0.15


def test_a_hot_pixel_of_one_colour():
    frames = film(data.astronaut()[::2, ::2] // 4)
    frames[:, SPECKS[0] < 0.01, 2] = 255
    assert error(otf.flow(frames), (3, 2)) < 0.1


@pytest.mark.parametrize("spoil", [lambda last: 255 * last, lambda last: np.where((X == 5) & (Y == 9), 1e3, last)])
def test_a_morph_ignores_a_scale_or_a_hot_pixel(spoil):
    first, last = (np.exp(-((X - x) ** 2 + (Y - 30) ** 2) / 50) for x in (28, 33))
    np.testing.assert_allclose(otf.morph(first, spoil(last)).flow[30, 28], (5, 0), atol=0.1)


def test_flicker_and_fading_are_taken_out_of_a_sequence():
    clean = film(SCENES[0], (1, 0), 6)
    gains = np.linspace(1, 0.5, 6) * [1, 1.2, 0.8, 1, 0.7, 1.1]
    steady = steadied(clean * gains[:, None, None], None, None, np.ones((64, 64)), conserve=False)
    assert abs(steady.grey - clean).max() < 0.02


def test_a_volume_is_steadied_too():
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(26, 26, 26)), 1.5)
    clean = np.array([scene[2:, 2:, 2:], scene[1:-1, 2:, :-2]])
    spoilt = np.array([clean[0], 3 * clean[1] + 1])
    spoilt[:, 5, 7::6, 9] = 1e4
    steady = steadied(spoilt, None, None, np.ones(clean.shape[1:]), conserve=False)
    assert abs(steady.grey - clean)[steady.valid].max() < 0.1 * scene.std() and (~steady.valid).sum() == 6


def spots(count, sigma):
    centres = np.random.default_rng(count).uniform(6, 58, (count, 2))
    return np.array(
        [sum(np.exp(-((X - x - move) ** 2 + (Y - y) ** 2) / (2 * sigma**2)) for x, y in centres) for move in (0, 2.4)]
    )


BOARD = (X // 8 + Y // 8) % 2 * 1.0


@pytest.mark.parametrize("conserve", [False, True])
@pytest.mark.parametrize(
    "frames",
    [
        pytest.param(film(SCENES[0], (25, 0)), id="content that leaves"),
        pytest.param(film(SCENES[1]), id="texture"),
        pytest.param(spots(200, 0.6), id="particles"),
        pytest.param(spots(3, 0.5) + 0.02 * SPECKS, id="a few stars"),
        pytest.param(film(1.0 * (np.random.default_rng(1).random((200, 200)) < 0.01)), id="single dots"),
        pytest.param([ndimage.shift(BOARD, move, order=1, mode="nearest") for move in (0.25, 2.5)], id="drawing"),
        pytest.param([np.exp(-(SPOT**2) / width) for width in (50, 150)], id="a blob that grows"),
        pytest.param([X / 70, (X + 3) / 70], id="ramp"),
    ],
)
def test_a_real_scene_is_left_alone(frames, conserve):
    frames = np.array(frames)
    steady = steadied(frames, None, None, np.ones((64, 64)), conserve=conserve)
    assert steady.grey is frames and steady.valid is None and not steady.notes


def test_a_density_keeps_its_gain_but_not_its_hot_pixels():
    frames = np.array([FIRST, 2 * LAST])
    spoilt = np.where(SPECKS[0] < 0.002, 300, frames)
    steady = steadied(spoilt, None, None, np.ones((64, 64)), conserve=True)
    np.testing.assert_allclose(steady.grey.sum(axis=(1, 2)), frames.sum(axis=(1, 2)), rtol=1e-3)
    assert "hot or saturated" in outlier_warnings(spoilt, None, np.ones((64, 64)))[0]
    assert not outlier_warnings(frames, None, np.ones((64, 64)))
