"""Summarise a result: the sheet of pictures, and the table that a notebook shows."""

import base64
import html
import textwrap
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ot_firedrake.io.flow import flow_colours
from ot_firedrake.io.resampling import resample
from ot_firedrake.pictures.animation import display_shape, render, write_gif

if TYPE_CHECKING:
    from ot_firedrake.result import Result

_PANEL_PIXELS = 480
_ARROWS_A_SIDE = 18
_WARNING_COLOUR = "#b00020"


class _Sheet(Figure):
    """A figure that shows itself in a notebook even if pyplot, which registers that, was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_summary(result: "Result") -> Figure:
    """Draw the sheet of `Result.plot`, without touching pyplot's state."""
    height, width = result.target.shape
    aspect = float(np.clip(height / width, 0.45, 1.4))
    heights = [2.4 * aspect + 0.45, (2.6 if result.superpixels is None else 2.4) * aspect + 1.2]
    figure = _Sheet(figsize=(15, sum(heights) + 0.7), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    figure.suptitle(_headline(result), color="black" if result.converged else _WARNING_COLOUR, parse_math=False)
    top, bottom = np.ravel(np.asarray(figure.subfigures(2, 1, height_ratios=heights)))

    frames = render(result, _PANEL_PIXELS)
    steps = len(frames) - 1
    shown = np.unique(np.rint(np.linspace(0, steps, 5)).astype(int))
    *frame_axes, target_axes = top.subplots(1, len(shown) + 1)
    for axes, index in zip(frame_axes, shown, strict=True):
        _show(axes, result, frames[index], f"t = {index / steps:.2g}", "gray", (0, 1))
    target = resample(result.target if result.colour is None else result.colour[1], frames.shape[1:3])
    black = min(0.0, float(result.states[0].min()), float(result.target.min()))
    _show(target_axes, result, target if target.ndim == 2 else target.clip(0, 1), "Target", "gray", (black, 1))

    panels = bottom.subplots(1, 4 if result.superpixels is None else 5)
    _draw_flow(panels[0], result)
    if result.superpixels is not None:
        _draw_superpixels(panels[1], result, result.superpixels, frames[0])
    _draw_misfit(panels[-3], result)
    _draw_jacobian(panels[-2], result)
    _draw_convergence(panels[-1], result)
    return figure


def summary_html(result: "Result") -> str:
    """Return the animation beside a table of the main figures."""
    animation = BytesIO()
    write_gif(animation, result, longest=360)
    misfit = result.report.get("misfit") or {}
    rows = [
        ("Status", _status(result)),
        ("Size", "{} x {} pixels, {} steps".format(*result.target.shape, len(result.velocity))),
        ("Objective", _number(result.objective)),
        ("RMS misfit", f"{_number(misfit.get('initial'))} at first, {_number(misfit.get('final'))} at the end"),
        ("Largest displacement", f"{_number(_longest(result.flow))} pixels"),
        ("Folded pixels", f"{100 * np.mean(result.jacobian <= 0):.3g}%"),
        ("Seconds", _number(result.report.get("seconds"))),
        ("Parameters", _settings(result)),
        *(("Note", note) for note in result.report.get("notes", ())),
    ]
    cells = "".join(
        f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for label, value in rows
    )
    source = "data:image/gif;base64," + base64.b64encode(animation.getvalue()).decode()
    return (  # the two classes keep MathJax from reading dollars in file names as formulae
        '<div class="tex2jax_ignore mathjax_ignore" style="display:flex;flex-wrap:wrap;gap:1em;align-items:start">'
        f'<img alt="The morph" src="{source}"><table>{cells}</table></div>'
    )


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.3g}"


def _longest(vectors: np.ndarray) -> float:
    return float(np.nan_to_num(np.hypot(vectors[..., 0], vectors[..., 1]), posinf=0).max())


def _status(result: "Result") -> str:
    status, reason = "Converged" if result.converged else "NOT CONVERGED", result.report.get("reason")
    return f"{status}: {reason}" if reason else status


def _settings(result: "Result") -> str:
    keys = ("model", "discretisation", "scheme", "boundary", "regulariser", "steps", "beta", "gamma", "delta", "method")
    values = {key: result.parameters[key] for key in keys if result.parameters.get(key) is not None}
    return ", ".join(f"{key} {_number(value) if isinstance(value, float) else value}" for key, value in values.items())


def _headline(result: "Result") -> str:
    return "\n".join(textwrap.fill(line, 150) for line in (_status(result), _settings(result)))


def _show(
    axes: Axes, result: "Result", image: np.ndarray, title: str, colours: Any, limits: tuple[float, float]
) -> Any:
    """Show an image of any resolution in the result's pixel coordinates."""
    height, width = result.target.shape
    axes.set_title(title, fontsize=10)
    axes.set(xticks=[], yticks=[])
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    return axes.imshow(image, cmap=colours, vmin=limits[0], vmax=limits[1], extent=extent)


def _shrunk(image: np.ndarray) -> np.ndarray:
    return resample(image, display_shape(image.shape[:2], _PANEL_PIXELS))


def _colour_bar(axes: Axes, image: Any) -> Any:
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((0.1, -0.09, 0.8, 0.05)), orientation="horizontal")
    bar.ax.tick_params(labelsize=8)
    bar.ax.xaxis.set_major_locator(MaxNLocator(4, symmetric=True))
    return bar


