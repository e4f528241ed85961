"""Arrays that are computed when they are first read. A solve's report needs few of a result's arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Deferred(NamedTuple):
    """An array of a known shape, and what computes it. That must not involve other ranks."""

    shape: tuple[int, ...]
    compute: Callable[[], np.ndarray]


class Derived(NamedTuple):
    """An array that follows from its owner. A bound method would keep the owner alive until garbage is collected."""

    shape: tuple[int, ...]
    derive: Callable[[Any], np.ndarray]


class OnFirstUse:
    """A required field of a dataclass that may be given as `Deferred` or `Derived`, and always reads as an array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> np.ndarray:
        if instance is None:
            raise AttributeError(self.name)  # which tells the dataclass that there is no default
        given = vars(instance)[self.name]
        if isinstance(given, Deferred):
            vars(instance)[self.name] = given.compute()
        elif isinstance(given, Derived):
            vars(instance)[self.name] = given.derive(instance)
        return vars(instance)[self.name]

    def __set__(self, instance: Any, value: np.ndarray | Deferred | Derived) -> None:
        vars(instance)[self.name] = value
