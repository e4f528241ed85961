"""What a discretisation hands over, and what an outer iteration asks for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.model.level import Array, Level


class Variable(Enum):
    """The arguments of a slab's Lagrangian. Each value is the matching field of a `Point`."""

    OLD = 0
    NEW = 1
    VELOCITY = 2
    MULTIPLIER = 3


class Point(NamedTuple):
    """This rank's values of a slab's variables: n for each, but components * n for the velocity and any source."""

    old: Array
    new: Array
    velocity: Array
    multiplier: Array


class Layout(ABC):
    """How fields are spread over ranks.

    A *whole* field is the same on every rank: an image (H, W) on a grid, with a last axis (x, y) for a velocity.

    Attributes
    ----------
    volumes, velocity_volumes
        The quadrature weight of each of this rank's n state values, and each value of its control.
    """

    comm: MPI.Comm
    volumes: Array
    velocity_volumes: Array

    @abstractmethod
    def scatter(self, fields: Array) -> Array:
        """This rank's part (K, n) of K whole scalar fields."""

    @abstractmethod
    def gather(self, values: Array) -> Array:
        """The inverse of `scatter`."""

    @abstractmethod
    def scatter_velocity(self, fields: Array) -> Array:
        """This rank's part (K, components * n) of K whole vector fields."""

    @abstractmethod
    def gather_velocity(self, values: Array) -> Array:
        """The inverse of `scatter_velocity`."""

    def dot(self, left: Array, right: Array) -> float:
        """The Euclidean inner product, over all ranks."""
        return self.comm.allreduce(float(np.vdot(left, right)))


class Discretisation(Layout):
    r"""The Lagrangian of each slab, :math:`\text{cost}(y_{k+1}, m) + p^T r(y_k, y_{k+1}, m)`, and its derivatives.

    The step residual ``r`` is affine in both states, and scaled so that the identity becomes ``tau * volumes``.
    In the paper's letters, with that scaling, the second derivatives are

    ====================== ==========================================================
    (MULTIPLIER, NEW)      the diagonal block L
    (MULTIPLIER, OLD)      the coupling to the slab before, -D_t
    (MULTIPLIER, VELOCITY) the control block J
    (VELOCITY, VELOCITY)   beta tau W, when the multiplier is zero
    (NEW, NEW)             the state Hessian, which is diagonal for the misfit
    (NEW or OLD, OLD)      more of it, if a running cost depends on the states
    (VELOCITY, NEW or OLD) Newton's second-order blocks G
    ====================== ==========================================================

    Attributes
    ----------
    initial
        This rank's values of the first state.
    cost_depends_on_state
        Whether any cost but the misfit involves a state.
    """

    level: Level
    initial: Array
    cost_depends_on_state = False

    @abstractmethod
    def cost(self, slab: int, point: Point) -> float:
        """The slab's share of the objective, summed over ranks."""

    @abstractmethod
    def derivative(self, slab: int, point: Point, variable: Variable) -> Array:
        """A first derivative of the slab's Lagrangian, as a new array."""

    @abstractmethod
    def block(
        self, slab: int, point: Point, row: Variable, column: Variable, reuse: PETSc.Mat | None = None
    ) -> PETSc.Mat | None:
        """A second derivative, sparse or dense, or ``None`` if it always vanishes.

        ``reuse`` is an earlier answer for the same block, which may be overwritten. A block that never changes may
        be the same Mat for every slab, so callers must not modify what they get.
        """


class Transport(ABC):
    """One slab's step and its adjoint, on a layout's arrays: all that a sweep needs of the equation.

    A forward sweep calls `advance` for each slab in turn. A backward sweep then calls `retreat` in the opposite order,
    with the same arrays.
    """

    @abstractmethod
    def advance(self, slab: int, control: Array, old: Array, new: Array) -> bool:
        """Write the next state into ``new``, and say whether that succeeded."""

    @abstractmethod
    def retreat(self, slab: int, control: Array, old: Array, new: Array, load: Array, gradient: Array) -> None:
        """Turn ``load``, the derivative by the new state, into that by the old one, and add that by the control."""

    def loosen(self, tolerance: float) -> None:  # noqa: B027
        """Learn the relative error in a step that will do for now."""


