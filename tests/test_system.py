"""What the package assumes of MPI, PETSc and the machine."""

import os
import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from cases import texture
from mpi4py import MPI
from packaging.requirements import Requirement
from petsc4py import PETSc

import ot_firedrake as otf
from ot_firedrake.driver.spelling import real_options
from ot_firedrake.system import caches, limits
from ot_firedrake.system.compilation import compiled
from ot_firedrake.system.ranks import private, teams

SCENE = texture((20, 26))
PAIR = SCENE[:, 1:], SCENE[:, :-1]
MEGABYTE = 10**6


@pytest.mark.parallel(2)
def test_a_message_of_the_users_survives_a_solve():
    world = MPI.COMM_WORLD
    sent, received = np.full(25, 7.0 + world.rank), np.zeros(25)
    sending = world.Isend(sent, 1 - world.rank, tag=0)
    result = otf.morph(*PAIR, levels=1)
    world.Recv(received, 1 - world.rank, tag=0)
    sending.Wait()
    assert result.converged
    assert set(received) == {8.0 - world.rank}


def test_a_communicator_has_one_duplicate_which_is_freed_with_it():
    users = MPI.COMM_SELF.Dup()
    problems = [otf.TransportProblem(*PAIR, comm=users) for _ in range(2)]
    duplicate = problems[0].comm
    assert users.Compare(duplicate) == MPI.CONGRUENT
    assert problems[1].comm is duplicate is private(duplicate)
    users.Free()
    assert duplicate == MPI.COMM_NULL


@pytest.mark.parallel(3)
def test_ranks_are_cut_into_teams():
    number, team = teams(private(), 2)
    assert MPI.COMM_WORLD.allgather((number, team.size)) == [(0, 2), (0, 2), (1, 1)]
    assert teams(private(), 2)[1] is team


def fake_process(root, memberships, mounts, groups):
    (root / "cgroup").write_text(memberships)
    (root / "mountinfo").write_text(mounts.format(root=root))
    for folder, files in groups.items():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (root / folder / name).write_text(f"{text}\n")
    return root


def test_the_tightest_of_nested_limits_counts_less_what_is_in_use(tmp_path):
    groups = {
        "v2/slurm": {"memory.max": 900 * MEGABYTE, "memory.current": 400 * MEGABYTE},
        "v2/slurm/job": {
            "memory.max": 300 * MEGABYTE,
            "memory.current": 250 * MEGABYTE,
            "memory.stat": f"anon {150 * MEGABYTE}\ninactive_file {60 * MEGABYTE}\nactive_file {40 * MEGABYTE}",
        },
        "v2/slurm/job/step": {"memory.max": "max", "memory.current": 10 * MEGABYTE},
    }
    mounts = "30 1 0:26 / {root}/v2 rw shared:4 - cgroup2 cgroup2 rw\n"
    assert limits.available(fake_process(tmp_path, "0::/slurm/job/step\n", mounts, groups)) == 150 * MEGABYTE


@pytest.mark.parametrize(("mounted", "folder"), [("/", "v1/docker/abc"), ("/docker/abc", "v1")])
def test_a_limit_of_cgroup_1_counts_on_the_host_and_in_a_container(tmp_path, mounted, folder):
    files = {"memory.limit_in_bytes": 200 * MEGABYTE, "memory.usage_in_bytes": 120 * MEGABYTE}
    groups = {folder: files | {"memory.stat": f"total_inactive_file {20 * MEGABYTE}"}}
    mounts = "31 1 0:27 / {root}/cpu rw - cgroup cgroup rw,cpu\n"
    mounts += f"32 1 0:28 {mounted} {{root}}/v1 rw - cgroup cgroup rw,memory\n"
    process = fake_process(tmp_path, "5:cpu:/other\n4:memory:/docker/abc\n0::/\n", mounts, groups)
    assert limits.available(process) == 100 * MEGABYTE


def test_without_control_groups_the_machines_memory_counts(tmp_path):
    assert 0 < limits.available() <= psutil.virtual_memory().total
    assert limits.available(tmp_path) == pytest.approx(psutil.virtual_memory().available, rel=0.5)


def test_real_options_are_told_from_misspelt_ones():
    real = {"ksp_type": "minres", "ksp_minres_qlp": None, "ksp_monitor": None, "dual_ksp_fcg_mmax": 3}
    real |= {"p1_structure": "diagonal", "p1_schur_pc_type": "lu", "slab_sub_pc_factor_levels": 1}
    misspelt = {
        "ksp_tpye": "cg",
        "p1_structur": "diagonal",
        "p2_rigth_pc_type": "lu",
        "slab_ksp_rtoll": 1,
        "kps_rtol": 1,
    }
    assert real_options(real | misspelt) == list(real)
    assert not [key for key in PETSc.Options().getAll() if "spelling" in key]


