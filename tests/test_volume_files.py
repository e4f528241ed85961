"""What a result on volumes writes, as other programs read it."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from cases import texture
from matplotlib.text import Text
from PIL import Image
from scipy.spatial.transform import Rotation

from ot_firedrake.cli import main
from ot_firedrake.driver.fields import grid_fields
from ot_firedrake.errors import InputError
from ot_firedrake.io import read_frames
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.result import Result, load

SHAPE = 18, 22, 26
INSIDE = (slice(4, -4),) * 3
OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix() @ np.diag([-1.0, 1.5, 2.5])
OBLIQUE[:3, 3] = 40, -12, 7


def write(path, volume, affine=OBLIQUE):
    nibabel.save(nibabel.Nifti1Image(volume.T, affine), path)
    return path


def read(path):
    return np.asarray(nibabel.load(path).dataobj).T


def solved(paths, shape):
    """The result that a smooth stationary velocity on a grid of this shape gives."""
    velocity = np.stack([4 * (texture(shape, seed, 4.0) - 0.5) + 0.4 * seed for seed in range(len(shape))], axis=-1)
    parameters = Parameters(model="advection", scheme="characteristics", boundary="open", stationary=True)
    frames = read_frames(paths)
    report = {"converged": True, "parameters": vars(parameters), "scale": frames.scale}
    return Result(report=report, **grid_fields(frames, velocity[None], parameters, 4, None).arrays)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("volumes")
    scans = [write(folder / f"scan{seed}.nii.gz", 900 * texture(SHAPE, seed + 5).astype("f4")) for seed in (0, 1)]
    solved(scans, SHAPE).save(folder / "out", frames=True, paraview=True)
    return folder


def resampled_by_itk(moving, displacement, interpolator):
    itk = pytest.importorskip("SimpleITK")
    transform = itk.DisplacementFieldTransform(itk.ReadImage(displacement, itk.sitkVectorFloat64))
    image = itk.ReadImage(moving)
    return itk.GetArrayFromImage(itk.Resample(image, image, transform, getattr(itk, interpolator))), transform


def test_simpleitk_reproduces_the_warp_of_an_oblique_flipped_volume(folder):
    result, scan = load(folder / "out"), folder / "scan0.nii.gz"
    theirs, transform = resampled_by_itk(scan, folder / "out" / "displacement.nii.gz", "sitkBSpline")
    assert np.abs(theirs - read(scan))[INSIDE].max() > 100
    theirs = theirs.clip(read(scan).min(), read(scan).max())
    np.testing.assert_allclose(result.warp(scan)[INSIDE], theirs[INSIDE], atol=0.02)
    np.testing.assert_allclose(read(folder / "out" / "moved.nii.gz")[INSIDE], theirs[INSIDE], atol=0.02)

    # ITK's transform takes points the other way than images, in coordinates that run left and posterior.
    to_lps = np.diag([-1, -1, 1, 1]) @ OBLIQUE
    back = result.warp_points([[12, 10, 9]], inverse=True)[0]
    found = transform.TransformPoint((to_lps @ [12, 10, 9, 1])[:3])
    np.testing.assert_allclose(found, (to_lps @ [*back, 1])[:3], atol=1e-4)


def test_simpleitk_reproduces_the_warp_of_a_flat_nifti_image(tmp_path):
    affine = np.diag([-0.5, 2, 1, 1]).astype(float)
    affine[:3, :3] = Rotation.from_euler("z", 25, degrees=True).as_matrix() @ affine[:3, :3]
    scans = [write(tmp_path / f"{seed}.nii", texture((22, 26), seed).astype("f4"), affine) for seed in (5, 6)]
    solved(scans, (22, 26)).save(tmp_path, pictures=False)
    theirs, _ = resampled_by_itk(scans[0], tmp_path / "displacement.nii.gz", "sitkBSpline")
    np.testing.assert_allclose(read(tmp_path / "moved.nii.gz")[INSIDE[1:]], theirs[INSIDE[1:]], atol=3e-3)


def test_the_files_lie_where_the_scan_does(folder):
    result = load(folder / "out")
    for name in "moved", "jacobian", "displacement", "frames/frame_0004":
        np.testing.assert_allclose(nibabel.load(folder / "out" / f"{name}.nii.gz").affine, OBLIQUE, atol=1e-5)
    np.testing.assert_allclose(read(folder / "out" / "jacobian.nii.gz"), result.jacobian, rtol=1e-6)
    assert result.spacing == (1, 1.5, 2.5) and result.velocity.shape == (4, *SHAPE, 3)
    with np.load(folder / "out" / "result.npz") as stored:
        assert stored["velocity"].shape == (1, *SHAPE, 3)


def test_labels_in_another_orientation_move_in_the_world(folder, tmp_path):
    labels = (10 * texture(SHAPE, 9)).astype(np.int16)
    turn = np.array([[0, 0, -1, SHAPE[2] - 1], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    turned = write(tmp_path / "turned.nii.gz", labels[..., ::-1].T, OBLIQUE @ turn)
    assert main(["warp", str(folder / "out"), str(turned), "-o", str(tmp_path / "moved.nii.gz")]) == 0
    moved = read(tmp_path / "moved.nii.gz")
    assert moved.dtype == np.int16
    assert np.mean(moved.T[..., ::-1] != load(folder / "out").warp(labels)) < 1e-3  # ties between voxels
    np.testing.assert_allclose(nibabel.load(tmp_path / "moved.nii.gz").affine, OBLIQUE @ turn, atol=1e-5)


def test_what_does_not_suit_a_volume_is_refused(folder, tmp_path, capsys):
    Image.new("L", (26, 22)).save(tmp_path / "flat.png")
    elsewhere = OBLIQUE + np.outer([1, 0, 0, 0], [0, 0, 0, 900])
    causes = {
        "flat image": tmp_path / "flat.png",
        "4D": write(tmp_path / "series.nii", np.zeros((2, *SHAPE), "f4")),
        "do not overlap": write(tmp_path / "far.nii", np.zeros(SHAPE, "f4"), elsewhere),
    }
    for cause, path in causes.items():
        with pytest.raises(InputError, match=cause):
            load(folder / "out").warp(path)
    assert main(["warp", str(folder / "out"), str(folder / "scan0.nii.gz"), "-o", str(tmp_path / "out.png")]) == 2
    assert "cannot hold a volume" in capsys.readouterr().err


def test_paraview_has_cells_and_velocities_in_the_world(folder):
    meshio, result = pytest.importorskip("meshio"), load(folder / "out")
    mesh = meshio.read(folder / "out" / "paraview" / "state_0002.vtu")
    cell = np.ravel_multi_index((3, 5, 7), SHAPE)
    corners = mesh.points[mesh.cells_dict["hexahedron"][cell]]
    np.testing.assert_allclose(corners.mean(axis=0), (OBLIQUE @ [7, 5, 3, 1])[:3], atol=1e-4)
    assert np.linalg.det(corners[[1, 3, 4]] - corners[0]) == pytest.approx(1.5 * 2.5, rel=1e-4)  # not inside out
    assert mesh.cell_data["state"][0][cell] == pytest.approx(result.states[2, 3, 5, 7])
    in_world = OBLIQUE[:3, :3] @ result.velocity[2, 3, 5, 7]
    np.testing.assert_allclose(mesh.cell_data["velocity"][0][cell], in_world, atol=1e-5)


def test_the_pictures_cut_through_where_the_volume_changes(folder):
    result = load(folder / "out")
    target = result.states[0].copy()
    target[3:6, 14:17, 19:22] = 0
    texts = {text.get_text() for text in replace(result, target=target).plot().findobj(Text)}
    assert {"z = 4", "y = 15", "x = 20"} <= texts
    with Image.open(folder / "out" / "morph.gif") as animation:
        assert animation.n_frames == 5 and animation.width > 1.5 * animation.height
