"""Long sequences, pair by pair."""

import json
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage

import ot_firedrake as otf
from ot_firedrake.cli import main
from ot_firedrake.motion.maps import Averages
from ot_firedrake.motion.pathlines import MOST_SEGMENTS, Pathlines
from ot_firedrake.system.progress import Countdown

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).random((160, 160)), 1.5)
SCENE = (SCENE - SCENE.min()) / np.ptp(SCENE)
DRIFT = np.array([0.7, 0.3])
QUICK = ["--no-pictures", "--quiet"]


def film(positions, side=40):
    return np.array([ndimage.shift(SCENE, (y, x), mode="wrap")[60:, 60:][:side, :side] for x, y in positions]).clip(
        0, 1
    )


def drifting(count, side=40):
    return film(np.arange(count)[:, None] * DRIFT, side)


def median_flow(result):
    return np.median(result.flow.reshape(-1, result.flow.shape[-1]), axis=0)


def stamps(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in Path(folder).glob("pair_*/result.npz")}


@pytest.fixture
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("frames").mkdir()
    for index, frame in enumerate(drifting(6)):
        np.save(f"frames/{index}.npy", frame)


def test_pairs_share_scale_and_weights_start_from_each_other_and_compose(tmp_path):
    fading = 900 * drifting(9) * np.linspace(1, 0.7, 9)[:, None, None]
    pairs = list(otf.track(fading, output=tmp_path, pictures=False, seeds=[(10, 12), (38, 20)]))
    assert len({(pair.parameters["beta"], pair.report["scale"], pair.parameters["model"]) for pair in pairs}) == 1
    assert [bool(pair.report["coarse_iterations"]) for pair in pairs] == [True] + [False] * 7
    np.testing.assert_array_equal(otf.load(tmp_path / "pair_0007").flow, pairs[7].flow)
    total = otf.load(tmp_path / "total")
    assert median_flow(total) == pytest.approx(8 * DRIFT, rel=0.01)
    assert total.warp_points([(10, 12)])[0] == pytest.approx((10, 12) + 8 * DRIFT, abs=0.1)
    maps = np.load(tmp_path / "maps/maps.npz")
    assert np.median(maps["speed"]) == pytest.approx(np.hypot(*DRIFT), rel=0.01)
    assert maps["pathlines"][0] == pytest.approx((10, 12) + maps["times"][:, None] * DRIFT, abs=0.1)
    assert np.isnan(maps["pathlines"][1, -1]).all()


def test_noise_does_not_bias_a_slow_drift():
    noisy = film(np.arange(9)[:, None] * (0.2, 0.15), 64) + np.random.default_rng(1).normal(0, 0.015, (9, 64, 64))
    assert sum(median_flow(pair) for pair in otf.track(noisy)) == pytest.approx((1.6, 1.2), rel=0.015)


def test_a_turn_is_composed_along_the_paths(tmp_path):
    turning = [ndimage.rotate(SCENE, -3 * index, reshape=False)[56:104, 56:104].clip(0, 1) for index in range(11)]
    list(otf.track(turning, output=tmp_path, pictures=False))
    end = otf.load(tmp_path / "total").warp_points([(23.5 + 12, 23.5)])[0]
    assert end - 23.5 == pytest.approx(12 * np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)]), abs=0.3)


def test_a_sudden_change_of_motion_is_followed():
    positions = np.array([(0, 0), (1, 0), (2, 0), (-9, 5), (-9, 5), (-8, 5)])
    found = [median_flow(pair) for pair in otf.track(film(positions, 64))]
    assert found == pytest.approx(np.diff(positions, axis=0), abs=0.1)


def test_a_cut_is_warned_of_and_does_not_mislead_the_next_pair():
    frames = film([(0, 0), (1, 0), (80, 70), (89, 75)], 64)
    with pytest.warns(otf.FitWarning, match="pair 1: "), warnings.catch_warnings():
        warnings.simplefilter("ignore", otf.FoldWarning)
        pairs = list(otf.track(frames))
    assert not pairs[2].report["pair"]["warm_start"]
    assert median_flow(pairs[2]) == pytest.approx((9, 5), abs=0.1)


def test_memory_does_not_grow_with_the_sequence(tmp_path):
    def peak(count):
        np.save(tmp_path / f"{count}.npy", np.rint(255 * drifting(count, 64)).astype(np.uint8))
        tracemalloc.start()
        for _ in otf.track(tmp_path / f"{count}.npy", output=tmp_path / str(count), pictures=False, seeds=4):
            pass
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(3)
    assert peak(16) < 1.2 * peak(4)


