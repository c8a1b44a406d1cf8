"""The scene as a drawing, seen along one of its axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from rishil.estimator.fix import Fix
from rishil.model.arrays import RealArray
from rishil.model.display import unit_for
from rishil.model.measurement import model_of
from rishil.model.scene import Scene
from rishil.report.canvas import FAINT, INK, label_axes
from rishil.report.views import View, ellipse


def room_limits(scene: Scene, view: View, points: Any = ()) -> RealArray:
    """Lower and upper limits, (2, 2), that hold the region, the surfaces, the base station and `points`."""
    corners = [scene.region.min_m, scene.region.max_m] if scene.region else []
    shown = np.array([*corners, *points, scene.base_station_m, *(s.position_m for s in scene.surfaces)])[:, view]
    size = np.ptp(shown, axis=0)
    half = np.maximum(size, size.max() / 2 or 1) / 2 + 0.08 * size.max()
    return (shown.min(0) + shown.max(0)) / 2 + np.outer([-1, 1], half)


def draw_room(axes: Axes, scene: Scene, view: View, limits: RealArray, dark: bool = False) -> None:
    """The region, each surface and the base station."""
    ink = "white" if dark else INK
    if scene.region:
        low, high = np.array([scene.region.min_m, scene.region.max_m])[:, view]
        fill = "none" if dark else "#f3f4f6"
        axes.add_patch(Rectangle(tuple(low), *(high - low), fc=fill, ec=FAINT, linewidth=0.7, zorder=0.5))
    middle, span = limits.mean(0), np.ptp(limits, axis=0).max()

    def name(text: str, point: RealArray) -> None:
        side = -1 if point[0] > middle[0] + span / 10 else 1
        style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "color": ink, "fontsize": 8}
        halo = withStroke(linewidth=2, foreground="black" if dark else "white")
        axes.annotate(text, tuple(point), (13 * side, 0), textcoords="offset points", path_effects=[halo], **style)

    for number, panel in enumerate(model_of(scene).panels, 1):
        # A surface is too small to see at the room's scale, so it is drawn larger.
        reach = np.maximum(np.abs(panel.offsets_m[:, 0]), span / 60)
        corners = panel.centre_m + np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * reach @ panel.axes[:2]
        axes.fill(*corners[:, view].T, color=ink, linewidth=3)
        name("surface" if len(scene.surfaces) == 1 else f"surface {number}", panel.centre_m[view])
    source = np.array(scene.base_station_m)[view]
    axes.plot(*source, "^", color=ink, markersize=7)
    name("base station", source)
    _set_window(axes, limits)
    label_axes(axes, x=f"{'xyz'[view[0]]} (m)", y=f"{'xyz'[view[1]]} (m)")


def draw_close_up(axes: Axes, fix: Fix, view: View, limits: RealArray, colour: str) -> None:
    """The fix's ellipse in a square window around it, with distances from the fix on the axes."""
    centre, half = fix.position_m[view], float(np.ptp(limits[:, 0])) / 2
    axes.plot(*(centre[:, None] + ellipse(fix.covariance_m2, view)), color=colour, linewidth=0.7, label="95 % ellipse")
    _set_window(axes, limits)
    name, size = unit_for(half)
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(-half / size, half / size), float)
    ticks = ticks[np.abs(ticks) * size <= half]
    for axis, middle in zip((axes.xaxis, axes.yaxis), centre, strict=True):
        axis.set_ticks(middle + ticks * size, [f"{tick:g}".replace("-", "−") for tick in ticks])
    label_axes(axes, "", *(f"{'xyz'[axis]} from the fix ({name})" for axis in view))


def _set_window(axes: Axes, limits: RealArray) -> None:
    axes.set(xlim=limits[:, 0], ylim=limits[:, 1], aspect="equal")
