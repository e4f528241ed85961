"""The convex solver against closed forms and an exact solver."""

import numpy as np
import ot
import pytest
from scipy.linalg import sqrtm
from scipy.special import logsumexp

from ot_firedrake import convex
from ot_firedrake.convex.density import Density
from ot_firedrake.convex.transform import Transform
from ot_firedrake.model.geometry import Geometry


def positions(shape, spacing=1.0):
    """The point (*shape, d) of each pixel, as x, y and any z."""
    return np.stack(np.indices(shape)[::-1], axis=-1) * np.asarray(spacing, float)


def gaussian(points, mean, covariance):
    offsets = points - mean
    return np.exp(-np.einsum("...i,ij,...j", offsets, np.linalg.inv(covariance), offsets) / 2)


def solve(first, last, spacing=None, **options):
    return convex.solve(first, last, Geometry(first.shape, spacing or (1.0,) * first.ndim, "closed"), **options)


def exact(first, last, spacing=1.0):
    """POT's distance between point masses."""
    points = positions(first.shape, spacing).reshape(first.size, -1)
    masses = [image[image > 0] / image.sum() for image in (first, last)]
    costs = ot.dist(points[first.ravel() > 0], points[last.ravel() > 0])
    return np.sqrt(ot.emd2(*masses, costs, numItermax=10**7))


def scatter(shape, seed):
    """A few boxes and discs of different brightness, with exact zeros between them."""
    random, points = np.random.default_rng(seed), positions(shape)
    image = np.zeros(shape)
    for norm in random.choice([2, np.inf], 3):
        distances = np.linalg.norm(points - random.uniform(0, shape[::-1]), norm, axis=-1)
        image += random.uniform(0.2, 1) * (distances < random.uniform(0.12, 0.25) * max(shape))
    return image


@pytest.mark.parametrize(("shape", "spacing"), [((9, 14), (1.0, 2.5)), ((5, 6, 7), (2.0, 1.0, 0.5))])
def test_the_transform_is_the_sum_over_all_pixels(shape, spacing):
    given, wanted = (Density.of(scatter(shape, seed), np.array(spacing)) for seed in (0, 1))
    potential = 5 * np.random.default_rng(2).normal(size=given.mass.shape)
    y, x = (each.origin + np.argwhere(np.ones(each.mass.shape)) * spacing for each in (given, wanted))
    expected = -logsumexp(potential.ravel() - ot.dist(x, y) / 1.3, axis=1, b=given.mass.ravel())
    assert Transform(given, wanted, 1.3)(potential).ravel() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("shape", "spacing"), [((30, 41), (1.0, 1.0)), ((14, 20, 23), (0.5, 1.0, 2.0))])
@pytest.mark.parametrize("noise", [0, 1e-6])  # without any, the solver sees that it has nothing to do
def test_a_shift_is_exact(shape, spacing, noise):
    shift = np.array([9, -4, 3][: len(shape)])
    first = np.zeros(shape)
    first[(slice(5, 11),) * len(shape)] = np.random.default_rng(0).random((6,) * len(shape))
    solution = solve(first, 3 * np.roll(first ** (1 + noise), shift[::-1], range(len(shape))), spacing)
    assert solution.converged
    assert solution.distance == pytest.approx(np.linalg.norm(shift * spacing), rel=1e-4)
    assert abs(solution.displacement - shift).max() < 0.02


