"""The pictures of a study: the RMSE by setting, the errors' distribution, each error against its bound, and a map."""

import math
import re
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from rishil.model.arrays import Array, BoolArray, RealArray
from rishil.model.scene import Scene
from rishil.report.canvas import INK, ORANGE, colour_bar, label_axes, new_figure
from rishil.report.room import draw_room, room_limits
from rishil.report.views import views

_LABELS = {"method": "{}", "bits": "bits: {}", "slots": "{} slots", "tx_power_dbm": "{:g} dBm", "place": "at {}"}
_X_AXES = {"place": "user (m)", "slots": "slots", "tx_power_dbm": "transmit power (dBm)", "bits": "bits", "method": ""}
_BOUNDS: dict[str, tuple[str, Any]] = {
    "noise-only bound": ("noise_bound_m", "--"),
    "hybrid bound": ("hybrid_bound_m", "-."),
}
_MOST_DOTS = 2000  # of one setting: more would only darken the picture and swell its PDF
_MOST_MAPS = 12  # three rows of four; more would be too small to read
_USUALLY_TRUSTED = 0.95  # a place with a smaller share of trusted fixes is ringed
_TINY_M = 1e-12  # a logarithmic axis has no zero


class Row(Protocol):
    """One line of a study's table, with the trials behind it."""

    @property
    def labels(self) -> dict[str, Any]: ...
    @property
    def figures(self) -> dict[str, Any]: ...
    @property
    def outcomes(self) -> Array: ...


def draw_rmse(rows: Sequence[Row]) -> Figure:
    """Along whichever setting has the most values; the other settings make the curves."""
    x_key = max(list(_X_AXES)[:-1], key=lambda key: len(_values(rows, key)))
    x_key = x_key if len(_values(rows, x_key)) > 1 else "method"
    ticks, numeric = _values(rows, x_key), x_key in ("slots", "tx_power_dbm")
    curves = _grouped(rows, without=x_key)
    figure = new_figure(9, max(4.6, 0.2 * min(len(curves), 60) + 1))
    axes = figure.subplots()
    line_style = "none" if x_key == "method" else None
    one_limit = all(len(_values(rows, key)) == 1 for key in ("place", "slots", "tx_power_dbm") if key != x_key)
    for number, (name, curve) in enumerate(curves.items()):
        curve = sorted(curve, key=lambda row: _setting(row, x_key)) if numeric else curve
        x = [_setting(row, x_key) if numeric else ticks.index(_setting(row, x_key)) for row in curve]
        rmse, low, high, peb, *bounds = (
            np.array([row.figures[key] for row in curve], float).clip(_TINY_M)
            for key in ("rmse_m", "rmse_low_m", "rmse_high_m", "peb_m", *(key for key, _ in _BOUNDS.values()))
        )
        colour = _colour(number)
        axes.plot(x, rmse, marker="o", markersize=4, linestyle=line_style or "-", color=colour, label=name or "RMSE")
        axes.vlines(x, low, high, color=colour)
        axes.plot(x, peb, marker="x", linestyle=line_style or ":", color=colour, linewidth=1)
        for bound, (_, dashes) in zip(bounds, _BOUNDS.values(), strict=True):
            style: dict[str, Any] = {"color": INK if one_limit else colour, "linestyle": dashes, "linewidth": 0.8}
            axes.plot(x, bound, marker="_", markersize=12, **style)
    if not numeric:
        rotation: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(ticks) > 4 else {}
        axes.set_xticks(range(len(ticks)), list(map(_plain, ticks)), **rotation)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    _logarithmic(axes, "y")
    label_axes(axes, f"RMSE of {rows[0].figures['trials']} trials, with 95 % intervals", _X_AXES[x_key], "error (m)")
    keys = [Line2D([], [], color=INK, linestyle=_BOUNDS[name][1], linewidth=0.8, label=name) for name in _bounds(rows)]
    if any(math.isfinite(row.figures["peb_m"]) for row in rows):
        keys.append(Line2D([], [], color=INK, linestyle=":", marker="x", linewidth=1, label="the plan's PEB"))
    _legend(figure, [*axes.get_legend_handles_labels()[0], *keys])
    return figure


