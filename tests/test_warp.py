"""Images, label maps and points go both ways along a result, in Python and on the command line."""

import numpy as np
import pytest
from cases import texture
from PIL import Image
from scipy import ndimage
from skimage import data

from ot_firedrake.cli import main
from ot_firedrake.errors import InputError
from ot_firedrake.io import read_frames, read_image, write_image
from ot_firedrake.io.points import read_points
from ot_firedrake.motion.kinematics import Paths
from ot_firedrake.motion.warping import looks_like_labels
from ot_firedrake.result import Result

RANDOM = np.random.default_rng(0)


def moving(field, **parameters):
    """The result whose stationary velocity, or whose straight displacement, is a field."""
    flow = (
        field if parameters.get("straight") else Paths(np.broadcast_to(field, (4, *field.shape)), False).displacement()
    )
    states = np.zeros((5, *field.shape[:-1]))
    return Result(states=states, velocity=field[None], flow=flow, target=states[0], report={"parameters": parameters})


def waves(shape):
    """A smooth field of a few pixels, which stretches and shears."""
    return np.stack([6 * (texture(shape, seed, 5.0) - 0.5) + 1 for seed in range(len(shape))], axis=-1)


def shift(folder, pixels):
    """Store a periodic shift of 12 x 16 pixels to the right."""
    moving(np.broadcast_to([pixels, 0.0], (12, 16, 2)), boundary="periodic").save(folder / "shift", pictures=False)
    return folder / "shift"


def warp(*arguments):
    return main(["warp", *map(str, arguments)])


@pytest.mark.parametrize("straight", [False, True])
@pytest.mark.parametrize("shape", [(40, 48), (28, 30, 32)])
def test_points_and_images_move_together_and_come_back(shape, straight):
    result = moving(waves(shape), straight=straight, model="advection")
    pixels = np.moveaxis(np.indices(shape, float)[::-1], 0, -1)
    start = np.array(shape[::-1]) / 2 + 0.3
    end = result.warp_points([start])[0]
    assert np.linalg.norm(end - start) > 0.5
    np.testing.assert_allclose(result.warp_points([end], inverse=True)[0], start, atol=2e-3)
    np.testing.assert_allclose(result.warp_points(pixels) - pixels, result.flow, atol=1e-9)

    # An image of coordinates says where each of its pixels came from.
    inside = (slice(6, -6),) * len(shape)
    for inverse in False, True:
        came_from = result.warp(pixels, inverse=inverse, labels=False)[inside]
        np.testing.assert_allclose(result.warp_points(came_from, inverse), pixels[inside], atol=0.02)

    blob = np.exp(-np.square(pixels - start).sum(axis=-1) / 12)
    there = result.warp(blob, conserve=True)
    assert abs(there.sum() - blob.sum()) < 0.005 * blob.sum() < abs(result.warp(blob).sum() - blob.sum()) / 4
    assert result.warp(there, conserve=True, inverse=True).sum() == pytest.approx(blob.sum(), rel=0.005)
    np.testing.assert_allclose(result.warp(result.warp(blob), inverse=True), blob, atol=0.01)


def test_a_density_keeps_its_total_through_a_tear():
    left = np.indices((12, 32))[1] < 16
    result = moving(np.stack([np.where(left, -5.0, 5.0), 0 * left], axis=-1), straight=True, model="continuity")
    bar = np.zeros((12, 32))
    bar[4:8, 10:22] = 1
    halves = np.roll(bar * left, -5, axis=1) + np.roll(bar * ~left, 5, axis=1)
    np.testing.assert_allclose(result.warp(bar, conserve=True), halves, atol=1e-12)
    assert result.warp(halves, conserve=True, inverse=True).sum() == pytest.approx(bar.sum())


def test_points_of_the_wrong_width_are_refused_and_unknown_ones_stay_unknown():
    result = moving(waves((12, 16)))
    assert np.isnan(result.warp_points([[np.nan, 1], [2, 3]])).tolist() == [[True, True], [False, False]]
    assert result.warp_points([]).shape == (0, 2)
    with pytest.raises(InputError, match=r"give \(n, 2\)"):
        result.warp_points([[1, 2, 3]])


def test_a_missing_value_moves_and_touches_no_other():
    result, image = moving(waves((24, 24))), texture((24, 24))
    hole = np.zeros((24, 24), bool)
    hole[8:12, 8:12] = True
    masked = result.warp(np.ma.array(np.where(hole, -9999, image), mask=hole))
    np.testing.assert_array_equal(masked.mask, result.warp(hole))
    np.testing.assert_array_equal(masked.filled(np.nan), result.warp(np.where(hole, np.nan, image)))
    np.testing.assert_allclose(masked.compressed(), result.warp(image)[~masked.mask], atol=0.1)


def cells(shape, count):
    """The regions nearest to random seeds, numbered in the order of the rows."""
    empty = np.ones(shape, bool)
    empty.flat[np.random.default_rng(1).choice(empty.size, count, replace=False)] = False
    nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    return np.cumsum(~empty).reshape(shape)[tuple(nearest)]


