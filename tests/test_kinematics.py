"""Paths and carried images against motions that are known in closed form."""

import numpy as np
import pytest
from scipy.linalg import expm

from ot_firedrake.errors import InputError
from ot_firedrake.motion import kernels
from ot_firedrake.motion.kinematics import Paths, jacobian_determinant
from ot_firedrake.motion.sampling import push, sample
from ot_firedrake.motion.straight import Lines

ROWS, COLUMNS = np.indices((41, 57), float)
X, Y = COLUMNS - 28, ROWS - 20
INSIDE = np.hypot(X, Y) < 12
BLOB = np.exp(-((X - 3) ** 2 + Y**2) / 18)


def stationary(x, y, steps, shape=X.shape):
    field = np.stack([np.broadcast_to(x, shape), np.broadcast_to(y, shape)], axis=-1).astype(float)
    return np.broadcast_to(field, (steps, *field.shape))


def trace(velocity, periodic):
    return Paths(velocity, periodic).displacement()


def carry(image, velocity, periodic, order=3):
    origins = Paths(velocity, periodic).origins()
    return np.array([sample(image, origin, periodic, order=order) for origin in origins])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_whole_pixel_shift_is_exact(periodic, order):
    image = np.random.default_rng(0).random((*X.shape, 3))
    velocity = stationary(4, -2, 2)
    np.testing.assert_allclose(trace(velocity, periodic), velocity[0], atol=1e-12)
    frames = carry(image, velocity, periodic, order=order)
    padded = np.pad(image, ((0, 2), (4, 0), (0, 0)), mode="wrap" if periodic else "edge")
    np.testing.assert_allclose(frames[-1], padded[2:, :-4], atol=1e-10)


def test_a_rotation_converges_at_third_order():
    exact = np.stack([np.cos(1) * X - np.sin(1) * Y - X, np.sin(1) * X + np.cos(1) * Y - Y], axis=-1)
    errors = [np.abs(trace(stationary(-Y, X, steps), False) - exact)[INSIDE].max() for steps in (1, 16, 32)]
    assert 2.9 < np.log2(errors[1] / errors[2]) < 3.1
    assert errors[0] < 0.01  # one step, never halved, would be half a pixel out


def test_steps_are_taken_in_order():
    velocity = np.concatenate([stationary(10, 0, 1), stationary(0, 0.2 * X, 1)])
    np.testing.assert_allclose(trace(velocity, False)[INSIDE, 1], 0.1 * (X + 5)[INSIDE], atol=1e-12)
    exact = np.exp(-((X - 8) ** 2 + (Y - 0.1 * X) ** 2) / 18)
    np.testing.assert_allclose(carry(BLOB, velocity, False)[-1], exact, atol=1e-3)
    *_, onward = Paths(velocity, False).origins(reverse=True)
    np.testing.assert_allclose(sample(exact, onward, False), BLOB.clip(max=exact.max()), atol=1e-3)


def test_many_steps_do_not_blur():
    image = np.random.default_rng(1).random(X.shape)
    frames = carry(image, np.array(stationary(1, 0, 20)), True)
    np.testing.assert_allclose(frames[-1], np.roll(image, 1, axis=1), atol=1e-10)
    assert image.min() <= frames.min() and frames.max() <= image.max()


def test_a_dilation_conserves_mass_and_has_the_known_determinant():
    velocity = stationary(0.2 * X, 0.1 * Y, 8)
    np.testing.assert_allclose(jacobian_determinant(trace(velocity, False), False)[INSIDE], np.exp(0.3), rtol=1e-4)
    pushed = push(BLOB, trace(velocity, False), False)
    assert pushed.sum() == pytest.approx(BLOB.sum(), rel=1e-6)
    np.testing.assert_allclose(pushed, carry(BLOB, velocity, False)[-1] / np.exp(0.3), atol=0.02)
    assert carry(BLOB, velocity, False)[-1].sum() == pytest.approx(np.exp(0.3) * BLOB.sum(), rel=1e-3)


def test_a_mirror_folds():
    np.testing.assert_allclose(jacobian_determinant(stationary(-2 * X, 0, 1)[0], False), -1)


def test_a_linear_flow_of_a_volume_is_its_matrix_exponential():
    generator = np.array([[0.1, -0.3, 0.05], [0.3, 0.0, 0.2], [0.0, -0.2, 0.15]])
    points = np.moveaxis(np.indices((21, 23, 25))[::-1], 0, -1) - [12.0, 11, 10]
    paths, inside = Paths(np.broadcast_to(points @ generator.T, (8, *points.shape)), False), np.s_[6:-6, 6:-6, 6:-6]
    for sign in 1, -1:
        flow = paths.displacement(inverse=sign < 0)
        np.testing.assert_allclose((points + flow)[inside], points[inside] @ expm(sign * generator).T, atol=1e-3)
        np.testing.assert_allclose(jacobian_determinant(flow, False)[inside], np.exp(sign * 0.25), rtol=1e-4)


def test_straight_paths_have_the_velocity_of_the_point_that_passes():
    lines = Lines(stationary(0.4 * X, -0.3 * Y, 1)[0], 4, False)
    for step, velocity in enumerate(lines.velocities()):
        exact = np.stack([0.4 * X / (1 + 0.1 * step), -0.3 * Y / (1 - 0.075 * step)], axis=-1)
        np.testing.assert_allclose(velocity[INSIDE], exact[INSIDE], atol=0.01)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(9, 11), (5, 6, 7)])
def test_a_machine_without_a_compiler_gets_the_same_values(monkeypatch, shape, periodic):
    random = np.random.default_rng(3)
    field, costs = random.random((*shape, 2)), random.random(shape)
    points = random.uniform(-2, 12, (*shape, len(shape)))

    def values():
        read = [kernels.interpolate(field, points, periodic, order) for order in (1, 3)]
        velocity = np.stack([field[..., 0] * (axis + 1) for axis in range(len(shape))], axis=-1)
        stepped = kernels.kutta_step(velocity, points.reshape(-1, len(shape)), periodic, 0.7)
        return [*read, *stepped, kernels.land(points, costs, periodic)]

    assert kernels._library(field.dtype, len(shape)) is not None
    compiled = values()
    monkeypatch.setattr(kernels, "_library", lambda *_: None)
    for ours, theirs in zip(compiled, values(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_single_precision_survives_the_periodic_seam():
    image = np.random.default_rng(2).random((500, 520), np.float32)
    frames = carry(image, np.array(stationary(1e-6, 1e-6, 2, image.shape)), True, order=1)
    assert frames.dtype == np.float32
    np.testing.assert_allclose(frames[-1], image, atol=1e-4)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="NaN"):
        trace(stationary(np.nan, 0, 2), False)
    with pytest.raises(InputError, match="shape"):
        carry(BLOB.T, stationary(0, 0, 2), False)
