"""The sheet that summarises a result. It is laid out by hand: a layout engine takes longer than a small solve."""

import functools
import textwrap
from collections.abc import Callable
from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ot_firedrake.io.flow import flow_colours
from ot_firedrake.motion.kinematics import jacobian_determinant
from ot_firedrake.pictures import captions
from ot_firedrake.pictures.animation import longest_vector
from ot_firedrake.pictures.panel import PANEL_PIXELS, Panel, arrangement, shrunk
from ot_firedrake.pictures.rendering import render_states
from ot_firedrake.pictures.scene import Scene

_WIDTH, _MARGIN, _LINE = 15.0, 0.12, 0.21  # inches: the sheet, what parts its panels, and a line of the headline
_TITLES, _KEYS = 0.5, 0.75  # inches above and below a row of panels
_ARROWS_A_SIDE = 18
_WARNING_COLOUR = "#b00020"
_EMPTY = 1e-3  # of the peak density; where there is less, a flow whose cost follows the density means nothing
_CURVES = {
    "objective": "objective",
    "gradient_norm": "relative gradient",
    "gap": "duality gap",
    "misplaced": "misplaced mass",
}


class _Sheet(Figure):
    """A figure that shows itself in a notebook even if pyplot, which registers that, was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_summary(scene: Scene) -> Figure:
    """Draw the states above, and the flow, the misfit, the Jacobian and the history below, without pyplot."""
    lower = [_draw_flow, _draw_misfit, _draw_jacobian]
    if scene.report.get("distance") is not None:  # a geodesic ends on its target
        lower.remove(_draw_misfit)
    if scene.source is not None:
        lower.insert(1, _draw_source)
    if scene.superpixels is not None:
        lower.insert(1, _draw_superpixels)
    upper = _state_panels(scene)
    report = scene.report
    warnings = captions.warnings(report)
    lines = [captions.status(report), *(f"Warning: {text}" for text in warnings)]
    title = "\n".join(textwrap.fill(line, 170) for line in lines)
    # A warning that is also a note, such as the few folds of any real scene, casts no doubt on the whole.
    in_doubt = not report.get("converged") or set(warnings) - set(report.get("notes", ()))
    settings = textwrap.fill(captions.settings(report), 170)

    _, width, height = arrangement(scene)
    tallest = 1.4 if len(scene.shape) == 2 else 2.2
    upper_height = _WIDTH / len(upper) * min(height / width, tallest * len(upper) / 6)
    lower_height = float(np.clip(_WIDTH / (len(lower) + 1) * height / width, 1.5, 2.6 * tallest))
    head = _MARGIN + _LINE * (title.count("\n") + settings.count("\n") + 2)
    sheet_height = head + 2 * _TITLES + upper_height + lower_height + _KEYS
    figure = _Sheet(figsize=(_WIDTH, round(sheet_height, 2)), dpi=100)
    FigureCanvasAgg(figure)
    colour = _WARNING_COLOUR if in_doubt else "black"
    figure.suptitle(title, y=1 - _MARGIN / sheet_height, color=colour, fontsize=11, parse_math=False)
    figure.text(0.5, 1 - head / sheet_height, settings, ha="center", va="bottom", fontsize=11, parse_math=False)

    def place(column: int, columns: int, bottom: float, height: float, indent: float = 0) -> Axes:
        cell = (_WIDTH - _MARGIN) / columns
        box = _MARGIN + column * cell + indent, bottom, cell - _MARGIN - indent, height
        return figure.add_axes(tuple(np.divide(box, (_WIDTH, sheet_height) * 2)))

    for column, draw in enumerate(upper):
        draw(place(column, len(upper), _KEYS + lower_height + _TITLES + 0.1, upper_height), scene)
    for column, draw in enumerate(lower):
        draw(place(column, len(lower) + 1, _KEYS, lower_height), scene)
    _draw_convergence(place(len(lower), len(lower) + 1, _KEYS, lower_height, indent=0.55), report)
    return figure


def _state_panels(scene: Scene) -> list[Callable[[Axes, Scene], None]]:
    """Return what draws up to five states, and the target."""
    shown = np.unique(np.rint(np.linspace(0, scene.steps, 5)).astype(int))
    if len(scene.shape) == 2:
        small = scene.shrunk(PANEL_PIXELS)
        pictures = [[frame] for step, frame in enumerate(render_states(small)) if step in shown]
        pictures.append([small.toned(small.ends[1], target=True)])
    else:
        pictures = [[scene.toned(section.cut(scene.states[step])) for section in scene.sections] for step in shown]
        pictures.append([scene.toned(section.cut(scene.target), target=True) for section in scene.sections])
    titles = [*(f"t = {step / scene.steps:.2g}" for step in shown), "Target"]
    return [functools.partial(_draw_state, planes, title) for planes, title in zip(pictures, titles, strict=True)]


def _draw_state(planes: list[np.ndarray], title: str, axes: Axes, scene: Scene) -> None:
    panel = Panel(axes, scene, title)
    panel.show(planes)
    if title == "Target":
        panel.name_sections()


def _follows_mass(scene: Scene) -> bool:
    """Whether the flow's cost is weighted by the density, so that empty space moves for free."""
    return scene.report.get("distance") is not None or scene.parameters.get("regulariser") == "kinetic"


