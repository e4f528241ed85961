"""The filter of a problem with uniform coefficients, which is diagonal in Fourier space."""

import numpy as np
import scipy.fft
from petsc4py import PETSc

from ot_firedrake.errors import InputError
from ot_firedrake.linear import algebra
from ot_firedrake.model.level import Array
from ot_firedrake.spacetime.preconditioners.filtering import Filter, block_at_rest
from ot_firedrake.spacetime.preconditioners.schur import SchurPreconditioner
from ot_firedrake.spacetime.sweeps import MULTIPLIER, NEW, OLD, VELOCITY

MOST_CONTRAST = 30.0
"""The largest ratio between a slab's coefficients that their mean may stand for. It bounds the condition number, and
GMRES gains six digits in about seven times its root of iterations."""


class FourierFilter(Filter):
    r"""Runs the recursion for :math:`G_k` on each mode, with the blocks at rest and each slab's mean brightness.

    The symbols are the transforms of the blocks' responses to an impulse, so they follow any form, in any dimension.
    A product with G is two FFTs, which every rank does for the whole image.
    """

    def __init__(self, owner: SchurPreconditioner) -> None:
        super().__init__(owner)
        system, layout = self.system, self.system.discretisation
        level = system.level
        if level.parameters.discretisation != "grid":
            raise InputError(f"{owner.prefix}matching=fourier needs discretisation grid")
        step = block_at_rest(system, MULTIPLIER, NEW)
        coupling = block_at_rest(system, MULTIPLIER, OLD)
        control = block_at_rest(system, MULTIPLIER, VELOCITY)
        regulariser = block_at_rest(system, VELOCITY, VELOCITY)

        pixel = np.zeros(level.shape)
        pixel[tuple(count // 2 for count in level.shape)] = 1
        impulse = layout.scatter(pixel[None])[0]
        impulses = layout.scatter_velocity(np.stack([pixel] * level.components, axis=-1)[None])[0]
        step_symbol = self._state_symbol(algebra.multiply(step, impulse))
        control_symbols = self._control_symbols(algebra.multiply(control, impulse, transpose=True))
        regulariser_symbols = self._control_symbols(algebra.multiply(regulariser, impulses))
        self._decay = (self._state_symbol(algebra.multiply(coupling, impulse)) / step_symbol) ** 2
        self._spread = (control_symbols**2 / regulariser_symbols).sum(axis=-1) / step_symbol**2

        self._squares_at_rest = owner.mean(algebra.row_squares(control, 1 / algebra.diagonal(regulariser)))
        self._steps_at_rest = algebra.row_squares(step)

    def _state_symbol(self, response: Array) -> Array:
        return abs(scipy.fft.rfftn(self.system.discretisation.gather(response[None])[0]))

    def _control_symbols(self, response: Array) -> Array:
        fields = self.system.discretisation.gather_velocity(response[None])[0]
        return abs(scipy.fft.rfftn(fields, axes=range(fields.ndim - 1)))

    def fits(self, weights: dict[int, Array]) -> bool:
        """Whether brightness, weights and speed vary little within each slab."""
        return all(self._has_little_contrast(slab, row) for slab, row in weights.items())

    def _has_little_contrast(self, slab: int, weights: Array) -> bool:
        coefficients = weights * self.owner.squares[slab]
        # The step's rows grow as 1 + (Courant number)^2 / 2, which the symbols at rest do not know of.
        growth = algebra.row_squares(self.system.diagonals[slab]) / self._steps_at_rest
        least, greatest, fastest = zip(
            *self.system.comm.allgather((coefficients.min(), coefficients.max(), growth.max())), strict=True
        )
        return bool(max(greatest) * max(fastest) < MOST_CONTRAST * min(least))

    def refresh(self, weights: dict[int, Array]) -> None:
        self._roots = {slab: np.sqrt(row) for slab, row in weights.items()}
        self._symbols: dict[int, Array] = {}
        covariance = np.zeros_like(self._spread)
        for slab, squares in enumerate(self.owner.squares):
            brightness = self.owner.mean(squares) / self._squares_at_rest if self._squares_at_rest else 0.0
            covariance = brightness * self._spread + self._decay * covariance
            if slab in weights:
                self._symbols[slab] = 1 / (1 + self.owner.mean(weights[slab]) * covariance)
                covariance *= self._symbols[slab]

    def apply(self, slab: int, values: Array) -> Array:
        # The roots keep G H symmetric where the weights vary.
        layout, roots = self.system.discretisation, self._roots[slab]
        image = layout.gather((values / roots)[None])[0]
        image = scipy.fft.irfftn(self._symbols[slab] * scipy.fft.rfftn(image), image.shape)
        return roots * layout.scatter(image[None])[0]

    def view(self, viewer: PETSc.Viewer, title: str) -> None:
        viewer.printfASCII(f"{title}: mode by mode, by FFT, in {len(self._symbols)} of {self.system.steps} slabs\n")


def fourier_candidates(owner: SchurPreconditioner) -> list[Filter]:
    """The Fourier filter, if it can fit the problem at all.

    The edges must wrap. And under advection, or a regulariser of the velocity's gradient, it is the image's slopes
    that make X large. A uniform image has none, so no symbol describes those.
    """
    parameters = owner.system.level.parameters
    wraps = parameters.discretisation == "grid" and parameters.periodic
    if wraps and parameters.model == "continuity" and algebra.is_diagonal(owner.system.regularisers[0]):
        return [FourierFilter(owner)]
    return []
