"""The sheet of a tracked sequence: its maps, its pathlines, and how each pair went."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ot_firedrake.motion.pathlines import Traced
from ot_firedrake.pictures import captions
from ot_firedrake.pictures.panel import Panel, arrangement, shrunk
from ot_firedrake.pictures.scene import Scene

_WIDTH, _MARGIN, _LINE = 15.0, 0.12, 0.21  # inches: the sheet, what parts its panels, and a line of the headline
_TITLES, _KEYS, _CURVES, _TICKS = 0.55, 0.9, 1.5, 0.5  # inches: above and below the panels, the curves, and below those
_TALLEST = 8.0  # inches
_BULK = 99  # the percentile that a colour scale ends at, so that a few pixels do not dull the rest
_PECLET_DECADES = 2  # on either side of 1, where drift and diffusion balance
_MOST_SEGMENTS = 40  # of a drawn line; more cannot be seen, and are slow
_WARNING_COLOUR, _BLANK = "#b00020", "0.85"


def draw_maps(scene: Scene, maps: Mapping[str, np.ndarray], lines: Traced) -> Figure:
    """Draw the maps of a sequence whose total is ``scene``. A volume's are three slices, and its lines projections."""
    report, columns = scene.report, 3 + len(maps)
    doubts = [f"Warning: {text}" for text in captions.warnings(report)]
    title = "\n".join(textwrap.fill(text, 170) for text in [captions.status(report), *doubts])
    _, width, height = arrangement(scene)
    panels = min((_WIDTH / columns - _MARGIN) * height / width, _TALLEST)
    below = _TICKS + _CURVES + _KEYS
    sheet_height = below + panels + _TITLES + _LINE * (title.count("\n") + 1) + _MARGIN
    figure = Figure(figsize=(_WIDTH, round(sheet_height, 2)), dpi=100)
    FigureCanvasAgg(figure)
    colour = "black" if report["converged"] and not doubts else _WARNING_COLOUR
    figure.suptitle(title, y=1 - _MARGIN / sheet_height, color=colour, fontsize=11, parse_math=False)

    def place(column: int, count: int, bottom: float, height: float, indent: float = 0) -> Axes:
        cell = (_WIDTH - _MARGIN) / count
        box = _MARGIN + column * cell + indent, bottom, cell - _MARGIN - indent, height
        return figure.add_axes(tuple(np.divide(box, (_WIDTH, sheet_height) * 2)))

    axes = (place(column, columns, below, panels) for column in range(columns))
    for name, image in zip(("First frame", "Last frame"), scene.ends, strict=True):
        panel = Panel(next(axes), scene, name)
        panel.show([scene.toned(plane) for plane in panel.cut(image)])
    panel.name_sections()
    unit = "pixels" if set(scene.spacing) == {1} else "mm" if _in_millimetres(scene) else "the spacing's unit"
    known = maps["speed"] > 0
    _draw_map(Panel(next(axes), scene, f"Mean speed\n{unit} a frame"), maps["speed"], known, "viridis", signed=False)
    if "source" in maps:
        _draw_map(Panel(next(axes), scene, "Mean source\ngrowth a frame"), maps["source"], known, "PiYG", signed=True)
    if "peclet" in maps:
        _draw_peclet(Panel(next(axes), scene, "Peclet number\ndrift over diffusion"), maps["peclet"], known)
    seen = "\nseen through the volume" * (len(scene.shape) == 3)
    _draw_pathlines(Panel(next(axes), scene, f"{len(lines.points)} pathlines, by frame{seen}"), scene, lines)

    pairs = report["pairs"]
    left = [pair["misfit"]["final"] / (pair["misfit"]["initial"] or 1) for pair in pairs]
    curves = {f"Mean speed, in {unit} a frame": [pair["speed"] for pair in pairs], "Share of the misfit left": left}
    for column, (name, values) in enumerate(curves.items()):
        _draw_curve(place(column, len(curves), _TICKS, _CURVES, indent=0.6), name, values, pairs)
    return figure


