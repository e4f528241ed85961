"""One panel of the sheet: an image, or the three slices of a volume one above the other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ot_firedrake.io.resampling import resample, resampled_shape
from ot_firedrake.pictures.scene import Scene

PANEL_PIXELS = 400
_GAP = 0.03  # between slices, as a share of the panel's width
_BAR_DROP, _BAR_HEIGHT = 0.1, 0.11  # inches


def arrangement(scene: Scene) -> tuple[list[tuple[float, float, float, float]], float, float]:
    """Return each section's left, right, bottom and top, with y downward, and the width and height of them all."""
    extents = [section.extent(scene.shape) for section in scene.sections]
    width = max(across for _, across in extents)
    boxes, top = [], 0.0
    for down, across in extents:
        boxes.append(((width - across) / 2, (width + across) / 2, top + down, top))
        top += down + _GAP * width
    return boxes, width, boxes[-1][2]


class Panel:
    """Axes in which the sections of a scene stand at their true aspect. They have no ticks, which are slow to make."""

    def __init__(self, axes: Axes, scene: Scene, title: str) -> None:
        self.axes, self.sections = axes, scene.sections
        self.boxes, width, height = arrangement(scene)
        axes.set_axis_off()
        axes.set_title(title, fontsize=10, y=1)
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", anchor="N", autoscale_on=False)
        for left, right, bottom, top in self.boxes:
            outline = Rectangle((left, top), right - left, bottom - top, fill=False, linewidth=0.6, clip_on=False)
            axes.add_artist(outline)

    def cut(self, field: np.ndarray) -> list[np.ndarray]:
        """Return the sections of a field, with no more pixels than the panel can show."""
        return [shrunk(section.cut(field)) for section in self.sections]

    def show(self, planes: Sequence[np.ndarray], colours: Any = "gray", limits: tuple[float, float] = (0, 1)) -> None:
        """Show a picture, of any resolution, for each section."""
        for plane, box in zip(planes, self.boxes, strict=True):
            self.axes.imshow(plane, cmap=colours, vmin=limits[0], vmax=limits[1], extent=box)

    def name_sections(self) -> None:
        for section, (left, _, _, top) in zip(self.sections, self.boxes, strict=True):
            if section.label:
                ground = {"facecolor": "white", "linewidth": 0, "pad": 1}
                self.axes.text(left, top, section.label, fontsize=8, va="top", bbox=ground)

    def arrows(self, points: np.ndarray, vectors: np.ndarray, scale: float, colour: str) -> None:
        """Draw vectors (..., 2) at points (..., 2), shortened by a scale."""
        x, y = points.reshape(-1, 2).T
        u, v = vectors.reshape(-1, 2).T
        self.axes.quiver(x, y, u, v, angles="xy", scale_units="xy", scale=scale, color=colour, width=0.004, minlength=0)

    def below(self, left: float, width: float | None, height: float) -> Axes:
        """Return bare axes under the pictures. Left and width are shares of the panel, and no width makes a square."""
        self.axes.apply_aspect()
        box, figure = self.axes.get_position(), self.axes.get_figure()
        assert figure is not None
        sheet_width, sheet_height = np.divide(figure.bbox.size, figure.dpi)
        room = self.axes.get_position(original=True)
        across = height / sheet_width if width is None else width * room.width
        bottom = box.y0 - (_BAR_DROP + height) / sheet_height
        axes = figure.add_axes((room.x0 + left * room.width, bottom, across, height / sheet_height))
        axes.set_axis_off()
        return axes

    def colour_bar(self, colours: str, labels: Sequence[str]) -> None:
        """Draw a colour map under the pictures, with labels for its ends and its middle."""
        bar = self.below(0.1, 0.8, _BAR_HEIGHT)
        bar.imshow(colormaps[colours](np.linspace(0, 1, 128), bytes=True)[None], aspect="auto", extent=(0, 1, 0, 1))
        for position, label in zip((0, 0.5, 1), labels, strict=True):
            bar.text(position, -0.4, label, fontsize=8, ha="center", va="top")


def shrunk(plane: np.ndarray) -> np.ndarray:
    """Return a plane with at most `PANEL_PIXELS` a side."""
    if max(plane.shape[:2]) <= PANEL_PIXELS:
        return plane
    return resample(plane, resampled_shape(plane.shape[:2], PANEL_PIXELS))