def draw_errors(rows: Sequence[Row]) -> Figure:
    """Places are pooled; the second panel makes them comparable."""
    curves = _grouped(rows, without="place")
    figure = new_figure(11, max(4.2, 0.2 * min(len(curves), 60) + 1))
    plain, relative = figure.subplots(1, 2, sharey=True)
    for number, (name, curve) in enumerate(curves.items()):
        trials = np.concatenate([row.outcomes for row in curve])
        for axes, values in ((plain, trials["error_m"]), (relative, trials["error_m"] / trials["limit_m"])):
            axes.ecdf(np.maximum(values, _TINY_M), color=_colour(number), label=name or "all trials")
    relative.axvline(1, color=INK, linestyle="--", linewidth=0.8)
    for axes, x, y in (
        (plain, "error (m)", "share of fixes at or below"),
        (relative, f"error / {_bounds(rows)[-1]}", ""),
    ):
        _logarithmic(axes, "x")
        label_axes(axes, "", x, y)
    _legend(figure, plain.get_legend_handles_labels()[0])
    return figure


def draw_bound(rows: Sequence[Row]) -> Figure:
    """Each fix's error against the bound at its true position: a panel for each bound that the scene has."""
    curves, names = _grouped(rows, without="place"), _bounds(rows)
    figure = new_figure(4.6 * len(names) + 2, max(4.4, 0.2 * min(len(curves), 60) + 1))
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, bound, key in zip(panels, names, ("noise_bound_m", "limit_m"), strict=False):
        for number, (name, curve) in enumerate(curves.items()):
            trials = np.concatenate([row.outcomes for row in curve])
            trials = trials[np.isfinite(trials[key])][:_MOST_DOTS]
            colour, errors = _colour(number), np.maximum(trials["error_m"], _TINY_M)
            fills = np.where(trials["trusted"][:, None], colour, (0, 0, 0, 0))
            axes.scatter(trials[key], errors, s=16, facecolors=fills, edgecolors=[colour], linewidths=0.8)
            axes.plot([], [], "o", color=colour, markersize=4, label=name)
        _logarithmic(axes, "x")
        axes.plot(span := axes.get_xlim(), span, "--", color=INK, linewidth=0.8, scalex=False, label="error = bound")
        label_axes(axes, "", f"{bound} at the true position (m)", "error (m)" * (axes is panels[0]))
    _logarithmic(panels[0], "y")
    panels[0].plot([], [], "o", color=INK, markerfacecolor="none", markersize=4, label="untrusted")
    _legend(figure, panels[0].get_legend_handles_labels()[0])
    return figure


def draw_coverage(scene: Scene, rows: Sequence[Row]) -> Figure:
    """The RMS error of the fixes at each place, which is a single fix's error where they are drawn from the region."""
    groups = _grouped(rows, without="place")
    maps = {name: _errors_by_place(group) for name, group in groups.items()}
    maps = dict(list(maps.items())[:_MOST_MAPS])
    errors = np.concatenate([error for _, error, _ in maps.values()])
    scale = LogNorm(errors.min() / 1.2, errors.max() * 1.2)
    view = views(scene)[0]
    limits = room_limits(scene, view, np.concatenate([places for places, _, _ in maps.values()]))
    columns = 2 if len(maps) == 4 else min(len(maps), 4)
    lines, (width, height) = math.ceil(len(maps) / columns), np.ptp(limits, axis=0)
    figure = new_figure(
        max(4.6 * width / max(width, height) * columns + 1.6, 5.5), 5 * height / max(width, height) * lines + 0.9
    )
    grid = figure.subplots(lines, columns, squeeze=False).ravel()
    for axes, (name, (places, error, untrusted)) in zip(grid, maps.items(), strict=False):
        draw_room(axes, scene, view, limits)
        size = float(np.clip(6000 / len(places), 5, 60))
        dots = axes.scatter(*places[:, view].T, c=error, s=size, norm=scale, cmap="viridis", linewidths=0, zorder=4)
        axes.scatter(*places[untrusted][:, view].T, s=2 * size, facecolors="none", edgecolors=ORANGE, linewidths=0.9)
        axes.set_title(name, fontsize=9, color=INK, wrap=True)
    for axes in grid[len(maps) :]:
        axes.set_axis_off()
    _plain_ticks(colour_bar(figure, dots, grid, "error (m)").ax.yaxis, errors.min() / 1.2, errors.max() * 1.2)
    left_out = f"; the first {len(maps)} of {len(groups)} settings" * (len(groups) > len(maps))
    figure.suptitle(f"Error by position; ringed where over 5 % are untrusted{left_out}", fontsize=10, color=INK)
    return figure


