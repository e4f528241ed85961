r"""All the physics, as small functions that return UFL for one time slab, in any dimension.

A *step form* is the residual of one time step, tested with ``slab.test``. The slab's Lagrangian is
:math:`\text{misfit} + \text{regularisation} + \text{cost form} + \tau\,\text{step}`, and every residual and block that
the solvers use is a derivative of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import avg, conditional, div, dot, dS, ds, dx, elem_mult, grad, inner, jump, sqrt

from ot_firedrake.model.parameters import Parameters

__all__ = ["Slab", "transport"]


@dataclass(frozen=True, kw_only=True)
class Slab:
    """What a form may refer to. The same objects stand for every slab, so each form compiles once.

    Lengths are in image lengths: the longest side is 1.

    Attributes
    ----------
    old, new
        The state at the start and at the end of the slab.
    velocity
        The velocity, in image lengths per unit time.
    source
        The relative rate of growth r, which is zero unless it is solved for.
    control
        All that is solved for, as one vector: the velocity, then any source as the speed that costs as much.
    test
        The Lagrange multiplier, which plays the part of the test function.
    outside
        The brightness of what enters through an open boundary.
    inside
        1 on the cells within a closed mask and 0 on the others, or ``None`` if there are no such walls.
    free
        For nodal pixels within closed walls, a vector whose components are 0 across a wall and 1 elsewhere.
    tau, time
        The time step, and the time at the end of the slab, as constants.
    widths, h
        A pixel's size along each axis, and the smallest of them.
    diffusivity
        The parameter ``diffusion``, in image lengths squared per unit time.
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
    source: Any
    control: Any
    test: Any
    outside: Any
    inside: Any
    free: Any
    tau: Any
    time: Any
    widths: Any
    h: Any
    diffusivity: Any
    normal: Any
    dx_pixels: Any
    ds_pixels: Any
    parameters: Parameters


StepForm = Callable[[Slab], ufl.Form]


def across(slab: Slab, normal: Any) -> Any:
    """The distance between the centres of the pixels on either side of a facet."""
    return dot(slab.widths, elem_mult(normal, normal))


def open_cells(slab: Slab) -> Any:
    """1 on the cells that carry a flux, and 0 on those that a wall shuts off."""
    return 1 if slab.inside is None else slab.inside


def open_facets(slab: Slab) -> Any:
    """1 on the facets that carry a flux, and 0 on walls."""
    return 1 if slab.inside is None else slab.inside("+") * slab.inside("-")


def stored(slab: Slab, amount: Any) -> ufl.Form:
    """An amount that stays where it is, tested. Cells that a wall cuts are lumped, or they would share it across."""
    if not slab.parameters.nodal:
        return amount * slab.test * dx
    form = open_cells(slab) * amount * slab.test * dx(degree=3)
    return form if slab.inside is None else form + (1 - slab.inside) * amount * slab.test * slab.dx_pixels


def lax_friedrichs(slab: Slab) -> ufl.Form:
    r"""The paper's implicit Lax-Friedrichs step on DG0: a pixel's volume times :math:`L(m) y^{k+1} - D_t y^k`."""
    y, m, v, n = slab.new, slab.velocity, slab.test, slab.normal
    parameters = slab.parameters
    neighbours = 2 * len(m)
    averaging = across(slab, n("+")) / neighbours * jump(slab.old) * jump(v)
    if parameters.model == "continuity":
        flux = slab.tau * dot(avg(m * y), n("+")) * jump(v)
    else:
        flux = -slab.tau * dot(avg(m * v), n("+")) * jump(y)
    form = stored(slab, y - slab.old) + open_facets(slab) * (averaging + flux) * dS
    if parameters.boundary == "dirichlet":  # the same facet terms, against a ring of zero pixels
        sign = 1 if parameters.model == "continuity" else -1
        form += (across(slab, n) / neighbours * slab.old + sign * slab.tau / 2 * dot(m, n) * y) * v * ds
    elif parameters.boundary == "open" and parameters.model == "continuity":
        form += slab.tau * dot(m, n) * y * v * ds
    return form


def midpoint(slab: Slab) -> ufl.Form:
    """The implicit midpoint rule on Q1, which has no numerical diffusion and fourth-order phase accuracy in space."""
    y, m, v = (slab.old + slab.new) / 2, slab.velocity, slab.test
    closed = slab.parameters.boundary == "closed"
    if slab.parameters.model == "continuity":
        # Integration by parts leaves a flux through the boundary, which a wall drops.
        rate = -dot(m * y, grad(v)) if closed else div(m * y) * v
    else:
        rate = dot(elem_mult(slab.free, m) if closed else m, grad(y)) * v
    return stored(slab, slab.new - slab.old) + slab.tau * open_cells(slab) * rate * dx(degree=3)


