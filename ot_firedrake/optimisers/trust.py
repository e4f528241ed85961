"""What the Gauss-Newton methods share: the trust region, the accuracy of their linear solves, and when to give up."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ot_firedrake.model.level import Level
from ot_firedrake.optimisers.optimiser import Stalled

FORCING = 0.1
"""The largest relative error of a step in the energy norm, when the KSP's tolerance is left to the method."""

FIRST_REACH = 30
"""The first step is damped on scales above about this many pixels. Undamped, it would at once ask dark regions for
more mass than they hold, and lead to transport steps that are nearly singular."""

CURVATURE = 3.0
"""The least damping of a steered step, over the mean squared Courant number. It stands for the second-order terms."""

FLAT = 0.1
"""A curvature, relative to the regulariser's, below which steps shrink so slowly that they show a saddle."""

SADDLE = "near a saddle point: the steps have stopped shrinking, and a smaller tol goes on from it"

IDLE_STEPS, LOWER_OBJECTIVE, LOWER_GRADIENT = 20, 0.99, 0.9
"""A method has stalled after so many steps that reach neither share of its best so far. At that pace, its 200 steps
would gain a tenth of the objective, and not one digit of the gradient."""

REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def make_ksp(matrix: PETSc.Mat, prefix: str, context: object = None) -> PETSc.KSP:
    """A KSP set up from the options, and with a Python preconditioner if its context is given."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if context is not None:
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(context)
    ksp.setFromOptions()
    return ksp


def least_damping(level: Level, squared_velocity: float) -> float:
    """For a steered step, given the sum of the velocity's squares over all slabs and pixels."""
    return CURVATURE * squared_velocity / (level.steps * level.geometry.size) * (level.tau / level.h) ** 2


def steady_promise(promise: float, damping: float, gain_over_slope: float) -> float:
    """What the next step promises if the curvature is only `FLAT`. The model predicts a gain of half the slope."""
    if gain_over_slope >= 1:  # the objective is concave along this step, so the next need not be found to know
        return 0.0
    if gain_over_slope >= 1 / 2:
        return promise * (1 - FLAT / (1 + damping)) ** 2
    return math.inf


@dataclass
class Patience:
    """The objective and the gradient when each last fell clearly, and the steps since either did."""

    objective: float = math.inf
    gradient: float = math.inf
    idle: float = 0

    def check(self, objective: float, gradient: float) -> None:
        """Take the latest iterate's figures, and raise `Stalled` if the steps lead nowhere."""
        self.idle += 1
        if objective < LOWER_OBJECTIVE * self.objective:
            self.objective, self.idle = objective, 0
        if gradient < LOWER_GRADIENT * self.gradient:
            self.gradient, self.idle = gradient, 0
        if self.idle >= IDLE_STEPS:
            raise Stalled(f"stalled: {IDLE_STEPS} steps hardly lowered the objective or its gradient")


@dataclass
class TrustRegion:
    """Levenberg and Marquardt's: the regulariser in the matrix is multiplied by ``1 + damping``.

    Attributes
    ----------
    decrease, first_decrease
        Minus the slope along the latest and the first step: twice the decrease that the model predicted.
    growth
        What a good step divides ``1 + damping`` by. A bad step makes it modest, and good ones restore it.
    """

    damping: float = 0.0
    decrease: float = 0.0
    first_decrease: float = 0.0
    growth: float = 10.0

    @classmethod
    def at_rest(cls, level: Level) -> "TrustRegion":
        """The region for a first step from zero velocity."""
        parameters = level.parameters
        if parameters.regulariser != "l2" or parameters.discretisation != "grid":
            return cls()
        stiffness = float(np.mean(level.frames**2)) / (FIRST_REACH * level.h) ** 2
        return cls(damping=max(0.0, stiffness / (parameters.beta * parameters.gamma) - 1))

    def update(self, slope: float, length: float, gain: float, value: float) -> None:
        """Shrink after a step that had to be cut, and grow after one that gained half of what was predicted."""
        self.decrease = -slope
        self.first_decrease = self.first_decrease or -slope
        if length < 0.5:
            self.damping = (1 + self.damping) * min(1 / length, 4) - 1
            self.growth = 1.5
        elif gain > -slope / 4 or -slope < 1e-9 * value:
            self.damping = max(0.0, (1 + self.damping) / (self.growth if gain > -0.4 * slope else 1.5) - 1)
            self.growth = min(10.0, 1.5 * self.growth)

    def tighten(self, factor: float = 10) -> None:
        """Shrink after a linear solve that gave no descent; that also makes the next one easier."""
        self.damping = factor * (1 + self.damping) - 1

    def solve(
        self, ksp: PETSc.KSP, attempt: Callable[[bool], float], curvature: float, value: float, forcing: float = FORCING
    ) -> float:
        """Call ``attempt(carry_on)``, which solves and returns the slope along its step, until that is accurate.

        A residual r in the state's equation makes an error of at most ``|r| / sqrt(curvature)`` in the energy norm,
        and the step's own energy is minus the slope. So the tolerance is set from the last slope, and checked against
        the new one.
        """
        expected = min(self.decrease or value, 2 * value)
        for count in range(5):
            ksp.setTolerances(rtol=1e-13, atol=forcing * math.sqrt(curvature * expected))
            slope = attempt(count > 0)
            if ksp.getConvergedReason() < 0:
                break
            accurate = ksp.getResidualNorm() <= 2 * forcing * math.sqrt(curvature * abs(slope))
            if slope and accurate and (slope < 0 or count > 1):
                break
            reached = min(expected, (ksp.getResidualNorm() / forcing) ** 2 / curvature)
            expected = min(-slope, reached / 4) if slope < 0 else reached / 100
        return slope