def test_thousands_of_labels_are_told_from_pictures():
    rows, columns = np.indices((256, 256))
    grid = rows // 4 * 64 + columns // 4 + 1
    nuclei = ndimage.label(texture((256, 256), sigma=1.0) > 0.6)[0]
    for labels in grid, grid * (rows % 4 < 3) * (columns % 4 < 3), cells((256, 256), 3000), nuclei:
        for dtype in np.uint16, np.int16, np.float32:
            assert looks_like_labels(labels.astype(dtype), 2)
    assert looks_like_labels(cells((40, 40, 40), 2000).astype(np.uint16), 3)
    assert looks_like_labels(RANDOM.integers(0, 256, (3001, 3), np.uint8)[cells((256, 256), 3000)], 2)
    assert not any(looks_like_labels(load()[:256, :256], 2) for load in (data.astronaut, data.rocket, data.colorwheel))

    camera, blob = data.camera(), np.exp(-(np.hypot(rows - 128, columns - 128) ** 2) / 4000)
    pictures = [camera, data.moon(), data.text(), data.cell(), 257 * camera.astype(np.uint16), columns, 255 * blob]
    pictures += [camera[:200, :200].repeat(2, 0).repeat(2, 1), camera[:256, :256] * (blob > 0.5), 4095 * blob]
    assert not any([looks_like_labels(np.rint(picture).astype(np.uint16), 2) for picture in pictures])


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("deep.png", RANDOM.integers(0, 2**16, (12, 16, 3), np.uint16)),
        ("alpha.png", RANDOM.integers(1, 256, (12, 16, 4), np.uint8)),
        ("bits.png", RANDOM.random((12, 16)) > 0.5),
        ("labels.tif", RANDOM.integers(-(2**31), 2**31, (12, 16), np.int32)),
        ("labels.npy", RANDOM.integers(0, 2**62, (12, 16))),
        ("floats.tif", RANDOM.normal(size=(12, 16)).astype(np.float32)),
        ("floats.csv", RANDOM.normal(size=(12, 16))),
    ],
)
def test_a_file_keeps_its_type(tmp_path, capsys, name, pixels):
    write_image(tmp_path / name, pixels)
    result, output = shift(tmp_path, 2), tmp_path / "new" / name
    assert warp(result, tmp_path / name, "-o", output) == 0
    assert read_image(output).dtype == pixels.dtype
    np.testing.assert_allclose(read_image(output), np.roll(pixels, 2, axis=1), rtol=0, atol=1e-6)
    assert warp(result, output, "-o", output, "--inverse") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert warp(result, output, "-o", output, "--inverse", "--overwrite") == 0
    np.testing.assert_allclose(read_image(output), pixels, rtol=0, atol=1e-6)


@pytest.mark.parametrize("suffix", [".png", ".gif", ".tif"])
def test_a_file_keeps_its_palette(tmp_path, capsys, suffix):
    indices = 7 * RANDOM.integers(0, 4, (12, 16), np.uint8)
    image = Image.fromarray(indices)
    image.putpalette(RANDOM.bytes(768))
    source, output = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    image.save(source, transparency=7, optimize=False)
    assert warp(shift(tmp_path, 1.2), source, "-o", output) == 0
    assert "nearest" in capsys.readouterr().out
    np.testing.assert_array_equal(read_image(output), np.roll(indices, 1, axis=1))
    before, after = read_frames([source, output]).colour
    np.testing.assert_array_equal(after, np.roll(before, 1, axis=1))


@pytest.mark.parametrize(
    ("given", "moved"),
    [
        ("1,2\n3.5,4\n", "3,2\n5.5,4\n"),
        ("  1   2\n3.5\t4\n", "3 2\n5.5 4\n"),
        ('name,Y,X\n"tip, left",2,1\n007,4,NaN\n', 'name,Y,X\n"tip, left",2,3\n007,nan,nan\n'),
        ("Day 1\n\n;row;col\n0;2,5;1,5\nend\n", "Day 1\n\n;row;col\n0;2,5;3,5\nend\n"),
        ("# y x\n2 1\n", "# y x\n2 3\n"),
        ("#,x,y\n#A,1,2\nTotal,1,2\n", "#,x,y\n#A,3,2\nTotal,1,2\n"),
        ("# marks\nid,POSITION_X,POSITION_Y\n1,1,2\n", "# marks\nid,POSITION_X,POSITION_Y\n1,3,2\n"),
    ],
)
def test_a_table_keeps_all_but_its_coordinates(tmp_path, given, moved):
    (tmp_path / "in.csv").write_text(given, encoding="utf-16")
    result = shift(tmp_path, 2)
    assert warp(result, tmp_path / "in.csv", "--points", "-o", tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_text() == moved
    assert warp(result, tmp_path / "out.csv", "--points", "--inverse", "-o", tmp_path / "back.csv") == 0
    back, start = (read_points(tmp_path / name, 2).points[0] for name in ("back.csv", "in.csv"))
    np.testing.assert_allclose(back, start)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "no points"),
        ("x,y\n", "no points"),
        ("1,2,3\n", "3 columns of numbers"),
        ("x,y\n1,2\n3,\n5,6\n", "nothing for y on line 3"),
        ("#DIV/0!,2\n3,4\n", "'#DIV/0!' for x on line 1"),
        ("1,two\n3,4\n", "'two' for y on line 1"),
        ("x,y\n1,5,2,5\n", "4 cells on line 2"),
        ("axis-0,axis-1\n1,2\n", "'axis-0'"),
        ("x (mm),y (mm)\n1,2\n", "in pixels"),
        ("x1,y1,x2,y2\n1,2,3,4\n", "both 'x1' and 'x2'"),
        ("x;y\n1,234;5\n", "decimals or thousands"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, table, cause):
    (tmp_path / "points.csv").write_text(table)
    with pytest.raises(InputError, match=cause):
        read_points(tmp_path / "points.csv", 2)