def inflow(slab: Slab) -> ufl.Form:
    r"""The upwind boundary term :math:`\tau \max(-m \cdot n, 0) (y - y_\text{outside})`.

    The kink is rounded off over one pixel per unit time, by :math:`|a| \approx a^2 / \sqrt{a^2 + h^2}`, which keeps
    the objective smooth and the energy estimate intact.
    """
    speed = dot(slab.velocity, slab.normal)
    entering = (speed**2 / sqrt(speed**2 + slab.h**2) - speed) / 2
    y = (slab.old + slab.new) / 2 if slab.parameters.nodal else slab.new
    outside = slab.outside if slab.parameters.boundary == "open" else 0
    return slab.tau * entering * (y - outside) * slab.test * slab.ds_pixels


def has_inflow(parameters: Parameters) -> bool:
    """Whether the boundary condition is imposed through `inflow`."""
    return parameters.boundary == "open" or (parameters.boundary == "dirichlet" and parameters.nodal)


def diffusion(slab: Slab) -> ufl.Form:
    r""":math:`-\tau \sigma \Delta y`, with no flux through an edge, except to Lax-Friedrichs' ring of zero pixels."""
    weight, v, n = slab.tau * slab.diffusivity, slab.test, slab.normal
    if slab.parameters.nodal:
        return weight * open_cells(slab) * dot(grad((slab.old + slab.new) / 2), grad(v)) * dx(degree=3)
    form = weight * open_facets(slab) / across(slab, n("+")) * jump(slab.new) * jump(v) * dS
    if slab.parameters.boundary == "dirichlet":
        form += weight / across(slab, n) * slab.new * v * ds
    return form


def growth(slab: Slab) -> ufl.Form:
    r"""The source :math:`-\tau r y`."""
    return stored(slab, -slab.tau * slab.source * (slab.old + slab.new) / 2)


def interior(slab: Slab) -> ufl.Form:
    """The scheme's own part of the built-in step, which is affine in the velocity."""
    return midpoint(slab) if slab.parameters.nodal else lax_friedrichs(slab)


def transport(slab: Slab) -> ufl.Form:
    """The built-in step form for the slab's parameters. Add terms to it to make your own."""
    form = interior(slab)
    if has_inflow(slab.parameters):
        form += inflow(slab)
    if slab.parameters.diffusion:
        form += diffusion(slab)
    if slab.parameters.source:
        form += growth(slab)
    return form


def penalty(square: Any, threshold: Any) -> Any:
    r"""Charbonnier's :math:`\epsilon^2 (\sqrt{1 + s^2/\epsilon^2} - 1)`: :math:`s^2/2` at first, then linear."""
    return square / 2 if threshold is None else square / (1 + sqrt(1 + square / threshold**2))


def misfit(slab: Slab, target: Any, weight: Any, threshold: Any) -> ufl.Form:
    """The weighted penalty on the distance from the new state to its target."""
    return weight * penalty((slab.new - target) ** 2, threshold) * slab.dx_pixels


def size(slab: Slab, density: Any) -> ufl.Form:
    """Half the weighted square of the control."""
    return density * inner(slab.control, slab.control) / 2 * slab.dx_pixels


def kinetic(slab: Slab, floor: Any) -> ufl.Form:
    """The kinetic energy of the slab's mean density, and of a floor that holds the control where there is none.

    A negative density counts as none, or motion there would lower the cost without end.
    """
    density = (slab.old + slab.new) / 2
    return size(slab, conditional(density < 0, 0, density) + floor)


def roughness(slab: Slab, threshold: Any) -> ufl.Form:
    """The penalty on the control's gradient. Each direction's derivative has its own."""
    m = slab.control
    if slab.parameters.nodal:
        penalties = sum(penalty(inner(m.dx(axis), m.dx(axis)), threshold) for axis in range(len(slab.velocity)))
        return penalties * slab.dx_pixels
    distance = across(slab, slab.normal("+"))
    slope = jump(m) / distance
    return distance * penalty(inner(slope, slope), threshold) * dS(degree=0)


def regularisation(slab: Slab, beta: Any, drag: Any, threshold: Any) -> ufl.Form:
    r""":math:`\frac{\beta\tau}2 \|Qm\|^2`. ``drag`` weighs the plain square that h1 and the kinetic cost include."""
    if slab.parameters.regulariser == "l2":
        form = size(slab, 1)
    elif slab.parameters.regulariser == "kinetic":
        form = kinetic(slab, drag)
    else:
        form = size(slab, drag) + roughness(slab, threshold)
    return beta * slab.tau * form


def finite(threshold: float) -> float | None:
    """A threshold as `penalty` takes it: ``None`` for plain squares."""
    return threshold if math.isfinite(threshold) else None
