"""The manual's snippets run, and its links lead somewhere."""

import re
import shlex
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from cases import texture
from PIL import Image

from ot_firedrake.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that the snippets name."""
    monkeypatch.chdir(tmp_path)
    scene = np.rint(255 * texture((32, 41))).astype(np.uint8)
    for name, image in {"first": scene[:, 1:], "last": scene[:, :-1], "labels": scene[:, 1:] // 128}.items():
        Image.fromarray(image).save(f"{name}.png")
    return tmp_path


def run(code, monkeypatch):
    """A page's snippets share their variables, and check their own results."""
    script = types.ModuleType("snippets")
    monkeypatch.setitem(sys.modules, "snippets", script)  # PETSc finds a preconditioner by its module's name
    exec(code, vars(script))
    assert not hasattr(script, "result") or script.result.converged


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_snippets(page, folder, monkeypatch):
    run("\n".join(blocks(page, "python")), monkeypatch)


@pytest.mark.parametrize("page", sorted((ROOT / "tests/data/manual_1").iterdir()), ids=lambda page: page.stem)
def test_the_snippets_of_the_first_release_run_unchanged(page, folder, monkeypatch):
    run(page.read_text(), monkeypatch)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands(page, folder):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        assert program == "ot-firedrake"
        assert main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
