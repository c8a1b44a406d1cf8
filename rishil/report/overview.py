"""Pictures of all the fixes in a file: where they lie in the scene, and how they change."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from rishil.estimator.fix import Fix
from rishil.model.display import rough
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, ORANGE, dress, new_figure
from rishil.report.room import draw_room, room_limits
from rishil.report.views import views

_KINDS = ((True, BLUE, ".", "trusted"), (False, ORANGE, "x", "untrusted"))


def scene_figure(scene: Scene, fixes: Sequence[Fix]) -> Figure:
    positions, trusted = np.array([fix.position_m for fix in fixes]), np.array([fix.trusted for fix in fixes])
    shown = views(scene)
    limits = [room_limits(scene, view, [positions.min(0), positions.max(0)]) for view in shown]
    shapes = [np.divide(*np.ptp(window, axis=0)) for window in limits]
    figure = new_figure(min(3.4 * sum(shapes) + len(shown), 11), 4.2)
    grid = figure.subplots(1, len(shown), squeeze=False, width_ratios=shapes)[0]
    for axes, view, window in zip(grid, shown, limits, strict=True):
        for kind, colour, marker, label in _KINDS:
            if len(own := positions[trusted == kind]):
                size = 8 if len(fixes) < 20 else 3
                axes.plot(*own[:, view].T, marker, color=colour, markersize=size, label=f"{label} fix")
        draw_room(axes, scene, view, window)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def history_figure(fixes: Sequence[Fix]) -> Figure:
    """Against time if the fixes follow each other in time, and otherwise in order."""
    times = np.array([fix.time_s for fix in fixes], float)
    timed = bool((np.diff(times) > 0).all())
    across = times - times[0] if timed else np.arange(1, len(fixes) + 1)
    trusted = np.array([fix.trusted for fix in fixes])
    series = {f"{name} (m)": [fix.position_m[axis] for fix in fixes] for axis, name in enumerate("xyz")}
    series |= {"uncertainty": [fix.sigma_m for fix in fixes], "SNR (dB)": [fix.snr_db for fix in fixes]}
    figure = new_figure(11, 6)
    grid = figure.subplots(len(series), sharex=True)
    for axes, (name, values) in zip(grid, series.items(), strict=True):
        for kind, colour, marker, _ in _KINDS:
            own = trusted == kind
            axes.plot(across[own], np.array(values, float)[own], marker, color=colour, markersize=3)
        axes.ticklabel_format(useOffset=False)
        dress(axes, y=name)
    grid[3].set_yscale("log")
    lengths, decades = FuncFormatter(lambda metres, _: rough(metres)), np.ptp(np.log10(grid[3].get_ylim()))
    grid[3].yaxis.set(major_formatter=lengths, minor_formatter=lengths if decades < 1 else NullFormatter())
    grid[-1].set_xlabel("time from the first fix (s)" if timed else "fix", fontsize=9)
    return figure
