"""Pictures of all the fixes in a file: where they lie in the scene, and how they change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rishil.estimator.fix import Fix
from rishil.model.arrays import RealArray
from rishil.model.display import rough
from rishil.model.measurement import model_of
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, ORANGE, label_axes, new_figure
from rishil.report.room import draw_room, room_limits
from rishil.report.views import views

_KINDS = ((True, BLUE, ".", "trusted"), (False, ORANGE, "x", "untrusted"))
_SCENE_WIDTH_IN = 7.4  # leaves room for the facts beside it
_MOST_RANGE_LINES = 100  # more would hide the fixes
_LOOSE_RANGE = 0.2  # of the distance from the surface: a fix with a larger uncertainty gives only a direction


def scene_figure(scene: Scene, fixes: Sequence[Fix]) -> Figure:
    positions, trusted = np.array([fix.position_m for fix in fixes]), np.array([fix.trusted for fix in fixes])
    shown = views(scene)
    limits = [room_limits(scene, view, [positions.min(0), positions.max(0)]) for view in shown]
    shapes = [np.divide(*np.ptp(window, axis=0)) for window in limits]
    height = min(3.4, (_SCENE_WIDTH_IN - 0.7 * len(shown)) / sum(shapes))
    figure = new_figure(max(height * sum(shapes) + 0.7 * len(shown), 4), height + 0.9)
    range_lines = np.array([_long_axis(fix) for fix in _direction_only(scene, fixes)[:_MOST_RANGE_LINES]])
    grid = figure.subplots(1, len(shown), squeeze=False, width_ratios=shapes)[0]
    for axes, view, window in zip(grid, shown, limits, strict=True):
        for kind, colour, marker, label in _KINDS:
            if len(own := positions[trusted == kind]):
                size = 8 if len(fixes) < 20 else 4
                axes.plot(*own[:, view].T, marker, color=colour, markersize=size, label=f"{label} fix")
        if len(range_lines):
            style: dict[str, Any] = {"color": BLUE, "alpha": 0.3, "linewidth": 0.7, "label": "± 1 σ in range"}
            axes.add_collection(LineCollection(list(range_lines[..., view]), **style))
        draw_room(axes, scene, view, window)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def history_figure(scene: Scene, fixes: Sequence[Fix]) -> Figure:
    """Against time if the fixes follow each other in time, and otherwise in order."""
    times = np.array([fix.time_s for fix in fixes], float)
    timed = bool((np.diff(times) > 0).all())
    across = times - times[0] if timed else np.arange(1, len(fixes) + 1)
    trusted = np.array([fix.trusted for fix in fixes])
    series = {f"{'xyz'[axis]} (m)": [fix.position_m[axis] for fix in fixes] for axis in scene.free_axes}
    if _direction_only(scene, fixes):
        rays = model_of(scene).panels[0].rays(np.array([fix.position_m for fix in fixes]))[1][:, 0]
        series["azimuth (°)"] = np.degrees(np.arctan2(rays[:, 0], rays[:, 2])).tolist()
    series |= {"uncertainty": [fix.sigma_m for fix in fixes], "SNR (dB)": [fix.snr_db for fix in fixes]}
    figure = new_figure(11, 1.2 * len(series))
    grid = figure.subplots(len(series), sharex=True)
    for axes, (name, values) in zip(grid, series.items(), strict=True):
        for kind, colour, marker, _ in _KINDS:
            own = trusted == kind
            axes.plot(across[own], np.array(values, float)[own], marker, color=colour, markersize=3)
        axes.ticklabel_format(useOffset=False)
        label_axes(axes, y=name)
    grid[-2].set_yscale("log")
    decades = np.ptp(np.log10(grid[-2].get_ylim()))
    ticks = MaxNLocator(3) if decades < 0.8 else LogLocator(subs=(1, 3) if decades < 2 else (1,), numticks=5)
    lengths = FuncFormatter(lambda metres, _: rough(metres))
    grid[-2].yaxis.set(major_locator=ticks, major_formatter=lengths, minor_locator=NullLocator())
    figure.align_ylabels()
    grid[-1].set_xlabel("time from the first fix (s)" if timed else "fix, in order", fontsize=9)
    return figure


def _direction_only(scene: Scene, fixes: Sequence[Fix]) -> list[Fix]:
    """Trusted fixes with so loose a range that a dot would mislead."""
    centre = scene.surfaces[0].position_m
    return [
        fix for fix in fixes if fix.trusted and fix.sigma_m > _LOOSE_RANGE * np.linalg.norm(fix.position_m - centre)
    ]


def _long_axis(fix: Fix) -> RealArray:
    """Its two ends, (2, 3)."""
    variances, directions = np.linalg.eigh(fix.covariance_m2)
    return fix.position_m + np.outer([-1, 1], np.sqrt(variances[-1]) * directions[:, -1])
