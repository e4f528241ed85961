"""The package as it is installed: the wheel, and life without Firedrake."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import texture

import ot_firedrake as otf

ROOT = Path(__file__).parents[1]
WITHOUT_FIREDRAKE = (
    "import sys; sys.modules.update(dict.fromkeys(['firedrake', 'petsc4py', 'mpi4py', 'ufl', 'petsctools']))\n"
)


@pytest.fixture
def pair(tmp_path):
    for name, shift in ("first", 0), ("last", 1):
        np.save(tmp_path / name, np.roll(texture((20, 24)), shift, axis=1))
    return [str(tmp_path / "first.npy"), str(tmp_path / "last.npy")]


def test_the_wheel_runs_the_main_job_outside_the_checkout(pair, tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "ot_firedrake", source / "ot_firedrake", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = (source / "dist").glob("*.whl")
    assert "ot_firedrake/py.typed" in zipfile.ZipFile(wheel).namelist()
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--target", target, wheel], check=True
    )
    environment = os.environ | {"PYTHONPATH": str(target)}
    subprocess.run(
        [target / "bin/ot-firedrake", "morph", *pair, "-o", "out"], cwd=tmp_path, env=environment, check=True
    )
    assert otf.load(tmp_path / "out").converged


def test_help_version_load_and_the_reference_need_no_firedrake(pair, tmp_path):
    otf.flow(*pair).save(tmp_path / "out")
    script = f"""{WITHOUT_FIREDRAKE}
import contextlib
import ot_firedrake as otf
from ot_firedrake.cli import main
for flag in "--help", "--version":
    with contextlib.suppress(SystemExit):
        main([flag])
print(otf.load("out").flow.shape, otf.reference.Problem.__name__)
sys.exit(main(["morph", *{pair}, "-o", "new"]))
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert all(text in run.stdout for text in ("usage:", otf.__version__, "(20, 24, 2) Problem"))
    assert run.returncode == 2
    (line,) = run.stderr.splitlines()
    assert "install.sh" in line


def test_every_public_name_exists():
    assert all(getattr(otf, name) for name in otf.__all__)


def test_python_and_the_command_line_have_the_same_options():
    from dataclasses import fields

    from ot_firedrake.api import Options
    from ot_firedrake.cli.arguments import build_parser
    from ot_firedrake.model.parameters import Parameters

    flags = set(vars(build_parser().parse_args(["morph", "a", "b", "-o", "c"])))
    python_only = {"comm", "options_prefix", "checkpoint", "progress", "solver_parameters"}
    assert set(Options.__annotations__) - flags == python_only
    assert {field.name for field in fields(Parameters)} <= flags
