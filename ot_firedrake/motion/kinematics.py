"""Follow a velocity field: particle paths, carried images and the Jacobian determinant.

A velocity has shape (N, H, W, 2), in pixels per unit time with x (to the right) before y (downward). It is constant on
each of N equal steps of [0, 1] and bilinear between pixel centres. Beyond the image, velocities and images wrap around
if ``periodic`` and keep their edge values otherwise.

Inside this module a vector is the complex number x + iy, so that one gather interpolates both components.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np

from ot_firedrake.errors import InputError

__all__ = ["carry", "carry_each", "jacobian_determinant", "pull_back", "substeps_for", "trace"]

SINGLE_PRECISION_PIXELS = 250_000  # larger images are worked in float32, which still resolves 0.001 pixels
_STRAIN_PER_SUBSTEP = 0.25
_MOST_SUBSTEPS = 16
_BLOCK_PIXELS = 16_384  # the temporaries of one block of rows stay in cache


def trace(velocity: np.ndarray, periodic: bool, *, stride: int = 1, backward: bool = False) -> np.ndarray:
    """Return the displacement X(1) - X(0) of the path dX/dt = v(X, t) from each pixel.

    The midpoint rule takes as many sub-steps, up to 16, as keep dt |grad v| under 1/4.

    Parameters
    ----------
    velocity : (N, H, W, 2) array
    periodic : bool
    stride : int
        Integrate on a lattice this many times coarser and interpolate; for velocities smooth on that scale.
    backward : bool
        Run from time 1 to time 0, which gives the displacement of the inverse map.

    Returns
    -------
    (H, W, 2) array
        In pixels. Paths that cross a periodic seam are not wrapped.
    """
    lattice = _Lattice(velocity, periodic, stride)
    return lattice.to_pixels(lattice.trace(backward))


def carry(
    image: np.ndarray,
    velocity: np.ndarray,
    periodic: bool,
    *,
    conserve: bool = False,
    order: int = 3,
    stride: int = 1,
) -> np.ndarray:
    """Return the image carried along the velocity, at each of the N + 1 times.

    Frame k is image(psi_k), where psi_k maps time k/N back to time 0. Each frame samples the original image, so blur
    does not accumulate, and frame 0 is the image itself.

    Parameters
    ----------
    image : (H, W) or (H, W, C) array
    velocity : (N, H, W, 2) array
    periodic : bool
    conserve : bool
        Multiply by det(grad psi_k), which solves the continuity equation instead of the advection equation.
        Otherwise the frames are clipped to the image's range.
    order : int
        Of the interpolating spline. Order 0 takes the nearest pixel and keeps the dtype.
    stride : int
        As in `trace`. The image is always sampled at full resolution.

    Returns
    -------
    (N + 1, H, W) or (N + 1, H, W, C) array
        In float32 above two megapixels, and above a quarter of one unless the image is float64.
    """
    frames = carry_each(image, velocity, periodic, conserve=conserve, order=order, stride=stride)
    first = next(frames)
    stack = np.empty((len(velocity) + 1, *first.shape), first.dtype)
    stack[0] = first
    for index, frame in enumerate(frames, start=1):
        stack[index] = frame
    return stack


def carry_each(
    image: np.ndarray,
    velocity: np.ndarray,
    periodic: bool,
    *,
    conserve: bool = False,
    order: int = 3,
    stride: int = 1,
    backward: bool = False,
) -> Iterator[np.ndarray]:
    """Yield the frames of `carry` one at a time; if ``backward``, from an image at time 1 down to time 0."""
    lattice = _Lattice(velocity, periodic, stride)
    sampler = _Sampler(image, lattice.pixels, periodic, order, conserve)
    yield sampler.image
    for displacement in lattice.maps_to_start(backward):
        yield sampler(lattice.to_pixels(displacement), lattice.determinant(displacement) if conserve else None)


def pull_back(
    image: np.ndarray, displacement: np.ndarray, periodic: bool, *, conserve: bool = False, order: int = 3
) -> np.ndarray:
    """Return image(x + displacement(x)) for an (H, W, 2) displacement; the options are those of `carry`."""
    sampler = _Sampler(image, displacement.shape[:2], periodic, order, conserve)
    return sampler(displacement, jacobian_determinant(displacement, periodic) if conserve else None)


def jacobian_determinant(flow: np.ndarray, periodic: bool) -> np.ndarray:
    """Return det(I + grad flow) by centred differences: the local ratio of areas, not positive where the map folds."""

    def derivative(component: int, axis: int) -> np.ndarray:
        values = flow[..., component]
        if periodic:
            return (np.roll(values, -1, axis) - np.roll(values, 1, axis)) / 2
        return np.gradient(values, axis=axis)

    return (1 + derivative(0, 1)) * (1 + derivative(1, 0)) - derivative(0, 0) * derivative(1, 1)


def substeps_for(strain: float, steps: int) -> int:
    """How many sub-steps a step needs, given the largest change of its velocity between neighbouring points."""
    if not np.isfinite(strain):
        raise InputError("the velocity holds NaN or infinite values")
    return min(_MOST_SUBSTEPS, max(1, ceil(strain / steps / _STRAIN_PER_SUBSTEP)))


class _Lattice:
    """The points from which paths start. Displacements on it are complex, in units of its own spacing."""

    def __init__(self, velocity: np.ndarray, periodic: bool, stride: int) -> None:
        velocity = np.asarray(velocity)
        if velocity.ndim != 4 or velocity.shape[-1] != 2 or velocity.size == 0:
            raise InputError(f"the velocity must have shape (steps, height, width, 2), not {velocity.shape}")
        if stride < 1:
            raise InputError(f"stride must be at least 1, not {stride}")
        self.velocity, self.periodic = velocity, periodic
        self.stationary = velocity.strides[0] == 0
        self.pixels = velocity.shape[1:3]
        self.shape = tuple(min(side, max(3, ceil(side / stride))) for side in self.pixels)
        large = self.pixels[0] * self.pixels[1] > SINGLE_PRECISION_PIXELS
        self.real: type = np.float32 if large else np.float64
        self.complex: type = np.complex64 if large else np.complex128
        # An open lattice keeps the first and the last pixel; a periodic one keeps the period.
        ends = 0 if periodic else 1
        self.spacing = [(side - ends) / (points - ends) for side, points in zip(self.pixels, self.shape, strict=True)]
        self.points = (np.arange(self.shape[1]) + 1j * np.arange(self.shape[0])[:, None]).astype(self.complex)

    def trace(self, backward: bool) -> np.ndarray:
        displacement = np.zeros_like(self.points)
        for move, substeps in self._moves(backward, sign=-1 if backward else 1):
            self._advance(displacement, move, substeps)
        return displacement

    def maps_to_start(self, backward: bool) -> Iterator[np.ndarray]:
        """Yield psi_k - identity, where psi_k = psi_(k-1) o (step k undone)."""
        displacement = np.zeros_like(self.points)
        for move, substeps in self._moves(backward, sign=1 if backward else -1):
            if self.stationary:  # the steps commute, so the paths just go on and no map is interpolated
                self._advance(displacement, move, substeps)
            else:
                earlier = _pad(displacement, self.periodic)
                displacement = np.zeros_like(self.points)
                self._advance(displacement, move, substeps)
                for rows in _blocks(self.shape):
                    displacement[rows] += _bilinear(earlier, self.points[rows] + displacement[rows], self.periodic)
            yield displacement

    def to_pixels(self, displacement: np.ndarray) -> np.ndarray:
        return self._refine(_components(displacement) * np.array(self.spacing[::-1], self.real))

    def determinant(self, displacement: np.ndarray) -> np.ndarray:
        return self._refine(jacobian_determinant(_components(displacement), self.periodic))

    def _refine(self, values: np.ndarray) -> np.ndarray:
        if self.shape != self.pixels:
            for axis in (1, 0):
                values = _linear(values, np.arange(self.pixels[axis]) / self.spacing[axis], axis, self.periodic)
        return values

    def _moves(self, backward: bool, sign: int) -> Iterator[tuple[np.ndarray, int]]:
        """Yield, for each step, the padded field sign v dt of one sub-step and the number of sub-steps."""
        for index, step in enumerate(self.velocity[::-1] if backward else self.velocity):
            if index == 0 or not self.stationary:
                if self.shape != self.pixels:
                    for axis in (0, 1):
                        step = _linear(step, np.arange(self.shape[axis]) * self.spacing[axis], axis, self.periodic)
                    step = step / self.spacing[::-1]
                move = _pad(np.ascontiguousarray(step, self.real).view(self.complex)[..., 0], self.periodic)
                strain = np.max([np.abs(np.diff(_components(move), axis=axis)).max() for axis in (0, 1)])
                substeps = substeps_for(strain, len(self.velocity))
                move *= sign / (len(self.velocity) * substeps)
            yield move, substeps

    def _advance(self, displacement: np.ndarray, move: np.ndarray, substeps: int) -> None:
        for rows in _blocks(self.points.shape):
            for _ in range(substeps):
                start = self.points[rows] + displacement[rows]
                middle = start + 0.5 * _bilinear(move, start, self.periodic)
                displacement[rows] += _bilinear(move, middle, self.periodic)


class _Sampler:
    """An image prepared once for sampling at displaced pixels."""

    def __init__(self, image: np.ndarray, shape: tuple[int, ...], periodic: bool, order: int, conserve: bool) -> None:
        from scipy import ndimage

        image = np.asarray(image)
        if image.ndim not in (2, 3) or image.shape[:2] != tuple(shape):
            raise InputError(f"the image has shape {image.shape}, but the motion has {shape[0]} x {shape[1]} pixels")
        if order not in range(6):
            raise InputError(f"order must be from 0 to 5, not {order}")
        large = shape[0] * shape[1] > SINGLE_PRECISION_PIXELS
        if order > 0 or conserve:
            # Up to a few megapixels, double precision is cheap and keeps frame 0 equal to the image.
            single = large and (image.dtype != np.float64 or shape[0] * shape[1] > 8 * SINGLE_PRECISION_PIXELS)
            image = image.astype(np.float32 if single else np.float64, copy=False)
        self.image, self.periodic, self.order = image, periodic, order
        self.mode = "grid-wrap" if periodic else "mirror"
        channels = np.moveaxis(np.atleast_3d(image), 2, 0) if order > 0 else ()
        self.ranges = [(channel.min(), channel.max()) for channel in channels]
        self.coefficients = [
            ndimage.spline_filter(channel, order, image.dtype, self.mode) if order > 1 else _pad(channel, periodic)
            for channel in channels
        ]

    def __call__(self, displacement: np.ndarray, determinant: np.ndarray | None) -> np.ndarray:
        from scipy import ndimage

        height, width = self.image.shape[:2]
        frame = np.empty_like(self.image, order="C")
        channels = np.atleast_3d(frame)
        for rows in _blocks(displacement.shape):
            x = displacement[rows, :, 0] + np.arange(width, dtype=displacement.dtype)
            y = displacement[rows, :, 1] + np.arange(height, dtype=displacement.dtype)[rows, None]
            x, y = _inside(x, width, self.periodic), _inside(y, height, self.periodic)
            if self.order == 0:
                frame[rows] = self.image[(y + 0.5).astype(np.intp) % height, (x + 0.5).astype(np.intp) % width]
            for index, coefficients in enumerate(self.coefficients):
                if self.order == 1:
                    values = _gather(coefficients, x, y)
                else:
                    values = ndimage.map_coordinates(coefficients, [y, x], None, self.order, self.mode, prefilter=False)
                # Clipping before the determinant is applied keeps a density from ringing below zero.
                channels[rows, :, index] = np.clip(values, *self.ranges[index])
        if determinant is not None:
            channels *= determinant[..., None]
        return frame


def _blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    rows = max(1, _BLOCK_PIXELS // shape[1])
    return (slice(start, start + rows) for start in range(0, shape[0], rows))


def _components(vectors: np.ndarray) -> np.ndarray:
    return vectors.view(vectors.real.dtype).reshape(*vectors.shape, 2)


def _pad(field: np.ndarray, periodic: bool) -> np.ndarray:
    """Append two rows and columns: a wrapped coordinate can round up to the period itself."""
    return np.pad(np.ascontiguousarray(field), (0, 2), mode="wrap" if periodic else "edge")


def _inside(coordinate: np.ndarray, side: int, periodic: bool) -> np.ndarray:
    if periodic:
        return (coordinate - side * np.floor(coordinate / side)).clip(0, side)
    return coordinate.clip(0, side - 1)


def _bilinear(padded: np.ndarray, points: np.ndarray, periodic: bool) -> np.ndarray:
    height, width = padded.shape[0] - 2, padded.shape[1] - 2
    return _gather(padded, _inside(points.real, width, periodic), _inside(points.imag, height, periodic))


def _gather(padded: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Interpolate bilinearly. This is several times faster than `scipy.ndimage.map_coordinates` on vectors."""
    column, row = np.floor(x), np.floor(y)
    across, down = (x - column).astype(padded.dtype), (y - row).astype(padded.dtype)
    width, flat = padded.shape[1], padded.ravel()
    corner = row.astype(np.intp) * width + column.astype(np.intp)
    upper, lower = flat.take(corner), flat[width:].take(corner)
    upper += across * (flat[1:].take(corner) - upper)
    lower += across * (flat[width + 1 :].take(corner) - lower)
    upper += down * (lower - upper)
    return upper


def _linear(values: np.ndarray, positions: np.ndarray, axis: int, periodic: bool) -> np.ndarray:
    """Interpolate along one axis."""
    before = positions.astype(np.intp)
    weight = (positions - before).astype(np.result_type(values.dtype, np.float32))
    lower = values.take(before, axis, mode="wrap" if periodic else "clip").astype(weight.dtype, copy=False)
    change = values.take(before + 1, axis, mode="wrap" if periodic else "clip").astype(weight.dtype, copy=False)
    change -= lower
    change *= weight.reshape(-1, *[1] * (values.ndim - axis - 1))
    lower += change
    return lower
