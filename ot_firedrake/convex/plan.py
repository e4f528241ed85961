"""The transport plan that a potential stands for: where it sends each pixel, and the images on the way."""

import ctypes
import math

import numpy as np

from ot_firedrake.convex.kernels import Film, Tree, kernels
from ot_firedrake.convex.transform import Transform
from ot_firedrake.model.geometry import Array

TIMES_AT_ONCE = 12
"""More images than this, written in turn, no longer share the processor's cache."""

PRUNING = 1e-3
"""The images leave out the branches that are below this share of their sender and of an average receiver. It is finer
than a grey level."""

UNSEEN = 1e-5
"""They also leave out any below this share of a typical pixel, which spares the work of faint tails."""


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
        tree = self._tree()
        means = np.empty(0)
        for axis in reversed(range(mass.ndim)):
            later = means
            sums = self._transform.passes[axis]
            means = np.zeros((sums.outputs * sums.rows, mass.ndim + 1))
            kernels().mean_moves(ctypes.byref(tree), axis, later.ctypes.data, means.ctypes.data)
        weighted = mass[..., None] * means.reshape(*mass.shape, -1)
        softness = self._transform.softness
        return weighted[..., :-1] * math.sqrt(softness), float(weighted[..., -1].sum()) * softness

    def interpolate(self, times: Array, shape: tuple[int, ...]) -> Array:
        """The unit mass at some times in [0, 1], on the whole image."""
        padded = np.r_[times, np.zeros(TIMES_AT_ONCE)]
        images = np.zeros((len(times), *(count + 4 for count in shape)))[:, *[slice(2, -2)] * len(shape)]
        strides = np.array(images.strides) // images.itemsize
        tree = self._tree()
        ends = self._sender, self._receiver
        fans = [np.zeros((end.mass.size, len(shape), 3)) for end in ends]
        arrays = padded, np.array(shape), strides, *(end.corner for end in ends), *fans, images
        film = Film(0, *(array.ctypes.data for array in arrays))
        kernels().find_fans(ctypes.byref(tree), ctypes.byref(film), *map(len, fans))
        for start in range(0, len(times), TIMES_AT_ONCE):
            film.count = min(TIMES_AT_ONCE, len(times) - start)
            film.times = padded[start:].ctypes.data
            film.images = images[start].ctypes.data
            kernels().interpolate(ctypes.byref(tree), ctypes.byref(film))
        return images

    def _tree(self) -> Tree:
        axes, longest = self._chances.shape
        return Tree(
            axes,
            ctypes.addressof(self._transform.passes),
            self._sender.mass.ctypes.data,
            PRUNING,
            PRUNING / np.count_nonzero(self._receiver.mass),
            UNSEEN * min(self._sender.typical, self._receiver.typical),
            self._chances.ctypes.data,
            longest,
        )
