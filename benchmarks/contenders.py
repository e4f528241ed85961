"""Solvers of the paper's discrete problem. Each returns its history as (seconds, objective), within a time budget."""

import time
import warnings
from contextlib import suppress
from functools import partial

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)

import ot_firedrake as otf

History = list[tuple[float, float]]


class OutOfTime(Exception):
    """The budget is spent."""


class Stopwatch:
    """Records objectives, and stops a solver at the first one past the budget."""

    def __init__(self, budget: float) -> None:
        self.budget, self.start = budget, time.perf_counter()
        self.history: History = []

    def record(self, objective: float) -> None:
        self.history.append((time.perf_counter() - self.start, float(objective)))
        if self.history[-1][0] > self.budget:
            raise OutOfTime


def package(frames: np.ndarray, options: dict, budget: float, **settings: object) -> History:
    """This package, timed from the arrays, so with all of its set-up.

    It is given a limit of iterations, so that like the peers it follows a descent that has no minimum.
    """
    settings = {"max_iterations": 100_000} | settings
    watch = Stopwatch(budget)
    with suppress(OutOfTime), warnings.catch_warnings(action="ignore"):
        solver = otf.TransportSolver(otf.TransportProblem(*frames, preset="paper", **options), **settings)
        solver.solve(callback=lambda entry: None if entry["level"] else watch.record(entry["objective"]))
    return watch.history


def reference(frames: np.ndarray, options: dict, budget: float) -> History:
    """Gauss-Newton with P2 and a line search, in SciPy."""
    tolerance = 1e-2 * options["beta"] ** 0.5  # of 1e-3 to the paper's 1e-6, the fastest on Pepsi at 48 pixels
    watch = Stopwatch(budget)
    with suppress(OutOfTime):
        problem = otf.reference.Problem(frames[0], frames[-1], between=list(frames[1:-1]) or None, **options)
        otf.reference.solve(
            problem, linear_tol=tolerance, time_limit=budget, callback=lambda entry: watch.record(entry["objective"])
        )
        watch.record(np.inf)  # when it stopped
    return watch.history


def lax_friedrichs(
    old: fd.Function, new: fd.Function, velocity: fd.Function, tau: float, h: float
) -> fd.LinearVariationalSolver:
    """The paper's step, as a user of Firedrake would write it."""
    space = new.function_space()
    y, v, normal = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(space.mesh())
    left = y * v * fd.dx + fd.Constant(tau) * fd.dot(fd.avg(velocity * y), normal("+")) * fd.jump(v) * fd.dS
    right = old * v * fd.dx - fd.Constant(h / 4) * fd.jump(old) * fd.jump(v) * fd.dS
    iterative = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-8, "ksp_max_it": 500}
    return fd.LinearVariationalSolver(fd.LinearVariationalProblem(left, right, new), solver_parameters=iterative)


def pyadjoint(frames: np.ndarray, options: dict, budget: float) -> History:
    """A taped forward model with one reused ILU solver, and L-BFGS in the regulariser's inner product.

    The regulariser is added by hand, which is faster than taping it. Building the mesh and taping are not timed.
    """
    problem = otf.TransportProblem(*frames, preset="paper", **options)
    grid, level, beta = problem.grid, problem.level(), options["beta"]
    old, new = grid.function(frames[0]), fd.Function(grid.state_space)
    current = fd.Function(grid.velocity_space)
    step = lax_friedrichs(old, new, current, level.tau, level.h)
    velocities = [fd.Function(grid.velocity_space) for _ in range(level.steps)]
    continue_annotation()
    with set_working_tape() as tape:
        objective = 0
        for k, velocity in enumerate(velocities):
            current.assign(velocity)
            step.solve()
            old.assign(new)
            if weight := level.misfit_weight(k):
                with stop_annotating():
                    target = grid.function(level.blend(frames, k + 1))
                objective += weight / 2 * fd.assemble((new - target) ** 2 * fd.dx)
        functional = ReducedFunctional(objective, [Control(field) for field in velocities], tape=tape)
    pause_annotation()
    functional.derivative()  # builds the adjoint solver
    at_rest = float(objective)
    unit = 0.1 * level.h / level.tau * np.sqrt(frames[0].size)  # a first step of Courant number 0.1
    regulariser = beta * level.tau * (level.h * unit) ** 2
    watch = Stopwatch(budget)

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        for field, part in zip(velocities, values.reshape(level.steps, -1, 2), strict=True):
            field.dat.data_wo[:] = unit * part
        try:
            value = float(functional(velocities))
            gradient = np.concatenate([part.dat.data_ro.ravel() for part in functional.derivative()])
        except fd.ConvergenceError:  # too wild a trial: make the line search step back
            watch.record(np.inf)
            return 10.0, np.zeros_like(values)
        value += regulariser / 2 * (values @ values)
        gradient += regulariser / unit * values
        watch.record(value)
        return value / at_rest, gradient * (unit / at_rest)

    with suppress(OutOfTime):
        start = np.zeros(2 * level.steps * frames[0].size)
        scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-12, "gtol": 0})
    return watch.history


OURS = "ot-firedrake"
CONTENDERS = {
    OURS: package,
    "pyadjoint": pyadjoint,
    "reference": reference,
    "MUMPS": partial(package, method="gauss-newton", preconditioner="direct"),
}
