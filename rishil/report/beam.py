"""One profile as a picture: what the surface holds, and where that sends the power."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from rishil.files.text import PathLike
from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.measurement import Model, model_of
from rishil.model.panel import Panel
from rishil.model.scene import Scene
from rishil.optimizer.focus import FAR_M, direction
from rishil.report.canvas import BLUE, CYAN, FAINT, INK, colour_bar, label_axes, new_figure, save
from rishil.report.design import BEAM_FLOOR_DB, DIRECTIONS, SURFACES_SHOWN, draw_states, over_directions, state_bar

_CUT_DEG = np.linspace(-90, 90, 721)


def plot_beam(
    scene: Scene,
    profile: Array,
    path: PathLike,
    overwrite: bool = False,
    at_m: Sequence[float] | None = None,
    direction_deg: Sequence[float] | None = None,
) -> None:
    """Draw a profile, (M,), and its beam: at the range of the focus `at_m` if there is one, and otherwise far away."""
    save(beam_figure(scene, profile, at_m, direction_deg), path, overwrite)


def beam_figure(
    scene: Scene, profile: Array, at_m: Sequence[float] | None = None, direction_deg: Sequence[float] | None = None
) -> Figure:
    model, count = model_of(scene), min(len(scene.surfaces), SURFACES_SHOWN)
    figure = new_figure(12, 3.6 * count)
    for number, row in enumerate(figure.subfigures(count, squeeze=False)[:, 0]):
        panel = model.panels[number]
        target_m = at_m if direction_deg is None else panel.centre_m + FAR_M * direction(panel, *direction_deg)
        _draw_surface(row, scene, model, number, profile, None if target_m is None else np.array(target_m))
    return figure


def _draw_surface(
    figure: FigureBase, scene: Scene, model: Model, number: int, profile: Array, target_m: RealArray | None
) -> None:
    panel = model.panels[number]
    weights = model.responses(profile[None])[:, panel.span]
    held, disc, cut = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])
    state_bar(figure, draw_states(held, scene.surfaces[number], profile[panel.span]), [held], scene.surfaces[number])
    label_axes(held, f"surface {number + 1}, from the front" if len(model.panels) > 1 else "seen from the front")

    range_m = FAR_M if target_m is None else float(panel.ranges(target_m))
    beam_db = _level_db(panel, over_directions(panel, weights, -np.ones(2), np.ones(2), range_m, most=160)[:, :, 0])
    image = disc.imshow(beam_db, "magma", vmin=BEAM_FLOOR_DB, vmax=0, extent=(-1, 1, -1, 1), origin="lower")
    if target_m is None:  # cut through the strongest lobe
        up, right = 2 * (np.array(np.unravel_index(np.nanargmax(beam_db), beam_db.shape)) + 0.5) / len(beam_db) - 1
    else:
        right, up, _ = panel.rays(target_m[None])[1][0, 0]
        disc.plot(right, up, "o", color=CYAN, markerfacecolor="none", markersize=14)
    label_axes(disc, "predicted beam, " + ("far away" if range_m > FAR_M / 2 else f"at {range_m:.3g} m"), *DIRECTIONS)
    disc.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    colour_bar(figure, image, [disc], "dB from a full focus", fraction=0.05, aspect=18)
    _draw_cut(cut, panel, weights, range_m, float(right), float(up))


def _draw_cut(axes: Axes, panel: Panel, weights: ComplexArray, range_m: float, right: float, up: float) -> None:
    azimuth_deg = np.degrees(np.arctan2(right, np.sqrt(max(1 - right**2 - up**2, 0))))
    elevation_deg = float(np.degrees(np.arcsin(up)))
    points = panel.centre_m + range_m * direction(panel, _CUT_DEG, elevation_deg)
    axes.plot(_CUT_DEG, _level_db(panel, _patterns_at(panel, weights, points)[:, 0]), color=BLUE, linewidth=1.2)
    axes.axvline(azimuth_deg, color=FAINT, linestyle="--", linewidth=0.8)
    axes.set(xlim=(-90, 90), ylim=(BEAM_FLOOR_DB, 1), xticks=np.arange(-90, 91, 30))
    axes.grid(color=INK, alpha=0.08)
    label_axes(axes, f"cut at an elevation of {round(elevation_deg)}°", "azimuth (°)", "dB from a full focus")


def _patterns_at(panel: Panel, weights: ComplexArray, points: RealArray) -> ComplexArray:
    """Σ w b, (N, T), for this surface's weights, (T, M), at `points`, (N, 3)."""
    return np.concatenate([panel.steering(points[part]) @ weights.T for part in panel.chunks(len(points))])


def _level_db(panel: Panel, patterns: ComplexArray) -> RealArray:
    """Against every element in phase, with no loss."""
    return 20 * np.log10(
        np.abs(patterns) / (panel.elements if panel.gains is None else np.abs(panel.gains).sum()) + 1e-9
    )
