"""Volumes arrive on one grid, with the right spacing and position."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

from ot_firedrake.driver.inputs import peek, read_inputs
from ot_firedrake.errors import InputError
from ot_firedrake.io import FrameSeries

SHAPE = (16, 12, 10)  # x, y, z
SCAN = np.random.default_rng(0).integers(1, 1000, SHAPE).astype(np.int16)
OBLIQUE = nibabel.affines.from_matvec(Rotation.from_rotvec([0.2, 0.1, 0.3]).as_matrix() * [-1, 1, 2.5], [9, -5, -12])


def save(path, values, affine=OBLIQUE):
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    return path


def ramp(affine, shape):
    """A linear function of the world coordinates, which interpolation and blurring keep, as (x, y, z)."""
    return 100 + nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) @ [1, 2, -0.5]


def read(*images, **options):
    return read_inputs(images, **options)[0]


@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz", "scan.hdr", "misnamed"])
def test_nifti_is_transposed_and_scaled(tmp_path, name):
    image = (nibabel.Nifti1Pair if name.endswith("hdr") else nibabel.Nifti2Image)(SCAN, OBLIQUE)
    image.header.set_slope_inter(0.5, -20)
    path = tmp_path / name
    nibabel.save(image, path if path.suffix else tmp_path / "other.nii.gz")
    if not path.suffix:
        (tmp_path / "other.nii.gz").rename(path)
    frames = read(path, save(tmp_path / "plain.nii", SCAN))
    np.testing.assert_allclose(frames.grey * frames.scale, [0.5 * SCAN.T - 20, SCAN.T], atol=1e-9)
    np.testing.assert_allclose(frames.affine, OBLIQUE, atol=1e-5)
    assert frames.spacing == (1, 1, 2.5) and frames.valid is None
    assert peek([path, path], size=8) == (2, (5, 6, 8))


def test_another_orientation_gives_the_same_voxels(tmp_path):
    first = nibabel.Nifti1Image(SCAN, OBLIQUE)
    turned = first.as_reoriented([[2, -1], [0, 1], [1, -1]])
    region = SCAN > 300
    mask = nibabel.Nifti1Image(region.astype(np.uint8), OBLIQUE).as_reoriented([[1, -1], [0, -1], [2, 1]])
    nibabel.save(turned, tmp_path / "turned.nii")
    frames = read(first, tmp_path / "turned.nii", mask=mask)
    np.testing.assert_allclose(frames.grey[1], frames.grey[0], atol=1e-6)
    np.testing.assert_array_equal(frames.mask, region.T)
    assert frames.valid is None and sum("world coordinates" in note for note in frames.notes) == 2


def test_another_grid_is_resampled_and_what_it_lacks_is_missing(tmp_path):
    other = nibabel.affines.from_matvec(np.diag([0.7, 0.7, 0.7]), [-12, -14, -9])
    shape = (40, 40, 25)
    first = save(tmp_path / "a.nii", ramp(OBLIQUE, SHAPE))
    frames = read(first, save(tmp_path / "b.nii", ramp(other, shape), other))
    indices = np.moveaxis(np.indices(SHAPE), 0, -1)
    there = nibabel.affines.apply_affine(np.linalg.inv(other) @ OBLIQUE, indices).transpose(2, 1, 0, 3)
    depth = np.minimum(there, np.subtract(shape, 1) - there).min(axis=-1)
    np.testing.assert_array_equal(frames.valid, [np.ones_like(depth), depth > -0.5])
    assert 0.2 < np.mean(depth > 5) < 0.8
    np.testing.assert_allclose(frames.grey[1][depth > 5], frames.grey[0][depth > 5], atol=1e-5)


def test_size_keeps_the_box_in_place(tmp_path):
    path = save(tmp_path / "a.nii", ramp(OBLIQUE, (32, 24, 20)))
    frames = read(path, path, size=8, mask=np.ones((20, 24, 32)))
    assert frames.spacing == (4, 4, 10) and frames.mask.shape == (5, 6, 8)
    inner = np.s_[1:-1, 1:-1, 1:-1]
    np.testing.assert_allclose(frames.grey[0][inner] * frames.scale, ramp(frames.affine, (8, 6, 5)).T[inner], rtol=1e-5)


def test_spacing_of_tiff_stacks(tmp_path):
    volume = SCAN.T.astype(np.uint16)
    imagej = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    ome = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, resolution=(4, 2), metadata=imagej)
    tifffile.imwrite(tmp_path / "b.ome.tif", volume, metadata=ome)
    for names in (["a.tif", "b.ome.tif"], ["b.ome.tif", "a.tif"]):
        frames = read(*(tmp_path / name for name in names))
        np.testing.assert_array_equal(frames.grey, [volume / 65535] * 2)
        assert frames.spacing == (0.25, 0.5, 2) and frames.affine is None
    assert read(tmp_path, spacing=(1, 2, 3), size=8).spacing == (2, 4, 6)


def test_dots_per_inch_are_not_a_spacing(tmp_path):
    for name in ("a.tif", "b.png"):
        Image.fromarray(SCAN[..., 0].astype(np.uint8)).save(tmp_path / name, dpi=(300, 300))
    assert read(tmp_path).spacing == read(tmp_path, size=7).spacing == (1, 1)


def test_a_single_slice_is_an_image_and_a_fourth_axis_is_time(tmp_path):
    assert read(save(tmp_path / "film.nii", SCAN[:, :, None])).grey.shape == (10, 12, 16)
    series = np.stack([SCAN, SCAN // 2, SCAN // 3], axis=-1)
    frames = read(save(tmp_path / "series.nii.gz", series))
    np.testing.assert_allclose(frames.grey * frames.scale, series.T)


def test_bad_volumes_get_one_line(tmp_path):
    good = save(tmp_path / "good.nii.gz", SCAN)
    series = save(tmp_path / "series.nii", np.stack([SCAN] * 3, axis=-1))
    far = save(tmp_path / "far.nii", SCAN, nibabel.affines.from_matvec(np.eye(3), [500, 0, 0]))
    cases = [
        ([good, series], {}, "series.nii' is 4D"),
        ([good, good], {"mask": series}, "mask is 4D"),
        ([good, np.ones((12, 16))], {}, "is a volume .* is a picture"),
        ([np.ones((12, 16)), good], {}, "is a picture .* is a volume"),
        ([good, far], {}, "do not overlap"),
        ([good], {}, "at least 2"),
    ]
    tifffile.imwrite(tmp_path / "stack.tif", SCAN.T, imagej=True, metadata={"axes": "ZYX"})
    for whole in (good, save(tmp_path / "good.nii", SCAN), tmp_path / "stack.tif"):
        for share in (0.02, 0.2, 0.6):
            cut = tmp_path / f"cut {share} {whole.name}"
            cut.write_bytes(whole.read_bytes()[: int(share * whole.stat().st_size)])
            cases.append(([whole, cut], {}, "cut .*truncated"))
    for images, options, message in cases:
        with pytest.raises(InputError, match=message) as caught:
            read(*images, **options)
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["series.nii.gz", "series.tif", "series.npy", "folder"])
def test_a_series_gives_the_frames_of_the_whole(tmp_path, name):
    series = np.stack([SCAN.T * np.float32(gain) for gain in (1, 3, 2, 1)])
    path = tmp_path / name
    if name == "folder":
        path.mkdir()
        for index, volume in enumerate(series):
            save(path / f"{5 * index}.nii", volume.T)
        save(path / "mask.nii", SCAN)
    elif name.endswith("tif"):
        tifffile.imwrite(path, series, imagej=True, truncate=True, metadata={"axes": "TZYX"})
    else:
        np.save(path, series) if name.endswith("npy") else save(path, series.T)
    frames = FrameSeries([path], axes="tzyx")
    assert len(frames) == 4 and frames.scale == series.max()
    np.testing.assert_allclose(frames.pair(2).grey, series[2:] / np.float64(series.max()))
    np.testing.assert_allclose(frames[0].grey, series[:1] / np.float64(series.max()))


@pytest.mark.parametrize("name", ["film.nii", "film.nii.gz", "imagej.tif", "plain.tif", "folder"])
def test_frames_before_a_bad_one_can_be_read(tmp_path, name):
    film = np.random.default_rng(0).integers(0, 2**16, (6, 90, 90), np.uint16)
    path = damaged = tmp_path / name
    if name == "folder":
        path.mkdir()
        for index, frame in enumerate(film):
            Image.fromarray(frame).save(path / f"{index + 1}.png")
        damaged = path / "5.png"
    elif name.endswith("tif"):
        tifffile.imwrite(path, film, imagej=name == "imagej.tif", metadata={"axes": "TYX"})
    else:
        save(path, film.T[:, :, None])
    damaged.write_bytes(damaged.read_bytes()[: damaged.stat().st_size * 3 // 4])
    series = FrameSeries([path])
    white = series.scale if "nii" in name else 65535
    assert len(series) == 6
    with pytest.raises(InputError, match=r"frame 5 of|5\.png"):
        series.pair(3)
    np.testing.assert_allclose(series.pair(2).grey * white, film[2:4])
