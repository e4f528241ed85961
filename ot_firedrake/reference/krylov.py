"""SciPy's Krylov methods, with one stopping test, an iteration count and a deadline."""

import math
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cgs, gmres, minres

from .checks import check_choice
from .preconditioners import P1


class LinearSolution(NamedTuple):
    """A solution, the iterations that it took, and whether its true residual meets the tolerance."""

    vector: np.ndarray
    iterations: int
    converged: bool


class _Converged(Exception):
    """Ends a SciPy iteration from its callback."""


def solve_linear(
    matrix: sparse.sparray,
    right: np.ndarray,
    preconditioner: LinearOperator,
    *,
    krylov: str = "gmres",
    tol: float = 1e-6,
    max_iterations: int = 200,
    deadline: float = math.inf,
) -> LinearSolution:
    """Iterate from zero until |right - matrix x| <= tol |right|.

    Parameters
    ----------
    matrix, right
        The system.
    preconditioner
        Applies the preconditioner's inverse.
    krylov
        "gmres" (right-preconditioned, unrestarted), "cgs", or "minres" (for a positive definite preconditioner).
    tol, max_iterations
        When to stop. Short of the tolerance, CGS and MINRES return the iterate with the least residual.
    deadline
        A value of `time.monotonic`. The first iteration that ends after it raises `TimeoutError`.
    """
    check_choice("krylov", krylov, "gmres", "cgs", "minres")
    if krylov == "minres" and isinstance(preconditioner, P1):
        preconditioner = preconditioner.for_minres()
    scale = np.linalg.norm(right)
    if scale == 0:
        return LinearSolution(np.zeros_like(right), 0, True)
    unit = right / scale  # SciPy's breakdown tests are absolute.
    iterations, best, least = 0, np.zeros_like(right), math.inf

    def count(_: object) -> None:
        nonlocal iterations
        iterations += 1
        if monotonic() > deadline:
            raise TimeoutError

    def test(iterate: np.ndarray) -> None:
        nonlocal best, least
        count(iterate)
        residual = float(np.linalg.norm(unit - matrix @ iterate))
        if residual < least:
            best, least = iterate.copy(), residual
        if residual <= tol:
            raise _Converged

    if krylov == "gmres":
        product = LinearOperator(matrix.shape, lambda vector: matrix @ (preconditioner @ vector), dtype=float)
        solution, _ = gmres(
            product, unit, rtol=tol, restart=max_iterations, maxiter=1, callback=count, callback_type="pr_norm"
        )
        best = preconditioner @ solution
        least = float(np.linalg.norm(unit - matrix @ best))
    else:
        # SciPy's MINRES stops on a backward error, which can leave a large residual, so the callback decides.
        method = cgs if krylov == "cgs" else minres
        with suppress(_Converged), np.errstate(over="ignore", invalid="ignore"):
            method(matrix, unit, rtol=0, maxiter=max_iterations, M=preconditioner, callback=test)
    return LinearSolution(scale * best, iterations, least <= tol)