class SlabSolver(Protocol):
    """Solves with one slab's diagonal block, at the velocity of the latest sweep."""

    def solve(self, load: Array, transpose: bool = False) -> Array: ...

    def view(self, viewer: PETSc.Viewer, title: str) -> None: ...


class ImplicitTransport(Transport):
    """A step that solves with the diagonal block of a `Discretisation`.

    Attributes
    ----------
    solvers
        One for each slab.
    multiplier
        The Lagrange multiplier of the latest call of `retreat`.
    """

    solvers: Sequence[SlabSolver]

    @property
    @abstractmethod
    def multiplier(self) -> Array: ...


class Cost(ABC):
    """The terms of the objective, on a layout's arrays.

    Attributes
    ----------
    depends_on_state
        Whether any term but the misfit involves a state.
    """

    depends_on_state = False

    @abstractmethod
    def value(self, slab: int, control: Array, old: Array, new: Array) -> float:
        """This rank's share of a slab's cost."""

    @abstractmethod
    def differentiate(
        self, slab: int, control: Array, old: Array, new: Array, gradient: Array, old_load: Array, new_load: Array
    ) -> None:
        """Add a slab's derivatives, in a backward sweep. The last slab of a control overwrites ``gradient``."""


class Objective(ABC):
    """The objective as a function of the control (controls, components * n), whose states a forward sweep finds.

    Attributes
    ----------
    states
        The states (steps + 1, n) of the latest call of `value`.
    """

    level: Level
    layout: Layout
    states: Array

    @abstractmethod
    def value(self, velocity: Array) -> float:
        """The objective, by a forward sweep; infinite if a step cannot be solved."""

    @abstractmethod
    def gradient(self, velocity: Array, out: Array | None = None) -> Array:
        """The derivative, by a backward sweep, at the velocity of the latest call of `value`."""

    @abstractmethod
    def update_metric(self, velocity: Array) -> None:
        """Refresh `precondition` for the velocity of the latest call of `gradient`."""

    @abstractmethod
    def precondition(self, gradient: Array) -> Array:
        """Apply a positive definite approximation of the inverse Hessian in place, and return the argument."""

    def loosen(self, relative_gradient: float) -> None:  # noqa: B027
        """Solve the steps only as well as an iterate with this gradient needs, if that saves time."""

    def has_swept(self, velocity: Array) -> bool:
        """Whether `states` are known to come from this very array, by the latest call of `value`."""
        return False

    def at_rest(self) -> Array:
        """A control of zeros, in the layout's precision."""
        volumes = self.layout.velocity_volumes
        return np.zeros((self.level.controls, len(volumes)), volumes.dtype)

    def from_pixels(self, whole: Array) -> Array:
        """The inverse of `in_pixels`, as a new array."""
        units = self.level.units.astype(self.layout.velocity_volumes.dtype)
        return self.layout.scatter_velocity(whole * units)

    def in_pixels(self, velocity: Array) -> Array:
        """The whole of a velocity, in pixels per unit time, as a new array."""
        whole = self.layout.gather_velocity(velocity)
        whole /= self.level.units
        return whole

    @cached_property
    def _inverse_volumes(self) -> Array:
        return 1 / self.layout.velocity_volumes

    def gradient_norm(self, gradient: Array) -> float:
        """The norm in L2 of space and time of the function that a derivative stands for."""
        local = np.einsum("ki,ki->i", gradient, gradient) @ self._inverse_volumes
        return float(np.sqrt(self.layout.comm.allreduce(float(local)) * len(gradient)))
