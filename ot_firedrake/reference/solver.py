"""The outer iteration: Gauss-Newton (section 3.1) or Newton (section 3.2), with a line search or full steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, splu

from ..errors import InputError
from .checks import check_choice, check_count, check_number
from .krylov import LinearSolution, solve_linear
from .preconditioners import P1, P2, FinalTime
from .problem import Problem

PRECONDITIONERS: dict[str, Callable[..., LinearOperator]] = {"p1": P1, "p2": P2, "final-time": FinalTime}
#: Armijo's constant, and how often the line search halves a step before it gives up.
SUFFICIENT_DECREASE, MAX_HALVINGS = 1e-4, 30
#: The relative change of the objective that rounding hides. Without it the line search rejects Newton's last steps.
ROUNDING = 1e-14


@dataclass
class Solution:
    """The last iterate of `solve` and its history.

    Attributes
    ----------
    states, velocity, multipliers
        The iterate, for k = 1, ..., N.
    objective
        The reduced objective at `velocity`.
    converged, reason
        Whether the stopping test was met, and in words why the iteration ended.
    iterations
        One dictionary a step: `objective` and `gradient_norm` after it, `linear_iterations`, `linear_converged`,
        `step_length`, `direction` ("newton", "gauss-newton" or "gradient") and `seconds` since the solve began.
    """

    states: np.ndarray
    velocity: np.ndarray
    multipliers: np.ndarray
    objective: float
    converged: bool
    reason: str
    iterations: list[dict[str, Any]]


class _Iterate(NamedTuple):
    states: np.ndarray
    velocity: np.ndarray
    multipliers: np.ndarray


@dataclass
class _LinearSolver:
    """Solves the (Gauss-)Newton system at an iterate."""

    problem: Problem
    preconditioner: Callable[..., LinearOperator] | None
    krylov: str
    tol: float
    max_iterations: int
    deadline: float

    def __call__(self, iterate: _Iterate, method: str) -> LinearSolution:
        if monotonic() > self.deadline:
            raise TimeoutError
        point = iterate if method == "newton" else iterate[:2]
        matrix, right = self.problem.matrix(*point), -self.problem.residual(*iterate)
        if self.preconditioner is None:
            return LinearSolution(splu(matrix.tocsc()).solve(right), 0, True)
        return solve_linear(
            matrix,
            right,
            self.preconditioner(self.problem, *point),
            krylov=self.krylov,
            tol=self.tol,
            max_iterations=self.max_iterations,
            deadline=self.deadline,
        )


def _directions(
    linear_solver: _LinearSolver, iterate: _Iterate, gradient: np.ndarray, method: str
) -> Iterator[tuple[str, LinearSolution]]:
    """Yield the method's own direction and then the safer ones, each with the linear iterations spent so far."""
    spent = 0
    for name in ("newton", "gauss-newton") if method == "newton" else ("gauss-newton",):
        step = linear_solver(iterate, name)
        spent += step.iterations
        yield name, step._replace(iterations=spent)
    # An unfinished linear solve need not give descent; the gradient in the inner product of R does.
    problem = linear_solver.problem
    to_adjoint = problem.adjoint(iterate.states, iterate.velocity) - iterate.multipliers
    vector = problem.pack(np.zeros(problem.state_shape), -problem.solve_R(gradient), to_adjoint)
    yield "gradient", LinearSolution(vector, spent, False)


def _line_search(
    problem: Problem, iterate: _Iterate, gradient: np.ndarray, step: np.ndarray, deadline: float
) -> tuple[float, _Iterate] | None:
    """Halve the step until Armijo's condition holds; return its length and the feasible new iterate, or None."""
    _, velocity_step, multiplier_step = problem.unpack(step)
    objective, slope = problem.energy(iterate.states, iterate.velocity), np.vdot(gradient, velocity_step)
    if not -math.inf < slope < 0:
        return None
    for halvings in range(MAX_HALVINGS + 1):
        length = 0.5**halvings
        velocity = iterate.velocity + length * velocity_step
        states = problem.forward(velocity)
        if problem.energy(states, velocity) <= objective * (1 + ROUNDING) + SUFFICIENT_DECREASE * length * slope:
            return length, _Iterate(states, velocity, iterate.multipliers + length * multiplier_step)
        if monotonic() > deadline:
            raise TimeoutError
    return None


