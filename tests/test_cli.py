"""The command line, as a user runs it."""

import json
import re
import signal
import subprocess
import sys
import time

import cv2
import numpy as np
import pytest
from cases import assert_close, texture
from PIL import Image

import ot_firedrake as otf
from ot_firedrake.cli import main

COMMAND = [sys.executable, "-m", "ot_firedrake"]
QUICK = ["--quiet", "--no-pictures"]
DATA_FILES = {"result.npz", "report.json", "flow.flo"}
RESULT_FILES = DATA_FILES | {"flow.png", "morph.gif", "summary.png"}


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = np.rint(255 * texture((40, 52))).astype(np.uint8)
    names = ["première $x^ image.PNG", "last.png"]
    for name, image in zip(names, (scene[:, 2:], scene[:, :-2]), strict=True):
        Image.fromarray(image).save(name)
    return names


def test_flow_then_warp(pair, tmp_path, capsys):
    assert main(["flow", *pair, "-o", "out", "--frames", "--paraview"]) == 0
    shown = capsys.readouterr()
    assert "iteration" in shown.err
    assert "converged" in shown.out
    assert {path.name for path in (tmp_path / "out").iterdir()} == RESULT_FILES | {"frames", "paraview"}
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert {"converged", "objective", "seconds", "parameters", "versions"} <= set(report)
    assert {"objective", "linear_iterations"} <= set(report["iterations"][0])
    assert np.median(cv2.readOpticalFlow("out/flow.flo"), axis=(0, 1)) == pytest.approx((2, 0), abs=0.1)

    labels = np.zeros((40, 50), np.uint8)
    labels[10:20, 10:20] = 7
    Image.fromarray(labels).save("labels.png")
    assert main(["warp", "out", "labels.png", "-o", "moved.png"]) == 0
    np.testing.assert_array_equal(Image.open("moved.png"), np.roll(labels, 2, axis=1))

    before = (tmp_path / "out/result.npz").read_bytes()
    assert main(["morph", *pair, "-o", "out"]) == 2
    assert (tmp_path / "out/result.npz").read_bytes() == before
    capsys.readouterr()
    assert main(["morph", *pair, "-o", "out", "--overwrite", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    assert otf.load("out").parameters["model"] == "continuity"


def test_no_convergence_is_status_3_and_can_be_carried_on(pair, capsys):
    arguments = ["morph", *pair, "-o", "out", "--preset", "paper", "--size", "16", "--beta", "1", "-s", "p2_sign=minus"]
    assert main([*arguments, "--max-iterations", "1"]) == 3
    assert "not converged: reached the limit of 1" in capsys.readouterr().err
    assert not otf.load("out").converged
    assert main([*arguments, "--resume", "--beta", "2"]) == 2
    assert "different beta" in capsys.readouterr().err
    assert main([*arguments, "--resume"]) == 0
    assert otf.load("out").parameters["preconditioner"] == "p2"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a.npy", "wide.npy"], "size"),
        (["a.npy", "nan.npy"], "NaN"),
        (["a.npy", "broken.png"], "broken.png"),
        (["a.npy", "absent.png"], "absent.png"),
        (["tiny.npy", "tiny.npy"], "3 x 3"),
        (["a.npy"], "two|2"),
        (["a.npy", "a.npy", "--beta", "0"], "beta must be a positive"),
        (["a.npy", "a.npy", "--gamma", "-1"], "gamma must be a positive"),
        (["a.npy", "a.npy", "--beta", "nan"], "beta must be a positive"),
        (["a.npy", "a.npy", "--delta", "-1"], "delta must be"),
        (["a.npy", "a.npy", "--steps", "0"], "steps must be"),
        (["a.npy", "a.npy", "--size", "2"], "size must be"),
        (["a.npy", "a.npy", "--size", "900000"], "GB"),
        (["a.npy", "a.npy", "--model", "heat"], "invalid choice"),
        (["a.npy", "a.npy", "--step-form", "absent.py:form"], "no such file"),
        (["a.npy", "a.npy", "--mask", "wide.npy"], "mask"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, image in {
        "a": texture((6, 6)),
        "wide": texture((6, 9)),
        "tiny": np.ones((2, 5)),
        "nan": np.full((6, 6), np.nan),
    }.items():
        np.save(name, image)
    (tmp_path / "broken.png").write_bytes(b"\x89PNG\r\n\x1a\n not really")
    assert main(["morph", *arguments, "-o", "out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(cause, line)
    assert not (tmp_path / "out").exists()


def test_a_killed_and_an_interrupted_run_resume_to_the_same_answer(pair, tmp_path):
    arguments = ["morph", *pair, "--size", "64", "--tol", "1e-3", *QUICK]
    assert main([*arguments, "-o", "whole"]) == 0
    checkpoint = tmp_path / "out/checkpoint.npz"

    def stop_after_a_new_checkpoint(how):
        def stamp():
            return checkpoint.exists() and checkpoint.stat().st_mtime_ns

        before = stamp()
        with subprocess.Popen(
            [*COMMAND, *arguments, "-o", "out", "--resume"], stderr=subprocess.PIPE, text=True
        ) as run:
            while stamp() == before and run.poll() is None:
                time.sleep(0.005)
            time.sleep(0.1)
            run.send_signal(how)
            return run.wait(), run.stderr.read()

    status, message = stop_after_a_new_checkpoint(signal.SIGINT)
    assert (status, "--resume" in message) == (130, True)
    assert main([*arguments, "-o", "out"]) == 2
    checkpoint_of_interruption = checkpoint.read_bytes()
    checkpoint.unlink()
    assert stop_after_a_new_checkpoint(signal.SIGKILL)[0] == -signal.SIGKILL
    (tmp_path / "again").mkdir()
    (tmp_path / "again/checkpoint.npz").write_bytes(checkpoint_of_interruption)
    for folder in "out", "again":
        assert main([*arguments, "-o", folder, "--resume"]) == 0
        assert {path.name for path in (tmp_path / folder).iterdir()} == DATA_FILES
        assert_close(otf.load(folder).flow, otf.load("whole").flow, 1e-12)


def test_the_command_under_mpiexec(pair):
    arguments = ["flow", *pair, "--tol", "1e-4"]
    run = subprocess.run(
        ["mpiexec", "-n", "2", *COMMAND, *arguments, "-o", "two"], capture_output=True, text=True, timeout=300
    )
    assert (run.returncode, run.stdout.count("converged")) == (0, 1)
    assert main([*arguments, "-o", "one"]) == 0
    assert otf.load("two").parameters["ranks"] == 2
    assert otf.load("two").objective == pytest.approx(otf.load("one").objective, rel=1e-4)


def test_a_step_form_from_a_file(pair, tmp_path):
    (tmp_path / "model.py").write_text(
        "import ot_firedrake as otf\n"
        "def decaying(slab):\n"
        "    return otf.forms.transport(slab) + slab.tau * slab.new * slab.test * slab.dx_pixels\n"
    )
    options = ["--preset", "paper", "--size", "8", "--steps", "2", "--beta", "1", "--step-form", "model.py:decaying"]
    assert main(["morph", *pair, "-o", "out", *options]) == 0
    masses = otf.load("out").states.sum(axis=(1, 2))
    assert masses[1:] / masses[:-1] == pytest.approx(1 / 1.5)


def test_the_demo_converges(tmp_path):
    assert main(["demo", "-o", str(tmp_path), "--size", "64", "--quiet"]) == 0
    misfit = otf.load(tmp_path).report["misfit"]
    assert misfit["final"] < 0.1 * misfit["initial"]


def test_a_cost_form_from_a_file(pair, tmp_path, capsys):
    (tmp_path / "cost.py").write_text(
        "def no_sideways(slab):\n    return 1e3 * slab.tau * slab.velocity[0] ** 2 * slab.dx_pixels\n"
    )
    assert main(["flow", *pair, "-o", "out", "--size", "24", "--cost-form", "cost.py:no_sideways", *QUICK]) == 0
    assert abs(otf.load("out").flow[..., 0]).max() < 0.1
    assert main(["flow", *pair, "-o", "other", "--cost-form", "cost.py"]) == 2
    assert "--cost-form takes FILE.py:NAME" in capsys.readouterr().err


def test_wasserstein_of_volumes_with_a_spacing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    z, y, x = np.indices((12, 14, 24))
    for name, centre in ("first", 9), ("last", 13):
        np.save(name, np.exp(-((x - centre) ** 2 + (y - 6.5) ** 2 + (z - 5.5) ** 2) / 8))
    images = ["--spacing", "0.5", "1", "1", "first.npy", "last.npy", "--axes", "zyx"]
    assert main(["wasserstein", *images, "-o", "out", "--no-pictures"]) == 0
    distance = otf.load("out").distance
    assert distance == pytest.approx(2, rel=0.02)
    assert f"distance is {distance:.6g}" in capsys.readouterr().out
    assert main(["wasserstein", *images, "-o", "out", "--overwrite", "--no-pictures", "--max-iterations", "0"]) == 3


def test_one_channel_at_full_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = texture((48, 60), sigma=3)
    for name, start in ("first", 4), ("last", 0):
        np.save(name, [scene[:, :56], scene[:, start:][:, :56]])
    options = ["--axes", "cyx", "--channel", "1", "--size", "28", "--full-size", "--no-straight", "--stationary"]
    assert main(["flow", "first.npy", "last.npy", "-o", "out", *options, *QUICK]) == 0
    flow = otf.load("out").flow
    assert (flow.shape, np.median(flow[..., 0])) == ((48, 56, 2), pytest.approx(4, abs=0.1))


def test_the_terms_of_a_tracer_reach_the_solve(pair):
    terms = {"boundary": "closed", "scheme": "characteristics", "regulariser": "kinetic", "diffusion": 0.1, "source": 5}
    flags = [word for name, value in terms.items() for word in (f"--{name}", str(value))]
    assert main(["morph", *pair, "-o", "out", "--size", "16", *flags, *QUICK]) == 0
    assert terms.items() <= otf.load("out").parameters.items()
    assert otf.load("out").source is not None


def test_each_warning_is_one_line_even_when_quiet(pair, capsys):
    Image.fromarray(np.zeros((40, 50), np.uint8)).save("blank.png")
    assert main(["flow", "blank.png", pair[1], "-o", "out", "-s", "ksp_tpye=cg", *QUICK]) == 0
    warnings = otf.load("out").report["warnings"]
    assert len(warnings) == 2
    assert sorted(capsys.readouterr().err.splitlines()) == sorted(f"ot-firedrake: warning: {text}" for text in warnings)


def test_sigusr1_to_mpiexec_writes_a_checkpoint_and_stops(pair, tmp_path):
    arguments = ["morph", *pair, "-o", "out", "--levels", "1", "--tol", "1e-12", *QUICK]
    checkpoint = tmp_path / "out/checkpoint.npz"
    with subprocess.Popen(["mpiexec", "-n", "2", *COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as run:
        while not checkpoint.exists() and run.poll() is None:
            time.sleep(0.005)
        checkpoint.unlink()
        run.send_signal(signal.SIGUSR1)
        assert (run.wait(), "--resume" in run.stderr.read(), checkpoint.exists()) == (130, True, True)
    assert main([*arguments, "--resume", "--tol", "0.1"]) == 0


def test_an_error_on_another_rank_is_told_where_no_variable_counts_the_ranks(pair):
    """As under ``srun --mpi=pmix``. The first rank waits in the solve for the second, which lacks a file."""
    script = "import sys, ot_firedrake.cli as c, ot_firedrake.system.ranks as r; r.PATIENCE = 0.5; sys.exit(c.main())"
    command = ["env", "-u", "OMPI_COMM_WORLD_SIZE", "-u", "OMPI_COMM_WORLD_RANK", sys.executable, "-c", script, "flow"]
    first, second = (["-n", "1", *command, pair[0], last, "-o", "out", *QUICK] for last in (pair[1], "absent.png"))
    run = subprocess.run(["mpiexec", *first, ":", *second], capture_output=True, text=True, timeout=300)
    assert run.returncode == 2
    assert re.search(r"error: .*absent\.png.*on rank 1", run.stderr)
