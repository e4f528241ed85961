"""``wasserstein`` as a user meets it: its input, its result and its files."""

import json

import nibabel
import numpy as np
import pytest
from PIL import Image

import ot_firedrake as otf
from ot_firedrake import wasserstein

Y, X = np.indices((48, 64))
DISC = 1.0 * (np.hypot(X - 15, Y - 14) < 9)
SQUARE = 1.0 * ((abs(X - 46) < 9) & (abs(Y - 33) < 9))


def blob(x, y, width=4):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2))


def test_unequal_totals_are_scaled_and_both_ends_are_the_images():
    result = wasserstein(DISC, SQUARE / 4, steps=4)
    ratio = SQUARE.sum() / 4 / DISC.sum()
    assert result.converged
    assert result.report["gap"] <= 1e-4
    assert result.distance == pytest.approx(wasserstein(DISC, SQUARE).distance)
    assert result.report["mass_ratio"] == pytest.approx(ratio)
    assert any(f"{ratio:.4g} times" in note for note in result.report["notes"])
    assert np.array_equal(result.states[[0, -1]], [DISC, SQUARE / 4])
    assert result.states.min() >= 0
    assert result.states.sum(axis=(1, 2)) == pytest.approx(np.linspace(1, ratio, 5) * DISC.sum())
    assert result.warp_points([[15, 14]])[0] == pytest.approx([46, 33], abs=0.1)
    assert result.velocity[2, 23, 30] == pytest.approx([31, 19], abs=0.5)


def test_a_shifted_shape_keeps_its_outline():
    middle = wasserstein(DISC, np.roll(DISC, (12, 30), (0, 1)), steps=2).states[1]
    assert middle == pytest.approx(np.roll(DISC, (6, 15), (0, 1)), abs=0.01)


def test_an_image_is_at_no_distance_from_itself():
    result = wasserstein(DISC, DISC)
    assert result.converged
    assert result.distance < 1e-3
    assert abs(result.flow).max() < 1e-3
    assert abs(result.states - DISC).max() < 0.01