def solve(
    problem: Problem,
    *,
    method: str = "gauss-newton",
    preconditioner: str | Callable[..., LinearOperator] = "p2",
    krylov: str = "gmres",
    linear_tol: float = 1e-6,
    max_linear_iterations: int = 200,
    tol: float = 1e-4,
    max_iterations: int = 100,
    damped: bool = True,
    time_limit: float | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> Solution:
    """Minimise the objective, from zero velocity and multipliers and the states that zero velocity gives.

    Parameters
    ----------
    problem
        What to minimise.
    method
        "gauss-newton", or "newton" for the matrix with the blocks G(p).
    preconditioner
        "p1", "p2", "final-time", "direct" (sparse LU of the whole system), or a callable such as
        ``functools.partial(P2, sign=-1)``. It is called with (problem, states, velocity), and for a Newton matrix
        with the multipliers too, and returns the operator that applies the inverse.
    krylov
        "gmres" (right-preconditioned, unrestarted), "cgs", or "minres" (with the block diagonal P1).
    linear_tol, max_linear_iterations
        Each linear solve stops at this relative true residual, or after this many iterations.
    tol, max_iterations
        The outer stopping test (see `damped`) and the most steps to take.
    damped
        If true, a forward sweep keeps the states feasible, steps are halved until Armijo's condition holds, and the
        test is |gradient| <= tol |gradient at zero velocity|. Newton falls back to Gauss-Newton, and that to the
        gradient, when a direction gives no descent. If false, the iteration is the paper's: full steps in (y, m, p)
        until |step| <= tol |new iterate|.
    time_limit
        Seconds after which to return the last complete iterate. Each Krylov iteration and trial step checks it.
    callback
        Called after each step with its entry of `Solution.iterations`.

    Returns
    -------
    Solution
        The last iterate, converged or not.
    """
    check_choice("method", method, "gauss-newton", "newton")
    check_choice("krylov", krylov, "gmres", "cgs", "minres")
    if not callable(preconditioner):
        check_choice("preconditioner", preconditioner, *PRECONDITIONERS, "direct")
    if krylov == "minres" and preconditioner in ("p2", "final-time"):
        raise InputError(f"MINRES needs a positive definite preconditioner, not {preconditioner}; choose p1, or gmres")
    check_number("tol", tol, zero_allowed=True)
    check_count("max_iterations", max_iterations, 0)
    start = monotonic()
    deadline = math.inf if time_limit is None else start + check_number("time_limit", time_limit, zero_allowed=True)
    linear_solver = _LinearSolver(
        problem,
        preconditioner if callable(preconditioner) else PRECONDITIONERS.get(preconditioner),
        krylov,
        check_number("linear_tol", linear_tol),
        check_count("max_linear_iterations", max_linear_iterations, 1),
        deadline,
    )

    at_rest = np.zeros(problem.velocity_shape)
    iterate = _Iterate(problem.forward(at_rest), at_rest, np.zeros(problem.state_shape))
    objective, gradient = problem.objective(at_rest), problem.gradient(at_rest)
    gradient_tol = tol * np.linalg.norm(gradient)
    history: list[dict[str, Any]] = []

    def finish(converged: bool, reason: str) -> Solution:
        return Solution(*iterate, objective, converged, reason, history)

    if not gradient.any():
        return finish(True, "the gradient is zero at zero velocity")
    while len(history) < max_iterations:
        try:
            if damped:
                for direction, step in _directions(linear_solver, iterate, gradient, method):  # noqa: B007
                    if accepted := _line_search(problem, iterate, gradient, step.vector, deadline):
                        length, iterate = accepted
                        break
                else:
                    return finish(False, "the line search found no decrease")
            else:
                direction, length, step = method, 1.0, linear_solver(iterate, method)
                if not np.isfinite(np.linalg.norm(step.vector)):
                    return finish(False, "the step is not finite")
                iterate = _Iterate(*problem.unpack(problem.pack(*iterate) + step.vector))
        except TimeoutError:
            return finish(False, "the time limit was reached")

        objective, gradient = problem.objective(iterate.velocity), problem.gradient(iterate.velocity)
        history.append(
            {
                "objective": objective,
                "gradient_norm": float(np.linalg.norm(gradient)),
                "linear_iterations": step.iterations,
                "linear_converged": step.converged,
                "step_length": length,
                "direction": direction,
                "seconds": monotonic() - start,
            }
        )
        if callback is not None:
            callback(history[-1])
        if damped and np.linalg.norm(gradient) <= gradient_tol:
            return finish(True, "the gradient met the tolerance")
        if not damped and np.linalg.norm(step.vector) <= tol * np.linalg.norm(problem.pack(*iterate)):
            if step.converged:
                return finish(True, "the step met the tolerance")
            return finish(False, "the step is small, but its linear solve did not converge")
    return finish(False, "the iteration limit was reached")
