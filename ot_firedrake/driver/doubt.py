"""Whether a converged solve has explained its images, and the likely cause if it has not.

A small misfit proves little for optical flow, which is supple enough to fit a good part of any image to any other. So a
flow is judged by the correlation of fine detail along it. Between densities, any two shapes are a fair problem, and
the misfit and the mass are what count.
"""

import numpy as np

from ot_firedrake.driver.agreement import Agreement, reduced_shape
from ot_firedrake.io.frames import Frames
from ot_firedrake.model.bulk import is_blank
from ot_firedrake.model.exposure import View, overlap
from ot_firedrake.model.filters import blurred, to_level
from ot_firedrake.model.geometry import Array
from ot_firedrake.model.level import Level
from ot_firedrake.model.pixels import outermost

# Right flows correlate by 0.83 (particle images) to 1. Most of those between unrelated images reach 0.2 to 0.75.
_CORRELATED = 0.8
_FRAGILE = 0.1  # of correlation. Noise alone lowers it, but then blurring the flow takes no more than this
_GRAINY = 0.25  # noise that is strong enough to do so has several times this energy
_CHANCE, _CERTAIN = 0.45, 0.92  # a chance fit falls under the first when blurred, and never reaches the second
_CONCENTRATED = 0.4  # of the misfit in a twentieth of the pixels; noise puts a tenth there
_LEAST_IN_SIGHT = 0.15  # of the detail, which is too little to tell a match from chance

_MISFIT_LEFT = 0.6  # of the misfit at rest. Throwing a shape away, in place of moving it, leaves 0.7
_MISFIT_SEEN = 0.25  # of the contrast; less is noise, or a frame that hardly differs
_MASS_LOST = 0.1  # a share well above the few hundredths that cross the edge of a photograph
_MASS_CUT = 0.8  # a ratio of totals under which scaling one frame up distorts the motion


def doubts(level: Level, frames: Frames, moved: Array, flow: Array) -> list[str]:
    """Return the text of a `FitWarning` for each reason to doubt an answer.

    Parameters
    ----------
    level
        The finest level, before its frames are filtered.
    frames
        The images as read, at the result's resolution.
    moved
        The first of them at the end of its journey.
    flow
        The displacement, in those pixels.
    """
    if level.parameters.model == "advection" and not level.has_further_terms:
        doubt = _blank_end(level, has_mass=False) or _unmatched(level, flow)
    else:
        doubt = _blank_end(level, has_mass=True) or _lost_mass(level, frames, moved)
        doubt = doubt or _cut_mass(level, frames) or _misfit_left(level, frames, moved)
    return [doubt] if doubt else []


def _blank_end(level: Level, has_mass: bool) -> str | None:
    """An even density may be moved onto any other, and a source may take all of it away."""
    first, last = level.frames[0], level.frames[-1]
    blank = [is_blank(frame.min(), frame.max()) for frame in (first, last)]
    if has_mass and not all(blank):
        blank = [not first.any(), not (last.any() or level.parameters.source or level.step_form)]
    if not any(blank):
        return None
    which = "both frames are" if all(blank) else "the first frame is" if blank[0] else "the last frame is"
    return f"{which} blank, so no motion can be seen; check the file, the channel and the mask"


def _unmatched(level: Level, flow: Array) -> str | None:
    fit = Agreement(level, flow)
    if fit.in_sight < _LEAST_IN_SIGHT:
        if len(level.frames) > 2:  # a long pan, which the frames between have followed
            return None
        finding = f"only {fit.in_sight:.0%} of the first frame's detail lands where the last has data"
        return f"{finding}; {_cause(level, fit)}"
    finding = f"the flow does not explain the images (their detail correlates by {fit.correlation:.2f})"
    is_weak = fit.correlation < _CORRELATED
    is_chance = fit.smooth_correlation < _CHANCE and fit.correlation < _CERTAIN
    may_be_noise = fit.grain > _GRAINY and fit.smooth_correlation > fit.correlation - _FRAGILE
    if is_chance or (is_weak and not may_be_noise):
        return f"{finding}; {_cause(level, fit)}"
    if is_weak and fit.concentration > _CONCENTRATED:
        return (
            f"{finding}; something appears, vanishes or moves beyond reach in a small part of them: "
            "mask it, add frames between, or try morph"
        )
    return None


