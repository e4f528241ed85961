"""The discrete problem and its optimality system (sections 2 and 3 of the paper)."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from ..errors import InputError
from .checks import check_array, check_choice, check_count, check_number, refuse_keywords
from .sweeps import Sweep, factorise

#: The multiple of the mass matrix that removes the constants from the null space of the h1 regulariser.
H1_MASS = 1e-2


def _shift(length: int, periodic: bool) -> sparse.csr_array:
    """Return the matrix that takes y[i] to y[i + 1], with a wrapped or a zero ghost value."""
    shift = sparse.diags_array(np.ones(length - 1), offsets=1)
    return sparse.csr_array(shift + sparse.diags_array([1.0], offsets=1 - length) if periodic else shift)


def _diag(values: np.ndarray) -> sparse.dia_array:
    return sparse.diags_array(np.ravel(values))


def _blkdiag(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag(blocks))


class Problem:
    r"""Transport of one image towards another, discretised by implicit Lax-Friedrichs.

    The Lagrangian is :math:`E(y, m) + p^T Q (A(m) y - d)` with :math:`Q = \tau h^2` and

    .. math::

        E = \frac{h^2}{2 \gamma} |y_N - y_{last}|^2 + \frac{\delta \tau h^2}{2} \sum_k |y_k - \bar y_k|^2
            + \frac{\beta \tau}{2} \sum_k m_k^T W m_k, \qquad k = 1, \dots, N.

    States and multipliers have shape (steps, rows, columns). The velocity has shape (steps, rows, columns, 2), is in
    domain units, and its last axis is (x along a row, y down a column). Matrices act on these arrays flattened.

    Parameters
    ----------
    first, last
        The end images, at least 3 x 3. The longer side has length 1.
    steps
        The number N of time steps; tau = 1 / N.
    beta, gamma, delta
        The weights in E.
    desired
        The desired states for k = 1, ..., N. By default they interpolate the given frames linearly in time.
    between
        Frames between the end images, equally spaced in time; an alternative to `desired`.
    model
        "continuity" for y_t + div(m y) = 0, or "advection" for y_t + m . grad y = 0.
    regulariser
        "l2" for W = h^2 I. "h1" for m^T W m = the sum over neighbouring pixels of |m_i - m_j|^2, plus 0.01 h^2 |m|^2.
    boundary
        "periodic", or "dirichlet" for a state that is zero in a ring of ghost pixels.
    others
        Refused. The package's further terms, such as diffusion and a source, are not in the paper.

    Attributes
    ----------
    D1, D2
        Centred differences y[i + 1] - y[i - 1] in x and y, without the factor 1 / (2 h).
    D_t
        The mean of a pixel's four neighbours.
    W, R_k, R
        The regulariser; one slab's control Hessian, beta tau W; and the control Hessian of all slabs.
    H_k, H
        The multiple of the identity that is each slab's state Hessian; and the state Hessian of all slabs.
    Q
        The number tau h^2.
    d
        The right-hand side of the constraint: D_t y_0, then zeros.
    """

    def __init__(
        self,
        first: ArrayLike,
        last: ArrayLike,
        *,
        steps: int,
        beta: float,
        gamma: float = 1,
        delta: float = 0,
        desired: ArrayLike | None = None,
        between: ArrayLike | None = None,
        model: str = "continuity",
        regulariser: str = "l2",
        boundary: str = "periodic",
        **others: object,
    ) -> None:
        refuse_keywords(others)
        self.first = check_array("first", first)
        if self.first.ndim == 3:
            raise InputError(
                f"first has shape {self.first.shape}, but the reference takes no volumes and no colour; "
                "give a grey image, or use TransportProblem"
            )
        if self.first.ndim != 2 or min(self.first.shape) < 3:
            raise InputError(f"first has shape {self.first.shape}; give a grey image of at least 3 x 3 pixels")
        self.shape = rows, columns = self.first.shape
        self.last = check_array("last", last, self.shape)
        self.steps = check_count("steps", steps, 1)
        self.beta = check_number("beta", beta)
        self.gamma = check_number("gamma", gamma)
        self.delta = check_number("delta", delta, zero_allowed=True)
        check_choice("model", model, "continuity", "advection")
        check_choice("regulariser", regulariser, "l2", "h1")
        check_choice("boundary", boundary, "periodic", "dirichlet")
        self.model, self.regulariser, self.boundary = model, regulariser, boundary

        self.pixels = rows * columns
        self.state_shape = (self.steps, rows, columns)
        self.velocity_shape = (*self.state_shape, 2)
        self.size = 4 * self.steps * self.pixels
        self.h, self.tau = 1 / max(self.shape), 1 / self.steps
        self.Q = self.tau * self.h**2
        if desired is not None and between is not None:
            raise InputError("both desired and between are given; give one of them")
        self.desired = self._blend(between) if desired is None else check_array("desired", desired, self.state_shape)

        east = sparse.kron(sparse.eye_array(rows), _shift(columns, boundary == "periodic"), format="csr")
        south = sparse.kron(_shift(rows, boundary == "periodic"), sparse.eye_array(columns), format="csr")
        self.I = sparse.eye_array(self.pixels, format="csr")
        self.D1, self.D2 = east - east.T, south - south.T
        self.D_t = (east + east.T + south + south.T) / 4
        self.d = np.zeros(self.steps * self.pixels)
        self.d[: self.pixels] = self.D_t @ self.first.ravel()

        # Both models have K(m) = left diag(m) right. Continuity: [D1 D2] diag(m) [I; I]. Advection:
        # [I I] diag(m) [D1; D2]. The two components are interleaved pixel by pixel, where the paper stacks them.
        pick_1, pick_2 = (sparse.kron(self.I, sparse.csr_array([unit]), format="csr") for unit in np.eye(2))
        if model == "continuity":
            self._left, self._right = self.D1 @ pick_1 + self.D2 @ pick_2, (pick_1 + pick_2).T.tocsr()
        else:
            self._left, self._right = pick_1 + pick_2, (pick_1.T @ self.D1 + pick_2.T @ self.D2).tocsr()

        self._component_W = self.h**2 * self.I
        if regulariser == "h1":
            neighbours = 4 * self.D_t
            self._component_W = _diag(neighbours @ np.ones(self.pixels)) - neighbours + H1_MASS * self._component_W
        self.W = sparse.csr_array(pick_1.T @ self._component_W @ pick_1 + pick_2.T @ self._component_W @ pick_2)
        self.R_k = self.beta * self.tau * self.W
        self.R = _blkdiag([self.R_k] * self.steps)
        self.H_k = np.full(self.steps, self.delta * self.tau * self.h**2)
        self.H_k[-1] += self.h**2 / self.gamma
        self.H = _diag(np.repeat(self.H_k, self.pixels))
        self._latest_sweep: tuple[np.ndarray, Sweep] | None = None

    def _blend(self, between: ArrayLike | None) -> np.ndarray:
        """Interpolate equally spaced frames linearly to the times k / N."""
        middle = check_array("between", [] if between is None else between)
        if middle.size and middle.shape[1:] != self.shape:
            raise InputError(f"between has shape {middle.shape}; give a sequence of frames of shape {self.shape}")
        frames = np.stack([self.first, *middle.reshape(-1, *self.shape), self.last])
        position = np.arange(1, self.steps + 1) * (len(frames) - 1) / self.steps
        hats = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(len(frames))))
        return np.tensordot(hats, frames, axes=1)

    def pack(self, states: np.ndarray, velocity: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the all-at-once vector (y, m, p)."""
        return np.concatenate([np.ravel(states), np.ravel(velocity), np.ravel(multipliers)])

    def unpack(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states, velocity and multipliers of an all-at-once vector, as views of it."""
        if np.size(vector) != self.size:
            raise InputError(f"the vector has {np.size(vector)} entries; give one of {self.size}")
        y, m, p = np.split(np.ravel(vector), [self.size // 4, 3 * self.size // 4])
        return y.reshape(self.state_shape), m.reshape(self.velocity_shape), p.reshape(self.state_shape)

    def _slabs(self, name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return an array with one row a slab."""
        if np.shape(array) not in (shape, (np.prod(shape),)):
            raise InputError(f"{name} has shape {np.shape(array)}; give an array of shape {shape}")
        return np.reshape(array, (self.steps, -1))

    # The blocks of one slab.

    def K(self, m: np.ndarray) -> sparse.csr_array:
        """Return D1 diag(m1) + D2 diag(m2), or diag(m1) D1 + diag(m2) D2 for advection, for one slab's velocity."""
        return self._left @ _diag(m) @ self._right

    def L(self, m: np.ndarray) -> sparse.csr_array:
        """Return I + tau / (2 h) K(m), for one slab's velocity."""
        return self.I + self.tau / (2 * self.h) * self.K(m)

    def J_k(self, y: np.ndarray) -> sparse.csr_array:
        """Return the derivative of L(m) y with respect to m, for one slab's state."""
        return self.tau / (2 * self.h) * self._left @ _diag(self._right @ np.ravel(y))

    def G_k(self, p: np.ndarray) -> sparse.csr_array:
        """Return the derivative of L(m)^T Q p with respect to m, for one slab's multiplier."""
        return self.Q * self.tau / (2 * self.h) * self._right.T @ _diag(self._left.T @ np.ravel(p))

    # The blocks of all slabs.

    def A(self, velocity: np.ndarray) -> sparse.csr_array:
        """Return A(m), with L(m_k) on its diagonal and -D_t below it."""
        diagonal = _blkdiag([self.L(m) for m in self._slabs("velocity", velocity, self.velocity_shape)])
        return diagonal - sparse.kron(sparse.csr_array(np.eye(self.steps, k=-1)), self.D_t, format="csr")

    def J(self, states: np.ndarray) -> sparse.csr_array:
        """Return J(y), the derivative of A(m) y with respect to m. It does not contain Q."""
        return _blkdiag([self.J_k(y) for y in self._slabs("states", states, self.state_shape)])

    def G(self, multipliers: np.ndarray) -> sparse.csr_array:
        """Return G(p), the (state, velocity) block of the Newton matrix. It contains Q."""
        return _blkdiag([self.G_k(p) for p in self._slabs("multipliers", multipliers, self.state_shape)])

    def B(self, velocity: np.ndarray) -> sparse.csr_array:
        """Return B(m) of section 3.2: the continuous adjoint operator, times tau, discretised by its own stencil.

        The operator is -p_t - m . grad p, or -p_t - div(m p) for advection. Lax-Friedrichs runs backward in time,
        p_k - (mean of the neighbours of p_{k+1}), and B(m) is then A(m)^T. The paper prints the stencil forward.
        """
        velocity = self._slabs("velocity", velocity, self.velocity_shape).reshape(self.velocity_shape)
        index = np.arange(self.steps * self.pixels).reshape(self.state_shape)
        ghosts = ((0, 0), (1, 1), (1, 1))
        periodic = self.boundary == "periodic"
        padded = np.pad(index, ghosts, "wrap") if periodic else np.pad(index, ghosts, constant_values=-1)
        rows, columns = self.shape
        entries: list[tuple[np.ndarray, ...]] = [(index, index, np.ones(index.shape))]
        for right, down in (1, 0), (-1, 0), (0, 1), (0, -1):
            neighbour = padded[:, 1 + down : 1 + down + rows, 1 + right : 1 + right + columns]
            outward = right * velocity[..., 0] + down * velocity[..., 1]
            speed = outward if self.model == "continuity" else outward.ravel()[neighbour]
            entries.append((index, neighbour, -self.tau / (2 * self.h) * speed))
            entries.append((index[:-1], neighbour[1:], np.full(index[1:].shape, -1 / 4)))
        row, column, value = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
        inside = column >= 0
        return sparse.csr_array((value[inside], (row[inside], column[inside])), shape=(index.size, index.size))

    # Solves with the blocks.

    def sweep(self, velocity: np.ndarray) -> Sweep:
        """Return the factors of A(m). The latest are kept, so the state, adjoint and preconditioner share them."""
        slabs = self._slabs("velocity", velocity, self.velocity_shape)
        if self._latest_sweep is None or not np.array_equal(self._latest_sweep[0], slabs):
            self._latest_sweep = slabs.copy(), Sweep([factorise(self.L(m)) for m in slabs], self.D_t)
        return self._latest_sweep[1]

    @cached_property
    def _component_factors(self) -> SuperLU:
        return factorise(self.beta * self.tau * self._component_W)

    def solve_R(self, right: np.ndarray) -> np.ndarray:
        """Apply R^-1, flat. One factorisation serves both components of every slab."""
        if self.regulariser == "l2":
            return np.ravel(right) / (self.beta * self.tau * self.h**2)
        components = np.reshape(right, (self.steps, self.pixels, 2)).swapaxes(0, 1).reshape(self.pixels, -1)
        return self._component_factors.solve(components).reshape(self.pixels, self.steps, 2).swapaxes(0, 1).ravel()

    # The reduced problem, in which the states follow from the velocity.

    def energy(self, states: np.ndarray, velocity: np.ndarray) -> float:
        """Return E(y, m), whether or not the states satisfy the constraint."""
        y, m = np.reshape(states, self.state_shape), np.ravel(velocity)
        final = self.h**2 / self.gamma * np.sum((y[-1] - self.last) ** 2)
        tracking = self.delta * self.tau * self.h**2 * np.sum((y - self.desired) ** 2)
        return float(final + tracking + m @ (self.R @ m)) / 2

    def _misfit(self, states: np.ndarray) -> np.ndarray:
        """Return the derivative of E with respect to the states, flat."""
        y = self._slabs("states", states, self.state_shape).reshape(self.state_shape)
        misfit = self.delta * self.tau * self.h**2 * (y - self.desired)
        misfit[-1] += self.h**2 / self.gamma * (y[-1] - self.last)
        return misfit.ravel()

    def forward(self, velocity: np.ndarray) -> np.ndarray:
        """Return the states y that solve A(m) y = d."""
        return self.sweep(velocity).forward(self.d).reshape(self.state_shape)

    def adjoint(self, states: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Return the multipliers p that solve A(m)^T Q p = -dE/dy."""
        return self.sweep(velocity).backward(-self._misfit(states) / self.Q).reshape(self.state_shape)

    def objective(self, velocity: np.ndarray) -> float:
        """Return the reduced objective E(y(m), m)."""
        return self.energy(self.forward(velocity), velocity)

    def gradient(self, velocity: np.ndarray) -> np.ndarray:
        """Return the Euclidean derivative of the reduced objective, R m + J(y)^T Q p, shaped as the velocity."""
        states = self.forward(velocity)
        multipliers = self.adjoint(states, velocity)
        gradient = self.R @ np.ravel(velocity) + self.Q * (self.J(states).T @ multipliers.ravel())
        return gradient.reshape(self.velocity_shape)

    # The all-at-once problem.

    def residual(self, states: np.ndarray, velocity: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the gradient of the Lagrangian, packed: the first order conditions."""
        A, J = self.A(velocity), self.J(states)
        y, m, p = (
            np.ravel(states),
            np.ravel(velocity),
            self._slabs("multipliers", multipliers, self.state_shape).ravel(),
        )
        return self.pack(
            self._misfit(y) + self.Q * (A.T @ p),
            self.R @ m + self.Q * (J.T @ p),
            self.Q * (A @ y - self.d),
        )

    def matrix(
        self, states: np.ndarray, velocity: np.ndarray, multipliers: np.ndarray | None = None
    ) -> sparse.csr_array:
        """Return the Gauss-Newton matrix or, given multipliers, the Newton matrix with its blocks G(p)."""
        QA, QJ = self.Q * self.A(velocity), self.Q * self.J(states)
        G = None if multipliers is None else self.G(multipliers)
        blocks = [
            [self.H, G, QA.T],
            [None if G is None else G.T, self.R, QJ.T],
            [QA, QJ, None],
        ]
        return sparse.csr_array(sparse.bmat(blocks))
