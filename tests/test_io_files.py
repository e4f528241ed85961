"""Flow files, image files and atomic writes."""

import numpy as np
import pytest

from ot_firedrake.errors import InputError
from ot_firedrake.io import atomic_write, check_output, flow_colours, read_flo, write_flo, write_image

RANDOM = np.random.default_rng(0)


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


def test_a_format_that_would_lose_data_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        write_image(tmp_path / "a.jpg", np.full((4, 4), 1000, np.uint16))
    with pytest.raises(InputError, match="cannot tell the format"):
        write_image(tmp_path / "a", np.zeros((4, 4)))
    assert not list(tmp_path.iterdir())