def test_the_command_writes_ordinary_results_and_replaces_only_its_own(frames, capsys):
    assert main(["track", "frames/0.npy", "frames/1.npy", "frames/2.npy", "-o", "out", "--no-pictures"]) == 0
    assert "pair 1 of 2, about" in capsys.readouterr().err
    assert not list(Path("out").rglob("*.png"))
    Path("out/pair_0001/mine.txt").touch()
    assert main(["track", "frames", "-o", "out"]) == 2
    assert main(["track", "frames", "-o", "out", "--resume", "--beta", "1"]) == 2
    assert "different beta" in capsys.readouterr().err
    assert main(["track", "frames/4.npy", "frames/5.npy", "-o", "out", "--resume"]) == 2
    assert main(["track", "frames/4.npy", "frames/5.npy", "-o", "out", "--overwrite"]) == 0
    assert [path.name for path in Path("out/pair_0001").iterdir()] == ["mine.txt"]
    assert all(Path("out", name).exists() for name in ("pair_0000/summary.png", "total/summary.png", "maps/maps.png"))


def test_a_bad_frame_is_named_and_the_work_is_kept(frames, capsys):
    good = Path("frames/3.npy").read_bytes()
    Path("frames/3.npy").write_bytes(good[:200])
    assert main(["track", "frames", "-o", "out", *QUICK]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "3.npy" in line
    assert "2 of the 5 pairs are kept" in line
    kept = stamps("out")
    assert sorted(kept) == ["pair_0000", "pair_0001"]
    Path("frames/3.npy").write_bytes(good)
    Path("out/pair_0002").mkdir()
    Path("out/pair_0002/checkpoint.npz").write_bytes(good[:200])
    assert main(["track", "frames", "-o", "out", "--resume", *QUICK]) == 0
    assert kept.items() < stamps("out").items()
    assert median_flow(otf.load("out/total")) == pytest.approx(5 * DRIFT, rel=0.01)

    Path("frames/3.npy").unlink()
    assert len(list(otf.track("frames", output="out", resume=True, pictures=False))) == 4
    assert kept.items() < stamps("out").items()
    assert sorted(stamps("out")) == [f"pair_000{index}" for index in range(4)]
    assert median_flow(otf.load("out/pair_0002")) == pytest.approx(2 * DRIFT, rel=0.02)


def test_pairs_at_the_iteration_limit_are_status_3_and_are_carried_on(frames, capsys):
    command = ["track", "frames", "-o", "out", "--tol", "1e-3", *QUICK]
    assert main([*command, "--max-iterations", "1"]) == 3
    assert "not converged: 5 of the 5 pairs" in capsys.readouterr().err
    assert main([*command, "--resume"]) == 0


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGUSR1, 130)])
def test_a_stopped_run_resumes_to_the_same_answer(tmp_path, how, status):
    np.save(tmp_path / "film.npy", drifting(14))
    command = ["track", str(tmp_path / "film.npy"), *QUICK, "-o"]
    with subprocess.Popen([sys.executable, "-m", "ot_firedrake", *command, tmp_path / "out"]) as run:
        while len(stamps(tmp_path / "out")) < 2 and run.poll() is None:
            time.sleep(0.002)
        run.send_signal(how)
    done = stamps(tmp_path / "out")
    assert (run.returncode, len(done) < 13) == (status, True)
    assert main([*command, str(tmp_path / "out"), "--resume"]) == main([*command, str(tmp_path / "whole")]) == 0
    assert done.items() < stamps(tmp_path / "out").items()
    np.testing.assert_array_equal(otf.load(tmp_path / "out/total").flow, otf.load(tmp_path / "whole/total").flow)


def test_the_results_can_have_the_full_size():
    pair = next(otf.track(film([(0, 0), (3, 2)], 80), size=40, full_size=True))
    assert pair.flow.shape == (80, 80, 2)
    assert median_flow(pair) == pytest.approx((3, 2), abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beta": -1}, "beta"),
        ({"resume": True}, "output"),
        ({"seeds": [(1, 2, 3)], "output": "out"}, "seeds"),
        ({"seeds": [(50, 2)], "output": "out"}, "outside"),
        ({"checkpoint": "file.npz"}, "output"),
    ],
)
def test_bad_options_are_refused_at_the_call(options, cause, frames):
    with pytest.raises(otf.InputError, match=cause):
        otf.track("frames", **options)
    assert not Path("out").exists()


