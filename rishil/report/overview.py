"""Pictures of all the fixes in a file: where they lie in the scene, and how they change."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rishil.estimator.fix import Fix
from rishil.model.arrays import BoolArray, RealArray
from rishil.model.display import rough
from rishil.model.measurement import model_of
from rishil.model.scene import Scene
from rishil.report.banner import direction_only
from rishil.report.canvas import BLUE, INK, ORANGE, label_axes, legend_above, new_figure
from rishil.report.room import draw_room, room_limits
from rishil.report.views import views

_RECEIVERS = ((BLUE, "."), ("#16a34a", "s"), ("#9333ea", "D"), (INK, "v"), ("#0891b2", "p"), ("#db2777", "*"))
_UNTRUSTED_MARKERS = "x+1234"
_SCENE_WIDTH_IN = 7.4  # leaves room for the facts beside it
_MOST_RANGE_LINES = 100  # more would hide the fixes


def scene_figure(scene: Scene, fixes: Sequence[Fix]) -> Figure:
    positions = np.array([fix.position_m for fix in fixes])
    shown = views(scene)
    limits = [room_limits(scene, view, [positions.min(0), positions.max(0)]) for view in shown]
    shapes = [np.divide(*np.ptp(window, axis=0)) for window in limits]
    height = min(3.4, (_SCENE_WIDTH_IN - 0.7 * len(shown)) / sum(shapes))
    figure = new_figure(max(height * sum(shapes) + 0.7 * len(shown), 4), height + 0.9)
    range_lines = np.array([_long_axis(fix) for fix in fixes if direction_only(scene, fix)][:_MOST_RANGE_LINES])
    grid = figure.subplots(1, len(shown), squeeze=False, width_ratios=shapes)[0]
    for axes, view, window in zip(grid, shown, limits, strict=True):
        for own, look in _kinds(fixes, size=8 if len(fixes) < 20 else 4):
            axes.plot(*positions[own][:, view].T, **look)
        if len(range_lines):
            style: dict[str, Any] = {"color": BLUE, "alpha": 0.3, "linewidth": 0.7, "label": "± 1 σ in range"}
            axes.add_collection(LineCollection(list(range_lines[..., view]), **style))
        draw_room(axes, scene, view, window)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def history_figure(scene: Scene, fixes: Sequence[Fix]) -> Figure:
    """Against time if the fixes follow each other in time, and otherwise in order."""
    times, receivers = np.array([fix.time_s for fix in fixes], float), np.array([fix.receiver for fix in fixes])
    each = [receivers == receiver for receiver in np.unique(receivers)]
    timed = len(fixes) > len(each) and all((np.diff(times[own]) > 0).all() for own in each)
    across = times - times.min() if timed else np.sum([own * own.cumsum() for own in each], axis=0)
    series = {f"{'xyz'[axis]} (m)": [fix.position_m[axis] for fix in fixes] for axis in scene.free_axes}
    if any(direction_only(scene, fix) for fix in fixes):
        rays = model_of(scene).panels[0].rays(np.array([fix.position_m for fix in fixes]))[1][:, 0]
        series["azimuth (°)"] = np.degrees(np.arctan2(rays[:, 0], rays[:, 2])).tolist()
    series |= {"uncertainty": [fix.sigma_m for fix in fixes], "SNR (dB)": [fix.snr_db for fix in fixes]}
    figure = new_figure(11, 1.2 * len(series) + 0.3)
    grid = figure.subplots(len(series), sharex=True)
    for axes, (name, values) in zip(grid, series.items(), strict=True):
        for own, look in _kinds(fixes, size=8 if len(fixes) < 20 else 3):
            axes.plot(across[own], np.array(values, float)[own], **look)
        axes.ticklabel_format(useOffset=False)
        label_axes(axes, y=name)
    grid[-2].set_yscale("log")
    decades = np.ptp(np.log10(grid[-2].get_ylim()))
    ticks = MaxNLocator(3) if decades < 0.8 else LogLocator(subs=(1, 3) if decades < 2 else (1,), numticks=5)
    lengths = FuncFormatter(lambda metres, _: rough(metres))
    grid[-2].yaxis.set(major_locator=ticks, major_formatter=lengths, minor_locator=NullLocator())
    figure.align_ylabels()
    legend_above(figure, grid[0])
    if not timed:
        grid[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    grid[-1].set_xlabel("time from the first fix (s)" if timed else "fix, in order", fontsize=9)
    return figure


def _kinds(fixes: Sequence[Fix], size: float) -> Iterator[tuple[BoolArray, dict[str, Any]]]:
    """Which fixes are drawn alike, and how: each receiver has its own marks, and untrusted fixes are orange."""
    kinds = [(fix.receiver, not fix.trusted) for fix in fixes]
    several = len({receiver for receiver, _ in kinds}) > 1
    for receiver, untrusted in sorted(set(kinds)):
        style = receiver % len(_RECEIVERS)
        colour, marker = (ORANGE, _UNTRUSTED_MARKERS[style]) if untrusted else _RECEIVERS[style]
        label = f"receiver {receiver + 1}{', untrusted' * untrusted}" if several else f"{'un' * untrusted}trusted fix"
        look = {"color": colour, "marker": marker, "linestyle": "", "label": label}
        scale = 1 if untrusted or marker == "." else 0.6  # a dot is drawn at about half its size
        yield np.array([kind == (receiver, untrusted) for kind in kinds]), look | {"markersize": scale * size}


def _long_axis(fix: Fix) -> RealArray:
    """Its two ends, (2, 3)."""
    variances, directions = np.linalg.eigh(fix.covariance_m2)
    return fix.position_m + np.outer([-1, 1], np.sqrt(variances[-1]) * directions[:, -1])
