"""What P1 and P2 share: a Schur complement, and a choice among approximations of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy.linalg

from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.base import Preconditioner


class Approximation(ABC):
    """One way to invert the Schur complement of a preconditioner, its ``owner``."""

    printed: ClassVar[bool] = False
    """Whether it is in the paper. Its owner then keeps to the paper in all else too."""

    solver_prefixes: ClassVar[tuple[str, ...]] = ()
    """Those of its inner solvers. An option with one of them asks for this approximation."""

    def __init__(self, owner: "SchurPreconditioner") -> None:
        self.owner = owner
        self.system = owner.system
        self.allocate()

    def allocate(self) -> None:  # noqa: B027
        """Create solvers, once."""

    @abstractmethod
    def refresh(self) -> None:
        """Follow the system's current blocks."""

    @abstractmethod
    def solve(self, loads: Array) -> Array:
        """Apply the approximate inverse to an array (steps, n)."""


class Exact(Approximation):
    """The Schur complement itself, as a dense matrix, for study."""

    printed = True

    def allocate(self) -> None:
        self.owner.require_small(f"{self.owner.prefix}schur=exact", self.system.size * self.system.steps)

    def refresh(self) -> None:
        shape = self.system.state_hessian.shape
        basis = np.eye(self.system.state_hessian.size).reshape(-1, *shape)
        columns = [self.owner.schur(column).ravel() for column in basis]
        self._factors = scipy.linalg.lu_factor(np.transpose(columns))

    def solve(self, loads: Array) -> Array:
        return scipy.linalg.lu_solve(self._factors, loads.ravel()).reshape(loads.shape)


class SchurPreconditioner(Preconditioner):
    r"""A block preconditioner whose options ``schur`` and ``matching`` choose an `Approximation`.

    Attributes
    ----------
    squares
        The diagonal of :math:`X = J R^{-1} J^T`, with R reduced to its own diagonal, as an array (steps, n).
    negligible
        A state block so small that the Schur complement hardly differs from that for a zero block.
    """

    matchings: ClassVar[Mapping[str, type[Approximation]]]
    approximation: Approximation

    def chosen_approximation(self) -> type[Approximation]:
        """The one that the options name, or whose inner solver they mention, or else the default."""
        name = self.choice("matching", "auto", *self.matchings)
        if self.choice("schur", "matching", "exact") == "exact":
            return Exact
        if name != "auto":
            return self.matchings[name]
        for matching in self.matchings.values():
            if any(algebra.has_options(self.full_prefix + prefix) for prefix in matching.solver_prefixes):
                return matching
        return self.default_matching()

    @abstractmethod
    def default_matching(self) -> type[Approximation]:
        """The approximation that suits the system."""

    @abstractmethod
    def schur(self, multipliers: Array) -> Array:
        """Apply the Schur complement."""

    def solve_schur(self, loads: Array) -> Array:
        """Apply the inverse of the approximation to `schur`."""
        return self.approximation.solve(loads)

    def refresh(self) -> None:
        self.measure()
        self.approximation.refresh()

    def measure(self) -> None:
        """Take from the current blocks what every approximation may need."""
        blocks = zip(self.system.controls, self.system.regularisers, strict=True)
        self.squares = np.array([algebra.row_squares(J, 1 / algebra.diagonal(R)) for J, R in blocks])
        self.negligible = self._negligible_weight()

    def spread(self, multipliers: Array) -> Array:
        """X p."""
        return self.system.control(self.solve_regulariser(self.system.control_transpose(multipliers)))

    def balancing_weight(self, size: float) -> float:
        r"""The state block at which both terms of :math:`A H^{-1} A^T + X` are equal, where X has a given size.

        On modes that vary slowly in time A is about its scaling ``tau h^2`` over the number of steps, so that is
        :math:`(\tau h^2 / N_t)^2 / X`, up to the weight of the last state.
        """
        level = self.system.level
        volume = self.mean(self.system.discretisation.volumes)
        largest = volume / level.parameters.gamma
        return min((level.tau * volume / level.steps) ** 2 / size, largest) if size else largest

    def _negligible_weight(self) -> float:
        """The weight that balances the largest eigenvalue of X.

        With the h1 regulariser that far exceeds the diagonal, and belongs to what a uniform velocity does to the state.
        """
        system = self.system
        dot = system.discretisation.dot
        moved = system.control(np.ones((system.level.controls, system.level.components * system.size)))
        length = dot(moved, moved)
        quotient = dot(moved, self.spread(moved)) / length if length else 0.0
        return self.balancing_weight(self.mean(self.squares) + quotient)

    def mean(self, values: Array) -> float:
        """The mean of an array over all ranks."""
        comm = self.system.comm
        return comm.allreduce(float(values.sum())) / comm.allreduce(values.size)