def _occupied(scene: Scene) -> np.ndarray:
    """Where the flow means something."""
    if not _follows_mass(scene):
        return np.broadcast_to(True, scene.shape)
    return scene.states[0] > _EMPTY * scene.states[0].max()


def _draw_flow(axes: Axes, scene: Scene) -> None:
    panel = Panel(axes, scene, "Flow, where there is mass" if _follows_mass(scene) else "Flow")
    occupied = _occupied(scene)
    planes = [shrunk(section.vectors(scene.flow) * section.cut(occupied)[..., None]) for section in scene.sections]
    longest = max(longest_vector(plane) for plane in planes)
    saturated = max(longest, 1e-3)  # round-off is not motion
    panel.show([flow_colours(plane, saturated * 1.0001) for plane in planes])
    spacing = max(max(section.extent(scene.shape)) for section in scene.sections) / _ARROWS_A_SIDE
    for plane, (left, right, bottom, top) in zip(planes if longest >= saturated else (), panel.boxes, strict=False):
        down, across = (_centres(max(1, round(length / spacing))) for length in (bottom - top, right - left))
        vectors = plane[np.ix_((down * plane.shape[0]).astype(int), (across * plane.shape[1]).astype(int))]
        points = np.stack(np.meshgrid(left + across * (right - left), top + down * (bottom - top)), axis=-1)
        panel.arrows(points, vectors, 1.2 * longest / spacing, "black")

    key = panel.below(0.1, None, 0.55)
    disc = np.stack(np.meshgrid(*[np.linspace(-1, 1, 65)] * 2), axis=-1)
    key.imshow(np.dstack([flow_colours(disc, 1), np.uint8(255) * (np.hypot(disc[..., 0], disc[..., 1]) <= 1)]))
    unit = "pixels" if len(set(scene.spacing)) == 1 else "in the spacing's unit"
    caption = f"Rim: {saturated:.3g} {unit}\nArrows not to scale"
    key.text(1.15, 0.5, caption, transform=key.transAxes, fontsize=8, va="center")