def test_the_result_is_saved_and_opened(tmp_path):
    colours = [np.uint8(image[..., None] * tint) for image, tint in ((DISC, [255, 60, 0]), (SQUARE, [0, 90, 255]))]
    for name, image in zip(("first.png", "last.png"), colours, strict=True):
        Image.fromarray(image).save(tmp_path / name)
    result = wasserstein(tmp_path / "first.png", tmp_path / "last.png", steps=2)
    result.save(tmp_path / "out")
    opened = otf.load(tmp_path / "out")
    assert opened.distance == result.distance == json.loads((tmp_path / "out/report.json").read_text())["distance"]
    assert opened.frames()[-1] == pytest.approx(colours[1] / 255, abs=1e-3)
    assert {"summary.png", "morph.gif", "flow.flo"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_a_volume_is_measured_in_the_unit_of_its_file(tmp_path):
    affine = np.diag([1.0, 2.0, 3.0, 1.0])
    volume = np.zeros((14, 12, 10), np.float32)
    volume[2:6, 2:6, 2:6] = 1
    for name, data in {"a.nii": volume, "b.nii": np.roll(volume, (6, 1, 3), (0, 1, 2))}.items():
        nibabel.save(nibabel.Nifti1Image(data, affine), tmp_path / name)
    result = wasserstein(tmp_path / "a.nii", tmp_path / "b.nii", steps=2)
    assert result.distance == pytest.approx(11, rel=1e-4)
    assert result.flow[3, 3, 3] == pytest.approx([6, 1, 3], abs=0.01)
    result.save(tmp_path / "out", pictures=False)
    assert nibabel.load(tmp_path / "out/moved.nii.gz").affine == pytest.approx(affine)


def test_the_unit_follows_size_and_spacing():
    first, last = blob(18, 20), blob(42, 30)
    assert wasserstein(first, last, size=32).distance == pytest.approx(13, rel=2e-3)
    assert wasserstein(first, last, size=32, full_size=True).distance == pytest.approx(26, rel=2e-3)
    assert wasserstein(first, last, size=32, spacing=(0.5, 0.5)).distance == pytest.approx(13, rel=2e-3)
    assert wasserstein(first, last, spacing=(1, 0.7)).distance == pytest.approx(25, rel=2e-3)


def test_full_size_carries_the_detail():
    striped = blob(18, 20) * (X % 2)
    result = wasserstein(striped, np.roll(striped, (8, 24), (0, 1)), size=16, full_size=True, steps=2)
    assert result.flow[20, 18] == pytest.approx([24, 8], abs=0.1)
    assert result.states[1] == pytest.approx(np.roll(striped, (4, 12), (0, 1)), abs=0.15)


@pytest.mark.parametrize("size", [None, 32])
def test_masked_and_missing_values_have_no_say(size):
    outside = np.hypot(X - 32, Y - 24) > 27
    pair = [blob(24, 20) + 0.01, blob(38, 28, 5) + 0.01]
    masked = wasserstein(*(np.where(outside, -9999, image) for image in pair), mask=~outside, size=size)
    assert np.array_equal(masked.states, wasserstein(*pair, mask=~outside, size=size).states)
    zeroed = wasserstein(*(image * ~outside for image in pair), size=size)
    missing = wasserstein(*(np.where(outside, np.nan, image) for image in pair), size=size)
    arrays = wasserstein(*(np.ma.array(np.where(outside, 1e9, image), mask=outside) for image in pair), size=size)
    for result in masked, missing, arrays:
        assert result.distance == pytest.approx(zeroed.distance, rel=0.01)
        assert result.states[:, 0, 0] == pytest.approx(0)


def test_small_gaps_are_filled_and_many_are_doubted():
    first, last = blob(24, 20), blob(30, 28)
    holed = first.copy()
    holed[19:21, 20:23] = np.nan
    result = wasserstein(holed, last)
    assert result.distance == pytest.approx(10, rel=2e-3)
    assert any("filled" in note for note in result.report["notes"])
    with pytest.warns(otf.FitWarning, match="filled from their neighbours"):
        wasserstein(np.where(X % 2, np.nan, first), last)


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ((DISC - 0.1, SQUARE), {}, "first image has negative values, down to -0.1"),
        ((DISC, 0 * SQUARE), {}, "last image is zero everywhere"),
        ((DISC, SQUARE), {"mask": X < 30}, "last image is zero wherever it counts"),
        ((DISC, SQUARE, DISC), {}, "two images, not 3"),
        ((DISC, SQUARE[1:]), {}, "differ in size"),
        ((DISC, SQUARE), {"tol": 0}, "tol must be a positive"),
        ((DISC, SQUARE), {"steps": 0}, "steps must be a whole"),
        ((DISC, SQUARE), {"size": 100_000}, "GB of memory"),
    ],
)
def test_bad_input_is_refused(images, options, message):
    with pytest.raises(otf.InputError, match=message):
        wasserstein(*images, **options)


def test_an_unconverged_solve_says_so():
    with pytest.warns(otf.ConvergenceWarning, match="limit of 1 iterations") as caught:
        result = wasserstein(DISC, blob(12, 36) + blob(50, 10), max_iterations=1)
    assert not result.converged
    assert result.report["status"] == "iteration_limit"
    assert result.report["warnings"] == [str(caught[0].message)]
    assert caught[0].filename == __file__


@pytest.mark.parallel(2)
def test_every_rank_has_the_result_and_one_saves_it(tmp_path):
    from mpi4py import MPI

    folder = MPI.COMM_WORLD.bcast(tmp_path / "out")
    result = wasserstein(DISC, SQUARE)
    result.save(folder, pictures=False)
    assert result.distance == otf.load(folder).distance == wasserstein(DISC, SQUARE, comm=MPI.COMM_SELF).distance
