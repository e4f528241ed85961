"""The preconditioners of section 4 of the paper, and the final-time Schur preconditioner.

Each is a SciPy `LinearOperator` that applies the inverse, v = P^-1 w, and factorises only when it is made. QA and QJ
are the blocks scaled by Q, H and R the state and control Hessians, X = QJ R^-1 QJ^T and Xd = QJ diag(R)^-1 QJ^T.
"""

from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from .checks import check_choice, check_number
from .filtering import FilteredSweeps, diagonal_of_X
from .problem import Problem
from .sweeps import AugmentedFactors, Sweep, factorise

FILTERED = "auto", "fourier", "elliptic"


class _BlockPreconditioner(LinearOperator):
    """The blocks at one iterate, and the split of a vector into its three parts."""

    def __init__(self, problem: Problem, states: np.ndarray, velocity: np.ndarray) -> None:
        super().__init__(float, (problem.size, problem.size))
        self.problem = problem
        self.QA, self.QJ = problem.Q * problem.A(velocity), problem.Q * problem.J(states)
        self.QJ_k = [problem.Q * problem.J_k(y) for y in np.reshape(states, problem.state_shape)]
        self._states = np.array(states, dtype=float).reshape(problem.state_shape)
        self._velocity = np.array(velocity, dtype=float).reshape(problem.velocity_shape)
        self._A = problem.sweep(self._velocity)

    @cached_property
    def QL_k(self) -> list[sparse.csr_array]:
        """The diagonal blocks of QA."""
        return [self.problem.Q * self.problem.L(m) for m in self._velocity]

    def X(self) -> np.ndarray:
        """Return QJ R^-1 QJ^T, dense."""
        R_k = factorise(self.problem.R_k)
        return linalg.block_diag(*(QJ @ R_k.solve(QJ.T.toarray()) for QJ in self.QJ_k))

    @cached_property
    def Xd_diagonal(self) -> np.ndarray:
        """The diagonal of Xd, with a row for each slab."""
        return np.array([diagonal_of_X(self.problem, y) for y in self._states])

    def _balancing_weight(self, size: float) -> float:
        """Return the H for which QA H^-1 QA^T has this size on modes that vary slowly in time, up to h^2 / gamma."""
        problem = self.problem
        return 1 / max(problem.steps**2 * size / problem.Q**2, problem.gamma / problem.h**2)

    @cached_property
    def negligible(self) -> float:
        """The weight that balances an estimate of the largest eigenvalue of X, from a uniform velocity."""
        moved = self.QJ @ np.ones(self.QJ.shape[1])
        load = self.QJ.T @ moved
        quotient = load @ self.problem.solve_R(load) / (moved @ moved) if moved.any() else 0.0
        return self._balancing_weight(self.Xd_diagonal.mean() + quotient)

    def _filtered(self, H_k: np.ndarray, matching: str, *, symmetric: bool = False) -> FilteredSweeps:
        weights = {k: H for k, H in enumerate(H_k) if self.negligible < H}
        return FilteredSweeps(self.problem, self._states, self._velocity, weights, matching, symmetric=symmetric)

    def _complete(self, w2: np.ndarray, w3: np.ndarray, v3: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return v2 = R^-1 (w2 - QJ^T v3) and v1 = QA^-1 (w3 - QJ v2), with v3."""
        v2 = self.problem.solve_R(w2 - self.QJ.T @ v3)
        return self._A.forward(w3 - self.QJ @ v2) / self.problem.Q, v2, v3

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        w1, w2, w3 = (part.ravel() for part in self.problem.unpack(np.asarray(vector, dtype=float)))
        return self.problem.pack(*self._apply(w1, w2, w3))

    def _apply(self, w1: np.ndarray, w2: np.ndarray, w3: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raise NotImplementedError


class P1(_BlockPreconditioner):
    """The first preconditioner (section 4.1), blkdiag(Hhat, R, S1) or [[Hhat, 0, 0], [G^T, R, 0], [QA, QJ, -S1]].

    Hhat is H with its zero blocks replaced by mu I. The Schur complement S = QA Hhat^-1 QA^T + X is approximated by
    S1 = (QA + M) Hhat^-1 (QA + M)^T, with M chosen so that M Hhat^-1 M^T matches X.

    Parameters
    ----------
    problem, states, velocity
        The problem and the iterate.
    multipliers
        Given for Newton's method, they put G(p)^T into the triangular form.
    mu
        With the paper's matchings, by default min(Q^2 / (N^2 mean(diag Xd)), h^2 / gamma), which balances the two
        terms of S on modes that vary slowly in time. With the others, `negligible`.
    structure
        "diagonal", which is symmetric positive definite, or "triangular". By default the first for the paper's
        matchings and for MINRES, and otherwise the second.
    matching
        The paper's are "diagonal" for M = sqrt(diag(Xd) Hhat), and "exact" for the dense M = X^(1/2) Hhat^(1/2) of
        Lemma 1. "root" is the latter with the X of unobserved slabs moved to the next observed one. "auto", "fourier"
        and "elliptic" are those of `FilteredSweeps`.
    schur
        "matching" for S1, or "exact" for the dense S, on tiny grids.
    """

    def __init__(
        self,
        problem: Problem,
        states: np.ndarray,
        velocity: np.ndarray,
        multipliers: np.ndarray | None = None,
        *,
        mu: float | None = None,
        structure: str | None = None,
        matching: str = "auto",
        schur: str = "matching",
    ) -> None:
        check_choice("structure", structure, None, "diagonal", "triangular")
        check_choice("matching", matching, *FILTERED, "root", "diagonal", "exact")
        check_choice("schur", schur, "matching", "exact")
        super().__init__(problem, states, velocity)
        printed = matching in ("diagonal", "exact") or schur == "exact"
        self._open_structure = structure is None
        self.structure = structure or ("diagonal" if printed else "triangular")
        self.matching = matching
        self.G = None if multipliers is None else problem.G(multipliers)
        if mu is None:
            mu = self._balancing_weight(self.Xd_diagonal.mean()) if printed else self.negligible
        self.mu = check_number("mu", mu)
        self.Hhat_k = np.where(problem.H_k > 0, problem.H_k, self.mu)
        self.Hhat = np.repeat(self.Hhat_k, problem.pixels)

        if schur == "exact":
            self._solve_schur = partial(linalg.lu_solve, linalg.lu_factor(self.S()))
        elif matching in FILTERED:
            sweeps = self._filtered(self.Hhat_k, matching, symmetric=self.structure == "diagonal")
            self._solve_schur = partial(sweeps.solve_S1, self.Hhat_k)
        else:
            factors = [factorise(QL + M) for QL, M in zip(self.QL_k, self.M_k, strict=True)]
            self._solve_schur = partial(self._solve_matched, Sweep(factors, problem.Q * problem.D_t))

    def for_minres(self) -> "P1":
        """Return the block diagonal form, unless a structure was asked for."""
        if self.structure == "diagonal" or not self._open_structure:
            return self
        return P1(self.problem, self._states, self._velocity, mu=self.mu, structure="diagonal", matching=self.matching)

    @cached_property
    def M_k(self) -> list[sparse.csr_array]:
        """The blocks of M, for the matchings that have one."""
        if self.matching == "diagonal":
            roots = [sparse.diags_array(np.sqrt(diagonal)) for diagonal in self.Xd_diagonal]
        else:
            # X_k = F F^T. The SVD of F keeps the root accurate on the null space of X_k; an eigensolver does not.
            cholesky = linalg.cholesky(self.problem.R_k.toarray(), lower=True)
            halves = [linalg.solve_triangular(cholesky, QJ.T.toarray(), lower=True).T for QJ in self.QJ_k]
            if self.matching == "root" and not self.problem.delta:
                halves = [*(0 * F for F in halves[:-1]), np.hstack(halves)]
            roots = [sparse.csr_array((U * s) @ U.T) for U, s, _ in (linalg.svd(F, False) for F in halves)]
        return [root * np.sqrt(Hhat) for root, Hhat in zip(roots, self.Hhat_k, strict=True)]

    def S(self) -> np.ndarray:
        """Return the Schur complement of the perturbed system, QA Hhat^-1 QA^T + X, dense."""
        return (self.QA @ sparse.diags_array(1 / self.Hhat) @ self.QA.T).toarray() + self.X()

    def S1(self) -> sparse.csr_array:
        """Return its approximation (QA + M) Hhat^-1 (QA + M)^T, sparse. A filter's has no zeros."""
        if self.matching in FILTERED:
            return sparse.csr_array(linalg.inv([self.solve_schur(unit) for unit in np.eye(len(self.Hhat))]).T)
        matched = self.QA + sparse.csr_array(sparse.block_diag(self.M_k))
        return matched @ sparse.diags_array(1 / self.Hhat) @ matched.T

    def solve_schur(self, right: np.ndarray) -> np.ndarray:
        """Apply S1^-1 by two sweeps, or S^-1 for ``schur="exact"``."""
        return self._solve_schur(right)

    def _solve_matched(self, matched: Sweep, right: np.ndarray) -> np.ndarray:
        return matched.backward(self.Hhat * matched.forward(right))

    def _apply(self, w1: np.ndarray, w2: np.ndarray, w3: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        v1 = w1 / self.Hhat
        if self.structure == "diagonal":
            return v1, self.problem.solve_R(w2), self.solve_schur(w3)
        v2 = self.problem.solve_R(w2 if self.G is None else w2 - self.G.T @ v1)
        return v1, v2, self.solve_schur(self.QA @ v1 + self.QJ @ v2 - w3)


class P2(_BlockPreconditioner):
    """The second preconditioner (section 4.2), which never inverts the singular H.

    It sets v2 = R^-1 w2, v1 = QA^-1 (w3 - QJ v2) and v3 = sign S2^-1 (w1 - H v1). The Schur complement of the
    permuted system, S = QA^T + H QA^-1 X, is approximated by S2 = (QA^T + H) QA^-1 (QA + M_r).
    The filtered matchings, which are not in the paper, replace S2 and take the three solves in the opposite order.

    Parameters
    ----------
    problem, states, velocity
        The problem and the iterate.
    multipliers
        Not used: for Newton's method P2 leaves out the blocks G(p).
    matching
        The paper's are "full" for M_r = X, and "diagonal" for M_r = Xd, which differ only for the h1 regulariser.
        "auto", "fourier" and "elliptic" are those of `FilteredSweeps`.
    sign
        -1 is the paper's, and clusters the eigenvalues at 1 and -1; +1 clusters them at 1.
    schur
        "matching" for S2, or "exact" for the dense S, on tiny grids.
    """

    def __init__(
        self,
        problem: Problem,
        states: np.ndarray,
        velocity: np.ndarray,
        multipliers: np.ndarray | None = None,
        *,
        matching: str = "auto",
        sign: int = 1,
        schur: str = "matching",
    ) -> None:
        check_choice("matching", matching, *FILTERED, "full", "diagonal")
        check_choice("sign", sign, 1, -1)
        check_choice("schur", schur, "matching", "exact")
        super().__init__(problem, states, velocity)
        self.sign = sign
        self._printed = matching not in FILTERED or schur == "exact"
        if schur == "exact":
            self._solve_schur = partial(linalg.lu_solve, linalg.lu_factor(self.S()))
        elif matching in FILTERED:
            self._solve_schur = partial(FilteredSweeps.solve_S2, self._filtered(problem.H_k, matching))
        else:
            R_k = problem.R_k if matching == "full" else sparse.diags_array(problem.R_k.diagonal())
            right = [AugmentedFactors(QL, QJ, R_k) for QL, QJ in zip(self.QL_k, self.QJ_k, strict=True)]
            # (QA + H) / Q has the blocks of A, whose factors exist already, wherever H_k is zero.
            left = [
                factorise((QL + H * problem.I) / problem.Q) if H > 0 else factors
                for QL, H, factors in zip(self.QL_k, problem.H_k, self._A.factors, strict=True)
            ]
            sweeps = Sweep(left, problem.D_t), Sweep(right, problem.Q * problem.D_t)
            self._solve_schur = partial(self._solve_matched, *sweeps)

    def S(self) -> np.ndarray:
        """Return the Schur complement of the permuted system, QA^T + H QA^-1 X, dense."""
        QA = self.QA.toarray()
        return QA.T + self.problem.H @ linalg.solve(QA, self.X())

    def solve_schur(self, right: np.ndarray) -> np.ndarray:
        """Apply S2^-1 by two sweeps, or S^-1 for ``schur="exact"``."""
        return self._solve_schur(right)

    def _solve_matched(self, left_factor: Sweep, right_factor: Sweep, right: np.ndarray) -> np.ndarray:
        return right_factor.forward(self.QA @ left_factor.backward(right / self.problem.Q))

    def _apply(self, w1: np.ndarray, w2: np.ndarray, w3: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self._printed:
            return self._complete(w2, w3, self.sign * self.solve_schur(w1))
        v2 = self.problem.solve_R(w2)
        v1 = self._A.forward(w3 - self.QJ @ v2) / self.problem.Q
        return v1, v2, self.sign * self.solve_schur(w1 - self.problem.H @ v1)


class FinalTime(_BlockPreconditioner):
    """The final-time Schur preconditioner, for problems that observe only the last state. It is not in the paper.

    With delta = 0, eliminating all else leaves one image of unknowns, the last slab mu of QA^T v3, with the matrix
    I + H_N (A^-1 J R^-1 J^T A^-T)_NN. That sum over slabs is approximated by N (J_N R_k^-1 J_N^T) T^-1, where
    T = I + N (I - D_t^2) stands for the diffusion of Lax-Friedrichs. So

    - mu = T (T + N H_N J_N R_k^-1 J_N^T)^-1 w1[N], one elliptic solve;
    - v3 = QA^-T (w1 with its last slab replaced by mu), v2 = R^-1 (w2 - QJ^T v3) and v1 = QA^-1 (w3 - QJ v2).

    Parameters
    ----------
    problem, states, velocity
        The problem and the iterate.
    multipliers
        Not used: for Newton's method the preconditioner leaves out the blocks G(p).
    """

    def __init__(
        self, problem: Problem, states: np.ndarray, velocity: np.ndarray, multipliers: np.ndarray | None = None
    ) -> None:
        super().__init__(problem, states, velocity)
        self._T = problem.I + problem.steps * (problem.I - problem.D_t @ problem.D_t)
        weighted_J = np.sqrt(problem.steps * problem.H_k[-1]) / problem.Q * self.QJ_k[-1]
        self._elliptic = AugmentedFactors(self._T, weighted_J, problem.R_k)

    def _apply(self, w1: np.ndarray, w2: np.ndarray, w3: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem = self.problem
        mu = self._T @ self._elliptic.solve(w1[-problem.pixels :])
        v3 = self._A.backward(np.concatenate([w1[: -problem.pixels], mu])) / problem.Q
        return self._complete(w2, w3, v3)
