"""What the frames, the animation and the sheet show."""

from dataclasses import replace

import numpy as np
import pytest
from cases import texture
from matplotlib.text import Text
from PIL import Image

import ot_firedrake as otf
from ot_firedrake.driver.fields import grid_fields
from ot_firedrake.io import read_frames
from ot_firedrake.model.parameters import Parameters

ROWS, COLUMNS = np.indices((40, 64))


def along(flow, first, last, paths="straight"):
    parameters = Parameters(model="advection", scheme="characteristics", boundary="open", **{paths: True})
    fields = grid_fields(read_frames([first, last]), np.broadcast_to(flow, (1, 40, 64, 2)), parameters, 4, None)
    return otf.Result(report={"parameters": vars(parameters)}, **fields.arrays)


def test_frames_between_show_what_only_one_image_has():
    """A card slides over a still background, which it covers on one side and uncovers on the other."""
    behind, card = 0.4 * texture((40, 64), 1), 0.6 + 0.4 * texture((40, 64), 2)
    place = (abs(ROWS - 20) < 12) & (abs(COLUMNS - 24) < 12)
    truth = np.array([np.where(np.roll(place, move, 1), np.roll(card, move, 1), behind) for move in range(0, 17, 4)])
    result = along(place[..., None] * [16.0, 0], truth[0], truth[-1])
    errors = abs(result.frames() - truth)
    assert errors[[0, -1]].max() < 1e-12
    assert errors[2, 11:30, 45:51].max() < 0.05  # about to be covered: a mean of both images would be 0.3 out
    assert result.frames()[2, 11:30, 14:20].max() < 0.4  # just uncovered: no ghost of the card
    assert errors.mean() < 0.005


@pytest.mark.parametrize("paths", ["straight", "stationary"])
def test_what_enters_the_view_comes_from_the_last_image(paths):
    scene = texture((40, 72))
    truth = [scene[:, 8 - move :][:, :64] for move in range(0, 9, 2)]
    np.testing.assert_allclose(along([8.0, 0], truth[0], truth[-1], paths).frames(), truth, atol=3e-3)


def spoil(image):
    image = image.copy()
    image[3, 5] = image[30:33, 40:43] = image[:, 20:22] = 65535
    return image


@pytest.mark.parametrize(
    "change",
    [
        lambda first, last: (first, last),
        lambda first, last: (first + 30000, last + 30000),
        lambda first, last: (spoil(first), spoil(last)),
        lambda first, last: (first, (last // 16).astype(np.uint8)),
    ],
    ids=["twelve bits", "baseline", "defects", "two depths"],
)
def test_data_that_fills_little_of_its_range_is_stretched(tmp_path, change):
    image = texture((40, 64))
    counts = np.rint(4095 * (image - image.min()) / np.ptp(image)).astype(np.uint16)
    along([0.0, 0], *change(counts, counts)).save(tmp_path)
    with Image.open(tmp_path / "morph.gif") as animation:
        for index in 0, animation.n_frames - 1:
            animation.seek(index)
            shown = np.asarray(animation.convert("L"))[::4, ::4]
            assert np.median(abs(shown - counts / 4095 * 255)) < 4  # a defect may replace the darkest pixel


def test_sparse_particles_are_not_taken_for_defects():
    random = np.random.default_rng(0)
    particles = np.where(random.random((40, 64)) < 0.04, 0.3 + 0.7 * random.random((40, 64)), 0.02)
    np.testing.assert_allclose(along([0.0, 0], particles, particles).frames()[2], particles, atol=1e-9)


def test_a_masked_value_reaches_no_picture(tmp_path):
    scene, mask = 50 * texture((40, 66)), np.hypot(ROWS - 20, COLUMNS - 32) < 19
    for name, value in {"low": -9999, "high": 1e30}.items():
        images = [np.where(mask, image, value) for image in (scene[:, 2:], scene[:, :-2])]
        otf.flow(*images, mask=mask, progress=False).save(tmp_path / name)
    for file in "summary.png", "morph.gif", "flow.png":
        assert (tmp_path / "low" / file).read_bytes() == (tmp_path / "high" / file).read_bytes()


def test_a_warning_stands_in_the_title_as_text():
    doubt = r"the frames in '<i>$\frac{$.png' may be unrelated"
    result = along([1.0, 0], texture((40, 64)), texture((40, 64), 1))
    result = replace(result, report=result.report | {"converged": True, "warnings": [doubt]})
    figure = result.plot()
    assert doubt in figure.get_suptitle() and figure._repr_png_()
    assert "&lt;i&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()


def test_the_sheet_shows_a_distance_and_a_source():
    result = along([1.0, 0], texture((40, 64)), texture((40, 64), 1))
    result = replace(result, source=np.full((1, 40, 64), 0.25), report=result.report | {"distance": 3.125})
    texts = " ".join(text.get_text() for text in result.plot().findobj(Text))
    assert "Wasserstein distance 3.125" in texts and "rate of growth" in texts and "-0.25" in texts
