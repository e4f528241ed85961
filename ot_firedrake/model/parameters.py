"""The numbers and choices that define what is minimised: plain, validated data."""

import math
import numbers
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args, get_origin

from ot_firedrake.errors import InputError
from ot_firedrake.model.geometry import Boundary

Model = Literal["continuity", "advection"]
Scheme = Literal["characteristics", "midpoint", "lax-friedrichs"]
Regulariser = Literal["h1", "l2", "kinetic"]
Tracking = Literal["frames", "blend"]
Space = Literal["grid", "rbf"]
Kernel = Literal["gaussian", "wendland"]


def check_choices(instance: Any) -> None:
    """Refuse any ``Literal`` field of a dataclass that holds a value outside its type."""
    for field in fields(instance):
        value = getattr(instance, field.name)
        if get_origin(field.type) is Literal and value not in get_args(field.type):
            raise InputError(f"{field.name} must be one of {', '.join(get_args(field.type))}, not {value!r}")


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Refuse anything but ``None`` or a whole number of at least ``minimum``."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def check_positive(name: str, value: Any, *, or_zero: bool = False, or_infinite: bool = False) -> None:
    """Refuse anything but ``None`` or a positive, finite number."""
    if value is None:
        return
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (value > 0 or (or_zero and value == 0)) and (or_infinite or math.isfinite(value))):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}a positive number, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Parameters:
    r"""Everything but the images in

    .. math:: \frac1{2\gamma}\|y(1) - y_1\|^2 + \frac\delta2\int_0^1\|y - \bar y\|^2 + \frac\beta2\int_0^1\|Qm\|^2.

    The defaults here are the paper's problem; `ot_firedrake.model.presets` holds those of ``morph`` and ``flow``, and
    ``docs/problem.md`` describes each field. ``steps`` is ``None`` until the motion has decided it. ``drag`` is the
    multiple of the mass matrix in the h1 regulariser, which takes the constants out of its null space; the default is
    a thousandth of the smallest other eigenvalue on the unit square.
    """

    model: Model = "continuity"
    scheme: Scheme = "lax-friedrichs"
    boundary: Boundary = "periodic"
    regulariser: Regulariser = "l2"
    steps: int | None = 10
    beta: float = 1e-2
    gamma: float = 1.0
    delta: float = 0.0
    drag: float = 1e-2
    tracking: Tracking = "blend"
    stationary: bool = False
    straight: bool = False
    diffusion: float = 0.0
    source: float = 0.0
    misfit_threshold: float = math.inf
    gradient_threshold: float = math.inf
    smoothing: float = 0.0
    detail: float = 0.0
    mass_correction: bool = False
    discretisation: Space = "grid"
    superpixels: int = 500
    kernel: Kernel = "gaussian"
    shape_parameter: float | None = None

    def __post_init__(self) -> None:
        check_choices(self)
        check_count("steps", self.steps)
        check_count("superpixels", self.superpixels, 4)
        for name in "beta", "gamma", "drag", "shape_parameter":
            check_positive(name, getattr(self, name))
        for name in "delta", "diffusion", "source", "smoothing", "detail":
            check_positive(name, getattr(self, name), or_zero=True)
        for name in "misfit_threshold", "gradient_threshold":
            check_positive(name, getattr(self, name), or_infinite=True)
        for name in "stationary", "straight", "mass_correction":
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.stationary and self.straight:
            raise InputError("stationary and straight exclude each other: on straight paths the velocity moves along")

    @property
    def robust(self) -> bool:
        """Whether any penalty is other than a square."""
        return math.isfinite(self.misfit_threshold) or math.isfinite(self.gradient_threshold)

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def single_control(self) -> bool:
        """Whether one field drives every step."""
        return self.stationary or self.straight

    @property
    def composed(self) -> bool:
        """Whether a state is an image sampled once along whole paths, with nothing to add step by step."""
        return self.scheme == "characteristics" and self.model == "advection" and not (self.diffusion or self.source)

    @property
    def collocated(self) -> bool:
        """Whether the states are at the centres of superpixels, as well as the velocity."""
        return self.discretisation == "rbf" and self.scheme != "characteristics"

    @property
    def restricted(self) -> bool:
        """Whether the velocity is at the centres of superpixels, and the states at the pixels."""
        return self.discretisation == "rbf" and self.scheme == "characteristics"

    @property
    def remapped(self) -> bool:
        """Whether mass is moved along characteristics, step by step."""
        return self.scheme == "characteristics" and self.model == "continuity"

    @property
    def nodal(self) -> bool:
        """Whether the pixels are the vertices of Q1 elements, and not the cells of DG0."""
        return self.scheme != "lax-friedrichs"

    def eulerian(self) -> "Parameters":
        """The nearest parameters whose step has a UFL form."""
        if self.scheme != "characteristics":
            return self
        return replace(self, scheme="midpoint", stationary=self.single_control, straight=False)
