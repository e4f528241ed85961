"""A converged solve that has not explained its images says so, with the cause; one that has stays quiet."""

import json

import numpy as np
import pytest
from skimage import data

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning", "error::ot_firedrake.FitWarning")

CAMERA, GRAVEL = (load().reshape(256, 2, 256, 2).mean((1, 3)) / 255 for load in (data.camera, data.gravel))
Y, X = np.indices((64, 64))
NOISE = np.random.default_rng(0).normal(size=(2, 64, 64))


def crop(image, dx=0, dy=0):
    return image[60 - dy : 124 - dy, 90 - dx : 154 - dx]


def blob(x, y, sigma=4):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


@pytest.mark.parametrize(
    ("first", "last", "cause"),
    [
        (crop(CAMERA), crop(GRAVEL), "unrelated"),
        (*NOISE, "unrelated"),
        (crop(GRAVEL), crop(GRAVEL, 50), r"beyond reach, as a shift of about \(50, 0\)"),
        (crop(CAMERA), 1 - crop(CAMERA, 2, 1), "negative"),
        (crop(CAMERA), 0.1 + 0.01 * NOISE[0], "last frame seems blank"),
        (np.zeros((64, 64)), crop(CAMERA), "first frame is blank"),
    ],
)
def test_a_flow_that_explains_nothing_names_the_cause(first, last, cause):
    with pytest.warns(otf.FitWarning, match=cause) as caught:
        result = otf.flow(first, last)
    assert {str(warning.message) for warning in caught} <= set(result.report["warnings"])


def test_a_blank_frame_gives_no_motion():
    with pytest.warns(otf.FitWarning, match="blank"):
        assert not otf.flow(crop(CAMERA), np.full((64, 64), 0.5)).flow.any()


@pytest.mark.parametrize(
    "images",
    [
        (crop(CAMERA), crop(CAMERA)),
        (crop(CAMERA), 0.3 * crop(CAMERA, 20, 5) + 0.2),
        np.array([crop(GRAVEL), crop(GRAVEL, 3, 2)]) + 0.5 * GRAVEL.std() * NOISE,
        (blob(30, 30), blob(34, 32, 6)),
    ],
)
def test_a_flow_that_is_right_is_not_doubted(images):
    assert otf.flow(*images).converged


@pytest.mark.parametrize(
    ("first", "last", "options", "cause"),
    [
        (0 * X, blob(30, 30), {}, "first frame is blank"),
        (
            blob(24, 30),
            blob(34, 30),
            {"preset": "paper", "beta": 1e3, "size": 32, "tol": 0.01},
            "of the misfit.*smaller beta",
        ),
        (blob(48, 30), blob(64, 30), {"mass_correction": True}, "leave through the edge"),
        (blob(10, 10), blob(54, 54), {"scheme": "midpoint", "boundary": "open", "size": 32}, "lost through the edge"),
        (blob(30, 30), 3 * blob(30, 30), {"mass_correction": False, "beta": 1.0}, "3 times the mass"),
    ],
)
def test_a_morph_that_fails_names_the_cause(first, last, options, cause):
    with pytest.warns(otf.FitWarning, match=cause):
        otf.morph(first, last, **options)


def test_any_two_pictures_may_be_morphed():
    assert otf.morph(crop(CAMERA), crop(GRAVEL), size=32).converged


def test_a_doubt_is_saved_with_the_result(tmp_path):
    with pytest.warns(otf.FitWarning) as caught:
        otf.flow(crop(CAMERA), crop(GRAVEL)).save(tmp_path, pictures=False)
    assert str(caught[0].message) in json.loads((tmp_path / "report.json").read_text())["warnings"]