def _errors_by_place(rows: Sequence[Row]) -> tuple[RealArray, RealArray, BoolArray]:
    """Positions, the error at each, and whether its fixes were often untrusted."""
    if rows[0].labels["x_m"] is None:
        trials = np.concatenate([row.outcomes for row in rows])
        places, which, counts = np.unique(trials["true_m"], axis=0, return_inverse=True, return_counts=True)
        squares, trusted = (np.bincount(which.ravel(), x) / counts for x in (trials["error_m"] ** 2, trials["trusted"]))
        rmse = np.sqrt(squares)
    else:
        places = np.array([[row.labels[f"{axis}_m"] for axis in "xyz"] for row in rows])
        rmse, trusted = np.array([[row.figures["rmse_m"], row.figures["trusted"]] for row in rows]).T
    return places, np.maximum(rmse, _TINY_M), trusted < _USUALLY_TRUSTED


def _setting(row: Row, key: str) -> Any:
    if key != "place":
        return row.labels[key]
    return "anywhere" if row.labels["x_m"] is None else ", ".join(f"{row.labels[f'{x}_m']:g}" for x in "xyz")


def _values(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(_setting(row, key) for row in rows))


def _grouped(rows: Sequence[Row], without: str) -> dict[str, list[Row]]:
    """Rows by their method and the settings that vary, apart from one."""
    varied = [key for key in _LABELS if key != without and (key == "method" or len(_values(rows, key)) > 1)]
    groups: dict[str, list[Row]] = {}
    for row in rows:
        name = ", ".join(_LABELS[key].format(_setting(row, key)) for key in varied)
        groups.setdefault(name, []).append(row)
    short = list(map(_plain, groups))
    names = short if len(set(short)) == len(short) else [f"{n}: {name}" for n, name in enumerate(short, 1)]
    return dict(zip(names, groups.values(), strict=True))


def _plain(name: Any) -> str:
    """A user's file without its folder. Matplotlib would read `$` as mathematics, and hide a label after `_`."""
    return re.sub("^_", " _", re.split(r"[/\\]", str(name))[-1].replace("$", r"\$"))


def _bounds(rows: Sequence[Row]) -> list[str]:
    return [name for name, (key, _) in _BOUNDS.items() if any(row.figures[key] for row in rows)]


def _logarithmic(axes: Any, which: str) -> None:
    getattr(axes, f"set_{which}scale")("log")
    axes.grid(which="both", alpha=0.15)
    _plain_ticks(getattr(axes, f"{which}axis"), *getattr(axes, f"get_{which}lim")())


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """At most about seven plain numbers on a logarithmic axis. Matplotlib's own labels overlap on a short range."""
    decades = math.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))
    axis.set_minor_formatter(NullFormatter())


def _colour(number: int) -> Any:
    """Twenty colours: the ten dark ones of the map first, and then their pale twins."""
    return colormaps["tab20"]((2 * number + number // 10) % 20)


def _legend(figure: Any, handles: list[Any]) -> None:
    figure.legend(handles=handles, loc="outside right upper", fontsize=8, frameon=False)
