"""Pictures of what `record` measured: power by profile, and the radiation pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rishil.estimator.fix import Fix
from rishil.estimator.line_of_sight import fit_line_of_sight
from rishil.files.frame import Frame
from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.element_channel import free_space_gains
from rishil.model.measurement import Model, model_of
from rishil.model.scene import Scene
from rishil.optimizer.focus import FAR_M, direction
from rishil.report.canvas import BLUE, INK, ORANGE, Picture, colour_bar, label_axes, legend_above, new_figure
from rishil.report.levels import decibels, powers_db
from rishil.scheduler.tuning import powers

_SHOWN = 6  # passes, or profiles, that get a plot of their own
_NAMED_TICKS = 40  # more labels would overlap, so profiles are then numbered
_LONGEST_TICK = 16  # characters
_FITTED_PROFILES = 6  # fewer would fit any gain and static path, and predict nothing
_LEAST_SNR_DB = 6.0  # of a fix, if its position is to predict the powers
_RANGE_DB = 45  # shown below the peak of a radiation pattern
_CUT_POINTS = 361  # of a predicted pattern: every half degree over the front


def job_pictures(scene: Scene, job: dict[str, Any], frames: Sequence[Frame], fixes: Sequence[Fix]) -> list[Picture]:
    """`frames` are the first receiver's passes, and `fixes` are those that could be made from them."""
    model, count = model_of(scene), int(job["profiles"])
    if frames[0].angle_deg is not None and len(frames) > 1:
        caption = "Each row is one pass, averaged over its repeats."
        turntable = (
            "The line is the free-space pattern at the receiver's azimuth. One offset, for all profiles, matches its "
            "level to the measured one. Where the dots level off above it, a path that ignores the surface dominates."
        ) + _left_out(min(count, len(frames[0].slots)), "profiles")
        return [
            Picture("Radiation pattern", turntable, _turntable(model, frames, count, job.get("distance_m") or FAR_M)),
            Picture("Power by profile", caption, _power_map(frames, count)),
        ]
    located = {fix.label: fix.position_m for fix in fixes if (fix.snr_db or 0) > _LEAST_SNR_DB}
    shown = [frames[i] for i in _spread(len(frames))]
    places = [located.get(frame.label) if frame.position_m is None else frame.position_m for frame in shown]
    predicted = [_predicted_db(model, frame, count, place) for frame, place in zip(shown, places, strict=True)]
    caption = (
        "One dot for each repeat. The prediction is for the receiver's known position, or else for its fix; "
        "the gain and the static path are fitted."
        if any(each is not None for each in predicted)
        else "One dot for each repeat. A prediction needs six profiles, and a fix or a position from --at."
    )
    caption += _left_out(len(frames), "passes")
    pictures = [Picture("Power by profile", caption, _by_profile(shown, predicted, count, None))]
    if job.get("fan_deg"):
        caption = (
            "The power at the receiver as the beam sweeps past it. It peaks at the receiver's direction, unless a path "
        )
        caption += "that ignores the surface is stronger." + _left_out(len(frames), "passes")
        fan = _by_profile(shown, predicted, count, np.array(job["fan_deg"], float).reshape(count, 2))
        pictures.insert(0, Picture("Radiation pattern", caption, fan))
    if len(frames) > _SHOWN:
        pictures.append(Picture("All passes", "Each row is one pass.", _power_map(frames, count)))
    return pictures


def _spread(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, _SHOWN)).round().astype(int).tolist()


def _left_out(count: int, what: str) -> str:
    return f" Only {_SHOWN} of the {count:,} {what} are drawn here; the map below has them all." * (count > _SHOWN)


def _mean_powers(frame: Frame, count: int) -> RealArray:
    """Of each profile over its repeats, (count,). NaN for one that the pass did not reach."""
    which = np.arange(len(frame.slots)) % count
    played = np.bincount(which, minlength=count)
    return np.bincount(which, powers(frame.slots), count) / np.where(played, played, np.nan)


def _predicted_db(model: Model, frame: Frame, count: int, position_m: RealArray | None) -> RealArray | None:
    slots = frame.slots
    if position_m is None or min(count, len(slots)) < _FITTED_PROFILES:
        return None
    if frame.parts is not None:  # the parts differ in phase, so the largest is fitted alone
        slots = slots[frame.parts == np.bincount(frame.parts).argmax()]
    channel = fit_line_of_sight(model, slots, position_m)
    predicted = channel.powers(model.responses(frame.slots.profiles[:count]))
    measured = _mean_powers(frame, count)[: len(predicted)]
    return decibels(predicted * measured.sum() / (predicted.sum() or 1))  # a band is fitted at only some frequencies


