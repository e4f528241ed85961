"""Centres, cells and kernels."""

import subprocess
import sys

import numpy as np
import pytest
from cases import assert_close, noise, rates, texture, wave
from skimage.data import camera

import ot_firedrake as otf
from ot_firedrake import io
from ot_firedrake.discretisations.rbf import superpixels
from ot_firedrake.discretisations.rbf.basis import BASES, Interpolation
from ot_firedrake.discretisations.rbf.cloud import Cloud
from ot_firedrake.discretisations.rbf.costs import Regulariser
from ot_firedrake.discretisations.rbf.pixels import Pixels
from ot_firedrake.model.parameters import Parameters


def scattered(side, periodic=False, size=96):
    """A jittered square lattice of ``side`` squared centres."""
    lattice = np.indices((side, side)).reshape(2, -1).T + 0.5 + 0.25 * noise(side**2, 2)
    return Cloud(lattice * size / side - 0.5, (size, size), periodic)


def derivative_errors(basis, frequency):
    x, y = frequency * basis.cloud.points.T
    exact = np.cos(x + 1) * np.cos(y + 0.5), -np.sin(x + 1) * np.sin(y + 0.5)
    values = np.sin(x + 1) * np.cos(y + 0.5)
    return np.hypot(*(D @ values / frequency - part for D, part in zip(basis.derivatives, exact, strict=True)))


@pytest.mark.parametrize("kernel", BASES)
def test_linear_functions_are_differentiated_and_interpolated_exactly(kernel):
    basis = BASES[kernel](cloud := scattered(9))
    linear = np.column_stack([np.ones(cloud.size), cloud.points])
    for axis, D in enumerate(basis.derivatives):
        assert_close(D @ linear, np.tile(np.eye(3)[axis + 1], (cloud.size, 1)), 1e-9)
    assert_close(Pixels(basis, (96, 96)).interpolate(cloud.centres.T), np.indices((96, 96))[::-1], 1e-9)
    assert_close(Interpolation(basis, cloud.points).apply(noise(cloud.size, 2)), noise(cloud.size, 2), 1e-9)


@pytest.mark.parametrize("kernel", BASES)
def test_derivatives_converge_at_the_default_shape_parameter(kernel):
    bases = [BASES[kernel](scattered(side)) for side in (6, 12, 24)]
    errors = [derivative_errors(basis, 7) for basis in bases]
    inside = [(abs(basis.cloud.points - 0.5) < 0.3).all(axis=1) for basis in bases]
    assert rates([np.sqrt(np.mean(error**2)) for error in errors]).min() > 0.4  # the Gaussians' edge allows 1/2
    interior = [np.sqrt(np.mean(error[chosen] ** 2)) for error, chosen in zip(errors, inside, strict=True)]
    assert rates(interior).min() > 0.9
    assert interior[-1] < 0.02


@pytest.mark.parametrize("kernel", BASES)
def test_periodic_bases_have_no_seam(kernel):
    basis = BASES[kernel](cloud := scattered(12, periodic=True))
    errors, seam = derivative_errors(basis, 2 * np.pi), (abs(cloud.points - 0.5) > 5 / 12).any(axis=1)
    assert errors[seam].mean() < 1.5 * errors[~seam].mean() < 0.05
    assert abs(basis.derivatives[0] @ np.ones(cloud.size)).max() < 1e-9
    exact = np.sin(2 * np.pi * cloud.lattice(cloud.shape).T).reshape(2, 96, 96)
    assert_close(Pixels(basis, (96, 96)).interpolate(np.sin(2 * np.pi * cloud.points.T)), exact, 0.01)


@pytest.mark.parametrize("periodic", [False, True])
def test_cells_tile_the_image_and_only_constants_escape_the_regulariser(periodic):
    cloud = scattered(10, periodic)
    assert cloud.areas.sum() == pytest.approx(1)
    assert cloud.boundary.lengths.sum() == pytest.approx(0 if periodic else 4)
    hessian = Regulariser(cloud, Parameters(regulariser="h1"), 1.0).hessian(np.zeros(200)).toarray()[:100, :100]
    values = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(cloud.areas, cloud.areas)))
    assert values[0] == pytest.approx(Parameters().drag)
    assert values[1] == pytest.approx((4 if periodic else 1) * np.pi**2, rel=0.06)  # the Laplacian's