def _arrows(axes: Axes, points: np.ndarray, vectors: np.ndarray, spacing: float, colour: str) -> None:
    """Draw arrows, the longest a little shorter than the spacing between them."""
    if longest := _longest(vectors):
        x, y, u, v = *points.reshape(-1, 2).T, *vectors.reshape(-1, 2).T
        axes.quiver(x, y, u, v, angles="xy", scale_units="xy", scale=1.2 * longest / spacing, color=colour, width=0.004)


def _draw_flow(axes: Axes, result: "Result") -> None:
    longest = _longest(result.flow)
    saturated = max(longest, 1e-3)  # round-off is not motion
    _show(axes, result, flow_colours(_shrunk(result.flow), saturated * 1.0001), "Flow", None, (0, 1))
    height, width = result.target.shape
    spacing = max(1, round(max(height, width) / _ARROWS_A_SIDE))
    rows, columns = (np.arange(min(spacing, side) // 2, side, spacing) for side in (height, width))
    if longest >= saturated:
        _arrows(axes, np.stack(np.meshgrid(columns, rows), -1), result.flow[np.ix_(rows, columns)], spacing, "black")

    key = axes.inset_axes((0.0, -0.26, 0.24, 0.24))
    disc = np.stack(np.meshgrid(*[np.linspace(-1, 1, 65)] * 2), axis=-1)
    key.imshow(np.dstack([flow_colours(disc, 1), np.uint8(255) * (np.hypot(disc[..., 0], disc[..., 1]) <= 1)]))
    key.set_axis_off()
    caption = f"Rim: {saturated:.3g} pixels\nArrows not to scale"
    axes.text(0.27, -0.14, caption, transform=axes.transAxes, fontsize=8, va="center")


def _draw_superpixels(axes: Axes, result: "Result", labels: np.ndarray, first: np.ndarray) -> None:
    from skimage.segmentation import find_boundaries

    _show(axes, result, first, "Superpixels, mean velocity", "gray", (0, 1))
    height, width = labels.shape
    shape = display_shape(labels.shape, _PANEL_PIXELS)
    if max(shape) < _PANEL_PIXELS:  # draw thin outlines around large pixels
        shape = (height * (_PANEL_PIXELS // max(shape)), width * (_PANEL_PIXELS // max(shape)))
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(shape, labels.shape, strict=True)
    )
    outlines = np.zeros((*shape, 4))
    outlines[find_boundaries(labels[np.ix_(rows, columns)])] = (1, 0.85, 0, 0.45)
    _show(axes, result, outlines, axes.get_title(), None, (0, 1))
    if result.centres is not None and len(result.centres):
        column, row = np.rint(result.centres).astype(int).clip(0, (width - 1, height - 1)).T
        spacing = (height * width / len(result.centres)) ** 0.5
        _arrows(axes, result.centres, result.velocity[:, row, column].mean(axis=0), 1.3 * spacing, "red")


def _draw_misfit(axes: Axes, result: "Result") -> None:
    remaining, initial = result.states[-1] - result.target, result.states[0] - result.target
    # The scale is that of the initial misfit, so that a good match looks blank.
    limit = max(float(np.abs(initial).max()), 1e-3)
    before, after = (np.sqrt(np.mean(misfit**2)) for misfit in (initial, remaining))
    title = f"Last state - target\nRMS {after:.3g}, from {before:.3g}"
    _colour_bar(axes, _show(axes, result, _shrunk(remaining), title, "RdBu_r", (-limit, limit)))


def _draw_jacobian(axes: Axes, result: "Result") -> None:
    determinant = result.jacobian
    folded = determinant <= 0
    logarithm = np.log2(_shrunk(determinant).clip(1 / 8, 8))
    limit = max(float(np.nan_to_num(np.abs(logarithm)).max()), 0.1)
    folds = f"{100 * folded.mean():.2g}% folded, in red" if folded.any() else "no folds"
    title = f"Jacobian determinant\n{determinant.min():.2f} to {determinant.max():.2f}, {folds}"
    bar = _colour_bar(axes, _show(axes, result, logarithm, title, "BrBG", (-limit, limit)))
    bar.set_ticks([-limit, 0, limit], labels=[f"{2**-limit:.2f}", "1", f"{2**limit:.2f}"])
    if folded.any():
        marks = np.ma.masked_equal(_shrunk(folded) > 0, False)
        _show(axes, result, marks, title, ListedColormap(["red"]), (0, 1))


def _draw_convergence(axes: Axes, result: "Result") -> None:
    history = result.report.get("coarse_iterations", []) + result.iterations
    levels = np.array([entry.get("level") or 0 for entry in history])
    starts = np.flatnonzero(np.diff(levels)) + 1
    drawn = False
    for key, label, colour in (("objective", "objective", "C0"), ("gradient_norm", "relative gradient", "C1")):
        values = np.array([entry.get(key) for entry in history], float)
        values[~(np.isfinite(values) & (values > 0))] = np.nan
        if np.isfinite(values).any():
            drawn = True
            # Objectives of different levels are not comparable, so the line breaks between them.
            positions = np.insert(np.arange(len(values), dtype=float), starts, np.nan)
            axes.semilogy(positions, np.insert(values, starts, np.nan), ".-", color=colour, label=label, markersize=4)
    axes.set_title("Convergence" + (", coarse to fine" if len(starts) else ""), fontsize=10)
    if not drawn:
        axes.text(0.5, 0.5, "No iterations to show", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    for start in starts:
        axes.axvline(start - 0.5, color="0.8", linewidth=0.8)
    axes.set_xlabel("Iteration", fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.tick_params(which="both", labelsize=8)
    axes.legend(fontsize=8)
