"""The compiled particle paths against the NumPy ones that define them."""

import itertools

import numpy as np
import pytest
from cases import assert_close, noise, texture
from mpi4py import MPI
from scipy import ndimage

from ot_firedrake.discretisations.structured.paths import Paths
from ot_firedrake.motion import kinematics

CASES = list(itertools.product([(3, 4), (23, 37)], [False, True], [False, True]))


def compare(shape, periodic, stationary):
    """The paths leave the image, and need different numbers of sub-steps."""
    velocity = ndimage.gaussian_filter(noise(3, *shape, 2), 1, axes=(1, 2)) * np.reshape([9, 1, 20], (3, 1, 1, 1))
    velocity += (5, -3)
    velocity = np.broadcast_to(velocity[0], velocity.shape) if stationary else velocity
    paths, image = Paths(velocity, periodic, MPI.COMM_WORLD), texture(shape)
    assert_close(paths.trace(), kinematics.trace(velocity, periodic), 1e-10)
    for conserve in False, True:
        expected = kinematics.carry(image, velocity, periodic, conserve=conserve)
        assert_close(paths.carry(image, conserve=conserve), expected, 1e-10)


@pytest.mark.parametrize(("shape", "periodic", "stationary"), CASES)
def test_paths_equal_the_kinematics(shape, periodic, stationary):
    compare(shape, periodic, stationary)


@pytest.mark.parallel(2)
def test_paths_on_two_ranks():
    for case in CASES:
        compare(*case)
