"""Small problems, and the glue that lets tests compare the package with the reference."""

import contextlib

import numpy as np
import petsctools
from petsc4py import PETSc
from scipy import ndimage

import ot_firedrake as otf
from ot_firedrake.spacetime.assembly import discretise
from ot_firedrake.spacetime.sweeps import SweptObjective
from ot_firedrake.spacetime.system import OptimalitySystem


def wave(shift, shape=(16, 16)):
    """A smooth periodic image, moved by ``shift`` of its width and half as much of its height."""
    z, x = np.meshgrid(*((np.arange(size) + 0.5) / size for size in shape), indexing="ij")
    return 0.5 + 0.25 * np.sin(2 * np.pi * (x - shift)) * np.cos(2 * np.pi * (z - shift / 2))


def texture(shape, seed=0, sigma=2.0):
    """A periodic random image in [0.1, 0.9] with detail everywhere."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma, mode="wrap")
    return 0.5 + 0.4 * noise / abs(noise).max()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def twins(shape=(4, 6), frames=2, **options):
    """The same problem on random images, in the package and in the reference."""
    images = 0.5 + 0.4 * noise(frames, *shape, seed=1)
    options = {"steps": 3, "beta": 0.05, "gamma": 0.7} | options
    between = list(images[1:-1]) or None
    return (
        otf.TransportProblem(*images, preset="paper", **options),
        otf.reference.Problem(images[0], images[-1], between=between, **options),
    )


class Linearisation:
    """A problem's optimality system at a velocity in image lengths, acting on vectors in the reference's order."""

    def __init__(self, problem, velocity, multipliers=None, mesh=False):
        compiled = problem.parameters.discretisation == "grid" and not mesh
        self.layout = layout = (
            discretise(problem.level(), problem.comm, "stencil") if compiled else problem.discretisation
        )
        self.objective = SweptObjective(layout)
        self.system = OptimalitySystem(self.objective)
        self.velocity = layout.scatter_velocity(velocity)
        self.value = self.objective.value(self.velocity)
        self.states = layout.gather(self.objective.states[1:])
        self.system.linearise(self.velocity, None if multipliers is None else layout.scatter(multipliers))
        self.shapes = self.states.shape, velocity.shape

    def local(self, vector):
        states, velocity, multipliers = np.split(vector, [self.states.size, -self.states.size])
        scalars, vectors = self.shapes
        return self.system.join(
            self.layout.scatter(states.reshape(scalars)),
            self.layout.scatter_velocity(velocity.reshape(vectors)),
            self.layout.scatter(multipliers.reshape(scalars)),
        )

    def whole(self, values):
        states, velocity, multipliers = self.system.split(values)
        return self.system.join(
            self.layout.gather(states), self.layout.gather_velocity(velocity), self.layout.gather(multipliers)
        )

    def apply(self, action, vector):
        x, y = self.system.matrix.createVecs()
        x.setArray(self.local(vector))
        action(x, y)
        return self.whole(y.array_r.copy())

    @contextlib.contextmanager
    def ksp(self, name, **options):
        ksp = PETSc.KSP().create(self.layout.comm)
        ksp.setOperators(self.system.matrix)
        manager = petsctools.OptionsManager({"pc_type": "python", "pc_python_type": f"ot_firedrake.{name}", **options})
        manager.set_from_options(ksp)
        with manager.inserted_options():
            ksp.setUp()
            yield ksp


def assert_close(actual, expected, tolerance):
    """Agreement relative to the largest expected entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * abs(np.asarray(expected)).max())


def rates(errors):
    """Orders of convergence, from errors at sizes that halve."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
