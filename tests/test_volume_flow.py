"""The default ``flow`` on volumes."""

import numpy as np
import pytest
from cases import texture
from scipy import ndimage
from scipy.spatial.transform import Rotation

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("error")
SHAPE, SPACING = (20, 36, 44), np.array([1.0, 1.25, 2.0])
SCENE = texture((72, 72, 72), sigma=2.5)
POINTS = (np.moveaxis(np.indices(SHAPE)[::-1], 0, -1) - (np.array(SHAPE[::-1]) - 1) / 2) * SPACING
"""Each voxel's (x, y, z) from the middle, in the unit of the spacing."""


def scan(points):
    return ndimage.map_coordinates(SCENE, np.moveaxis(points + 35.5, -1, 0))


@pytest.mark.parametrize(
    ("degrees", "shift"),
    [((0, 0, 0), (3.0, -2.0, 5.0)), ((0, 0, 15), (0, 0, 0)), ((8, -6, 5), (1.0, 2.0, -1.5))],
    ids=str,
)
def test_a_rigid_motion_is_recovered_with_unequal_spacing(degrees, shift):
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    result = otf.flow(scan(POINTS), scan((POINTS - shift) @ turn), axes="zyx", spacing=SPACING)
    truth = POINTS @ turn.T + shift - POINTS
    errors = np.linalg.norm(result.flow * SPACING - truth, axis=-1)[4:-4, 6:-6, 6:-6]
    assert result.converged
    assert errors.mean() < 0.05 * np.linalg.norm(truth, axis=-1).mean()


@pytest.mark.parametrize("solve", [otf.flow, otf.morph])
def test_a_stack_of_identical_slices_gives_the_flat_answer(solve):
    first = texture((24, 28))
    rows, columns = np.indices(first.shape)
    last = ndimage.map_coordinates(first, [rows - np.sin(columns / 5), columns - 0.8], mode="grid-wrap")
    options = {"stationary": True, "boundary": "periodic", "tol": 1e-6, "steps": 4, "beta": 1e-3}
    options |= {"misfit_threshold": np.inf, "gradient_threshold": np.inf, "smoothing": 0, "detail": 0}
    flat = solve(first, last, **options)
    stacked = solve(*(np.stack([image] * 5) for image in (first, last)), axes="zyx", **options)
    np.testing.assert_allclose(stacked.flow[..., :2], np.stack([flat.flow] * 5), atol=2e-3)
    np.testing.assert_allclose(stacked.flow[..., 2], 0, atol=2e-3)
    assert stacked.objective == pytest.approx(flat.objective * 5 / 28, rel=1e-5)


def test_superpixels_refuse_a_volume():
    with pytest.raises(otf.InputError, match="volume"):
        otf.flow(scan(POINTS), scan(POINTS + 1), axes="zyx", superpixels=20)
