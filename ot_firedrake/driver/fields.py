"""From a solved control to the arrays of a `Result`, in pixels, on the frames' grid."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ot_firedrake.io.frames import Frames
from ot_firedrake.io.nifti_writer import in_millimetres
from ot_firedrake.io.resampling import resample
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.motion.kinematics import Paths, jacobian_determinant
from ot_firedrake.motion.sampling import Sampler, coverage, precision, push, resize, resize_vectors
from ot_firedrake.motion.straight import Lines
from ot_firedrake.motion.warping import Motion, follow
from ot_firedrake.result.deferred import Deferred


@dataclass(frozen=True, eq=False)
class Fields:
    """What a solve hands to its result and to its report.

    Attributes
    ----------
    arrays
        Every keyword of `Result` but ``report`` and ``comm``. The states between the ends may be left until needed.
    last : array
        The final state.
    flow : array
    folds : float
        The share of the solve's pixels at which the flow's Jacobian determinant is not positive.
    """

    arrays: dict[str, Any]
    last: Array
    flow: Array
    folds: float


def grid_fields(
    frames: Frames,
    control: Array,
    parameters: Parameters,
    steps: int,
    comm: Any,
    *,
    states: Array | None = None,
    gains: Sequence[float] | None = None,
) -> Fields:
    """Return the result's arrays on every rank.

    Parameters
    ----------
    frames
        The images as read. They may be finer than the control, and the result then has their resolution and unit.
    control : (controls, *shape, components) array
        The whole velocity in its own pixels, followed by the source's rate if there is one.
    parameters, steps
    comm : MPI communicator or None
        The ranks that share the tracing of paths.
    states : (steps + 1, *shape) array, optional
        The discrete states on the control's grid. By default, the first frame is carried along the paths.
    gains : sequence of float, optional
        A factor for each state, which undoes the correction of mass. Given states are scaled in place.
    """
    shape, solved = frames.grey.shape[1:], control.shape[1:-1]
    periodic = parameters.periodic
    velocity = np.ascontiguousarray(control[..., : len(shape)], precision(solved))
    colour = None if frames.colour is None else np.ascontiguousarray(frames.colour[:: len(frames.colour) - 1])
    ends = frames.grey if colour is None else colour
    first, last = (resample(image, solved) if parameters.straight else image for image in (ends[0], ends[-1]))
    motion = follow(velocity, steps, asdict(parameters), first, last)
    flow = _displacement(motion, False, comm)

    factors = np.ones(steps + 1) if gains is None else np.asarray(gains)
    arrays: dict[str, Any] = {}
    if states is None:
        carrier = _Carrier(frames.grey[0], motion, parameters)
        final = carrier.last(comm)
        final *= factors[-1]
        arrays["states"] = Deferred((steps + 1, *shape), functools.partial(carrier.states, final, factors))
    else:
        if shape != solved:
            states = _with_detail(states, frames, _Carrier(frames.grey[0], motion, parameters))
        if gains is not None:
            states *= factors.reshape(-1, *[1] * len(shape))
        arrays["states"], final = states, states[-1]

    arrays["flow"] = resize_vectors(flow, shape, periodic)
    if parameters.straight:
        arrays["velocity"] = arrays["flow"][None]
    else:
        arrays["velocity"] = _each(velocity, lambda field: resize_vectors(field, shape, periodic))
    if control.shape[-1] > len(shape):
        rates = control[..., -1].astype(precision(shape))
        arrays["source"] = _each(rates, lambda rate: resize(rate, shape, periodic))
    if frames.affine is not None:
        arrays["affine"] = in_millimetres(frames.affine, frames.original.unit)
    arrays |= {"target": frames.grey[-1], "colour": colour, "spacing": frames.spacing}
    return Fields(arrays, final, arrays["flow"], float(np.mean(jacobian_determinant(flow, periodic) <= 0)))


class _Carrier:
    """Carries the first image, with all its detail, along a motion of the same or a lower resolution."""

    def __init__(self, image: Array, motion: Motion, parameters: Parameters) -> None:
        self.image, self.motion, self.parameters = image, motion, parameters
        self.conserve = parameters.model == "continuity"
        self.pushed = self.conserve and isinstance(motion, Lines)  # the inverse of a map that tears has no determinant

    def last(self, comm: Any) -> Array:
        if self.pushed:
            return self._push(1.0)
        return self._read(self._sampler(), _displacement(self.motion, True, comm))

    def later(self) -> Iterator[Array]:
        """Yield the states after the first. This involves no other rank."""
        steps = self.motion.steps
        if self.pushed:
            return (self._push(step / steps) for step in range(1, steps + 1))
        sampler = self._sampler()
        return (self._read(sampler, origin) for origin in self.motion.origins())

    def states(self, last: Array, factors: Array) -> Array:
        """Return all the states, given the last."""
        states = np.empty((len(factors), *last.shape), last.dtype)
        states[0], states[-1] = self.image, last
        for step, state in zip(range(1, len(states) - 1), self.later(), strict=False):
            np.multiply(state, float(factors[step]), out=states[step])
        return states

    def _sampler(self) -> Sampler:
        return Sampler(self.image, self.image.shape, self.motion.periodic)

    def _read(self, sampler: Sampler, origin: Array) -> Array:
        shape, periodic = self.image.shape, self.motion.periodic
        displacement = resize_vectors(origin, shape, periodic)
        state = sampler(displacement)
        if self.conserve:
            state *= resize(jacobian_determinant(origin, periodic), shape, periodic)
        if self.parameters.boundary == "dirichlet":
            state *= coverage(displacement)
        return state

    def _push(self, time: float) -> Array:
        flow = resize_vectors(self.motion.displacement(), self.image.shape, self.motion.periodic)
        return push(self.image, time * flow, self.motion.periodic)


def _displacement(motion: Motion, inverse: bool, comm: Any) -> Array:
    """The whole displacement, of which each rank traces some rows."""
    if comm is None or comm.size == 1 or not isinstance(motion, Paths) or motion.shape[0] < comm.size:
        return motion.displacement(inverse)
    cuts = np.linspace(0, motion.shape[0], comm.size + 1).astype(int)
    part = motion.displacement(inverse, slice(cuts[comm.rank], cuts[comm.rank + 1]))
    whole = np.empty((motion.shape[0], *part.shape[1:]), part.dtype)
    comm.Allgatherv(part, (whole, (np.diff(cuts) * whole[0].size).tolist()))
    return whole


def _each(fields: Array, change: Callable[[Array], Array]) -> Array:
    """Change the resolution of each field, without a second copy of them all."""
    first = change(fields[0])
    if first.shape == fields.shape[1:]:
        return fields
    changed = np.empty((len(fields), *first.shape), first.dtype)
    for index, field in enumerate(fields):
        changed[index] = change(field) if index else first
    return changed


def _with_detail(coarse: Array, frames: Frames, carrier: _Carrier) -> Array:
    """Enlarge discrete states, and add the first image's detail that they lack, carried along the paths."""
    first, parameters = frames.grey[0], carrier.parameters
    steps = len(coarse) - 1
    states = np.empty((steps + 1, *first.shape), precision(first.shape))
    states[0] = first
    for step, state in enumerate(carrier.later(), start=1):
        if parameters.diffusion:
            from scipy import ndimage

            widths = np.sqrt(2 * parameters.diffusion * step / steps) / np.array(frames.spacing[::-1])
            state = ndimage.gaussian_filter(state, widths, mode="wrap" if parameters.periodic else "reflect")
        states[step] = state + resample(coarse[step] - resample(state, coarse.shape[1:]), first.shape)
        if first.min() >= 0 and coarse[step].min() >= 0:  # a density stays one, and keeps its total
            total = states[step].sum(dtype=float)
            states[step].clip(0, out=states[step])
            states[step] *= total / (states[step].sum(dtype=float) or 1)
    return states
