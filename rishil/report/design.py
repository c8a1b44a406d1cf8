"""A plan as a picture: its profiles, their beams, and the error bound around the prior."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from rishil.files.text import PathLike
from rishil.model.arrays import Array, ComplexArray, RealArray
from rishil.model.display import rough
from rishil.model.measurement import model_of
from rishil.model.panel import Panel
from rishil.model.prior import Prior, draw
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.optimizer.plan import Plan
from rishil.report.canvas import CYAN, INK, colour_bar, label_axes, new_figure, save
from rishil.report.views import View, ellipse, planes

_SHOWN = 8  # profiles, which fill one row
_PRIOR_POINTS = 300  # drawn from the prior, to outline it
_MOST_MARKS = 16  # more places are drawn as an outline
_BEAMS_AROUND = 3.5  # beam widths shown beside the places: the main lobe and two sidelobes
# Multiply-adds in one picture of beams, and in one map of the bound. Each then takes under a second.
_BEAM_WORK, _BOUND_WORK = 2e7, 3e8
SURFACES_SHOWN = 4
DIRECTIONS = ("sin(angle right)", "sin(angle up)")  # from the surface's normal, as seen from the front
BEAM_FLOOR_DB = -40


def plot_plan(plan: Plan, path: PathLike, overwrite: bool = False) -> None:
    """Draw the plan into a .png, .svg or .pdf file."""
    save(plan_figure(plan), path, overwrite)


def plan_figure(plan: Plan) -> Figure:
    heights = [3.1] * min(len(plan.scene.surfaces), SURFACES_SHOWN) + [3.8]
    figure = new_figure(11, sum(heights) + 0.4)
    what = "RMS PEB {} over the region" if plan.prior.centres_m is None else "PEB {}"
    title = f"{plan.slots} slots, method {plan.method}: {what.format(rough(plan.peb_m))}"
    figure.suptitle(title, color=INK, fontweight="bold")
    *rows, bottom = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    places = draw(model_of(plan.scene), plan.prior, _PRIOR_POINTS, np.random.default_rng(0))
    for number, row in enumerate(rows):
        draw_profiles(row, plan.scene, number, plan.profiles, places, "the prior")
    _draw_bounds(bottom, plan, places)
    return figure


def draw_profiles(
    figure: FigureBase, scene: Scene, surface: int, profiles: Array, places: RealArray, marked: str
) -> None:
    """Some distinct profiles of one surface, and under each its beam around `places`, (N, 3), which is `marked`."""
    panel = model_of(scene).panels[surface]
    distinct = sorted({row[panel.span].tobytes(): t for t, row in reversed(list(enumerate(profiles)))}.values())
    shown = [distinct[i] for i in np.linspace(0, len(distinct) - 1, min(len(distinct), _SHOWN)).round().astype(int)]
    weights = model_of(scene).responses(profiles[shown])[:, panel.span]
    beams_db, extent, cosines = _beams(panel, weights, places)
    grid = figure.subplots(2, len(shown), squeeze=False)
    for top, below, slot, beam in zip(*grid, shown, beams_db, strict=True):
        pattern = draw_states(top, scene.surfaces[surface], profiles[slot, panel.span])
        lobes = below.imshow(beam, "magma", vmin=BEAM_FLOOR_DB, vmax=0, extent=extent, origin="lower", aspect="auto")
        below.set_box_aspect(1)
        if len(np.unique(cosines, axis=0)) <= _MOST_MARKS:
            below.plot(*cosines.T, "+", color=CYAN, markersize=7)
        else:
            below.plot(*_outline(cosines).T, color=CYAN, linewidth=0.8)
        label_axes(top, f"slot {slot + 1}")
        if slot == shown[0]:
            label_axes(below, "", *DIRECTIONS)
        else:
            label_axes(below)
            below.set(xticks=[], yticks=[])
    beside = {"fraction": 0.1, "pad": 0.08}  # of the last panel
    state_bar(figure, pattern, grid[0, -1:], scene.surfaces[surface], **beside)
    colour_bar(figure, lobes, grid[1, -1:], "dB from a full focus", **beside)
    name = f"Surface {surface + 1}: " if len(scene.surfaces) > 1 else ""
    title = f"{name}{len(shown)} of {len(distinct)} distinct profiles, seen from the front, and their beams"
    figure.suptitle(f"{title}, with {marked} in cyan", fontsize=10, color=INK)


def draw_states(axes: Axes, surface: Surface, profile: Array) -> AxesImage:
    """One surface's profile, (M,), as seen from the front. Missing elements are left white."""
    look: dict[str, Any] = {"cmap": "twilight", "vmin": 0, "vmax": 360}
    if states := surface.state_count:
        colours = ListedColormap(colormaps["twilight"](np.arange(states) / states))
        look = {"cmap": colours, "vmin": -0.5, "vmax": states - 0.5}
    values = (profile if states else np.angle(profile, deg=True) % 360).reshape(surface.rows, surface.columns)
    image = axes.imshow(np.where(surface.present, values, np.nan), interpolation="nearest", aspect="auto", **look)
    height_over_width = surface.rows * surface.pitch_m[1] / (surface.columns * surface.pitch_m[0])
    axes.set(xticks=[], yticks=[], box_aspect=float(np.clip(height_over_width, 0.25, 2)))
    return image


