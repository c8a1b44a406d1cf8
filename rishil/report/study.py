"""The pictures of a study, each as a PNG: RMSE against the bound, error distributions and a coverage map."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D

from rishil.model.arrays import Array, BoolArray, RealArray
from rishil.model.scene import Scene
from rishil.report.canvas import INK, ORANGE, colour_bar, label_axes, new_figure, rendered
from rishil.report.room import draw_room, room_limits
from rishil.report.views import views

_LABELS = {"method": "{}", "bits": "bits: {}", "slots": "{} slots", "tx_power_dbm": "{:g} dBm", "place": "at {}"}
_X_AXES = {"place": "user (m)", "slots": "slots", "tx_power_dbm": "transmit power (dBm)", "bits": "bits", "method": ""}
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


def draw_rmse(rows: Sequence[Row]) -> bytes:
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
        rmse, low, high, limit, peb = (
            np.array([max(value, _TINY_M) if math.isfinite(value := row.figures[key]) else np.nan for row in curve])
            for key in ("rmse_m", "rmse_low_m", "rmse_high_m", "limit_m", "peb_m")
        )
        colour = _colour(number)
        axes.plot(x, rmse, marker="o", markersize=4, linestyle=line_style or "-", color=colour, label=name or "RMSE")
        axes.vlines(x, low, high, color=colour)
        axes.plot(x, peb, marker="x", linestyle=line_style or ":", color=colour, linewidth=1)
        axes.plot(
            x, limit, marker="_", markersize=12, linestyle="--", color=INK if one_limit else colour, linewidth=0.8
        )
    if not numeric:
        rotation: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(ticks) > 4 else {}
        axes.set_xticks(range(len(ticks)), list(map(str, ticks)), **rotation)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    axes.set_yscale("log")
    axes.grid(which="both", alpha=0.15)
    label_axes(axes, f"RMSE of {rows[0].figures['trials']} trials, with 95 % intervals", _X_AXES[x_key], "error (m)")
    keys = [Line2D([], [], color=INK, linestyle="--", linewidth=0.8, label="limit")]
    if any(math.isfinite(row.figures["peb_m"]) for row in rows):
        keys.append(Line2D([], [], color=INK, linestyle=":", marker="x", linewidth=1, label="the plan's PEB"))
    _legend(figure, [*axes.get_legend_handles_labels()[0], *keys])
    return rendered(figure)


def draw_errors(rows: Sequence[Row]) -> bytes:
    """Places are pooled; the second panel makes them comparable."""
    curves = _grouped(rows, without="place")
    figure = new_figure(11, max(4.2, 0.2 * min(len(curves), 60) + 1))
    plain, relative = figure.subplots(1, 2, sharey=True)
    for number, (name, curve) in enumerate(curves.items()):
        trials = np.concatenate([row.outcomes for row in curve])
        for axes, values in ((plain, trials["error_m"]), (relative, trials["error_m"] / trials["limit_m"])):
            axes.ecdf(np.maximum(values, _TINY_M), color=_colour(number), label=name or "all trials")
    relative.axvline(1, color=INK, linestyle="--", linewidth=0.8)
    for axes, x, y in ((plain, "error (m)", "share of trials at or below"), (relative, "error / limit there", "")):
        axes.set_xscale("log")
        axes.grid(which="both", alpha=0.15)
        label_axes(axes, "", x, y)
    _legend(figure, plain.get_legend_handles_labels()[0])
    return rendered(figure)


def draw_coverage(scene: Scene, rows: Sequence[Row]) -> bytes:
    """A named place shows its RMSE; a trial drawn from the region shows its error, at its true position."""
    groups = _grouped(rows, without="place")
    maps = {name: _errors_by_place(group) for name, group in groups.items()}
    maps = dict(list(maps.items())[:_MOST_MAPS])
    errors = np.concatenate([error for _, error, _ in maps.values()])
    scale = LogNorm(errors.min() / 1.2, errors.max() * 1.2)
    view = views(scene)[0]
    limits = room_limits(scene, view, np.concatenate([places for places, _, _ in maps.values()]))
    columns = min(len(maps), 4)
    lines, (width, height) = math.ceil(len(maps) / columns), np.ptp(limits, axis=0)
    figure = new_figure(
        max(4.6 * width / max(width, height) * columns + 1.6, 5.5), 5 * height / max(width, height) * lines + 0.9
    )
    grid = figure.subplots(lines, columns, squeeze=False).ravel()
    for axes, (name, (places, error, untrusted)) in zip(grid, maps.items(), strict=False):
        draw_room(axes, scene, view, limits)
        size = float(np.clip(6000 / len(places), 5, 60))
        dots = axes.scatter(*places[:, view].T, c=error, s=size, norm=scale, cmap="viridis", linewidths=0)
        axes.scatter(*places[untrusted][:, view].T, s=2 * size, facecolors="none", edgecolors=ORANGE, linewidths=0.9)
        axes.set_title(name, fontsize=9, color=INK, wrap=True)
    for axes in grid[len(maps) :]:
        axes.set_axis_off()
    colour_bar(figure, dots, grid, "error (m)")
    left_out = f"; the first {len(maps)} of {len(groups)} settings" * (len(groups) > len(maps))
    figure.suptitle(f"Error by position; ringed where over 5 % are untrusted{left_out}", fontsize=10, color=INK)
    return rendered(figure)


def _errors_by_place(rows: Sequence[Row]) -> tuple[RealArray, RealArray, BoolArray]:
    """Positions, the error at each, and whether its fixes were often untrusted."""
    if rows[0].labels["x_m"] is None:
        trials = np.concatenate([row.outcomes for row in rows])
        return trials["true_m"], np.maximum(trials["error_m"], _TINY_M), ~trials["trusted"]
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
        groups.setdefault(", ".join(_LABELS[key].format(_setting(row, key)) for key in varied), []).append(row)
    return groups


def _colour(number: int) -> Any:
    """Twenty colours: the ten dark ones of the map first, and then their pale twins."""
    return colormaps["tab20"]((2 * number + number // 10) % 20)


def _legend(figure: Any, handles: list[Any]) -> None:
    figure.legend(handles=handles, loc="outside right upper", fontsize=8, frameon=False)