def test_a_tracer_in_a_4d_file_gives_maps_in_world_coordinates(tmp_path):
    z, y, x = np.indices((16, 18, 26))
    variances = 6 + 2 * 0.2 * np.arange(3)
    clouds = [
        1.2**time * np.exp(-((x - 10 - 1.5 * time) ** 2 + (y - 8.5) ** 2 + (z - 7.5) ** 2) / (2 * each)) / each**1.5
        for time, each in enumerate(variances)
    ]
    affine = np.array([[0, 2, 0, 5], [-2, 0, 0, 7], [0, 0, 2, -9], [0, 0, 0, 1]], float)
    nibabel.save(nibabel.Nifti1Image(np.array(clouds).T, affine), tmp_path / "tracer.nii.gz")
    (tmp_path / "seeds.csv").write_text("x,y,z\n10,8.5,7.5\n")
    terms = ["--model=continuity", "--regulariser=kinetic", "--diffusion=0.8", "--source=200", "--steps=4"]
    files = [str(tmp_path / "tracer.nii.gz"), "--seeds", str(tmp_path / "seeds.csv"), "-o", str(tmp_path / "out")]
    assert main(["track", *files, *terms, *QUICK]) == 0

    maps = {
        name: nibabel.load(tmp_path / f"out/maps/{name}.nii.gz") for name in ("speed", "source", "peclet", "pathlines")
    }
    assert all(np.allclose(image.affine, affine) for image in maps.values())
    at_the_middle = {name: image.get_fdata()[11, 8, 7] for name, image in maps.items()}
    pairs = [otf.load(tmp_path / f"out/pair_000{index}") for index in range(2)]
    density = np.array([pair.states[1:] + pair.states[:-1] for pair in pairs])[..., 7, 8, 11]
    speeds = 2 * np.linalg.norm([pair.velocity[:, 7, 8, 11] for pair in pairs], axis=-1)
    rates = np.array([pair.source[:, 7, 8, 11] for pair in pairs])
    assert at_the_middle["speed"] == pytest.approx(np.average(speeds, weights=density), rel=1e-4)
    assert at_the_middle["source"] == pytest.approx(np.average(rates, weights=density), rel=1e-4)
    assert at_the_middle["peclet"] > 1
    assert 2 <= maps["pathlines"].get_fdata().sum() <= 8
    lines, grid = (meshio.read(tmp_path / f"out/maps/{name}.vtk") for name in ("pathlines", "maps"))
    ends = [(10, 8.5, 7.5), *pairs[1].warp_points(pairs[0].warp_points([(10, 8.5, 7.5)]))]
    assert ends[1][0] > 11
    assert lines.points[[0, -1]] == pytest.approx(nibabel.affines.apply_affine(affine, ends), abs=0.05)
    assert (len(lines.cells[0]), lines.point_data["time"].max()) == (8, 2)
    nearest = np.linalg.norm(grid.points - nibabel.affines.apply_affine(affine, (11, 8, 7)), axis=1).argmin()
    assert grid.point_data["speed"][nearest] == pytest.approx(at_the_middle["speed"])


def test_the_peclet_number_of_an_exponential_profile():
    density = np.broadcast_to(np.exp(0.05 * 2 * np.arange(12)), (3, 8, 12))
    averages = Averages((2.0, 3.0), diffusion=4.0, periodic=False, of_mass=True)
    assert averages.add(density, np.broadcast_to((0.0, 1.5), (2, 8, 12, 2)), None, None) == pytest.approx(4.5)
    assert averages.maps(lambda values: values, None)["peclet"][:, 1:-1] == pytest.approx(4.5 / (4 * 0.05), rel=0.01)


def test_a_very_long_sequence_keeps_a_bounded_number_of_points():
    lines = Pathlines(np.zeros((1, 2)), (1.0, 1.0), (4, 4), periodic=True, pairs=1201)
    for _ in range(1201):
        lines.advance(np.full((4, 4, 2), 0.5), None)
    assert len(lines.lines().times) <= MOST_SEGMENTS + 1
    assert lines.lines().points[0, -1] == pytest.approx(600.5)


def test_the_time_left_forgets_the_first_task():
    countdown = Countdown(101)
    countdown.finished(1, 60.0)
    assert countdown.left() == ", about 1 h 40 min left"
    countdown.finished(2, 1.0)
    assert countdown.left() == ", about 49 s left"
    assert countdown.left(spent=59.5) == ", about 48 min left"


@pytest.fixture
def common(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.mark.parallel(3)
def test_ranks_share_out_the_pairs_and_all_yield_every_one(common):
    pairs = list(otf.track(drifting(6), output=common, pictures=False))
    assert [pair.report["pair"]["index"] for pair in pairs] == list(range(5))
    assert [pair.parameters["ranks"] for pair in pairs] == [1, 1, 1, 2, 1]
    assert [median_flow(pair) for pair in pairs] == pytest.approx(np.tile(DRIFT, (5, 1)), abs=0.03)
    assert median_flow(otf.load(common / "total")) == pytest.approx(5 * DRIFT, rel=0.01)


@pytest.mark.parallel(2)
def test_the_command_gives_each_rank_a_stretch_and_names_a_bad_frame_of_any(common, capsys):
    world, frames = MPI.COMM_WORLD, drifting(6)
    if world.rank == 0:
        np.save(common / "film.npy", frames)
        frames[4] = np.nan
        np.save(common / "bad.npy", frames)
    world.barrier()
    assert main(["track", str(common / "bad.npy"), "-o", str(common / "out"), *QUICK]) == 2
    assert ("3 of the 5 pairs are kept" in capsys.readouterr().err) == (world.rank == 0)
    if world.rank == 0:
        shutil.rmtree(common / "out")
    world.barrier()
    assert main(["track", str(common / "film.npy"), "-o", str(common / "out"), *QUICK]) == 0
    reports = [json.loads((common / f"out/pair_000{index}/report.json").read_text()) for index in range(5)]
    assert [report["parameters"]["ranks"] for report in reports] == [1, 1, 1, 1, 2]
    assert [report["pair"]["warm_start"] for report in reports] == [False, True, False, True, True]
    assert median_flow(otf.load(common / "out/total")) == pytest.approx(5 * DRIFT, rel=0.01)