def state_bar(figure: FigureBase, image: AxesImage, beside: Any, surface: Surface, **options: Any) -> None:
    states = surface.state_count
    ticks = np.arange(0, states, max(states // 4, 1)) if states else [0, 90, 180, 270, 360]
    colour_bar(figure, image, beside, "state" if states else "phase (°)", ticks=ticks, **options)


def _beams(panel: Panel, weights: ComplexArray, places: RealArray) -> tuple[RealArray, list[float], RealArray]:
    """|Σ w b|² / M² in dB, (T, n, n), over direction cosines at the range of `places`.

    It also returns the picture's limits, and the direction cosines of `places`.
    """
    ranges, frames = panel.rays(places)
    cosines = frames[:, 0, :2]
    low = np.maximum(cosines.min(0) - _BEAMS_AROUND * panel.beam_width, -1)
    high = np.minimum(cosines.max(0) + _BEAMS_AROUND * panel.beam_width, 1)
    gain = np.abs(over_directions(panel, weights, low, high, float(np.median(ranges)))) / panel.elements
    return 20 * np.log10(np.moveaxis(gain, 2, 0) + 1e-9), [low[0], high[0], low[1], high[1]], cosines


def over_directions(
    panel: Panel, weights: ComplexArray, low: RealArray, high: RealArray, range_m: float, most: int = 96
) -> ComplexArray:
    """Σ w b for weights (T, M), (n, n, T), between two corners in direction cosines; NaN outside the unit circle."""
    side = int(np.clip(np.sqrt(_BEAM_WORK / panel.elements / (1 + len(weights) / 200)), 24, most))
    u, v = (mesh.ravel() for mesh in np.meshgrid(*np.linspace(low, high, 2 * side + 1)[1::2].T))
    depth = np.sqrt(np.maximum(1 - u * u - v * v, 0))
    points = panel.centre_m + range_m * np.column_stack([u, v, depth]) @ panel.axes
    single = weights.astype(np.complex64).T
    seen = np.concatenate([panel.steering(points[part], np.float32) @ single for part in panel.chunks(len(u))])
    seen[depth == 0] = np.nan
    return seen.reshape(side, side, -1)


def _outline(points: RealArray) -> RealArray:
    """The outermost of `points`, (N, 2), in each direction: a closed convex line."""
    angles = np.linspace(0, 2 * np.pi, 61)
    return points[(points @ [np.cos(angles), np.sin(angles)]).argmax(0)]


def _draw_bounds(figure: FigureBase, plan: Plan, places: RealArray) -> None:
    scene, prior = plan.scene, plan.prior
    if prior.centres_m is None:
        assert scene.region is not None
        corners = np.array([scene.region.min_m, scene.region.max_m])
        through, half = corners.mean(0), np.ptp(corners, axis=0) / 2
        half = np.where(half > 0, half, half.max() / 10)
        middle = through
    else:
        through, middle = prior.centres_m[0], (places.min(0) + places.max(0)) / 2
        beam_m = min(
            np.linalg.norm(through - p.centre_m) * min(p.beam_width.min(), 0.2) for p in model_of(scene).panels
        )
        half = np.full(3, 0.7 * np.ptp(places, axis=0).max() + 1.5 * beam_m)
    cuts = planes(scene)
    side = int(np.clip(np.sqrt(_BOUND_WORK / (scene.elements * (plan.slots + 40))), 9, 55)) | 1
    maps = [_bound_map(plan, view, through, middle, half, side) for view in cuts]
    finite = np.concatenate([values[np.isfinite(values)] for *_, values in maps])
    low = float(finite.min()) if len(finite) else 1.0
    high = float(np.clip(np.quantile(finite, 0.95), 3 * low, 300 * low)) if len(finite) else 10.0
    grid = figure.subplots(1, len(cuts), squeeze=False)[0]
    for axes, view, (x, y, values) in zip(grid, cuts, maps, strict=True):
        mesh = axes.pcolormesh(x, y, values, norm=LogNorm(low, high), cmap="viridis_r", rasterized=True)
        _draw_prior(axes, prior, view)
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], facecolor="#e5e7eb")
        axes.set_box_aspect(1)
        cut = 3 - sum(view)
        label_axes(axes, f"PEB at {'xyz'[cut]} = {through[cut]:g} m", *(f"{'xyz'[axis]} (m)" for axis in view))
        if not len(finite):
            axes.text(0.5, 0.8, "infinite: a coordinate\nis unobservable", ha="center", transform=axes.transAxes)
    if len(finite):
        ticks = LogLocator(subs=(1, 2, 5))
        bar = colour_bar(figure, mesh, grid, "", ticks=ticks, format=FuncFormatter(lambda m, _: rough(m)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _bound_map(
    plan: Plan, view: View, through: RealArray, middle: RealArray, half: RealArray, side: int
) -> tuple[RealArray, ...]:
    """The PEB on a plane; NaN behind a surface."""
    x, y = np.linspace(middle - half, middle + half, side).T[view]
    points = np.tile(through, (side * side, 1))
    points[:, view] = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    front = model_of(plan.scene).in_front(points)
    values = np.full(len(points), np.nan)
    if front.any():
        values[front] = plan.peb_at(points[front])
    return x, y, values.reshape(side, side)


def _draw_prior(axes: Axes, prior: Prior, view: View) -> None:
    if prior.centres_m is None:
        return
    axes.plot(*prior.centres_m[:, view].T, "+", color=INK, markersize=9)
    if prior.covariance_m2 is not None:
        outline = ellipse(prior.covariance_m2, view)
    else:
        outline = ellipse(prior.radius_m**2 * np.eye(3), view, share=1 - np.exp(-0.5))  # one sigma: the radius
    for centre in prior.centres_m[:_MOST_MARKS]:
        axes.plot(*(centre[view, None] + outline), "--", color=INK, linewidth=1)