def _in_millimetres(scene: Scene) -> bool:
    sizes = None if scene.affine is None else np.linalg.norm(scene.affine[:3, : len(scene.shape)], axis=0)
    return sizes is not None and np.allclose(sizes, scene.spacing, rtol=1e-3)


def _show(panel: Panel, values: np.ndarray, known: np.ndarray, colours: str, limits: tuple[float, float]) -> None:
    masks = panel.cut(known.astype(np.float32))
    planes = [np.ma.masked_where(mask < 0.5, plane) for plane, mask in zip(panel.cut(values), masks, strict=True)]
    panel.show(planes, colormaps[colours].with_extremes(bad=_BLANK), limits)


def _draw_map(panel: Panel, values: np.ndarray, known: np.ndarray, colours: str, *, signed: bool) -> None:
    top = max(float(np.percentile(abs(values[known]), _BULK)) if known.any() else 0, 1e-6)
    limits = -top if signed else 0.0, top
    _show(panel, values, known, colours, limits)
    panel.colour_bar(colours, [f"{value:.2g}" for value in np.linspace(*limits, 3)])


def _draw_peclet(panel: Panel, values: np.ndarray, known: np.ndarray) -> None:
    decades = np.log10(values.clip(10.0**-_PECLET_DECADES))
    top = max(_PECLET_DECADES, np.ceil(np.percentile(decades[known], _BULK)) if known.any() else 0)
    _show(panel, decades, known, "coolwarm", (-top, top))
    panel.colour_bar("coolwarm", [f"{10.0**-top:g}", "1", f"{10.0**top:g}"])


def _draw_pathlines(panel: Panel, scene: Scene, lines: Traced) -> None:
    first = scene.toned(scene.states[0])
    kept = np.unique(np.linspace(0, len(lines.times) - 1, _MOST_SEGMENTS + 1).round().astype(int))
    points, times = lines.points[:, kept, ::-1], lines.times[kept]
    backgrounds = []
    for section, (left, right, bottom, top) in zip(panel.sections, panel.boxes, strict=True):
        normal = tuple(axis for axis in range(first.ndim) if axis not in section.axes)
        backgrounds.append(shrunk(section.cut(np.broadcast_to(first.max(axis=normal, keepdims=True), first.shape))))
        shares = (points[..., section.axes] + 0.5) / np.take(scene.shape, section.axes)
        shares = np.where(np.array(section.signs) > 0, shares, 1 - shares)
        placed = shares[..., ::-1] * (right - left, bottom - top) + (left, top)
        segments = np.stack([placed[:, :-1], placed[:, 1:]], axis=2).reshape(-1, 2, 2)
        middles = np.tile((times[1:] + times[:-1]) / (2 * times[-1]), len(placed))
        drawn = LineCollection(list(segments), colors=colormaps["autumn"](middles), linewidths=0.8)
        panel.axes.add_collection(drawn, autolim=False)
        drawn.set_clip_path(Rectangle((left, top), right - left, bottom - top, transform=panel.axes.transData))
    panel.show(backgrounds, limits=(0, 2))  # darkened, so that the lines stand out
    panel.colour_bar("autumn", [f"{value:g}" for value in np.linspace(0, times[-1], 3)])


def _draw_curve(axes: Axes, title: str, values: list[float], pairs: list[dict[str, Any]]) -> None:
    axes.plot(values, ".-", markersize=4)
    doubted = [pair["index"] for pair in pairs if pair["warnings"]]
    if doubted:
        axes.plot(doubted, np.take(values, doubted), "o", color=_WARNING_COLOUR, markersize=5, label="has a warning")
        axes.legend(fontsize=8, frameon=False)
    axes.set_title(title, fontsize=10)
    axes.set_xlabel("Pair", fontsize=8, labelpad=1)
    axes.set_ylim(0, 1.15 * max(values) or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.tick_params(labelsize=8)
