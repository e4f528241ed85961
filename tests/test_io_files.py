"""Flow files, atomic writes and warped image files."""

import numpy as np
import pytest
from PIL import Image

from ot_firedrake.errors import InputError
from ot_firedrake.io import (
    atomic_write,
    check_output,
    flow_colours,
    read_flo,
    read_frames,
    read_image,
    warp_file,
    write_flo,
    write_image,
)
from ot_firedrake.result import Result

RANDOM = np.random.default_rng(0)


def shift(pixels):
    velocity = np.broadcast_to([pixels, 0.0], (2, 12, 16, 2))
    states, report = np.zeros((3, 12, 16)), {"parameters": {"boundary": "periodic"}}
    return Result(states=states, velocity=velocity, flow=velocity[0], target=states[0], report=report)


def test_flo_round_trips_and_refuses_damage(tmp_path):
    flow, path = RANDOM.normal(size=(4, 6, 2)).astype(np.float32), tmp_path / "a.flo"
    write_flo(path, flow)
    np.testing.assert_array_equal(read_flo(path), flow)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        read_flo(path)


def test_the_colour_wheel():
    rest, right, down, left, unknown = flow_colours([[(0, 0), (2, 0), (0, 2), (-2, 0), (1e10, 0)]])[0].tolist()
    assert (rest, right, unknown) == ([255, 255, 255], [255, 0, 0], [0, 0, 0])
    np.testing.assert_allclose([down, left], [[255, 229.5, 0], [0, 209, 255]], atol=1)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_check_output_creates_nothing(tmp_path):
    check_output(tmp_path / "new" / "deep", False)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        check_output(tmp_path / "file" / "out", True)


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
def test_warp_file_keeps_the_type(tmp_path, name, pixels):
    write_image(tmp_path / name, pixels)
    output = tmp_path / "new" / name
    warp_file(shift(2), tmp_path / name, output, None, False)
    assert read_image(output).dtype == pixels.dtype
    np.testing.assert_allclose(read_image(output), np.roll(pixels, 2, axis=1), rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="--overwrite"):
        warp_file(shift(2), tmp_path / name, output, None, False)


@pytest.mark.parametrize("suffix", [".png", ".gif", ".tif"])
def test_warp_file_keeps_the_palette(tmp_path, suffix):
    indices = 7 * RANDOM.integers(0, 4, (12, 16), np.uint8)
    image = Image.fromarray(indices)
    image.putpalette(RANDOM.bytes(768))
    source, output = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    image.save(source, transparency=7, optimize=False)
    assert "nearest" in warp_file(shift(1.2), source, output, None, False)
    np.testing.assert_array_equal(read_image(output), np.roll(indices, 1, axis=1))
    before, after = read_frames([source, output]).colour
    np.testing.assert_array_equal(after, np.roll(before, 1, axis=1))


def test_a_format_that_would_lose_data_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        write_image(tmp_path / "a.jpg", np.full((4, 4), 1000, np.uint16))
    with pytest.raises(InputError, match="cannot tell the format"):
        write_image(tmp_path / "a", np.zeros((4, 4)))
    assert not list(tmp_path.iterdir())
