"""Each demo at its quick size, with a check on what it computes."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from cases import assert_close
from PIL import Image

import ot_firedrake as otf


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "demos")
    return importlib.import_module


@pytest.fixture
def quick(load, tmp_path):
    return lambda name, *arguments: load(name).main([*arguments, "--quick", "-o", str(tmp_path / "out")])


def test_firedrake_and_the_reference_agree(quick):
    differences = quick("against_reference")
    assert differences.operators < 1e-10
    assert differences.objectives < 1e-5  # each linear solve is only asked for 1e-6
    assert differences.velocities < 1e-5


def test_the_exact_root_obeys_lemma_1_and_the_diagonal_does_not(quick, tmp_path):
    spectra = quick("eigenvalues")
    for beta in 1e-1, 1e-4:
        assert spectra[8, beta, "exact"].shape == (512,)
        assert 0.5 <= spectra[8, beta, "exact"][0] < 0.6
        assert 0 < spectra[8, beta, "diagonal"][0] < 0.5
        assert spectra[8, beta, "auto"][-1] / spectra[8, beta, "auto"][0] < 10
    assert (tmp_path / "out" / "eigenvalues.png").exists()


def test_iteration_counts(quick, tmp_path):
    cells = quick("iteration_counts", "--seconds", "inf")
    for beta in 1e-1, 1e-4:
        row = [cells[8, beta, name] for name in ("GMRES, final-time", "CGS, P2", "GMRES, P1", "GMRES, P1 as printed")]
        assert [cell.ending for cell in row] == ["converged"] * 4
        assert all(1 < cell.mean < row[-1].mean / 2 for cell in row[:-1])
        assert [cell.result.objective for cell in row] == pytest.approx([row[0].result.objective] * 4, rel=1e-6)
    assert cells[8, 0.1, "CGS, P2 as printed"].ending == "converged"
    assert cells[8, 1e-4, "CGS, P2 as printed"].ending != "converged"
    assert all(str(cell) in (tmp_path / "out" / "iteration_counts.md").read_text() for cell in cells.values())


def test_a_spent_budget_is_not_shown_as_a_count(load, monkeypatch):
    experiment = load("experiment")
    problem = otf.TransportProblem(*experiment.waves(8), preset="paper", steps=8)
    assert str(experiment.solve_on_budget(problem, "p1", {}, seconds=-1)) == "timeout"
    assert str(experiment.solve_on_budget(problem, "p2", {}, seconds=np.inf, steps=1)).startswith("unconverged")
    monkeypatch.setattr(experiment, "MOST_ITERATIONS", 3)
    assert str(experiment.solve_on_budget(problem, "p1", {}, seconds=np.inf)) == ">3 in step 1"


@pytest.mark.parametrize("from_folder", [False, True])
def test_optical_flow_reaches_the_minimum(from_folder, load, quick, tmp_path):
    folder = tmp_path / "frames"
    folder.mkdir()
    for index, frame in enumerate(load("optical_flow").built_in_frames()[::-2]):
        Image.fromarray(np.uint8(255 * frame)).save(folder / f"{index}.png")
    outcomes, best = quick("optical_flow", *[str(folder)] * from_folder, "--seconds", "inf")[1e-3]
    assert best.converged
    assert best.objective < 0.9 * best.report["objective_at_rest"]
    for name in "CGS, P1", "GMRES, P2":
        assert outcomes[name].ending == "converged"
        assert outcomes[name].result.objective == pytest.approx(best.objective, rel=1e-3)
    printed = outcomes["CGS, P1 as printed"]
    assert printed.ending != "converged" or printed.mean > 2 * outcomes["CGS, P1"].mean
    assert (tmp_path / "out" / "optical_flow.png").exists()


def test_table_1(load):
    table = load("rbf_table").main(["--quick"])
    assert len(table) == 4
    for (_, delta, _), cell in table.items():
        assert cell.riccati == 1 < cell.p1 < cell.printed
        assert cell.p1 <= (1 if delta else 2) * cell.paper


def test_diffusion_is_solved_alike_by_every_preconditioner(quick, tmp_path):
    results = list(quick("diffusion").values())
    assert [result.converged for result in results] == [True] * 3
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 3, rel=1e-5)
    assert_close(otf.load(tmp_path / "out" / "diffusion").velocity, results[-1].velocity, 1e-6)


def test_the_diffusion_term_damps_a_wave_at_the_rate_of_backward_euler(load):
    demo, images = load("diffusion"), load("experiment").waves(8)
    plain, diffused = (
        otf.TransportProblem(*images, preset="paper", steps=8, step_form=form).states(0)[-1] - 0.5
        for form in (None, demo.transport_and_diffusion)
    )
    eigenvalue = 2 * (2 * 8 * np.sin(np.pi / 8)) ** 2  # of the five-point Laplacian, for this wave
    assert_close(diffused, plain / (1 + demo.KAPPA * eigenvalue / 8) ** 8, 1e-9)


def test_an_output_that_cannot_be_a_folder_is_refused(quick, tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(otf.InputError, match="give another -o"):
        quick("diffusion")
