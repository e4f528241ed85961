"""Checks of the reference's arguments."""

from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

#: Keywords of `TransportProblem` for what the paper's problem does not have.
BEYOND_THE_PAPER = "diffusion", "source", "cost_form", "step_form", "spacing", "mask", "stationary", "scheme", "axes"


def refuse_keywords(names: Iterable[str]) -> None:
    """Raise `InputError` for a term that only the package has, and `TypeError` for any other keyword."""
    for name in names:
        if name in BEYOND_THE_PAPER:
            raise InputError(f"the reference is the paper's problem, which has no {name}; use TransportProblem")
        raise TypeError(f"Problem() got an unexpected keyword argument {name!r}")


def check_choice(name: str, value: object, *choices: object) -> None:
    """Raise `InputError` unless the value is one of the choices."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}; in the reference, choose one of {', '.join(map(repr, choices))}")


def check_number(name: str, value: float, *, zero_allowed: bool = False) -> float:
    """Return a finite positive number as a float, or raise `InputError`."""
    if not (isinstance(value, Real) and np.isfinite(value) and (value > 0 or (zero_allowed and value == 0))):
        raise InputError(f"{name} is {value!r}; give a finite number {'of at least' if zero_allowed else 'above'} 0")
    return float(value)


def check_count(name: str, value: int, least: int) -> int:
    """Return a whole number of at least `least`, or raise `InputError`."""
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


def check_array(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a finite float copy of an array with the given shape, or raise `InputError`."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a regular array of numbers; give a NumPy array") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; give an array of shape {shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values; replace them with finite ones")
    return array
