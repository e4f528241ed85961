"""Paths and carried images against motions that are known in closed form."""

import numpy as np
import pytest

from ot_firedrake.errors import InputError
from ot_firedrake.motion.kinematics import Paths, carry, jacobian_determinant, trace
from ot_firedrake.motion.sampling import sample

ROWS, COLUMNS = np.indices((41, 57), float)
X, Y = COLUMNS - 28, ROWS - 20
INSIDE = np.hypot(X, Y) < 12
BLOB = np.exp(-((X - 3) ** 2 + Y**2) / 18)


def stationary(x, y, steps, shape=X.shape):
    field = np.stack([np.broadcast_to(x, shape), np.broadcast_to(y, shape)], axis=-1).astype(float)
    return np.broadcast_to(field, (steps, *field.shape))


def swirl(shape, steps):
    y, x = 2 * np.pi * np.indices(shape) / np.reshape(shape, (2, 1, 1))
    return np.stack([np.stack([3 * np.sin(y + k / steps) + np.cos(x), 2 * np.cos(x)], axis=-1) for k in range(steps)])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_whole_pixel_shift_is_exact(periodic, order):
    image = np.random.default_rng(0).random((*X.shape, 3))
    velocity = stationary(4, -2, 2)
    np.testing.assert_allclose(trace(velocity, periodic), velocity[0], atol=1e-12)
    frames = carry(image, velocity, periodic, order=order)
    padded = np.pad(image, ((0, 2), (4, 0), (0, 0)), mode="wrap" if periodic else "edge")
    np.testing.assert_array_equal(frames[0], image)
    np.testing.assert_allclose(frames[2], padded[2:, :-4], atol=1e-10)


def test_a_rotation_converges_at_second_order():
    exact = np.stack([np.cos(1) * X - np.sin(1) * Y - X, np.sin(1) * X + np.cos(1) * Y - Y], axis=-1)
    errors = [np.abs(trace(stationary(-Y, X, steps), False) - exact)[INSIDE].max() for steps in (1, 8, 16)]
    assert 1.9 < np.log2(errors[1] / errors[2]) < 2.1
    assert errors[0] < 0.15  # one midpoint step, without sub-steps, would be two pixels out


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
    np.testing.assert_allclose(carry(BLOB, velocity, False, conserve=True).sum(axis=(1, 2)), BLOB.sum(), rtol=1e-4)
    assert carry(BLOB, velocity, False)[-1].sum() == pytest.approx(np.exp(0.3) * BLOB.sum(), rel=1e-3)


def test_a_mirror_folds():
    np.testing.assert_allclose(jacobian_determinant(stationary(-2 * X, 0, 1)[0], False), -1)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_stride_changes_little_on_a_smooth_velocity(periodic):
    velocity = swirl((121, 163), 4)
    image = 0.5 + velocity[0, ..., 0] / 10
    # Extending by edge values puts a kink in the velocity, so it is smooth only away from open edges.
    error = trace(velocity, periodic, stride=3) - trace(velocity, periodic)
    assert np.abs(error if periodic else error[8:-8, 8:-8]).max() < 0.05
    coarse, fine = (carry(image, velocity, periodic, conserve=True, stride=stride) for stride in (3, 1))
    np.testing.assert_allclose(coarse[:, 8:-8, 8:-8], fine[:, 8:-8, 8:-8], atol=5e-3)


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