@pytest.mark.parametrize("key", ["ksp_tpye", "dual_ksp_rtl", "p1_structur", "slab_pc_typ", "monitor"])
def test_a_misspelt_option_is_reported_and_changes_nothing(key):
    with pytest.warns(UserWarning, match=f"unused PETSc option {key}"):
        result = otf.flow(*PAIR, solver_parameters={key: "1"})
    assert any(key in text for text in result.report["warnings"])
    np.testing.assert_array_equal(result.flow, otf.flow(*PAIR).flow)


def test_an_option_that_is_read_is_not_reported_and_log_view_shows_the_events(tmp_path):
    options = {"ksp": {"rtol": 1e-3}, "log_view": f":{tmp_path / 'log.txt'}"}
    result = otf.morph(*PAIR, preset="paper", size=8, steps=2, beta=1.0, solver_parameters=options)
    assert (result.parameters["method"], result.report["warnings"]) == ("gauss-newton", [])
    assert "ot.pc_apply" in (tmp_path / "log.txt").read_text()


@pytest.fixture
def blocked(tmp_path, monkeypatch):
    """Caches that even root cannot write, because they lie under a file."""
    (tmp_path / "file").touch()
    for variable in caches.FIREDRAKE_CACHES:
        monkeypatch.setenv(variable, str(tmp_path / "file/cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path


def test_a_cache_that_cannot_be_written_gives_way_to_the_users_own(blocked):
    with pytest.warns(UserWarning, match="cannot write in .*file/cache"):
        assert caches.cached_text(["key"], lambda: "first") == "first"
        caches.redirect_firedrake()
    assert caches.cached_text(["key"], lambda: "second") == "first"
    assert all(Path(os.environ[name]).is_relative_to(blocked / "home") for name in caches.FIREDRAKE_CACHES)


def test_firedrake_imports_where_no_cache_that_is_named_can_be_written(blocked):
    places = {"XDG_CACHE_HOME": str(blocked / "file/home"), "TMPDIR": str(blocked)}
    command = [sys.executable, "-c", "import ot_firedrake; ot_firedrake.forms; import firedrake"]
    run = subprocess.run(command, env=os.environ | places, capture_output=True, text=True)
    assert (run.returncode, "Traceback" in run.stderr) == (0, False), run.stderr


def test_no_cache_at_all_is_one_line(blocked, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked / "file/home"))
    monkeypatch.setattr("tempfile.tempdir", str(blocked / "file"))
    with pytest.raises(otf.InputError, match="set PYOP2_CACHE_DIR"):
        caches.cached_text(["key"], lambda: "text")


def test_whoever_may_look_in_the_cache_may_use_its_files(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOP2_CACHE_DIR", str(tmp_path))
    (tmp_path / "ot_firedrake").mkdir()
    (tmp_path / "ot_firedrake").chmod(0o755)
    usual = os.umask(0o077)
    try:
        compiled("int answer(void) { return 42; }", {})
    finally:
        os.umask(usual)
    (library,) = (tmp_path / "ot_firedrake").iterdir()
    assert library.stat().st_mode & stat.S_IROTH


def test_a_missing_compiler_is_one_line(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOP2_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PYOP2_CC", "absent-compiler")
    with pytest.raises(otf.InputError, match="no absent-compiler"):
        compiled("int answer(void) { return 43; }", {})


def test_the_default_solves_leave_firedrake_unimported_and_it_still_imports_quietly():
    script = """
import sys, numpy as np, ot_firedrake as otf
first, last = (np.exp(-((np.indices((16, 16)) - centre) ** 2).sum(axis=0) / 20) for centre in (7, 8))
for solve in otf.flow, otf.morph, otf.wasserstein:
    solve(first, last)
next(otf.track(first, last))
assert "firedrake" not in sys.modules
import firedrake
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, "PETSc" in run.stderr) == (0, False), run.stderr


@pytest.mark.parametrize(
    ("name", "too_old"), [("meshio", "5.3.4"), ("imagecodecs", "2026.1.14"), ("tifffile", "2026.2.24")]
)
def test_the_lower_bounds_exclude_versions_without_numpy_2_or_ccitt(name, too_old):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lines = [*project["dependencies"], *(line for extra in project["optional-dependencies"].values() for line in extra)]
    bounds = [each.specifier for each in map(Requirement, lines) if each.name == name]
    assert bounds
    assert not any(too_old in bound for bound in bounds)
