"""A solve's particle paths, by ``paths.c``: what `ot_firedrake.motion.kinematics` defines, shared among ranks."""

import ctypes
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from ot_firedrake.discretisations.strips import address, gather_rows, share_rows
from ot_firedrake.discretisations.structured.kernels import shared_kernels
from ot_firedrake.discretisations.structured.strip import Strip
from ot_firedrake.model.level import Array
from ot_firedrake.motion import kinematics


class Paths:
    """Follows a whole velocity (N, H, W, 2) in pixels. Every rank gets the whole of each answer."""

    def __init__(self, velocity: Array, periodic: bool, comm: MPI.Comm) -> None:
        self.kernels, self.velocity, self.periodic, self.comm = shared_kernels(), velocity, periodic, comm
        self.stationary, (_, rows, columns, _) = velocity.strides[0] == 0, velocity.shape
        self.counts = share_rows(rows, comm.size)
        self._strip = Strip.of(self.counts, columns, 0, periodic, comm)
        self._handle = ctypes.addressof(self._strip)
        self._middle = np.empty((2, self._strip.rows, columns))

    def trace(self) -> Array:
        """As `kinematics.trace`."""
        displacement = np.zeros_like(self._middle)
        for field, substeps in self._steps():
            self._advance(displacement, field, substeps, sign=1)
        return np.stack(list(self._gather(displacement)), axis=-1)

    def carry(self, image: Array, *, conserve: bool) -> Array:
        """As `kinematics.carry`, for a grey image."""
        image, whole = np.asarray(image, float), np.zeros((2, *image.shape))
        spline = ndimage.spline_filter(image, mode="grid-wrap" if self.periodic else "mirror")
        spline = np.ascontiguousarray(np.pad(spline, (1, 2), "wrap" if self.periodic else "reflect"))
        displacement, values = np.zeros_like(self._middle), np.empty_like(self._middle[:1])
        frames, limits = np.empty((len(self.velocity) + 1, *image.shape)), (image.min(), image.max())
        frames[0] = image
        for frame, (field, substeps) in zip(frames[1:], self._steps(), strict=True):
            if self.stationary:
                self._advance(displacement, field, substeps, sign=-1)
            else:
                displacement[:] = 0
                self._advance(displacement, field, substeps, sign=-1)
                self._add(whole, displacement, 1, displacement, displacement)
            if conserve or not self.stationary:
                self._gather(displacement, whole)
            self.kernels.sample_spline(self._handle, address(spline), address(displacement), address(values))
            self._gather(values.clip(*limits, out=values), frame[None])
            if conserve:
                frame *= kinematics.jacobian_determinant(np.moveaxis(whole, 0, -1), self.periodic)
        return frames

    def _steps(self) -> Iterator[tuple[Array, int]]:
        """Each step's field (2, H, W), and its number of sub-steps."""
        for index, step in enumerate(self.velocity):
            if index == 0 or not self.stationary:
                field = np.ascontiguousarray(np.moveaxis(step, -1, 0), float)
                strain = max(self.comm.allgather(self.kernels.strain(self._handle, address(field))))
                substeps = kinematics.substeps_for(strain, len(self.velocity))
            yield field, substeps

    def _advance(self, displacement: Array, field: Array, substeps: int, sign: int) -> None:
        time = sign / (len(self.velocity) * substeps)
        for _ in range(substeps):
            self._add(field, displacement, time / 2, displacement, self._middle)
            self._add(field, self._middle, time, displacement, displacement)

    def _add(self, field: Array, at: Array, factor: float, base: Array, result: Array) -> None:
        self.kernels.add_field(self._handle, address(field), address(at), factor, address(base), address(result))

    def _gather(self, parts: Array, out: Array | None = None) -> Array:
        out = np.empty((len(parts), *self.velocity.shape[1:3])) if out is None else out
        return gather_rows(self.comm, self.counts, parts, out)
