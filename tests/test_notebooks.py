"""Each teaching notebook runs in a fresh kernel, and computes what its text says."""

import base64
import io
import json
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[1] / "demos" / "notebooks"
NAMES = [
    "1_first_morph",
    "2_finite_differences_as_forms",
    "3_preconditioners",
    "4_optical_flow",
    "5_superpixels_and_rbfs",
    "6_two_costs",
    "7_registering_a_volume",
]


class RecordingClient(NotebookClient):
    """Keeps the messages that create or update a display, of which a notebook holds only the outcome."""

    def __init__(self, notebook, folder):
        super().__init__(notebook, timeout=600, resources={"metadata": {"path": str(folder)}})
        self.displays = []

    def process_message(self, msg, cell, cell_index):
        if msg["msg_type"] in ("display_data", "update_display_data"):
            self.displays.append((cell.id, msg["msg_type"], msg["content"]))
        return super().process_message(msg, cell, cell_index)


@pytest.fixture(autouse=True)
def no_unused_options(capfd):
    """PETSc must not take the kernel's arguments for options; it would say so in the terminal as the kernel exits."""
    yield
    assert "Option left" not in "".join(capfd.readouterr())


def execute(name, folder, *expressions):
    """Run a notebook. Return its client, and the values that the expressions have after its last cell."""
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    probe = f"import json; print(json.dumps([{', '.join(expressions)}], default=lambda array: array.tolist()))"
    notebook.cells.append(nbformat.v4.new_code_cell(probe))
    client = RecordingClient(notebook, folder)
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "ConvergenceWarning" not in printed
    assert "WARNING" not in printed  # as PETSc and Firedrake write it
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not list(folder.iterdir())
    return client, json.loads("".join(output.text for output in notebook.cells[-1].outputs))


def test_every_notebook_is_run_here():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_notebook_is_valid_and_stored_without_outputs(name):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def check_progress(client, cell_id, last_objective):
    """One display is created, and every later message replaces its content."""
    kinds, contents = zip(*(message[1:] for message in client.displays if message[0] == cell_id), strict=True)
    assert kinds[0] == "display_data"
    assert set(kinds[1:]) == {"update_display_data"}
    assert len({content["transient"]["display_id"] for content in contents}) == 1
    assert f"objective {last_objective:.4e}" in contents[-1]["data"]["text/html"]


def check_summary(page, objective, frames):
    """The table of figures stands beside an animation that has every frame."""
    assert "Converged" in page
    assert f"{objective:.3g}" in page
    animation = Image.open(io.BytesIO(base64.b64decode(page.split("data:image/gif;base64,")[1].split('"')[0])))
    assert animation.n_frames >= frames


def test_first_morph_with_its_progress_and_summary(tmp_path):
    client, (objective, last_objective, frames, misfit, by_beta, difference, ratio, l2, h1) = execute(
        "1_first_morph",
        tmp_path,
        "result.objective",
        "result.iterations[-1]['objective']",
        "len(result.states)",
        "result.report['misfit']",
        "[run.report['misfit']['final'] for run in by_beta.values()]",
        "flow_difference",
        "usual.objective / traded.objective",
        *(f"by_regulariser['{name}'].flow[[16, 0], [12, 0], 0]" for name in ("l2", "h1")),
    )
    assert misfit["final"] < 0.05 * misfit["initial"]
    assert (np.diff(by_beta) < 0).all()
    assert difference < 1e-2
    assert ratio == pytest.approx(10, rel=1e-3)
    assert l2 == pytest.approx([6, 0], abs=1)  # the blob and the corner
    assert h1 == pytest.approx([6, 6], abs=0.2)

    check_progress(client, "morph", last_objective)
    _, shown = next(cell for cell in client.nb.cells if cell.id == "morph").outputs
    check_summary(shown.data["text/html"], objective, frames)


def test_finite_differences_as_forms(tmp_path):
    _, (matrix_error, gradient_error, widths) = execute(
        "2_finite_differences_as_forms", tmp_path, "matrix_error", "gradient_error", "list(widths.items())"
    )
    assert matrix_error < 1e-13
    assert gradient_error < 1e-10
    steps, measured = np.transpose(widths)
    assert measured == pytest.approx(np.sqrt(steps / 2 + 4**2 / steps), rel=1e-3)


def test_preconditioners(tmp_path):
    _, (counts, negative, not_one) = execute(
        "3_preconditioners",
        tmp_path,
        "counts",
        "{name: (values.real < 0).sum() for name, values in spectra.items()}",
        "{name: (abs(values - 1) > 1e-4).sum() for name, values in spectra.items()}",
    )
    pixels, steps = 64, 3
    assert negative["none"] == negative["p1 as printed"] == steps * pixels
    assert max(not_one["final-time"], not_one["p2"]) <= pixels < not_one["p2 as printed"] <= steps * pixels
    assert counts["none"] == [np.inf] * 3
    for name in "p1", "p2":
        printed, mended = counts[f"{name} as printed"], counts[name]
        assert printed[0] < printed[1] < np.inf
        assert all(np.less(mended, printed))
        assert mended[2] <= mended[1] + 2
    assert max(counts["final-time"]) <= 8 < min(counts["two sweeps"])
    assert (np.diff(counts["two sweeps"]) > 0).all()


def test_registering_a_volume(tmp_path):
    _, (errors, overlaps, growths, difference) = execute(
        "7_registering_a_volume",
        tmp_path,
        "{name: error.mean() for name, error in errors.items()}",
        "overlaps",
        "growths",
        "difference",
    )
    assert errors["inverse=True"] < errors["minus the flow"] / 2 < errors["no motion"] / 10
    assert overlaps[0] < 0.85 and overlaps[1] > 0.95
    assert 0.85 * growths[0] < growths[1] < growths[0]
    assert difference < 1e-3


def test_optical_flow(tmp_path):
    _, (errors, mismatches) = execute(
        "4_optical_flow",
        tmp_path,
        "{name: error[known].mean() for name, error in errors.items()}",
        "{name: np.nanmean(mismatch**2) for name, mismatch in mismatches.items()}",
    )
    assert errors["Transport"] < errors["TV-L1, 20 warps"] < errors["TV-L1, 5 warps"] < errors["No motion"] / 3
    assert max(mismatches, key=mismatches.get) == "Truth"


def test_superpixels_and_rbfs(tmp_path):
    _, ((few, many, collocated), spacing, slope_errors, conditions) = execute(
        "5_superpixels_and_rbfs",
        tmp_path,
        "[error.mean() for error in errors.values()]",
        "spacing",
        "slope_errors",
        "conditions",
    )
    assert 7 * many < collocated
    assert many < few < collocated
    assert collocated / spacing == pytest.approx(0.1, abs=0.04)
    assert max(slope_errors[0]) < 1e-2 < 0.5 < min(slope_errors[-1])
    assert (np.diff(conditions) < 0).all()


def test_two_costs(tmp_path):
    _, (ratios, costs, squared_distance, shares) = execute(
        "6_two_costs", tmp_path, "speed_ratios", "costs", "squared_distance", "shares"
    )
    assert ratios == pytest.approx({"Wasserstein": 1, "paper": 3}, rel=0.1)
    assert costs["paper"][0] < costs["Wasserstein"][0]
    assert costs["paper"][1] > costs["Wasserstein"][1] == pytest.approx(squared_distance, rel=0.02)
    assert shares == pytest.approx(np.linspace(0, 1, 5), abs=0.005)
