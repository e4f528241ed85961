"""Advection along characteristics: its gradient, and its agreement with the equation."""

import numpy as np
import pytest
from cases import assert_close, noise, rates, texture, wave
from scipy import ndimage

import ot_firedrake as otf

ALONG = {"model": "advection", "scheme": "characteristics"}


def smooth(*shape, seed):
    """A control (K, *shape, dimension) that moves a pixel or two."""
    field = ndimage.gaussian_filter(noise(*shape, seed=seed), (0, *[1.5] * (len(shape) - 2), 0))
    return 2 * field / abs(field).max()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((12, 14), {"straight": True}),
        ((12, 14), {"stationary": True, "boundary": "periodic", "steps": 6}),
        ((12, 14), {"stationary": False, "boundary": "closed", "spacing": (1, 2)}),
        ((12, 14), {"stationary": False, "boundary": "dirichlet", "regulariser": "kinetic"}),
        ((6, 7, 8), {"axes": "zyx", "spacing": (1, 1.5, 2)}),
    ],
    ids=str,
)
def test_the_gradient_leaves_a_remainder_of_second_order(shape, options):
    problem = otf.TransportProblem(texture(shape), texture(shape, 1), **ALONG, **{"steps": 4} | options)
    controls = 1 if problem.parameters.single_control else problem.parameters.steps
    velocity, direction = (smooth(controls, *shape, len(shape), seed=seed) for seed in (2, 3))
    value, slope = problem.objective(velocity), np.vdot(problem.gradient(velocity), direction)
    sizes = 1e-4 / 2 ** np.arange(3)
    remainders = [abs(problem.objective(velocity + size * direction) - value - size * slope) for size in sizes]
    assert rates(remainders) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("stationary", "order"), [(True, 2), (False, 1.25)])
def test_the_states_approach_those_of_the_ufl(stationary, order):
    """Each composition of maps errs by h^2. A changing velocity needs one a step, which costs up to an order."""
    errors = []
    for count in 16, 32, 64:
        z, x = 2 * np.pi * (np.indices((count, count)) + 0.5) / count
        velocity = count * np.dstack([0.1 * np.sin(z) + 0.05, 0.05 * np.cos(x)])
        options = {"preset": "paper", "model": "advection", "steps": count // 4, "stationary": stationary}
        images = wave(0, (count, count)), wave(0.1, (count, count))
        paths, form = (
            otf.TransportProblem(*images, scheme=scheme, **options).states(velocity)
            for scheme in ("characteristics", "midpoint")
        )
        errors.append(abs(paths - form).max())
    assert rates(errors) == pytest.approx(order, abs=0.3)


def test_one_step_takes_any_courant_number_without_blur():
    image = texture((20, 24), sigma=1)
    problem = otf.TransportProblem(image, image, preset="paper", **ALONG, steps=1)
    assert_close(problem.states([17.0, -9.0])[-1], np.roll(image, (-9, 17), axis=(0, 1)), 1e-12)


def test_nothing_moves_through_a_closed_edge():
    scene = texture((32, 44))
    result = otf.flow(scene[:, 2:], scene[:, :-2], boundary="closed")
    assert not result.flow[:, [0, -1], 0].any()
    assert not result.flow[[0, -1], :, 1].any()
    assert np.median(result.flow[..., 0]) == pytest.approx(2, abs=0.1)