def _by_profile(
    frames: Sequence[Frame], predicted: Sequence[RealArray | None], count: int, fan_deg: RealArray | None
) -> Figure:
    """Against the profiles' order or, for a fan, against whichever of the beams' two angles has more values."""
    figure = new_figure(11, 1 + 2.2 * len(frames))
    grid = figure.subplots(len(frames), sharex=True, squeeze=False)[:, 0]
    swept = 0 if fan_deg is None else int(np.argmax([len(np.unique(angles)) for angles in fan_deg.T]))
    across = np.arange(1, count + 1) if fan_deg is None else fan_deg[:, swept]
    for axes, frame, expected in zip(grid, frames, predicted, strict=True):
        levels, which = powers_db(frame.slots), np.arange(len(frame.slots)) % count
        kept = np.ones(count, bool)
        title = "" if frame.position_m is None else "receiver at ({:g}, {:g}, {:g}) m".format(*frame.position_m)
        if fan_deg is not None:  # the cut through the strongest beam
            other = fan_deg[which[levels.argmax()], 1 - swept]
            kept = fan_deg[:, 1 - swept] == other
            title = ", ".join(filter(None, [title, f"beams at an {('elevation', 'azimuth')[swept]} of {other:g}°"]))
        dots = {"markerfacecolor": "none", "markersize": 5, "label": "measured"}
        axes.plot(across[which][kept[which]], levels[kept[which]], "o", color=BLUE, **dots)
        if expected is not None:
            order = np.flatnonzero(kept[: len(expected)])
            order = order[np.argsort(across[order])]
            style = "." if fan_deg is None else ".-"
            axes.plot(across[order], expected[order], style, color=ORANGE, markersize=4, linewidth=1, label="predicted")
        axes.grid(color=INK, alpha=0.08)
        label_axes(axes, title, y="power (dB)")
    if fan_deg is None:
        _name_profiles(grid[-1], frames[0], count)
    else:
        grid[-1].set_xlabel(f"{('azimuth', 'elevation')[swept]} of the beam (°)", fontsize=9)
    legend_above(figure, grid[0])
    return figure


def _turntable(model: Model, frames: Sequence[Frame], count: int, distance_m: float) -> Figure:
    angles_deg = np.array([frame.angle_deg for frame in frames], float)
    measured = np.array([_mean_powers(frame, count) for frame in frames])
    chosen = _spread(min(count, len(frames[0].slots)))
    weights, measured = model.responses(frames[0].slots.profiles[chosen]), measured[:, chosen]
    fine_deg = np.linspace(angles_deg.min(), angles_deg.max(), _CUT_POINTS)
    fine, coarse = (_pattern(model, weights, each, distance_m) for each in (fine_deg, angles_deg))
    # Least squares on amplitudes, which the main lobes dominate.
    scale = (np.nansum(np.sqrt(measured * coarse)) / (np.nansum(coarse[np.isfinite(measured)]) or 1)) ** 2
    measured_db, fine_db = decibels(measured), decibels(scale * fine)

    columns = min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    figure = new_figure(11, 0.6 + 2.8 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for n, (axes, profile) in enumerate(zip(grid, chosen, strict=False)):
        axes.plot(
            angles_deg, measured_db[:, n], "o", color=BLUE, markerfacecolor="none", markersize=4, label="measured"
        )
        axes.plot(fine_deg, fine_db[:, n], color=ORANGE, linewidth=1, label="predicted")
        axes.grid(color=INK, alpha=0.08)
        label_axes(axes, "", "azimuth of the receiver (°)", "power (dB)")
        axes.set_title(f"profile {_labels(frames[0], count)[profile]}", fontsize=10, color=INK, parse_math=False)
    for axes in grid[len(chosen) :]:
        axes.set_visible(False)
    grid[0].set_ylim(np.nanmax(measured_db) - _RANGE_DB, np.nanmax(measured_db) + 5)
    legend_above(figure, grid[0])
    return figure


def _pattern(model: Model, weights: ComplexArray, angles_deg: RealArray, distance_m: float) -> RealArray:
    """The free-space power, (angles, T), on an arc about the first surface. It is NaN behind a surface."""
    points = model.panels[0].centre_m + distance_m * direction(model.panels[0], angles_deg, 0.0)
    power = np.full((len(points), len(weights)), np.nan)
    for n in np.flatnonzero(model.in_front(points)):
        gains = sum(free_space_gains(model, panel, points[n]) for panel in model.panels)
        power[n] = (np.abs(weights @ gains) ** 2).mean(1)
    return power


def _power_map(frames: Sequence[Frame], count: int) -> Figure:
    figure = new_figure(11, 3.8)
    axes, turning = figure.subplots(), frames[0].angle_deg is not None
    rows = np.array([frame.angle_deg for frame in frames] if turning else range(1, len(frames) + 1), float)
    order = np.argsort(rows, kind="stable")
    levels = decibels(np.array([_mean_powers(frames[n], count) for n in order]))
    low = max(float(np.nanmin(levels)), float(np.nanmax(levels)) - _RANGE_DB)
    edges = np.arange(count + 1) + 0.5, np.arange(len(rows) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, levels, cmap="magma", vmin=low, rasterized=True)
    ticks = np.arange(0, len(rows), -(-len(rows) // 9))
    axes.set_yticks(ticks, [f"{value:g}" for value in rows[order][ticks]])
    label_axes(axes, y="turntable (°)" if turning else "pass")
    _name_profiles(axes, frames[0], count)
    colour_bar(figure, mesh, [axes], "power (dB)", aspect=20)
    return figure


def _labels(frame: Frame, count: int) -> list[str]:
    """Short enough for an axis, and in characters that every font has."""
    labels = (frame.profile_labels or [])[:count]
    plain = ["".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in label) for label in labels]
    short = [label if len(label) <= _LONGEST_TICK else label[: _LONGEST_TICK - 1] + "…" for label in plain]
    return short + [str(number) for number in range(len(short) + 1, count + 1)]


def _name_profiles(axes: Axes, frame: Frame, count: int) -> None:
    labels = _labels(frame, count)
    if count > _NAMED_TICKS or labels == [str(number) for number in range(1, count + 1)]:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.set_xticks(range(1, count + 1), labels, rotation=45, ha="right", parse_math=False)
    axes.set_xlabel("profile", fontsize=9)
