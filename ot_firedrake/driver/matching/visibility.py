"""Which pixels can be compared along a guessed motion: those that neither leave the image nor meet missing data."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ot_firedrake.discretisations.characteristics.feet import Feet, StraightPaths
from ot_firedrake.discretisations.characteristics.sampling import Spline
from ot_firedrake.discretisations.strips import Strips
from ot_firedrake.model.level import Array, Level

BAND, WIDEST_BAND = 1.5, 0.1
"""The width that the filters spoil along an edge, as a multiple of theirs, and the largest share of a side for it."""


def with_visibility(level: Level, control: Array, comm: MPI.Comm, unhidden: Array | None = None) -> Level:
    """A level of composed advection whose ``valid`` follows a control (controls, *shape, dimension) in pixels.

    The weights then stay as they are while the level is solved. If they followed the iterate, it would pay to send
    whatever is hard to match out of the image. ``unhidden`` is a further factor for the last frame.
    """
    intervals, parameters = len(level.frames) - 1, level.parameters
    if level.steps % intervals:
        return level
    layout, counts = Strips(level, comm, level.frames.dtype), range(0, level.steps + 1, level.steps // intervals)
    paths = (StraightPaths if parameters.straight else Feet)(level, layout, counts[1:])
    paths.trace(layout.scatter_velocity(control * level.units.astype(layout.dtype)))
    known = level.valid if level.valid is not None else np.ones((intervals + 1, *[1] * len(level.shape)), layout.dtype)
    valid = np.ones(level.frames.shape, layout.dtype)
    for frame in range(1, intervals + 1):
        moves = paths.displacement(counts[frame])
        sampled, compared = (frame, 0) if parameters.straight else (0, frame)
        share = _inside(level, layout, moves) if parameters.boundary == "open" else np.ones_like(layout.volumes)
        if (data := known[sampled] * level.mask).min() < 0.999:  # resampling leaves a whole pixel a little short of 1
            found = np.empty_like(share)
            Spline(data[None], layout, "open").sample(moves, 1 / level.geometry.widths, found)
            share *= found.clip(0, 1)
        valid[frame] = layout.gather(share[None])[0] * known[compared]
    if unhidden is not None:
        valid[-1] *= unhidden
    return replace(level, valid=valid)


def _inside(level: Level, layout: Strips, moves: Array) -> Array:
    """1 for each of this rank's pixels that lies well within the image before and after a move, falling to 0 outside.

    The filters invent what lies beyond the edge, so a band along it does not compare well with the same content further
    in. The band is left out gradually, and never takes much of a short side.
    """
    parameters, geometry = level.parameters, level.geometry
    share = np.ones(layout.local_shape, layout.dtype)
    components = moves.reshape(-1, *layout.local_shape)
    for axis, (component, width) in enumerate(zip(components[::-1], geometry.widths[::-1].tolist(), strict=True)):
        count = level.shape[axis]
        band = min(BAND * (parameters.smoothing + parameters.detail) * geometry.h / width, WIDEST_BAND * count)
        own = (np.arange(count) - (count - 1) / 2)[layout.rows if axis == 0 else slice(None)]
        place = own.astype(layout.dtype).reshape(-1, *[1] * (share.ndim - 1 - axis))
        moved = component / width
        depth = (count + 1) / 2 - np.maximum(abs(moved + place), abs(place))
        # What has not moved across the band has the same surroundings in both frames.
        spoilt = band * np.minimum(abs(moved), 1)
        np.minimum(share, (depth - spoilt / 2) / (1 + spoilt / 2), out=share)
    return share.clip(0, 1).ravel()
