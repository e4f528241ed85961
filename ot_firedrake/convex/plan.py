"""The transport plan that a potential stands for: where it sends each pixel, and the images on the way."""

import ctypes
import math

import numpy as np

from ot_firedrake.convex.kernels import Film, Tree, kernels
from ot_firedrake.convex.transform import Transform
from ot_firedrake.model.geometry import Array

TIMES_AT_ONCE = 16
"""More images than this, written in turn, no longer share the processor's cache."""


class Plan:
    """Sends all the mass of ``transform.wanted`` to ``transform.given``, on which the potential lies."""

    def __init__(self, transform: Transform, potential: Array) -> None:
        transform(potential)
        self._transform = transform
        self._sender = transform.wanted
        self._receiver = transform.given
        self._chances = np.empty((potential.ndim, max(potential.shape)))

    def moves(self) -> tuple[Array, float]:
        """Each pixel's mass times its mean move (*shape, axes), and the mean square of all moves.

        The move of the centre of mass is left out.
        """
        mass = self._sender.mass
        moves = np.zeros((*mass.shape, mass.ndim))
        cost = kernels().mean_moves(ctypes.byref(self._tree(pruning=1e-5)), moves.ctypes.data)
        softness = self._transform.softness
        return moves * math.sqrt(softness), cost * softness

    def interpolate(self, times: Array, shape: tuple[int, ...]) -> Array:
        """The unit mass at some times in [0, 1], on the whole image."""
        times = np.ascontiguousarray(times, float)
        images = np.zeros((len(times), *(count + 2 for count in shape)))[:, *[slice(1, -1)] * len(shape)]
        strides = np.array(images.strides) // images.itemsize
        tree = self._tree(pruning=1e-3)  # finer than a grey level
        ends = self._sender, self._receiver
        fans = [np.zeros((end.mass.size, len(shape), 3)) for end in ends]
        arrays = times, np.array(shape), strides, *(end.corner for end in ends), *fans, images
        film = Film(0, *(array.ctypes.data for array in arrays))
        kernels().find_fans(ctypes.byref(tree), ctypes.byref(film), *map(len, fans))
        for start in range(0, len(times), TIMES_AT_ONCE):
            film.count = min(TIMES_AT_ONCE, len(times) - start)
            film.times = times[start:].ctypes.data
            film.images = images[start].ctypes.data
            kernels().interpolate(ctypes.byref(tree), ctypes.byref(film))
        return images

    def _tree(self, pruning: float) -> Tree:
        """The plan without the branches that are below a share both of their sender and of an average receiver."""
        axes, longest = self._chances.shape
        return Tree(
            axes,
            ctypes.addressof(self._transform.passes),
            self._sender.mass.ctypes.data,
            pruning,
            pruning / np.count_nonzero(self._receiver.mass),
            self._chances.ctypes.data,
            longest,
        )
