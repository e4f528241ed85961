"""Collocation behind the slab interface: its blocks, its solvers and its results."""

import itertools
import json

import numpy as np
import pytest
from cases import Linearisation, assert_close, noise, rates, texture, wave
from skimage.data import camera

import ot_firedrake as otf
from ot_firedrake import cli
from ot_firedrake.discretisations.interface import Point, Variable
from ot_firedrake.driver.superpixels import superpixel_fields
from ot_firedrake.linear import algebra
from ot_firedrake.motion import kinematics
from ot_firedrake.spacetime.sweeps import SweptObjective

KERNELS, MODELS = ("gaussian", "wendland"), ("continuity", "advection")
EXTRAS = [
    {"boundary": "open", "scheme": "midpoint", "regulariser": "h1", "delta": 0.8},
    {"boundary": "periodic", "regulariser": "l2", "gamma": 0.7},
    {"boundary": "dirichlet", "regulariser": "h1", "misfit_threshold": 0.2, "gradient_threshold": 0.5, "delta": 2.0},
]
VARIANTS = [{"kernel": k, "model": m, **extra} for k, m, extra in itertools.product(KERNELS, MODELS, EXTRAS)]


def name(options):
    return "-".join(map(str, options.values()))


def collocated(*images, **options):
    return otf.TransportProblem(*images, scheme="midpoint", **options)


def small(**options):
    options = {"steps": 3, "beta": 0.05, "superpixels": 30} | options
    return otf.TransportProblem(texture((20, 24), 0, 3), texture((20, 24), 1, 3), preset="paper", **options)


def ripples(points):
    """A smooth image, as a function of x + iy in pixels: waves in several directions, which fix all of a motion."""
    waves = (40, 0.2, 0), (33, 1.3, 1), (47, 2.3, 2), (29, 2.9, 4)
    return 0.5 + 0.1 * sum(np.sin(2 * np.pi * (points * np.exp(1j * a)).real / size + b) for size, a, b in waves)


PLANE = np.arange(96) + 1j * np.arange(96)[:, None]


@pytest.mark.parametrize("options", VARIANTS, ids=name)
def test_blocks_are_derivatives_of_the_collocated_residual(options):
    layout = small(**options).discretisation
    size = len(layout.initial)
    point = Point(*(0.5 * noise(size * count, seed=seed) for seed, count in enumerate((1, 1, 2, 1))))

    def lagrangian(at):
        return layout.cost(2, at) + at.multiplier @ layout.derivative(2, at, Variable.MULTIPLIER)

    for column in Variable:
        values = point[column.value]
        direction = noise(len(values), seed=9)
        ahead, behind = (point._replace(**{column.name.lower(): values + step * direction}) for step in (1e-6, -1e-6))
        slope = layout.derivative(2, point, column) @ direction
        assert (lagrangian(ahead) - lagrangian(behind)) / 2e-6 == pytest.approx(slope, rel=1e-5)
        for row in Variable:
            change = (layout.derivative(2, ahead, row) - layout.derivative(2, behind, row)) / 2e-6
            block = layout.block(2, point, row, column)
            assert_close(0 if block is None else algebra.multiply(block, direction), change, 1e-6)
    step = layout.block(2, point, Variable.MULTIPLIER, Variable.NEW)
    assert algebra.is_dense(step) == (options["kernel"] == "gaussian")


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("lax-friedrichs", 1)])
def test_the_time_steps_have_their_order(scheme, order):
    def last_state(steps):
        options = {"preset": "paper", "superpixels": 36, "scheme": scheme, "steps": steps}
        return otf.TransportProblem(wave(0), wave(0), **options).states([1.6, 0.8])[-1]

    *states, exact = (last_state(steps) for steps in (4, 8, 16))
    assert rates([abs(states[0] - states[1]).max(), abs(states[1] - exact).max()]) == pytest.approx(order, abs=0.15)


def test_continuity_compresses_and_advection_does_not():
    for model, factor in ("continuity", np.exp(-0.2)), ("advection", 1):
        problem = collocated(*np.full((2, 20, 20), 0.5), superpixels=25, model=model)
        centres = problem.discretisation.basis.cloud.centres
        middle = np.hypot(*(centres - 9.5).T).argmin()
        assert problem.states(0.1 * (centres - 9.5))[-1, middle] == pytest.approx(0.5 * factor, rel=0.01)


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize(
    "options", [VARIANTS[0], VARIANTS[4], VARIANTS[8], VARIANTS[3] | {"stationary": True}], ids=name
)
def test_krylov_and_direct_solves_agree(options, second_order):
    problem = small(**options)
    level, size = problem.discretisation.level, len(problem.discretisation.initial)
    multipliers = 0.05 * noise(3, size, seed=3) if second_order else None
    ours = Linearisation(problem, 0.05 * noise(level.controls, size, 2), multipliers)
    load = noise(ours.system.matrix.getSize()[0], seed=4)
    with ours.ksp("Direct", ksp_type="preonly") as ksp:
        expected = ours.apply(ksp.solve, load)
    krylov = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": 400, "ksp_max_it": 400}
    krylov |= {"ksp_pc_side": "right", "ksp_orthogonalization": "mgs"}
    choices = [("P1", {}), ("P1", {"p1_structure": "triangular"}), ("P2", {}), ("FinalTime", {}), ("Riccati", {})]
    for preconditioner, extra in choices:
        with ours.ksp(preconditioner, **krylov, **extra) as ksp:
            assert_close(ours.apply(ksp.solve, load), expected, 1e-6)
    if not second_order:
        with ours.ksp("Riccati", ksp_type="preonly") as ksp:
            assert_close(ours.apply(ksp.solve, load), expected, 1e-6)


