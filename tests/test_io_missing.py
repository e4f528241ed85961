"""A value that is masked or missing changes nothing."""

import numpy as np
import pytest
import tifffile

import ot_firedrake as otf
from ot_firedrake.driver.inputs import read_inputs
from ot_firedrake.errors import InputError

ROW, COLUMN = np.indices((24, 30))
RAMPS = np.array([10.0 + ROW + COLUMN, 50.0 - ROW + COLUMN])
HOLE = np.hypot(ROW - 12, COLUMN - 10) < 6


def read(*images, **options):
    return read_inputs(images, **options)[0]


@pytest.mark.parametrize("size", [None, 13])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_values_under_the_mask_change_nothing(size, channels):
    clean = np.multiply.outer(RAMPS, [1, 0.5, 0.2]) if channels else RAMPS
    expected = read(clean, mask=~HOLE, size=size)
    for value in (-9999, 1e300, np.nan, np.inf):
        spoilt = clean.copy()
        spoilt[:, HOLE] = value
        frames = read(spoilt, mask=~HOLE, size=size)
        np.testing.assert_array_equal(frames.grey, expected.grey)
        np.testing.assert_array_equal(frames.colour, expected.colour)
        assert frames.scale == RAMPS[:, ~HOLE].max() and frames.valid is None


@pytest.mark.parametrize(
    "command", [otf.flow, otf.morph, otf.wasserstein, lambda *a, **k: next(iter(otf.track(*a, **k)))]
)
def test_no_command_sees_a_masked_value(command):
    blobs = np.array([np.exp(-((COLUMN - x) ** 2 + (ROW - 12) ** 2) / 12) for x in (21, 23)])
    plain, spoilt = (command(np.where(HOLE, value, blobs), mask=~HOLE) for value in (0, -1e30))
    assert plain.report["parameters"] == spoilt.report["parameters"]
    np.testing.assert_array_equal(plain.states, spoilt.states)
    np.testing.assert_array_equal(plain.frames(), spoilt.frames())
    np.testing.assert_allclose(spoilt.flow[12, 21], (2, 0), atol=0.2)


def test_a_hole_is_filled_without_an_edge():
    frames = read(np.where(HOLE, np.nan, RAMPS))
    assert abs(frames.grey * frames.scale - RAMPS).max() < 1.5  # the ramps rise by 12 or more across it


def test_a_mask_of_the_solved_size_hides_values_too():
    coarse = np.ones((12, 15), bool)
    coarse[3:6, 4:9] = False
    spoilt = np.where(coarse.repeat(2, 0).repeat(2, 1), RAMPS, -9999)
    frames = read(spoilt, mask=coarse, size=15)
    assert frames.scale == RAMPS.max() and frames.grey.min() > 0


def test_each_frame_has_its_own_gaps(tmp_path):
    gaps = np.array([HOLE, (ROW % 4 == 2) & (COLUMN % 4 == 2)])
    masked = np.ma.array(np.where(gaps, -9999, RAMPS), mask=gaps)
    tifffile.imwrite(tmp_path / "a.tif", masked.data, photometric="minisblack", extratags=[(42113, "s", 0, "-9999")])
    for images in ([masked], list(masked), [list(masked)], [masked.filled(np.nan)], [tmp_path / "a.tif"]):
        frames = read(*images)
        np.testing.assert_array_equal(frames.valid, ~gaps)
        values = frames.grey * frames.scale
        np.testing.assert_allclose(values[1], RAMPS[1])  # the mean of its neighbours is exact on a ramp
        assert abs(values[0] - RAMPS[0]).max() <= 9 and any("without data" in note for note in frames.notes)


def test_gaps_do_not_darken_a_resampled_frame():
    speckled = np.where(np.random.default_rng(0).random((2, 24, 30)) < 0.7, np.nan, 0.5)
    frames = read(speckled, size=6)
    np.testing.assert_allclose(frames.grey, 0.5, rtol=1e-5)
    assert frames.valid is None or frames.valid.mean() > 0.8


def test_only_a_frame_with_nothing_left_is_refused():
    last = np.full_like(RAMPS[1], np.nan)
    last[12, 10] = 7
    assert read(RAMPS[0], last).valid[1].sum() == 1
    with pytest.raises(InputError, match="image 2 holds no data inside the mask"):
        read(RAMPS[0], last, mask=~HOLE)


def test_frames_that_straddle_the_unit_interval_share_one_scale():
    pair = np.array([RAMPS[0] / 200, RAMPS[1] / 200 - 0.2])
    frames = read(pair)
    assert frames.scale == abs(pair).max() < 1
    np.testing.assert_allclose(frames.grey, pair / frames.scale)
