"""The operators against the finite-difference reference, known values and Taylor remainders."""

import itertools

import numpy as np
import pytest
from cases import Linearisation, assert_close, noise, rates, twins, wave
from scipy.linalg import expm
from scipy.sparse import eye_array
from slabs import check_taylor_remainders, control_for, level_of, swept
from ufl import dS, jump

import ot_firedrake as otf

VARIANTS = [
    dict(zip(("model", "regulariser", "boundary", "delta"), values, strict=True))
    for values in itertools.product(("continuity", "advection"), ("l2", "h1"), ("periodic", "dirichlet"), (0.0, 0.8))
]


def name(options):
    return "-".join(map(str, options.values()))


def compare_with_reference(shape, frames=2, mesh=False, **options):
    problem, reference = twins(shape, frames, **options)
    velocity, multipliers = 0.2 * noise(3, *shape, 2, seed=2), noise(3, *shape, seed=3)
    vector = noise(12 * shape[0] * shape[1], seed=4)
    for second_order in None, multipliers:
        ours = Linearisation(problem, velocity, second_order, mesh)
        expected = reference.matrix(ours.states, velocity, second_order) @ vector
        assert_close(ours.apply(ours.system.matrix.mult, vector), expected, 1e-12)
        assert_close(ours.apply(ours.system.assembled().mult, vector), expected, 1e-12)
    residual = ours.system.residual(ours.velocity, ours.layout.scatter(multipliers))
    assert_close(ours.whole(residual), reference.residual(ours.states, velocity, multipliers), 1e-12)
    assert_close(ours.states, reference.forward(velocity), 1e-11)
    assert ours.value == pytest.approx(reference.objective(velocity), rel=1e-11)
    assert_close(problem.gradient(velocity * max(shape)) * max(shape), reference.gradient(velocity), 1e-11)


@pytest.mark.parametrize("options", VARIANTS, ids=name)
def test_every_variant_equals_the_reference_and_has_taylor_rates(options):
    compare_with_reference((4, 6), **options)
    level = level_of((4, 6), **options)
    check_taylor_remainders(swept(level), control_for(level), control_for(level, seed=5))


def test_the_mesh_equals_the_reference():
    compare_with_reference((4, 6), mesh=True, delta=0.8)


@pytest.mark.parametrize("shape", [(3, 3), (9, 6), (3, 7)])
def test_other_grids_equal_the_reference(shape):
    compare_with_reference(shape)


@pytest.mark.parametrize("frames", [3, 4])
def test_tracking_fewer_frames_than_steps_or_one_for_each(frames):
    compare_with_reference((4, 6), frames, delta=2.0)


@pytest.mark.parallel(2)
def test_operators_on_two_ranks():
    compare_with_reference((5, 6))
    compare_with_reference((5, 6), mesh=True)


@pytest.mark.parametrize(
    ("model", "delta", "at_rest", "moving"),
    [
        ("continuity", 0, 2.223012045e-03, 2.089801187e-02),
        ("advection", 0, 2.223012045e-03, 3.712374277e-03),
        ("continuity", 1, 3.232754461e-03, 2.978978736e-02),
    ],
)
def test_known_values(model, delta, at_rest, moving):
    frames = [wave(0.05 * k / 8) for k in range(9)]
    problem = otf.TransportProblem(*frames, preset="paper", beta=0.1, model=model, delta=delta)
    z, x = 2 * np.pi * (np.indices((16, 16)) + 0.5) / 16
    velocity = 16 * np.stack([0.1 * np.sin(z), 0.05 * np.cos(x) + 0.1 * np.sin(z)], axis=-1)
    assert problem.objective(0) == pytest.approx(at_rest, rel=1e-9)
    assert problem.objective(velocity) == pytest.approx(moving, rel=1e-9)


@pytest.mark.parametrize("scheme", ["lax-friedrichs", "midpoint"])
def test_continuity_conserves_mass_and_advection_does_not(scheme):
    images, velocity = 0.5 + 0.4 * noise(2, 5, 7), noise(4, 5, 7, 2)
    drift = {
        model: np.ptp(
            otf.TransportProblem(*images, preset="paper", steps=4, scheme=scheme, model=model)
            .states(velocity)
            .sum((1, 2))
        )
        for model in ("continuity", "advection")
    }
    assert drift["continuity"] < 1e-10
    assert drift["advection"] > 1e-3


