"""The multigrid cycle against the matrix that it stands for, assembled here on its own."""

import functools

import numpy as np
import pytest
from cases import noise, texture
from mpi4py import MPI
from scipy import sparse

from ot_firedrake.discretisations.metric import Metric
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Level
from ot_firedrake.model.parameters import Parameters


def metric_at_rest(shape, spacing, boundary, comm=MPI.COMM_SELF):
    parameters = Parameters(model="advection", regulariser="h1", boundary=boundary, stationary=True, beta=0.01)
    level = Level(np.array([texture(shape)] * 2), np.ones(shape), parameters, 1, Geometry(shape, spacing, boundary))
    layout = Strips(level, comm)
    metric = Metric(level, layout)
    metric.update(layout.scatter(level.frames), np.zeros((1, len(layout.velocity_volumes))))
    return level, layout, metric


def horn_schunck(level):
    laplacian, slopes = 0, []
    for axis, width in zip(reversed(range(len(level.shape))), level.geometry.widths, strict=True):
        index = np.arange(level.shape[axis])
        after, before = (
            (index + step) % len(index) if level.geometry.periodic else (index + step).clip(0, index[-1])
            for step in (1, -1)
        )
        factors = [sparse.eye_array(count, format="csr") for count in level.shape]
        factors[axis] = (factors[axis][after] - factors[axis]) / width
        difference = functools.reduce(sparse.kron, factors)
        laplacian = laplacian + difference.T @ difference
        slopes.append((level.frames[0].take(after, axis) - level.frames[0].take(before, axis)).ravel() / (2 * width))
    regulariser = level.parameters.beta * (laplacian + level.parameters.drag * sparse.eye_array(laplacian.shape[0]))
    misfit = sparse.block_array([[sparse.diags_array(one * other) for other in slopes] for one in slopes])
    return level.geometry.pixel_volume * (misfit + sparse.block_diag([regulariser] * len(slopes)))


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    "shape, spacing", [((24, 33), (1, 1)), ((96, 130), (1, 1)), ((40, 21), (4, 1)), ((10, 25, 32), (1, 1, 3))]
)
def test_conjugate_gradients_need_few_cycles_on_any_grid(shape, spacing, boundary):
    level, _, metric = metric_at_rest(shape, spacing, boundary)
    matrix, iterates = horn_schunck(level), []

    def cycle(load):
        answer = load.astype(float)[None]
        metric.solve(answer)
        return answer[0]

    inverse = sparse.linalg.LinearOperator(matrix.shape, cycle)
    _, failed = sparse.linalg.cg(matrix, noise(matrix.shape[0]), rtol=1e-4, M=inverse, callback=iterates.append)
    assert not failed and len(iterates) <= 12


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("shape, boundary", [((100, 33), "open"), ((70, 20), "periodic"), ((64, 7, 9), "open")])
def test_the_cycle_is_the_same_on_any_number_of_ranks(shape, boundary):
    answers = []
    for comm in MPI.COMM_SELF, MPI.COMM_WORLD:
        _, layout, metric = metric_at_rest(shape, (1,) * len(shape), boundary, comm)
        load = layout.scatter_velocity(noise(1, *shape, len(shape)))
        metric.solve(load)
        answers.append(layout.gather_velocity(load))
    np.testing.assert_allclose(*answers, atol=1e-4 * abs(answers[0]).max())


@pytest.mark.parametrize("shape", [(14, 21), (5, 12, 7)])
def test_the_cycle_is_symmetric_across_periodic_seams_of_odd_length(shape):
    _, layout, metric = metric_at_rest(shape, (1,) * len(shape), "periodic")
    loads = noise(2, len(layout.velocity_volumes))
    answers = loads.copy()
    metric.solve(answers)
    products = loads @ answers.T
    assert abs(products[0, 1] - products[1, 0]) < 1e-5 * products[0, 0]
