"""The kinetic cost, diffusion and a source, alone and together, against closed forms and against the UFL."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from cases import noise, rates, texture
from scipy import ndimage

import ot_firedrake as otf

pytestmark = pytest.mark.filterwarnings("ignore::ot_firedrake.FoldWarning")
TERMS = {"kinetic": {"regulariser": "kinetic"}, "diffusion": {"diffusion": 0.7}, "source": {"source": 3.0}}
TERMS["all"] = TERMS["kinetic"] | TERMS["diffusion"] | TERMS["source"]


def cloud(shape, centre, variance, spacing=1.0):
    """A Gaussian with its centre along (x, y[, z]), whose mass does not depend on its variance."""
    offsets = np.moveaxis(np.indices(shape)[::-1], 0, -1) * spacing - centre
    return np.exp(-(offsets**2).sum(axis=-1) / (2 * variance)) / variance ** (len(shape) / 2)


def mean_flow(result):
    return np.tensordot(result.states[0], result.flow, result.target.ndim) / result.states[0].sum()


def axes(shape):
    return "zyx"[-len(shape) :]


@pytest.mark.parametrize(("terms", "shape"), [*((name, (14, 17)) for name in TERMS), ("all", (7, 9, 8))])
def test_taylor_remainders_fall_at_second_order_for_both_controls(terms, shape):
    walls = {"mask": texture(shape, seed=2) > 0.4, "boundary": "closed"} if terms == "all" else {}
    spacing = (1.0, 0.8, 1.5)[: len(shape)]
    images = texture(shape), texture(shape, seed=1)
    problem = otf.TransportProblem(*images, axes=axes(shape), spacing=spacing, steps=3, **TERMS[terms], **walls)
    controls = [2 * noise(3, *shape, len(shape))]
    if problem.parameters.source:
        controls.append(noise(3, *shape, seed=1))
    start, gradients = problem.objective(*controls), problem.gradient(*controls)
    for index, gradient in enumerate(gradients if len(controls) > 1 else [gradients]):
        direction, errors = noise(*gradient.shape, seed=2), []
        for size in 1e-4 / 2.0 ** np.arange(3):
            moved = [control + (size * direction if at == index else 0) for at, control in enumerate(controls)]
            errors.append(abs(problem.objective(*moved) - start - size * np.vdot(gradient, direction)))
        assert rates(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("model", ["continuity", "advection"])
def test_characteristics_converge_to_the_answer_of_the_forms(model):
    """The midpoint scheme's kernels are generated from the UFL, so both must near each other at second order."""
    errors = []
    for size in 16, 32, 64:
        y, x = 2 * np.pi * (np.indices((size, size)) + 0.5) / size
        image = 0.5 + 0.2 * np.sin(x) * np.cos(y)
        velocity = size * np.dstack([0.1 + 0.05 * np.sin(x + y), 0.06 * np.cos(y) * np.sin(x)])
        options = {"model": model, "boundary": "periodic", "steps": size // 4, "smoothing": 0, "detail": 0}
        options |= {"diffusion": 2e-3 * size**2, "source": 1.0}
        ours, forms = (
            otf.TransportProblem(image, image, scheme=scheme, **options).states(velocity, 0.3 * np.cos(x - y))[-1]
            for scheme in ("characteristics", "midpoint")
        )
        errors.append(np.sqrt(np.mean((ours - forms) ** 2)))
    assert rates(errors) == pytest.approx(2, abs=0.35)


@pytest.mark.parametrize("regulariser", ["kinetic", "h1"])
@pytest.mark.parametrize("shape", [(48, 56), (20, 32, 36)], ids=["2d", "3d"])
def test_a_cloud_with_known_drift_diffusion_and_growth(shape, regulariser):
    spacing, drift = np.array([1.0, 1.0, 1.5])[: len(shape)], np.array([5.0, -3.0, 2.0])[: len(shape)]
    centre = (np.array(shape[::-1]) * spacing - drift) / 2
    first, last = cloud(shape, centre, 12, spacing), 1.4 * cloud(shape, centre + drift, 12 + 2 * 1.5, spacing)
    options = {"regulariser": regulariser, "diffusion": 1.5, "source": 20}
    result = otf.morph(first, last, axes=axes(shape), spacing=tuple(spacing), **options)
    assert result.converged
    assert np.linalg.norm(mean_flow(result) * spacing - drift) < 0.1 * np.linalg.norm(drift)
    assert result.states[-1].sum() / result.states[0].sum() - 1 == pytest.approx(0.4, rel=0.03)
    assert np.average(result.source, weights=result.states[1:]) == pytest.approx(np.log(1.4), rel=0.05)
    assert result.states.min() >= 0


def test_the_kinetic_cost_approaches_the_squared_wasserstein_distance():
    shape = 48, 48
    first = cloud(shape, (16, 20), 14)
    last = (cloud(shape, (30, 16), 10) + cloud(shape, (28, 31), 16)) / 2
    squared, shortfalls = otf.wasserstein(first, last).distance ** 2, []
    for gamma in 1, 0.1, 0.01:
        result = otf.morph(first, last, regulariser="kinetic", beta=first.max(), gamma=gamma, drag=1e-3)
        densities = (result.states[:-1] + result.states[1:]) / 2
        shortfalls.append(1 - np.average((result.velocity**2).sum(axis=-1), weights=densities) / squared)
    assert shortfalls[0] > 3 * abs(shortfalls[1])
    assert abs(shortfalls[2]) < 0.02


def test_nothing_crosses_a_wall():
    """The last frame has more in one room and less in the other, which only a leak could provide."""
    shape = 32, 48
    mask = np.ones(shape, bool)
    mask[:, 23:25] = False
    first = cloud(shape, (17, 12), 9) + cloud(shape, (31, 20), 9)
    last = 0.5 * cloud(shape, (17, 18), 9) + 1.5 * cloud(shape, (31, 14), 9)
    options = {"regulariser": "kinetic", "diffusion": 1.0, "mass_correction": False}
    result = otf.morph(first, last, mask=mask, boundary="closed", **options)
    rooms = ndimage.label(mask)[0]
    masses = [ndimage.sum_labels(state, rooms, [1, 2]) for state in result.states[[0, -1]]]
    np.testing.assert_allclose(*masses, rtol=1e-4)
    assert result.flow[12, 17, 1] > 4
    assert result.flow[20, 31, 1] < -4


@pytest.mark.parametrize("regulariser", ["kinetic", "h1"])
def test_the_default_weights_do_not_depend_on_the_units(regulariser):
    first, last = cloud((32, 32), (13, 15), 9), 1.2 * cloud((32, 32), (17, 16), 11)
    pixels = otf.morph(first, last, regulariser=regulariser, diffusion=1.0, source=12.0)
    metres = otf.morph(first / 64, last / 64, regulariser=regulariser, spacing=(0.25, 0.25), diffusion=1 / 16, source=3)
    assert mean_flow(metres) == pytest.approx(mean_flow(pixels), rel=0.01)


def test_the_demo_finds_its_drift_and_growth(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "demos")
    found = importlib.import_module("tracer").main(["--quick", "-o", str(tmp_path)])
    np.testing.assert_allclose(found[:, :2], [(8, 1), (7, 4)], atol=0.3)
    np.testing.assert_allclose(found[:, 2], [1.3, 1.5 / 1.3], rtol=0.01)
    assert (tmp_path / "tracer" / "maps" / "maps.png").exists()