def test_the_backward_sweep_is_the_transpose_of_the_forward_sweep():
    system = Linearisation(twins()[0], 0.2 * noise(3, 4, 6, 2)).system
    left, right = noise(3, 24, seed=1), noise(3, 24, seed=2)
    assert np.vdot(left, system.solve_transport(right)) == pytest.approx(
        np.vdot(system.solve_transport_transpose(left), right)
    )
    assert_close(system.transport_transpose(system.solve_transport_transpose(left)), left, 1e-10)


def test_the_midpoint_scheme_keeps_amplitude_and_is_fourth_order_in_phase():
    errors = []
    for size in 8, 16, 32:
        image = np.tile(0.5 + 0.25 * np.cos(2 * np.pi * np.arange(size) / size), (3, 1))
        problem = otf.TransportProblem(image, image, preset="paper", scheme="midpoint", model="advection", steps=2)
        shift = 1e-4  # of the width: small enough for the time step to play no part
        ratio = np.divide(*(np.fft.fft(state[0])[1] for state in problem.states([shift * size, 0])[[-1, 0]]))
        assert abs(ratio) == pytest.approx(1, abs=1e-12)
        errors.append(abs(np.angle(ratio) + 2 * np.pi * shift))
    assert rates(errors) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("model", ["continuity", "advection"])
def test_the_midpoint_scheme_with_open_edges_is_of_second_order(model):
    """A pattern that swells, turns and drifts in through two edges, with the exact solution as what enters."""
    matrix, drift = np.array([[0.2, -0.3], [0.25, 0.1]]), np.array([0.5, 0.3])
    generator = np.block([[matrix, drift[:, None]], [np.zeros(3)]])

    def exact(points, time):
        x, y, _ = np.tensordot(expm(-time * generator), [*points, np.ones_like(points[0])], 1)
        thinning = np.exp(-time * matrix.trace()) if model == "continuity" else 1
        return thinning * (1 + 0.5 * np.sin(5 * x + 1) * np.cos(4 * y))

    errors = []
    for size in 16, 32, 64:
        shape, steps = (3 * size // 4, size), size // 2
        points = np.indices(shape)[::-1] / size
        frames = np.array([exact(points, time) for time in np.linspace(0, 1, 2 * steps + 1)])
        objective = swept(level_of(shape, frames=frames, steps=steps, model=model, scheme="midpoint", boundary="open"))
        velocity = np.moveaxis(points, 0, -1) @ matrix.T + drift
        objective.value(objective.from_pixels(np.array([size * velocity] * steps)))
        errors.append(np.sqrt(np.mean((objective.layout.gather(objective.states)[-1] - frames[-1]) ** 2)))
    assert rates(errors) == pytest.approx(2, abs=0.15)


def test_slab_solves_on_the_mesh_fall_back_to_lu_at_large_courant_numbers():
    problem, reference = twins((24, 24))
    for speed, method in (0.03, "ilu"), (2.0, "lu"):
        velocity = speed * noise(3, 24, 24, 2)
        ours = Linearisation(problem, velocity, mesh=True)
        assert {solver.ksp.pc.getType() for solver in ours.objective.solvers} == {method}
        assert_close(ours.states, reference.forward(velocity), 1e-6)


def test_a_users_diffusion_equals_the_references():
    def with_diffusion(slab):
        return otf.forms.transport(slab) + slab.tau * 0.01 / slab.h * jump(slab.new) * jump(slab.test) * dS

    class Diffusive(otf.reference.Problem):
        def L(self, m):
            return super().L(m) + 0.01 * self.tau / self.h**2 * 4 * (eye_array(24) - self.D_t)

    images, velocity = 0.5 + 0.4 * noise(2, 4, 6), 0.2 * noise(3, 4, 6, 2, seed=2)
    problem = otf.TransportProblem(*images, preset="paper", steps=3, step_form=with_diffusion)
    assert_close(problem.gradient(6 * velocity) * 6, Diffusive(*images, steps=3, beta=0.01).gradient(velocity), 1e-11)


def test_more_steps_compile_nothing_new():
    signatures = {twins(steps=steps)[0].discretisation.lagrangian.signature() for steps in (2, 50)}
    assert len(signatures) == 1
