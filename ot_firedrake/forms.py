r"""All the physics, as small functions that return UFL for one time slab.

A *step form* is the residual of one time step, tested with ``slab.test``. The slab's Lagrangian is
:math:`\text{misfit} + \text{regularisation} + \tau\,\text{step}`, and every residual and block that the solvers use
is a derivative of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sqrt

from ot_firedrake.model.parameters import Parameters

__all__ = ["Slab", "transport"]


@dataclass(frozen=True, kw_only=True)
class Slab:
    """What a form may refer to. The same objects stand for every slab, so each form compiles once.

    Attributes
    ----------
    old, new
        The state at the start and at the end of the slab.
    velocity
        The velocity, in image lengths per unit time.
    test
        The Lagrange multiplier, which plays the part of the test function.
    outside
        The brightness of what enters through an open boundary.
    tau, h, time
        The time step, the pixel size and the time at the end of the slab, as constants.
    normal
        The facet normal.
    dx_pixels, ds_pixels
        Cell and boundary measures whose quadrature points are the pixels.
    parameters
        The problem's parameters.
    """

    old: Any
    new: Any
    velocity: Any
    test: Any
    outside: Any
    tau: Any
    h: Any
    time: Any
    normal: Any
    dx_pixels: Any
    ds_pixels: Any
    parameters: Parameters


StepForm = Callable[[Slab], ufl.Form]


def lax_friedrichs(slab: Slab) -> ufl.Form:
    r"""The paper's implicit Lax-Friedrichs step on DG0: :math:`h^2 (L(m) y^{k+1} - D_t y^k)`."""
    y, m, v, n, parameters = slab.new, slab.velocity, slab.test, slab.normal, slab.parameters
    form = (y - slab.old) * v * dx + slab.h / 4 * jump(slab.old) * jump(v) * dS
    if parameters.model == "continuity":
        form += slab.tau * dot(avg(m * y), n("+")) * jump(v) * dS
    else:
        form -= slab.tau * dot(avg(m * v), n("+")) * jump(y) * dS
    if parameters.boundary == "dirichlet":  # the same facet terms, against a ring of zero pixels
        sign = 1 if parameters.model == "continuity" else -1
        form += (slab.h / 4 * slab.old + sign * slab.tau / 2 * dot(m, n) * y) * v * ds
    elif parameters.boundary == "open" and parameters.model == "continuity":
        form += slab.tau * dot(m, n) * y * v * ds
    return form


def midpoint(slab: Slab) -> ufl.Form:
    """The implicit midpoint rule on Q1, which has no numerical diffusion and fourth-order phase accuracy in space."""
    y, m = (slab.old + slab.new) / 2, slab.velocity
    rate = div(m * y) if slab.parameters.model == "continuity" else dot(m, grad(y))
    return (slab.new - slab.old + slab.tau * rate) * slab.test * dx(degree=3)


def inflow(slab: Slab) -> ufl.Form:
    r"""The upwind boundary term :math:`\tau \max(-m \cdot n, 0) (y - y_\text{outside})`.

    The kink is rounded off over one pixel per unit time, by :math:`|a| \approx a^2 / \sqrt{a^2 + h^2}`, which keeps
    the objective smooth and the energy estimate intact.
    """
    speed = dot(slab.velocity, slab.normal)
    entering = (speed**2 / sqrt(speed**2 + slab.h**2) - speed) / 2
    y = (slab.old + slab.new) / 2 if slab.parameters.scheme == "midpoint" else slab.new
    outside = slab.outside if slab.parameters.boundary == "open" else 0
    return slab.tau * entering * (y - outside) * slab.test * slab.ds_pixels


def has_inflow(parameters: Parameters) -> bool:
    """Whether the boundary condition is imposed through `inflow`."""
    return parameters.boundary == "open" or (parameters.boundary == "dirichlet" and parameters.scheme == "midpoint")


def interior(slab: Slab) -> ufl.Form:
    """The part of the built-in step that is affine in the velocity."""
    return midpoint(slab) if slab.parameters.scheme == "midpoint" else lax_friedrichs(slab)


def transport(slab: Slab) -> ufl.Form:
    """The built-in step form for the slab's model, scheme and boundary. Add terms to it to make your own."""
    return interior(slab) + inflow(slab) if has_inflow(slab.parameters) else interior(slab)


def penalty(square: Any, threshold: Any) -> Any:
    r"""Charbonnier's :math:`\epsilon^2 (\sqrt{1 + s^2/\epsilon^2} - 1)`: :math:`s^2/2` at first, then linear."""
    return square / 2 if threshold is None else square / (1 + sqrt(1 + square / threshold**2))


def misfit(slab: Slab, target: Any, weight: Any, threshold: Any) -> ufl.Form:
    """The weighted penalty on the distance from the new state to its target."""
    return weight * penalty((slab.new - target) ** 2, threshold) * slab.dx_pixels


def regularisation(slab: Slab, beta: Any, drag: Any, threshold: Any) -> ufl.Form:
    r""":math:`\frac{\beta\tau}2 \|Qm\|^2`, where each direction's derivative has its own penalty if ``Q`` is grad."""
    m, weight = slab.velocity, beta * slab.tau
    size = weight * inner(m, m) / 2 * slab.dx_pixels
    if slab.parameters.regulariser == "l2":
        return size
    if slab.parameters.scheme == "midpoint":
        roughness = sum(penalty(inner(m.dx(axis), m.dx(axis)), threshold) for axis in range(2))
        return drag * size + weight * roughness * slab.dx_pixels
    slope = jump(m) / slab.h
    return drag * size + weight * slab.h * penalty(inner(slope, slope), threshold) * dS(degree=0)


def finite(threshold: float) -> float | None:
    """A threshold as `penalty` takes it: ``None`` for plain squares."""
    return threshold if math.isfinite(threshold) else None