def _centres(count: int) -> np.ndarray:
    """The middles of equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count


def _draw_superpixels(axes: Axes, scene: Scene) -> None:
    assert scene.superpixels is not None
    panel = Panel(axes, scene, "Superpixels, mean velocity")
    panel.show([scene.toned(plane) for plane in panel.cut(scene.ends[0])])
    height, width = scene.shape
    zoom = PANEL_PIXELS / max(height, width)  # outlines stay thin around large pixels
    rows, columns = ((_centres(max(2, round(zoom * side))) * side).astype(int) for side in scene.shape)
    labels = scene.superpixels[np.ix_(rows, columns)]
    outlines = np.zeros((*labels.shape, 4))
    outlines[1:, 1:][(labels[1:, 1:] != labels[:-1, 1:]) | (labels[1:, 1:] != labels[1:, :-1])] = (1, 0.85, 0, 0.7)
    panel.show([outlines])
    if scene.centres is not None and len(scene.centres):
        sizes = np.array(scene.sections[0].sizes[::-1])
        column, row = np.rint(scene.centres).astype(int).clip(0, (width - 1, height - 1)).T
        vectors = scene.velocity[:, row, column].mean(axis=0) * sizes
        spacing = (height * width * sizes.prod() / len(scene.centres)) ** 0.5
        if longest := longest_vector(vectors):
            panel.arrows((scene.centres + 0.5) * sizes, vectors, longest / spacing, "red")


def _draw_signed(panel: Panel, planes: list[np.ndarray], colours: str, limit: float) -> None:
    panel.show(planes, colours, (-limit, limit))
    panel.colour_bar(colours, [f"{-limit:.3g}", "0", f"{limit:.3g}"])


def _draw_source(axes: Axes, scene: Scene) -> None:
    assert scene.source is not None
    panel = Panel(axes, scene, "Source\nmean rate of growth")
    planes = panel.cut(scene.source.mean(axis=0))
    _draw_signed(panel, planes, "PiYG", max(1e-3, *(float(np.abs(plane).max()) for plane in planes)))


def _draw_misfit(axes: Axes, scene: Scene) -> None:
    initial, remaining = scene.states[0] - scene.target, scene.states[-1] - scene.target
    # The report's figures leave out what is masked or missing.
    misfit = scene.report.get("misfit") or {"initial": _rms(initial), "final": _rms(remaining)}
    after, before = captions.number(misfit.get("final")), captions.number(misfit.get("initial"))
    panel = Panel(axes, scene, f"Last state - target\nRMS {after}, from {before}")
    # The scale is that of the initial misfit, so that a good match looks blank. A hot pixel does not set it.
    black, white = scene.limits[1]
    limit = float(np.clip(np.nan_to_num(np.abs(initial).max()), 1e-3 * (white - black), white - black))
    _draw_signed(panel, panel.cut(remaining), "RdBu_r", limit)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=float)))


def _draw_jacobian(axes: Axes, scene: Scene) -> None:
    occupied = _occupied(scene)
    determinant = np.where(occupied, jacobian_determinant(scene.flow, scene.periodic), 1)
    folded = determinant <= 0
    folds = f"{100 * folded.mean():.2g}% folded, in red" if folded.any() else "no folds"
    panel = Panel(axes, scene, f"Jacobian determinant\n{determinant.min():.2f} to {determinant.max():.2f}, {folds}")
    planes = [np.log2(plane.clip(1 / 8, 8)) for plane in panel.cut(determinant)]
    limit = max(0.1, *(float(np.nan_to_num(np.abs(plane)).max()) for plane in planes))
    panel.show(planes, "BrBG", (-limit, limit))
    panel.colour_bar("BrBG", [f"{2**-limit:.2f}", "1", f"{2**limit:.2f}"])
    if folded.any():
        panel.show([(plane > 0)[..., None] * np.array([255, 0, 0, 255], np.uint8) for plane in panel.cut(folded)])


def _draw_convergence(axes: Axes, report: dict) -> None:
    """Plot logarithms on plain axes: the labels of a logarithmic axis would need the slow parser of formulae."""
    history = report.get("coarse_iterations", []) + report.get("iterations", [])
    starts = np.flatnonzero(np.diff([entry.get("level") or 0 for entry in history])) + 1
    for number, (key, label) in enumerate(_CURVES.items()):
        values = np.array([entry.get(key) for entry in history], float)
        values[~(np.isfinite(values) & (values > 0))] = np.nan
        if np.isfinite(values).any():
            # Objectives of different levels are not comparable, so the line breaks between them.
            positions = np.insert(np.arange(len(values), dtype=float), starts, np.nan)
            logarithms = np.insert(np.log10(values), starts, np.nan)
            axes.plot(positions, logarithms, ".-", color=f"C{number}", label=label, markersize=4)
    axes.set_title("Convergence" + (", coarse to fine" if len(starts) else ""), fontsize=10, y=1)
    if not axes.lines:
        axes.text(0.5, 0.5, "No iterations to show", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.6, ncols=2, frameon=False)
    for start in starts:
        axes.axvline(start - 0.5, color="0.8", linewidth=0.8)
    axes.set_xlabel("Iteration", fontsize=8, labelpad=1)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"{10**exponent:.3g}")
    axes.tick_params(labelsize=8)
