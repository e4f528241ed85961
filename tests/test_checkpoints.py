"""Checkpoints, and those that version 0.1.0 wrote with each command below and ``--max-iterations 1``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import ot_firedrake as otf
from ot_firedrake.cli import main
from ot_firedrake.driver.checkpoint import Checkpoint

RELEASED = Path(__file__).parent / "data" / "checkpoints_1"
COMMANDS = {
    "flow": ["flow"],
    "morph": ["morph"],
    "paper": ["morph", "--preset", "paper"],
    "superpixels": ["flow", "--superpixels", "30"],
    "mask": ["flow", "--mask", str(RELEASED / "mask.png")],
}


def resume(name, folder, *options):
    shutil.copy(RELEASED / f"{name}.npz", folder / "checkpoint.npz")
    images = [str(RELEASED / f"{image}.png") for image in ("first", "last")]
    return main([*COMMANDS[name], *images, "-o", str(folder), "--resume", "--no-pictures", "--quiet", *options])


@pytest.mark.parametrize("name", COMMANDS)
def test_version_1_resumes_under_its_command_with_its_defaults(name, tmp_path):
    with np.load(RELEASED / f"{name}.npz") as file:
        assert file["format_version"] == 1
        record = json.loads(str(file["record"]))
    assert resume(name, tmp_path) == 0
    result, (stored,) = otf.load(tmp_path), record["progress"]["iterations"]
    for key in "scheme", "beta", "stationary", "smoothing", "method", "levels":
        assert result.parameters[key] == record["inputs"][key]
    assert result.iterations[0] == stored
    assert result.objective < stored["objective"]
    if name != "mask":  # the same problem goes on from the same iterate
        following = result.iterations[1]
        assert following["objective"] + following["decrease"] == pytest.approx(stored["objective"], rel=1e-4)


@pytest.mark.parametrize(("option", "value"), [("scheme", "characteristics"), ("diffusion", "0.5"), ("beta", "1")])
def test_a_command_that_contradicts_version_1_is_refused(option, value, tmp_path, capsys):
    assert resume("morph", tmp_path, f"--{option}", value) == 2
    assert f"different {option}" in capsys.readouterr().err


def test_version_2_is_written_and_a_later_one_is_refused(tmp_path):
    assert resume("flow", tmp_path, "--max-iterations", "2", "--tol", "1e-9") == 3
    with np.load(tmp_path / "checkpoint.npz") as file:
        arrays = dict(file)
    assert arrays["format_version"] == 2
    np.savez(tmp_path / "later.npz", **arrays | {"format_version": 3})
    with pytest.raises(otf.InputError, match="newer"):
        Checkpoint(tmp_path / "later.npz", {}, MPI.COMM_SELF).read()


@pytest.mark.parallel(2)
def test_a_checkpoint_that_cannot_be_written_leaves_no_rank_waiting(tmp_path):
    (tmp_path / "file").touch()
    gathered = {name: lambda: MPI.COMM_WORLD.allgather(1.0) for name in ("move", "change")}
    with pytest.raises(otf.InputError, match="cannot write the checkpoint"):
        Checkpoint(tmp_path / "file/checkpoint.npz", {}, MPI.COMM_WORLD).write({}, gathered)
