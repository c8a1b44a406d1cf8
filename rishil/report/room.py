"""The scene as a drawing, seen along one of its axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from rishil.model.panel import Array, panels
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, FAINT, INK, dress

View = list[int]  # the scene's axes that run across and up the picture


def views(scene: Scene) -> list[View]:
    """The planes worth drawing: from above and from the side of the first surface, or a flat region's own plane."""
    right, _, normal = np.abs(panels(scene)[0].axes)
    free = scene.free_axes
    depth = max(free, key=lambda axis: normal[axis])
    across, other = sorted(set(range(3)) - {depth}, key=lambda axis: (axis not in free, -right[axis]))
    return [sorted([depth, across])] + [sorted([depth, other])] * (len(free) == 3)


def room_limits(scene: Scene, view: View, points: Any = ()) -> Array:
    """Lower and upper limits, (2, 2), that hold the region, the surfaces, the base station and `points`."""
    corners = [scene.region.min_m, scene.region.max_m] if scene.region else []
    held = np.array([*corners, *points, scene.base_station_m, *(s.position_m for s in scene.surfaces)])[:, view]
    size = np.ptp(held, axis=0)
    half = np.maximum(size, size.max() / 2 or 1) / 2 + 0.08 * size.max()
    return (held.min(0) + held.max(0)) / 2 + np.outer([-1, 1], half)


def draw_room(axes: Axes, scene: Scene, view: View, limits: Array, dark: bool = False) -> None:
    """The region, each surface and the base station."""
    ink, accent = ("white", "white") if dark else (INK, BLUE)
    if scene.region:
        low, high = np.array([scene.region.min_m, scene.region.max_m])[:, view]
        axes.add_patch(Rectangle(tuple(low), *(high - low), fill=False, edgecolor=FAINT, linewidth=0.7))
    middle, span = limits.mean(0), np.ptp(limits, axis=0).max()

    def name(text: str, spot: Array) -> None:
        side = -1 if spot[0] > middle[0] + span / 10 else 1
        style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "color": ink, "fontsize": 8}
        halo = withStroke(linewidth=2, foreground="black" if dark else "white")
        axes.annotate(text, tuple(spot), (12 * side, 0), textcoords="offset points", path_effects=[halo], **style)

    for number, panel in enumerate(panels(scene), 1):
        # A surface is too small to see at the room's scale, so it is drawn larger.
        reach = np.maximum(np.abs(panel.offsets_m[:, 0]), span / 40)
        corners = panel.centre_m + np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) * reach @ panel.axes[:2]
        axes.fill(*corners[:, view].T, color=accent, linewidth=3)
        name("surface" if len(scene.surfaces) == 1 else f"surface {number}", panel.centre_m[view])
    source = np.array(scene.base_station_m)[view]
    axes.plot(*source, "^", color=accent, markersize=7)
    name("base station", source)
    set_window(axes, limits)
    dress(axes, x=f"{'xyz'[view[0]]} (m)", y=f"{'xyz'[view[1]]} (m)")


def set_window(axes: Axes, limits: Array) -> None:
    axes.set(xlim=limits[:, 0], ylim=limits[:, 1], aspect="equal")


def ellipse(covariance: Array, view: View, share: float = 0.95) -> Array:
    """The outline, (2, N), around the origin that holds `share` of a Gaussian's shadow on the view's plane."""
    variances, directions = np.linalg.eigh(covariance[np.ix_(view, view)])
    angles = np.linspace(0, 2 * np.pi, 121)
    return directions * np.sqrt(-2 * np.log(1 - share) * np.maximum(variances, 0)) @ [np.cos(angles), np.sin(angles)]
