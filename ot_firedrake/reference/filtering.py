"""Elimination in time of the Schur complements of P1 and P2. It is not in the paper.

With C_k = QL^-1 (X_k + QD C_(k-1) G_(k-1) QD^T) QL^-T and G_k = (I + H_k C_k)^-1, the matrix QA H^-1 QA^T + X equals
F (G H)^-1 F^T, where F is QA with D_t G_(k-1)^T in place of D_t. A *filter* is a function that approximates one G_k.
"""

from collections.abc import Callable

import numpy as np

from .problem import H1_MASS, Problem
from .sweeps import AugmentedFactors

Filters = dict[int, Callable[[np.ndarray], np.ndarray]]

#: The Fourier filter is taken while brightness and speed make a slab's coefficients vary by less than this factor.
MOST_CONTRAST = 30
#: The eigenvalue of X, over its mean diagonal, for which the elliptic filter's memory is exact.
TYPICAL_MODE = 0.1
#: The share of the steps' blur that the elliptic filter allows for.
BLUR_SHARE = 0.3


def diagonal_of_X(problem: Problem, state: np.ndarray) -> np.ndarray:
    """Return the diagonal of one slab's QJ diag(R)^-1 QJ^T."""
    return (problem.Q * problem.J_k(state)).power(2) @ (1 / problem.R_k.diagonal())


def fourier_fits(problem: Problem, states: np.ndarray, velocity: np.ndarray, weights: dict[int, float]) -> bool:
    """Return whether X is close to a periodic Laplacian, and L to the identity, in each slab that has a weight."""
    if (problem.boundary, problem.model, problem.regulariser) != ("periodic", "continuity", "l2"):
        return False
    for k in weights:
        diagonal = diagonal_of_X(problem, states[k])
        growth = problem.L(velocity[k]).power(2).sum(axis=1)
        if diagonal.max() * growth.max() >= MOST_CONTRAST * diagonal.min():
            return False
    return True


def fourier_filters(problem: Problem, states: np.ndarray, weights: dict[int, float]) -> Filters:
    """Return the filters for L = I and each slab's mean brightness, which are diagonal in Fourier space."""
    a, b = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(count) for count in problem.shape), indexing="ij")
    D_t = (np.cos(a) + np.cos(b)) / 2
    W = np.full(problem.shape, problem.h**2)
    if problem.regulariser == "h1":
        W = 4 - 4 * D_t + H1_MASS * W
    X = (problem.tau / problem.h) ** 2 * (np.sin(a) ** 2 + np.sin(b) ** 2) / (problem.beta * problem.tau * W)
    uniform = diagonal_of_X(problem, np.ones(problem.pixels)).mean()

    def multiplier(G: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: np.fft.ifft2(G * np.fft.fft2(values.reshape(problem.shape))).real.ravel()

    filters, C = {}, np.zeros(problem.shape)
    for k, state in enumerate(states):
        C = D_t**2 * C
        if problem.model == "continuity":  # advection does nothing to a uniform image
            C += diagonal_of_X(problem, state).mean() / uniform * X
        if k in weights:
            G = 1 / (1 + weights[k] * C)
            filters[k] = multiplier(G)
            C = G * C
    return filters


def elliptic_filters(
    problem: Problem, states: np.ndarray, velocity: np.ndarray, weights: dict[int, float], *, blurred: bool
) -> Filters:
    """Return the filters L^T (I + B) (L L^T + B + s H_k J R^-1 J^T)^-1 L, with each slab's own L and J.

    The memory s counts the slabs that contribute to C_k. B is zero unless ``blurred``. Then it is a share of
    (s - 1) (I - D_t^2) that fades with the weight.
    """

    def elliptic(k: int, memory: float, blur: float) -> Callable[[np.ndarray], np.ndarray]:
        L, J = problem.L(velocity[k]), problem.J_k(states[k])
        B = blur * (problem.I - problem.D_t @ problem.D_t)
        factors = AugmentedFactors(L @ L.T + B, np.sqrt(memory * weights[k]) * J, problem.R_k)
        sharpen = L.T @ (problem.I + B)
        return lambda values: sharpen @ factors.solve(L @ values)

    filters, memory = {}, 0.0
    for k, state in enumerate(states):
        memory += 1
        if k in weights:
            strength = memory * TYPICAL_MODE * weights[k] * diagonal_of_X(problem, state).mean() / problem.Q**2
            blur = BLUR_SHARE * (memory - 1) * strength / (1 + strength) if blurred else 0.0
            filters[k] = elliptic(k, memory, blur)
            memory /= 1 + strength
    return filters


class FilteredSweeps:
    """The inverses of both Schur complements, by the true steps and approximate filters.

    Parameters
    ----------
    problem, states, velocity
        The problem, and the iterate with one row for each slab.
    weights
        H_k for each slab whose filter is not the identity.
    matching
        "fourier", "elliptic", or "auto" for the first where it fits.
    symmetric
        Whether G H must be symmetric.
    """

    def __init__(
        self,
        problem: Problem,
        states: np.ndarray,
        velocity: np.ndarray,
        weights: dict[int, float],
        matching: str,
        *,
        symmetric: bool = False,
    ) -> None:
        self.problem, self.weights = problem, weights
        self.steps = problem.sweep(velocity).factors
        if matching == "fourier" or (matching == "auto" and fourier_fits(problem, states, velocity, weights)):
            self.filters = fourier_filters(problem, states, weights)
        else:
            self.filters = elliptic_filters(problem, states, velocity, weights, blurred=not symmetric)

    def G(self, k: int, values: np.ndarray) -> np.ndarray:
        """Apply slab k's filter."""
        return self.filters[k](values) if k in self.filters else values

    def solve_S1(self, Hhat_k: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Apply F^-T G Hhat F^-1, the inverse of P1's Schur complement."""
        slabs = np.reshape(right, (self.problem.steps, -1)) / self.problem.Q
        for k, step in enumerate(self.steps):
            if k > 0:
                slabs[k] += self.problem.D_t @ slabs[k - 1] / Hhat_k[k - 1]
            slabs[k] = self.G(k, Hhat_k[k] * step.solve(slabs[k]))
        return self._backward(slabs)

    def solve_S2(self, right: np.ndarray) -> np.ndarray:
        """Apply the inverse of P2's Schur complement, but for what an unobserved slab's load does to later states."""
        slabs = np.array(right, dtype=float).reshape(self.problem.steps, -1)
        estimate = np.zeros(self.problem.pixels)
        for k, step in enumerate(self.steps):
            estimate = step.solve(self.problem.D_t @ estimate)
            if k in self.weights:
                filtered = self.G(k, slabs[k] - self.weights[k] * estimate)
                estimate = (slabs[k] - filtered) / self.weights[k]
                slabs[k] = filtered
        return self._backward(slabs)

    def _backward(self, slabs: np.ndarray) -> np.ndarray:
        """Apply F^-T in place; the result is flat."""
        for k in reversed(range(len(slabs))):
            if k + 1 < len(slabs):
                slabs[k] += self.G(k, self.problem.D_t.T @ slabs[k + 1])
            slabs[k] = self.steps[k].solve(slabs[k], "T")
        return slabs.ravel() / self.problem.Q
