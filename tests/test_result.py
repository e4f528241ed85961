"""Saving, loading, rendering and warping."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

from ot_firedrake.errors import InputError
from ot_firedrake.io import read_frames, read_image, store
from ot_firedrake.result import Result, load

ARRAYS = ("states", "velocity", "flow", "target", "colour", "superpixels", "centres")
FORMAT_1 = Path(__file__).parent / "data" / "format_1"


def example():
    """A colour picture that moves two pixels to the right while its red and blue change places."""
    first = 0.3 + 0.4 * (np.arange(144).reshape(6, 8, 3) * 37 % 101) / 100
    frames = read_frames([first, np.roll(first, 2, axis=1)[..., ::-1]])
    velocity = np.broadcast_to([2.0, 0.0], (2, 6, 8, 2))
    return Result(
        states=np.array([np.roll(frames.grey[0], step, axis=1) for step in range(3)]),
        velocity=velocity,
        flow=velocity[0],
        target=frames.grey[1],
        colour=frames.colour,
        superpixels=np.indices((6, 8))[1] // 4,
        centres=np.array([[1.5, 2.5], [5.5, 2.5]]),
        report={
            "converged": False,
            "reason": r"stopped at <b>$\nonsense{$",
            "objective": 0.25,
            "parameters": {"boundary": "periodic", "beta": 0.1},
            "iterations": [{"objective": 0.25, "gradient_norm": 1.0, "linear_iterations": 3, "level": 0}],
        },
    )


def assert_same(result, expected):
    for name in ARRAYS:
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-14)
    assert result.report == expected.report


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result") / "new é"
    example().save(folder, frames=True)
    return folder


def test_everything_round_trips(saved):
    assert_same(load(saved), example())
    assert_same(load(saved / "result.npz"), example())
    with np.load(saved / "result.npz") as stored:
        assert stored["format_version"] == 2 and stored["states"].dtype == np.float64
        assert stored["velocity"].shape == (1, 6, 8, 2)  # it is stationary
    assert json.loads((saved / "report.json").read_text()) == {**example().report, "format_version": 2}
    with Image.open(saved / "morph.gif") as animation:
        assert animation.n_frames == 3 and animation.size == (256, 192)
    np.testing.assert_allclose(read_image(saved / "frames" / "frame_0000.png"), 255 * example().colour[0], atol=0.501)


def test_format_1_opens_whole():
    assert_same(load(FORMAT_1), example())


def test_the_flow_opens_in_opencv(saved, monkeypatch):
    cv2 = pytest.importorskip("cv2")
    monkeypatch.chdir(saved)
    np.testing.assert_array_equal(cv2.readOpticalFlow("flow.flo"), example().flow)


def test_a_result_is_kept_unless_overwritten(saved):
    with pytest.raises(InputError, match="--overwrite"):
        example().save(saved)


def test_overwriting_removes_only_its_own_stale_files(tmp_path):
    meshio = pytest.importorskip("meshio")
    result = example()
    result.save(tmp_path, frames=True, paraview=True)
    series = list(ElementTree.parse(tmp_path / "paraview" / "morph.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in series] == [0, 0.5, 1]
    mesh = meshio.read(tmp_path / "paraview" / series[1].get("file"))
    np.testing.assert_allclose(mesh.cell_data["state"][0], result.states[1].ravel(), rtol=1e-6)
    np.testing.assert_array_equal(mesh.points[mesh.cells[0].data[0]].mean(axis=0), [0.5, 5.5, 0])

    (tmp_path / "frames" / "frame_0099.png").touch()
    result.save(tmp_path, overwrite=True)
    assert os.listdir(tmp_path / "frames") == ["frame_0099.png"] and not (tmp_path / "paraview").exists()
    store.remove(tmp_path)
    assert list(contents(tmp_path)) == [Path("frames/frame_0099.png")]


def test_missing_meshio_is_reported_before_writing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match="meshio"):
        example().save(tmp_path / "out", paraview=True)
    assert not list(tmp_path.iterdir())


def test_a_failure_at_the_last_rename_changes_nothing(saved, monkeypatch):
    before, rename = contents(saved), os.replace

    def failing(source, destination):
        if destination == saved / "result.npz":
            assert_same(load(saved), example())  # what a kill at this moment would leave
            raise OSError(28, "No space left on device")
        rename(source, destination)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(InputError, match="No space"):
        replace(example(), report={}, flow=-example().flow).save(saved, overwrite=True)
    assert contents(saved) == before


def test_large_results_are_single_precision_and_reports_strict(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_DOUBLES", 10)
    report = {"converged": np.True_, "objective": np.float32("nan"), "iterations": [{"objective": np.inf}]}
    replace(example(), report=report, colour=None, superpixels=None, centres=None).save(tmp_path)
    loaded = load(tmp_path)
    assert loaded.states.dtype == np.float32 and loaded.colour is None
    assert loaded.report == {"converged": True, "objective": None, "iterations": [{"objective": None}]}


def test_load_refuses_missing_damaged_and_newer_files(tmp_path):
    with pytest.raises(InputError, match="no result"):
        load(tmp_path)
    data = (FORMAT_1 / "result.npz").read_bytes()
    for damaged in (b"", data[:-40], data[:200] + bytes(20) + data[220:]):
        (tmp_path / "result.npz").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load(tmp_path)
    np.savez(tmp_path / "result.npz", format_version=3)
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        load(tmp_path)


def test_frames_run_from_the_first_colours_to_the_last():
    result = example()
    frames = result.frames()
    np.testing.assert_allclose(frames[0], result.colour[0], atol=1e-6)
    np.testing.assert_allclose(frames @ [0.2125, 0.7154, 0.0721], result.states, atol=1e-6)
    np.testing.assert_allclose(np.diff(frames[-1]), np.diff(result.colour[1]), atol=1e-6)
    np.testing.assert_allclose(frames[1, ..., 0], frames[1, ..., 2], atol=1e-6)  # the two chromas meet aligned
    np.testing.assert_array_equal(replace(result, colour=None).frames(), result.states)


def test_warp_scales_the_motion_to_the_image():
    image = np.random.default_rng(0).random((18, 24, 5))
    np.testing.assert_allclose(example().warp(image), np.roll(image, 6, axis=1), atol=1e-9)
    with pytest.raises(InputError, match="aspect"):
        example().warp(np.zeros((8, 6)))


def test_warp_invents_no_labels_and_shows_no_hidden_colour():
    result = replace(example(), velocity=example().velocity / 5)
    labels = 100 * result.superpixels.astype(np.uint8)
    assert set(result.warp(labels).ravel()) == {0, 100}
    assert len(set(result.warp(labels, labels=False).ravel())) > 2
    red_behind_glass = np.dstack([100 - labels, labels, 0 * labels, labels])
    assert not result.warp(red_behind_glass, labels=False)[..., 0].any()


def test_displays_state_the_status_and_keep_text_as_text():
    result = example()
    figure = result.plot()
    assert any("NOT CONVERGED" in text.get_text() for text in figure.findobj(Text))
    assert figure._repr_png_().startswith(b"\x89PNG")
    page = result._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "data:image/gif" in page
    assert repr(result) == "<Result: 6 x 8 pixels, 2 steps, not converged, objective 0.25>"


def test_identical_black_images_can_be_shown():
    zeros = np.zeros((2, 3, 40, 2))
    report = {"converged": True, "iterations": [{"objective": 0.0, "gradient_norm": 0.0}]}
    result = Result(states=zeros[..., 0], velocity=zeros[:1], flow=zeros[0], target=zeros[0, ..., 0], report=report)
    np.testing.assert_array_equal(result.jacobian, 1)
    assert result.plot()._repr_png_().startswith(b"\x89PNG") and "Converged" in result._repr_html_()


def test_loading_imports_nothing_heavy():
    code = "import sys, ot_firedrake.result as r; r.load(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code, FORMAT_1], capture_output=True, text=True, check=True).stdout
    assert not {"firedrake", "petsc4py", "mpi4py", "matplotlib", "skimage"} & set(modules.split())
