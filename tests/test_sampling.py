"""The compiled filters and interpolation against SciPy's, and their adjoints against differences."""

import numpy as np
import pytest
from cases import assert_close, noise
from mpi4py import MPI
from scipy import ndimage

from ot_firedrake.discretisations.characteristics.sampling import Follower, Spline
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model import filters
from ot_firedrake.model.geometry import Geometry
from ot_firedrake.model.level import Level
from ot_firedrake.model.parameters import Parameters

SHAPES = pytest.mark.parametrize("shape", [(9, 70), (8, 5, 6)])


def strips(shape, boundary, comm=MPI.COMM_SELF):
    level = Level(
        np.zeros((2, *shape)), np.ones(shape), Parameters(boundary=boundary), 1, Geometry.uniform(shape, boundary)
    )
    return Strips(level, comm)


def points(shape, moves, boundary):
    found = np.indices(shape) + np.moveaxis(moves, -1, 0)[::-1]
    return (
        found if boundary == "periodic" else np.array([at.clip(0, n - 1) for at, n in zip(found, shape, strict=True)])
    )


@SHAPES
@pytest.mark.parametrize("periodic", [False, True])
def test_a_blur_is_scipys(shape, periodic):
    image, sigmas = noise(*shape), np.array([2.0, 0.7, 1.1])[: len(shape)]
    expected = ndimage.gaussian_filter(image, sigmas[::-1], mode="wrap" if periodic else "nearest")
    assert_close(filters.blurred(image, sigmas, periodic), expected, 1e-12)


@pytest.mark.parametrize("count", [20, 77])
def test_another_level_keeps_a_ramp_in_place(count):
    ramp = np.tile((np.arange(40) + 0.5) / 40, (6, 1))
    assert_close(filters.to_level(ramp, (3, count))[1, 3:-3], (np.arange(3, count - 3) + 0.5) / count, 1e-12)


@SHAPES
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_spline_and_its_slopes(shape, boundary):
    layout, channels = strips(shape, boundary), 3 if len(shape) == 2 else 1
    images, moves = noise(channels, *shape), 12 * noise(*shape, len(shape), seed=1) ** 3
    spline, at, reach = Spline(images, layout, boundary), layout.scatter_velocity(moves[None]), np.ones(len(shape))
    (values, moved), slopes = np.empty((2, channels, images[0].size)), np.empty((channels, len(shape), images[0].size))
    spline.sample(at, reach, values, slopes)
    mode = "grid-wrap" if boundary == "periodic" else "mirror"
    expected = [ndimage.map_coordinates(image, points(shape, moves, boundary), mode=mode) for image in images]
    assert_close(layout.gather(values), expected, 1e-5)
    direction = noise(len(shape), images[0].size, seed=2)
    spline.sample(at + 1e-8 * direction.ravel(), reach, moved)
    assert_close((moved - values) / 1e-8, (slopes * direction).sum(axis=1), 1e-5)


@pytest.mark.parallel([1, 3])
@SHAPES
@pytest.mark.parametrize("boundary, far", [("open", 1), ("open", 12), ("periodic", 12)])
def test_following_a_field_and_its_adjoint(shape, boundary, far):
    layout, reach = strips(shape, boundary, MPI.COMM_WORLD), np.ones(len(shape))
    whole = noise(5, *shape, len(shape))
    whole[1] *= far
    field, at, load, *directions = layout.scatter_velocity(whole)
    follower, (result, moved, by_field, by_at) = Follower(layout), np.zeros((4, len(at)))
    follower.follow(field, at, reach, 0.3, 2.0, result)
    where = points(shape, whole[1], boundary)
    found = [ndimage.map_coordinates(part, where, order=1, mode="grid-wrap") for part in np.moveaxis(whole[0], -1, 0)]
    assert_close(layout.gather_velocity(result[None])[0], 0.3 * whole[1] + 2 * np.stack(found, -1), 1e-12)
    follower.add_adjoint(field, at, reach, 0.3, 2.0, load, by_field, by_at)
    follower.follow(field + 1e-8 * directions[0], at + 1e-8 * directions[1], reach, 0.3, 2.0, moved)
    slope = layout.dot(by_field, directions[0]) + layout.dot(by_at, directions[1])
    assert layout.dot(load, moved - result) / 1e-8 == pytest.approx(slope, rel=1e-4)
