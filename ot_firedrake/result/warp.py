"""Carry a user's image or points along a result's motion, from whichever grid they lie on."""

import numpy as np
from numpy.typing import ArrayLike

from ot_firedrake.errors import InputError
from ot_firedrake.io.picture import Picture, as_numbers, sides
from ot_firedrake.io.placement import Placement
from ot_firedrake.io.resampling import resampled_shape
from ot_firedrake.io.sources import Source, single_picture
from ot_firedrake.motion.kernels import interpolate
from ot_firedrake.motion.kinematics import jacobian_determinant
from ot_firedrake.motion.sampling import blocks, push, resize_vectors, sample
from ot_firedrake.motion.straight import Lines
from ot_firedrake.motion.warping import Motion, filled, looks_like_labels, read_at


def read_to_warp(image: Source | Picture, dimension: int) -> Picture:
    """Return an image or a volume in its own type, or say why it does not suit a result of this dimension."""
    if isinstance(image, Picture):
        return image
    if isinstance(image, np.ndarray) and image.ndim in (dimension, dimension + 1):
        # An array may have any number of channels here, where a reader would take many for a stack.
        pixels = as_numbers(image, "the image")
        missing = np.ma.getmaskarray(pixels) if np.ma.is_masked(pixels) else None
        return Picture("the image", np.ma.getdata(pixels), None, missing=missing, dimension=dimension)
    picture = single_picture(image, "the image", dimension=dimension)
    if picture.dimension != dimension:
        kinds = {2: "a flat image", 3: "a volume"}
        raise InputError(f"{picture.name} is {kinds[picture.dimension]}, but the result moves {kinds[dimension]}")
    return picture


def is_label_map(picture: Picture) -> bool:
    """Whether a picture has a palette, or values that look like labels. What is missing has no say."""
    pixels = picture.pixels if picture.missing is None else np.where(picture.missing, 0, picture.pixels)
    return picture.palette is not None or looks_like_labels(pixels.astype(picture.pixels.dtype), picture.dimension)


def warp_picture(
    picture: Picture, motion: Motion, affine: np.ndarray | None, *, labels: bool, conserve: bool, inverse: bool
) -> np.ndarray:
    """Return a picture's pixels at the other end of a motion, on their own grid; see `Result.warp`."""
    to_result = _onto_result(picture, motion.shape, affine)
    periodic = motion.periodic and to_result is None

    def displacement(backward: bool) -> np.ndarray:
        own = motion.displacement(backward)
        if to_result is None:
            return resize_vectors(own, picture.shape, periodic)
        return _on_other_grid(own, picture.shape, to_result, motion.periodic)

    pixels = picture.pixels
    if picture.missing is not None and not labels:
        pixels = filled(np.where(picture.missing, np.nan, pixels), picture.dimension).astype(pixels.dtype)
    back = displacement(not inverse)
    if not conserve:
        warped = read_at(pixels, back, periodic, labels)
    else:
        density = filled(pixels, picture.dimension).astype(np.result_type(pixels.dtype, np.float32), copy=False)
        if isinstance(motion, Lines):  # a map that tears or overlaps has no determinant there
            warped = push(density, displacement(inverse), periodic).astype(density.dtype, copy=False)
        else:
            warped = sample(density, back, periodic, order=0 if labels else 3)
            channels = warped.reshape(*picture.shape, -1)
            channels *= jacobian_determinant(back, periodic)[..., None]
        if not np.isfinite(pixels).all():
            warped[sample(~np.isfinite(pixels), back, periodic, order=0)] = np.nan
    if picture.missing is None:
        return warped
    return np.ma.masked_array(warped, sample(picture.missing, back, periodic, order=0))


def warp_points(points: ArrayLike, motion: Motion, inverse: bool) -> np.ndarray:
    """Return points at the other end of a motion; see `Result.warp_points`."""
    given = np.ma.filled(as_numbers(points, "the points").astype(float), np.nan)
    dimension = len(motion.shape)
    if given.shape == (0,):
        given = given.reshape(0, dimension)
    if given.shape[-1:] != (dimension,):
        letters = ", ".join("xyz"[:dimension])
        raise InputError(f"the points have shape {given.shape}; give (n, {dimension}), with {letters} in pixels")
    known = np.isfinite(given).all(axis=-1)
    moved = np.full(given.shape, np.nan)
    moved[known] = motion.move(given[known], inverse)
    return moved


def _onto_result(picture: Picture, shape: tuple[int, ...], affine: np.ndarray | None) -> np.ndarray | None:
    """The matrix from a picture's (x, y[, z], 1) to the result's, or None if the two fill the same box."""
    given, grid = picture.shape, Placement(shape, affine=affine, unit="mm")
    if min(given) < 3:
        raise InputError(f"{picture.name} is {sides(given)} pixels, but at least 3 are needed along each axis")
    if affine is None or picture.affine is None:
        if resampled_shape(given, max(shape)) != shape and resampled_shape(shape, max(given)) != given:
            order = "height x width" if len(shape) == 2 else "z x y x x"
            raise InputError(
                f"{picture.name} is {sides(given)} pixels but the result is {sides(shape)} ({order}); "
                "give an image of the same aspect ratio"
            )
        return None
    if picture.placement.matches(grid.resampled(given)):
        return None
    kept = [*range(len(shape)), 3]
    matrix = np.asarray(picture.placement.onto(grid))[np.ix_(kept, kept)]
    middle = (matrix @ [*np.subtract(given[::-1], 1) / 2, 1])[:-1]
    reach = np.abs(matrix[:-1, :-1]) @ given[::-1] / 2
    apart = np.abs(middle - np.subtract(shape[::-1], 1) / 2) > reach + np.divide(shape[::-1], 2)
    if apart.any() or np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError(f"{picture.name} and the result do not overlap in world coordinates; check its affine")
    return matrix


def _on_other_grid(
    displacement: np.ndarray, shape: tuple[int, ...], to_result: np.ndarray, periodic: bool
) -> np.ndarray:
    """The result's displacement at the pixels of another grid, measured in those pixels."""
    linear, offset = to_result[:-1, :-1], to_result[:-1, -1]
    to_other = np.linalg.inv(linear)
    moved = np.empty((*shape, len(shape)), displacement.dtype)
    for rows, positions in blocks(shape, np.dtype(float)):
        moved[rows] = interpolate(displacement, positions @ linear.T + offset, periodic) @ to_other.T
    return moved
