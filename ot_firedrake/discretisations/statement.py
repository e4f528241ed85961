"""One slab's forms, put together from `ot_firedrake.forms` and the user's functions, for whoever assembles them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ot_firedrake import forms
from ot_firedrake.errors import InputError
from ot_firedrake.model.coefficients import Structure


class Statement:
    """The three parts of a slab's Lagrangian. Each goes through `with_fixed_quadrature` before it is differentiated.

    Parameters
    ----------
    mesh
        The UFL domain.
    field, constant
        They give the coefficient with a name, and the same one each time.

    Attributes
    ----------
    slab
        What the forms refer to.
    """

    def __init__(self, structure: Structure, mesh: Any, field: Callable[[str], Any], constant: Callable[[str], Any]):
        self.structure, self._field, self._constant = structure, field, constant
        parameters, axes = structure.parameters, range(structure.dimension)
        control = field("control")
        rule = {"scheme": "KMV", "degree": 1} if parameters.nodal else {"degree": 0}  # the corners, or the centre
        self.slab = forms.Slab(
            old=field("old"),
            new=field("new"),
            velocity=ufl.as_vector([control[axis] for axis in axes]) if parameters.source else control,
            source=control[structure.dimension] / constant("source_length") if parameters.source else 0,
            control=control,
            test=field("test"),
            outside=field("outside"),
            inside=field("inside") if structure.walls else None,
            free=field("free") if parameters.nodal and parameters.boundary == "closed" else None,
            tau=constant("tau"),
            time=constant("time"),
            widths=ufl.as_vector([constant(f"width_{axis}") for axis in axes]),
            h=constant("h"),
            diffusivity=constant("diffusivity"),
            normal=ufl.FacetNormal(mesh),
            dx_pixels=ufl.dx(**rule),
            ds_pixels=ufl.ds(**rule),
            parameters=parameters,
        )

    @cached_property
    def misfit(self) -> ufl.Form:
        """The cost of the new state's distance from its target."""
        weight = self._constant("factor") * self._field("weights")
        return forms.misfit(self.slab, self._field("target"), weight, self._threshold("misfit_threshold"))

    @cached_property
    def running(self) -> ufl.Form:
        """The regulariser, and the user's cost."""
        beta, drag = self._constant("beta"), self._constant("drag")
        form = forms.regularisation(self.slab, beta, drag, self._threshold("gradient_threshold"))
        if self.structure.cost_form is not None:
            extra = self.structure.cost_form(self.slab)
            if not isinstance(extra, ufl.Form) or extra.arguments() or self.slab.test in extra.coefficients():
                raise InputError("cost_form must return a UFL form without slab.test, TestFunction or TrialFunction")
            form += extra
        return form

    @cached_property
    def step(self) -> ufl.Form:
        """The residual of the step, tested."""
        form = (self.structure.step_form or forms.transport)(self.slab)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("step_form must return a UFL form written with slab.test, without Test or TrialFunction")
        return form

    def check_step(self) -> None:
        """Refuse a step form that the sweeps would solve wrongly."""
        old, new, test = self.slab.old, self.slab.new, self.slab.test
        residual = expand_derivatives(ufl.derivative(self.step, test))
        if residual.empty() or test in residual.coefficients():
            raise InputError("the step form must be linear in slab.test")
        for state in old, new:
            block = expand_derivatives(ufl.derivative(residual, state))
            if block.empty() or {old, new} & set(block.coefficients()):
                raise InputError("the step form must involve slab.old and slab.new, and be linear in them")

    def _threshold(self, name: str) -> Any:
        return None if forms.finite(getattr(self.structure.parameters, name)) is None else self._constant(name)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with a quadrature degree on every integral.

    Left open, each derivative would get a rule of its own, and so not be quite the derivative of what is summed.
    """
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        if "quadrature_degree" not in metadata:
            degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
            integral = integral.reconstruct(metadata=metadata | {"quadrature_degree": degree})
        integrals.append(integral)
    return ufl.Form(integrals)