def _cause(level: Level, fit: Agreement) -> str:
    """Why two frames do not match, and what to try."""
    first, last = (View(detail, known > 0.5) for detail, known in zip(fit.details, fit.known, strict=True))
    here, there, likeness = overlap(first, last, reach=1 - _LEAST_IN_SIGHT)
    if likeness > _CORRELATED:
        blocks = [end.start - start.start for start, end in zip(here, there, strict=True)]
        shift = np.multiply(blocks, first.block) * np.divide(level.shape, first.image.shape)
        pixels = ", ".join(f"{round(length)}" for length in shift[::-1])
        return (
            f"the motion seems beyond reach, as a shift of about ({pixels}) pixels matches: crop the frames to what "
            "they share, add frames between, or lower beta if you set it"
        )
    if overlap(first, View(-last.image, last.known))[2] > _CORRELATED:
        return "one frame seems to be the negative of the other: invert it"
    is_noise = _is_noise(level.frames[0])
    if is_noise != _is_noise(level.frames[-1]):
        return f"the {'first' if is_noise else 'last'} frame seems blank but for noise: check the file and channel"
    return (
        "they may be unrelated, or the motion beyond reach: check the files, align them roughly or add frames "
        "between; to turn one picture into another, use morph"
    )


def _is_noise(frame: Array) -> bool:
    """Whether neighbours differ as much as any two pixels, which gives twice the variance."""
    return bool(np.diff(frame).var() > 1.8 * frame.var())


def _totals(frames: Frames, *images: Array) -> list[float] | None:
    """The mass of each image within the mask, or None if they are not densities."""
    weights = 1.0 if frames.mask is None else frames.mask
    totals = [float(np.sum(weights * image)) for image in images]
    ends = frames.grey[0], frames.grey[-1]
    is_density = all(np.sum(weights * abs(frame)) < 2 * np.sum(weights * frame) for frame in ends)
    return totals if is_density else None


def _lost_mass(level: Level, frames: Frames, moved: Array) -> str | None:
    parameters = level.parameters
    if parameters.boundary in ("closed", "periodic") or parameters.source or level.step_form:
        return None
    given, kept, wanted = _totals(frames, frames.grey[0], moved, frames.grey[-1]) or (0, 0, 0)
    expected = wanted if parameters.mass_correction else min(given, wanted)
    if parameters.model != "continuity" or kept >= (1 - _MASS_LOST) * expected:
        return None
    return (
        f"{1 - kept / expected:.0%} of the mass was lost through the edge, probably because it has too far to go; "
        "try boundary closed, or wasserstein"
    )


def _cut_mass(level: Level, frames: Frames) -> str | None:
    """Mass that really crosses the edge is taken for a change of brightness."""
    ends = frames.grey[0], frames.grey[-1]
    totals = _totals(frames, *ends) if level.parameters.mass_correction and frames.mask is None else None
    if totals is None or min(totals) > _MASS_CUT * max(totals):
        return None
    lighter = int(np.argmin(totals))
    # A shape is cut by the edge if it is still a quarter of its height there, and clear of it under a tenth.
    if _edge_height(ends[lighter]) < 0.25 or _edge_height(ends[1 - lighter]) > 0.1:
        return None
    return (
        f"mass seems to {'leave' if lighter else 'enter'} through the edge, since the {'last' if lighter else 'first'} "
        f"frame is cut by it and holds {min(totals) / max(totals):.0%} of the other's; the two were scaled to match, "
        "which distorts the motion: try boundary open without mass correction, or flow"
    )


def _edge_height(image: Array) -> float:
    """The greatest value on the edge, as a share of the image's."""
    return outermost(image).max() / image.max()


def _misfit_left(level: Level, frames: Frames, moved: Array) -> str | None:
    first, last = frames.grey[0], frames.grey[-1]
    weights = np.ones(frames.shape) if frames.mask is None else frames.mask
    if frames.valid is not None:
        weights = weights * frames.valid[0] * frames.valid[-1]
    totals = _totals(frames, first, last) if level.parameters.mass_correction else None
    gain = 1.0 if totals is None else totals[1] / totals[0]

    def size(difference: Array) -> float:
        """The norm without the noise, which no motion explains."""
        small = to_level(weights * difference, reduced_shape(frames.shape))
        return float(np.linalg.norm(blurred(small, np.ones(small.ndim))))

    if not weights.any():
        return "the first and the last frame have data at no common pixel, so the motion is a guess; check their gaps"
    before, after = size(gain * first - last), size(moved - last)
    contrast = max(size(image - np.average(image, weights=weights)) for image in (gain * first, last))
    if after <= max(_MISFIT_LEFT * before, _MISFIT_SEEN * contrast):
        return None
    given, wanted = _totals(frames, first, last) or (1, 1)
    if totals is None and not level.parameters.source and min(given, wanted) < _MASS_CUT * max(given, wanted):
        advice = f"the last frame has {wanted / given:.3g} times the mass of the first: try mass correction or a source"
    else:
        advice = "the motion may be beyond reach, or cost too much: try a smaller beta, frames between, or wasserstein"
    return f"the solve left {after / (before or after):.0%} of the misfit; {advice}"