def test_superpixels_follow_the_content():
    rows, columns = np.indices((90, 120))
    disc = (np.hypot(rows - 41, columns - 66) < 27).astype(float)
    labels, centres = superpixels.segment(disc, 48)
    assert len(centres) == pytest.approx(48, rel=0.2)

    def misplaced(regions):
        inside = np.bincount(regions.ravel(), disc.ravel())
        return np.minimum(inside, np.bincount(regions.ravel()) - inside).sum()

    assert misplaced(labels) < misplaced(superpixels.segment(0 * disc, 48)[0]) / 3  # a blank image gives a plain grid
    assert_close(centres[:, 0], np.bincount(labels.ravel(), columns.ravel()) / np.bincount(labels.ravel()), 1e-9)


@pytest.mark.parametrize("image", [camera()[::2, ::3] / 255, np.zeros((12, 14)), texture((20, 300))])
def test_any_image_gives_about_the_number_of_centres_asked_for(image):
    labels, centres = superpixels.segment(image, 100)
    cloud = Cloud(centres, image.shape, False)
    assert labels.shape == image.shape
    assert cloud.size == pytest.approx(100, rel=0.3)
    assert cloud.closest > 0.35 * cloud.spacing


def test_crowded_centres_get_a_narrower_default_kernel():
    centres = np.vstack([scattered(6).centres, 40 + np.indices((4, 4)).reshape(2, -1).T])
    cloud = Cloud(centres, (96, 96), False)
    assert BASES["gaussian"](cloud).width <= 4.001 * cloud.closest
    with pytest.raises(otf.InputError, match="ill-conditioned"):
        BASES["gaussian"](cloud, 0.7)


SQUARE = [[2, 2], [2, 12], [12, 2], [12, 12]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centres": [*SQUARE, [2, 12]]}, "centres 2 and 5 coincide"),
        ({"centres": [*SQUARE, [-0.5, 7], [15.5, 7]]}, "coincide"),
        ({"centres": [*SQUARE, [16, 3]]}, "centre 5, .* is not in the image"),
        ({"centres": [*SQUARE, [np.nan, 3]]}, "is not in the image"),
        ({"centres": SQUARE[:3]}, "at least 4 rows"),
        ({"centres": [1, 2, 3, 4]}, "at least 4 rows"),
        ({"centres": [[k, k] for k in range(5)]}, "one line"),
        ({"superpixels": 300}, "256 pixels"),
        ({"superpixels": 64, "shape_parameter": 0.2}, "ill-conditioned"),
        ({"superpixels": 64, "shape_parameter": 1e-9, "kernel": "wendland"}, "ill-conditioned"),
    ],
)
def test_bad_centres_and_bases_are_refused(options, message):
    with pytest.raises(otf.InputError, match=message):
        otf.TransportProblem(wave(0), wave(0.1), preset="paper", **options).objective(0)


@pytest.mark.parametrize("text", ["x,y\n1.5,2\n7,4\n", "1.5 2\n7 4", "x;y\r\n1,5;2\r\n7;4\r\n", ",x,y\n0,1.5,2\n1,7,4"])
def test_centres_are_read_from_a_table(tmp_path, text):
    (tmp_path / "centres.csv").write_text(text)
    assert io.read_centres(tmp_path / "centres.csv").tolist() == [[1.5, 2], [7, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("", "no points"),
        ("5,2,3\n4,9,6", "3 columns"),
        ("5,2\n3\n7,1", "line 2"),
        ("5,nan", "NaN"),
    ],
)
def test_bad_tables_of_centres_are_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "centres.csv").write_text(text)
    with pytest.raises(otf.InputError, match=message):
        io.read_centres(tmp_path / "centres.csv")


def test_the_defaults_need_no_petsc():
    code = "import sys, ot_firedrake.model.rbf_defaults; sys.exit('petsc4py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