# Mass can reach the rotated image by a cheaper way than rotating, so that motion is for the advection model alone.
@pytest.mark.parametrize(("run", "motion"), [(otf.flow, "shift"), (otf.flow, "rotation"), (otf.morph, "shift")])
@pytest.mark.parametrize("kernel", KERNELS)
def test_known_motions_are_recovered(run, kernel, motion):
    turn, shift = (1, 3 - 2j) if motion == "shift" else (np.exp(0.12j), 0)
    moved = 48 + 48j + turn * (PLANE - 48 - 48j) + shift
    first = ripples(moved)
    result = run(first, ripples(PLANE), superpixels=200, kernel=kernel, steps=4, scheme="midpoint")
    slope = np.hypot(*np.gradient(first))
    contrast = slope > 0.3 * slope.max()
    error = abs(result.flow @ [1, 1j] - (moved - PLANE))[contrast]
    assert result.converged
    assert error.mean() < 0.15 * abs(moved - PLANE)[contrast].mean()
    assert result.parameters["shape_parameter"] == {"gaussian": 0.6, "wendland": 0.4}[kernel]


def test_the_methods_reach_the_same_minimum():
    problem = collocated(wave(0), wave(0.05), superpixels=30, steps=3)
    values = [
        otf.TransportSolver(problem, method=method, tol=1e-5).solve().objective
        for method in ("gauss-newton", "newton", "lbfgs")
    ]
    assert values == pytest.approx([values[0]] * 3, rel=1e-4)


def test_the_morph_keeps_the_detail_that_the_centres_cannot_see():
    picture = camera()[::3, ::3] / 255
    first, last = picture[4:154, 4:164], picture[4:154, 1:161]
    result = otf.flow(first, last, superpixels=100, steps=4, scheme="midpoint")
    assert_close(result.states[0], first, 1e-6)
    assert result.report["misfit"]["final"] < 0.5 * result.report["misfit"]["initial"]
    assert np.diff(result.states[-1]).std() > 0.85 * np.diff(first).std()
    assert_close(result.flow, kinematics.Paths(result.velocity, False).displacement(), 1e-9)
    assert result.superpixels.max() + 1 == len(result.centres) == result.parameters["superpixels"]


def test_masked_pixels_do_not_count():
    first, last, mask = ripples(PLANE + 2), ripples(PLANE), np.ones((96, 96))
    mask[:, 48:] = 0
    spoilt = np.where(mask, last, 1 - last)
    clean, masked = (collocated(first, image, mask=mask, superpixels=36) for image in (last, spoilt))
    assert masked.objective(1.0) == pytest.approx(clean.objective(1.0))
    layout = clean.discretisation
    zero = np.zeros(len(layout.initial))
    weights = algebra.diagonal(layout.block(9, Point(zero, zero, np.tile(zero, 2), zero), Variable.NEW, Variable.NEW))
    assert not weights[layout.basis.cloud.centres[:, 0] > 64].any()
    assert weights.sum() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(("boundary", "entering"), [("open", 0.5), ("periodic", 0.5), ("dirichlet", 0.0)])
def test_what_enters_depends_on_the_boundary(boundary, entering):
    image = np.full((30, 30), 0.5)
    problem = collocated(image, image, superpixels=36, boundary=boundary, model="advection")
    layout = problem.discretisation
    left = layout.basis.cloud.centres[:, 0] < 4
    assert problem.states([12.0, 0])[-1, left] == pytest.approx(entering, abs=0.15)
    velocity = layout.scatter_velocity(np.tile([0.4, 0], (1, len(left), 1)))
    last = superpixel_fields(problem.frames, SweptObjective(layout), velocity, None, None).last
    assert last[:, :8] == pytest.approx(entering, abs=1e-3)
    assert last[:, 18:] == pytest.approx(0.5, abs=1e-3)


def test_the_command_line_takes_centres_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["ot-firedrake"])
    centres = np.indices((6, 6)).reshape(2, -1).T * 19.0  # some lie on the outermost pixels
    np.savetxt(tmp_path / "centres.csv", centres, delimiter=",", header="x,y", comments="")
    np.save(tmp_path / "pair.npy", [ripples((PLANE + 2) / 3), ripples(PLANE / 3)])
    paths = {name: str(tmp_path / name) for name in ("pair.npy", "centres.csv", "out")}
    assert cli.main(["flow", paths["pair.npy"], "--centres", paths["centres.csv"], "-o", paths["out"], "-q"]) == 0
    result = otf.load(paths["out"])
    assert np.array_equal(result.centres, centres)
    assert result.superpixels[tuple(centres.astype(int).T[::-1])].tolist() == list(range(36))
    assert result.flow[30:66, 30:66].mean(axis=(0, 1)) == pytest.approx([2, 0], abs=0.5)
    assert json.loads((tmp_path / "out" / "report.json").read_text())["parameters"]["superpixels"] == 36


@pytest.mark.parallel(2)
def test_two_ranks_agree_with_one():
    from mpi4py import MPI

    for scheme, tolerance in ("midpoint", 1e-10), ("characteristics", 1e-2):
        together, alone = (
            otf.flow(wave(0), wave(0.05), superpixels=30, scheme=scheme, steps=2, levels=2, comm=comm)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert_close(together.flow, alone.flow, tolerance)