def test_a_shift_of_less_than_a_pixel():
    points = positions((40, 40))
    solution = solve(*(gaussian(points, (x, 20), 16 * np.eye(2)) for x in (20, 20.2)))
    assert solution.distance == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((80, 96), (1.0, 1.0)), ((50, 120), (0.8, 1.6)), ((32, 44, 48), (1.9, 1.8, 2.4))]
)
def test_two_gaussians_have_their_closed_form(shape, spacing):
    dimension, points = len(shape), positions(shape, spacing)
    means = np.array([[44, 40, 37], [48, 38, 39]])[:, :dimension]
    before = np.array([[25, 12, 0], [12, 64, 5], [0, 5, 36]])[:dimension, :dimension]
    after = np.array([[100, -20, 8], [-20, 30, 0], [8, 0, 60]])[:dimension, :dimension]
    root = sqrtm(before)
    middle = sqrtm(root @ after @ root)
    distance = np.sqrt(np.sum((means[1] - means[0]) ** 2) + np.trace(before + after - 2 * middle))
    moves = means[1] + (points - means[0]) @ np.linalg.inv(root) @ middle @ np.linalg.inv(root) - points

    first = gaussian(points, means[0], before)
    solution = solve(first, gaussian(points, means[1], after), spacing)
    assert solution.converged
    assert solution.distance == pytest.approx(distance, rel=0.005)
    errors = np.linalg.norm(solution.displacement * spacing - moves, axis=-1)
    assert np.average(errors, weights=first) < 0.02 * distance


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("shape", "spacing"), [((32, 45), (1.0, 1.0)), ((24, 40), (1.0, 2.0)), ((14, 16, 18), None)])
def test_the_distance_is_that_of_an_exact_solver(shape, spacing, seed):
    first, last = scatter(shape, 2 * seed), scatter(shape, 2 * seed + 1)
    solution = solve(first, last, spacing)
    assert solution.converged
    assert solution.distance == pytest.approx(exact(first, last, spacing or 1), rel=0.015)
    assert solve(last, first, spacing).distance == pytest.approx(solution.distance, rel=1e-3)


def test_pixels_are_nearer_to_areas_than_to_points():
    """That matters only where the distance is a pixel or so."""
    first, last = 0.2 + np.random.default_rng(0).random((2, 7, 7))
    as_areas = exact(*(np.kron(image, np.ones((5, 5))) for image in (first, last)), 1 / 5)
    distance = solve(first, last).distance
    assert distance == pytest.approx(as_areas, abs=0.06)
    assert 0.1 < exact(first, last) ** 2 - distance**2 < 1 / 3


@pytest.mark.parametrize("shape", [(60, 75), (24, 26, 28)])
def test_the_distance_grows_linearly_along_the_geodesic(shape):
    first, last = scatter(shape, 0), scatter(shape, 1)
    solution = solve(first, last)
    times = np.linspace(0, 1, 5)
    masses = solution.geodesic(times)
    assert masses.min() >= 0
    assert masses.reshape(5, -1).sum(axis=1) == pytest.approx(1, rel=1e-9)
    assert masses[0] == pytest.approx(first / first.sum(), abs=1e-12)
    assert abs(masses[-1] - last / last.sum()).sum() / 2 < 0.01
    for time, mass in zip(times[1:-1], masses[1:-1], strict=True):
        shares = [solve(end, mass).distance / solution.distance for end in (first, last)]
        assert shares == pytest.approx([time, 1 - time], abs=0.01)


@pytest.mark.parametrize("sides", [(50, 40), (12, 48), (48, 12), (60, 20)])
def test_an_even_density_stays_even_as_it_is_stretched(sides):
    first, last = np.zeros((2, 64, 64))
    first[: sides[0], : sides[1]] = 1
    last[-sides[1] :, -sides[0] :] = 1
    times = np.array([0.1, 0.3, 0.5, 0.8])
    for time, mass in zip(times, solve(first, last).geodesic(times), strict=True):
        extent = (1 - time) * np.array(sides) + time * np.array(sides[::-1])
        corner = time * (64 - np.array(sides[::-1]))
        inner = mass[
            tuple(slice(int(low) + 4, int(high) - 3) for low, high in zip(corner, corner + extent, strict=True))
        ]
        assert np.sqrt(np.mean((inner * extent.prod() - 1) ** 2)) < 0.03


def test_a_point_spreads_over_a_whole_image():
    first, last = np.zeros((20, 31)), np.ones((20, 31))
    first[3, 5] = 1
    solution = solve(first, last)
    assert solution.converged
    assert solution.distance == pytest.approx(exact(first, last), rel=0.005)
    assert np.isfinite(solution.displacement).all()


def test_a_tighter_tolerance_confirms_the_gap():
    first, last = scatter((48, 48), 4), scatter((48, 48), 5)
    usual, tight = (solve(first, last, tol=tol) for tol in (1e-4, 1e-7))
    assert tight.converged
    assert tight.gap <= 1e-7 < usual.gap <= 1e-4
    assert usual.distance == pytest.approx(tight.distance, rel=5e-4)


def test_a_tolerance_below_rounding_stalls():
    solution = solve(scatter((16, 16), 4), scatter((16, 16), 5), tol=1e-30)
    assert solution.status == "stalled"
