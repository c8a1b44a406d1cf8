"""A cold start as a picture: where the user may be after a few slots, after more, and after all."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch, Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from scipy.ndimage import gaussian_filter

from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.grid import grid_of
from rishil.estimator.locate import estimate
from rishil.estimator.power import likelihood_of
from rishil.estimator.search import scan
from rishil.files.text import PathLike
from rishil.model.arrays import RealArray
from rishil.model.display import rough
from rishil.model.fisher import limit
from rishil.model.measurement import as_points, model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, CYAN, FAINT, INK, ORANGE, label_axes, new_figure, save
from rishil.report.room import draw_close_up, draw_room, room_limits
from rishil.report.views import View, ellipse, views

_ESTIMATES = 9  # points on the curve of uncertainty against slots; each is a whole search
_PARTICLES = 500_000  # drawn from the posterior: about ten for each pixel
_CELL_FIT = 0.97  # of the explained energy: keeps one cell whose centre happens to fit from taking all the weight
_FINER_BELOW = 300_000  # cells times slots, below which a grid twice as fine is still quick
_PIXELS = 220  # along a window's longer side
_BACKGROUND = "#000004"  # where the colour map starts
_WIDTH_IN, _GAP_IN = 12.0, 0.72


@dataclass(frozen=True, eq=False)
class _Window:
    fix: Fix
    limits: RealArray  # (2, 2): the window's lower and upper corners, in m
    zoomed: bool


def plot_narrowing(
    scene: Scene, slots: Slots, path: PathLike, truth_m: Any = None, overwrite: bool = False, prior: Prior | None = None
) -> None:
    """Draw what the estimator makes of the first n of `slots`, for growing n, into a .png, .svg or .pdf file."""
    save(narrowing_figure(scene, slots, truth_m, prior), path, overwrite)


def narrowing_figure(scene: Scene, slots: Slots, truth_m: Any = None, prior: Prior | None = None) -> Figure:
    prior = prior or as_prior(model_of(scene))
    truth = None if truth_m is None else as_points(model_of(scene), truth_m, "truth_m")[0]
    first = min(len(slots), (2 + len(scene.surfaces) + scene.unknowns.static_path) * (1 + slots.power_only))
    counts = np.unique(np.geomspace(first, len(slots), _ESTIMATES).round().astype(int))
    fixes: list[Fix] = []
    for count in counts:  # as in the cold start itself, earlier peaks are tried again
        fixes.append(
            estimate(model_of(scene), slots[:count], prior, np.array([f.position_m for f in fixes]) if fixes else None)
        )
    view, domain = views(scene)[0], domain_of(model_of(scene), prior)
    ball = np.add(domain.centre_m, [[-domain.radius_m], [domain.radius_m]]) if scene.region is None else ()
    room = room_limits(scene, view, ball)
    windows = [_window_for(fix, view, room, truth) for fix in _fixes_to_show(fixes)]

    shapes = np.array([np.divide(*np.ptp(window.limits, axis=0)) for window in windows])
    height = min((_WIDTH_IN - 0.2 - _GAP_IN * len(windows)) / shapes.sum(), 3.4)
    total = height + 3.1
    figure = new_figure(_WIDTH_IN, total, automatic=False)
    plots, left = [], (_WIDTH_IN - 0.2 - (height * shapes + _GAP_IN).sum()) / 2 + _GAP_IN
    for window, width in zip(windows, height * shapes, strict=True):
        axes = figure.add_axes(
            (left / _WIDTH_IN, 2.5 / total, width / _WIDTH_IN, height / total), facecolor=_BACKGROUND
        )
        left += width + _GAP_IN
        if window.fix.trusted:
            _draw_peak(axes, window, view)
        else:
            _draw_posterior(axes, *_posterior_points(scene, slots[: window.fix.slots], domain), window, view)
        if window.zoomed:
            draw_close_up(axes, window.fix, view, window.limits, "white")
        else:
            draw_room(axes, scene, view, room, dark=True)
        if truth is not None:
            style: dict[str, Any] = {"markersize": 10, "markerfacecolor": "none", "markeredgewidth": 1.4}
            axes.plot(*truth[view], "o", color=CYAN, label="true position", **style)
        verdict = f"± {rough(window.fix.sigma_m)}" if window.fix.trusted else "no fix yet"
        axes.set_title(f"{window.fix.slots} slots: {verdict}", fontsize=12, color=INK, fontweight="bold", pad=8)
        plots.append(axes)
    if plots[-1].get_legend_handles_labels()[0]:
        plots[-1].legend(fontsize=8, frameon=False, labelcolor="white", loc="upper left")
    for (wide, _), (close, window) in pairwise(zip(plots, windows, strict=True)):
        if window.zoomed:
            _draw_zoom(wide, close, window.limits)
    box = (_GAP_IN / _WIDTH_IN, 0.5 / total, 1 - (_GAP_IN + 0.2) / _WIDTH_IN, 1.35 / total)
    _draw_progress(figure.add_axes(box), scene, fixes, truth)
    return figure


def _fixes_to_show(fixes: list[Fix]) -> list[Fix]:
    """The first fix, the last, and two between them at about equal steps of zoom."""
    scales = np.log([fix.sigma_m for fix in fixes])
    chosen = {0, len(fixes) - 1}
    # An untrusted fix after a trusted one gets no window, so that each window lies inside the one before.
    steady = {i for i, fix in enumerate(fixes) if fix.trusted or not any(f.trusted for f in fixes[:i])}
    for target in np.linspace(scales[0], scales[-1], 4)[1:3]:
        chosen.add(min(steady - chosen, key=lambda i: abs(scales[i] - target), default=0))
    return [fixes[i] for i in sorted(chosen)]


def _window_for(fix: Fix, view: View, room: RealArray, truth: RealArray | None) -> _Window:
    centre = fix.position_m[view]
    half = 1.45 * np.abs(ellipse(fix.covariance_m2, view)).max()
    if truth is not None:
        half = max(half, 1.2 * np.abs(truth[view] - centre).max())
    if not fix.trusted or half > np.ptp(room, axis=0).max() / 8:
        return _Window(fix, room, False)
    return _Window(fix, centre + np.array([[-1], [1]]) * max(half, 1e-9), True)


def _posterior_points(scene: Scene, slots: Slots, domain: Domain) -> tuple[RealArray, RealArray]:
    """Points (N, 3) and their weights: the posterior over the search's cells, as the first surface sees it."""
    likelihood = likelihood_of(model_of(scene), slots)
    panel, rng = likelihood.panels[0], np.random.default_rng(0)
    grid, density = grid_of(panel, domain, likelihood.grid_density), likelihood.grid_density
    if len(grid.cells) * len(slots) < _FINER_BELOW:
        grid, density = grid_of(panel, domain, 2 * density), 2 * density
    cost = likelihood.null_cost - _CELL_FIT * scan(likelihood, panel, grid)[0].astype(float) + 1e-9
    near, far = domain.ranges(panel)
    ring = grid.cells[:, 0]
    edges = 1 / np.linspace(1 / near, 1 / far, ring.max() + 2)
    # With the gain and the noise level integrated out, the likelihood is a power of the residual.
    mass = (cost.min() / cost) ** (max(likelihood.dof + len(scene.free_axes), 0) / 2) * np.diff(edges)[ring]
    cells = np.repeat(np.arange(len(mass)), rng.multinomial(_PARTICLES, mass / mass.sum()))
    cell = panel.beam_width / 2 / density
    cosines = panel.rays(grid.points_m)[1][cells, 0, :2] + rng.uniform(-0.5, 0.5, (_PARTICLES, 2)) * cell
    depth = np.sqrt(np.maximum(1 - np.vecdot(cosines, cosines), 1e-2))
    ranges = rng.uniform(edges[ring[cells]], edges[ring[cells] + 1])
    points = panel.centre_m + ranges[:, None] * np.column_stack([cosines, depth]) @ panel.axes
    # A flat region has no volume: it takes what lies within a cell of it.
    slack = np.where(domain.extent_m > 0, 0, ranges[:, None] * cell.min())
    inside = (np.abs(domain.pull_in(points) - points) <= slack + 1e-9).all(1)
    return points, inside * ranges ** (len(scene.free_axes) - 1) / depth


def _draw_posterior(axes: Axes, points: RealArray, weights: RealArray, window: _Window, view: View) -> None:
    size = np.ptp(window.limits, axis=0)
    bins = np.ceil(_PIXELS * size / size.max()).astype(int)
    density = np.histogram2d(points[:, view[0]], points[:, view[1]], bins, window.limits.T, weights=weights)[0]
    _draw_density(axes, gaussian_filter(density.T, 1.3), window.limits)


def _draw_peak(axes: Axes, window: _Window, view: View) -> None:
    """Once a peak stands clear, the posterior is the fix's Gaussian. Its square root is drawn, so the tails show."""
    low, high = window.limits - window.fix.position_m[view]
    offsets = np.linspace(low, high, _PIXELS)
    steps = np.stack(np.meshgrid(*offsets.T), -1)
    pixel = np.ptp(window.limits, axis=0).max() / _PIXELS
    covariance = window.fix.covariance_m2[np.ix_(view, view)] + pixel**2 / 2 * np.eye(2)
    _draw_density(axes, np.exp(-np.vecdot(steps @ np.linalg.inv(covariance), steps) / 4), window.limits)


def _draw_density(axes: Axes, density: RealArray, limits: RealArray) -> None:
    left, right, bottom, top = limits.T.ravel().tolist()
    extent = left, right, bottom, top
    axes.imshow(density, "inferno", vmin=0, extent=extent, origin="lower", interpolation="bilinear")


def _draw_zoom(wide: Axes, close: Axes, limits: RealArray) -> None:
    """Mark the next window in this one."""
    if limits[1, 0] - limits[0, 0] > 0.9 * np.ptp(wide.get_xlim()):
        return
    style: dict[str, Any] = {"color": FAINT, "linewidth": 0.7}
    wide.add_patch(Rectangle(tuple(limits[0]), *np.ptp(limits, axis=0), fill=False, **style))
    for corner in (0, 1):
        start = (limits[1, 0], limits[corner, 1])
        wide.add_artist(ConnectionPatch(start, (0, corner), wide.transData, close.transAxes, alpha=0.6, **style))


def _draw_progress(axes: Axes, scene: Scene, fixes: list[Fix], truth: RealArray | None) -> None:
    counts, sigmas = np.array([(fix.slots, fix.sigma_m) for fix in fixes]).T
    trusted = np.array([fix.trusted for fix in fixes])
    axes.plot(counts, sigmas, "o-", color=BLUE, markerfacecolor="white", markersize=5, label="stated uncertainty")
    axes.plot(counts[trusted], sigmas[trusted], "o", color=BLUE, markersize=5, label="trusted")
    if truth is not None:
        errors = [np.linalg.norm(fix.position_m - truth) for fix in fixes]
        axes.plot(counts, errors, "x", color=ORANGE, markersize=5, label="true error")
        every = np.linspace(counts[0], counts[-1], 80)
        best = limit(model_of(scene), truth, 1) / np.sqrt(every)
        axes.plot(every, best, "--", color=FAINT, label="limit if the position were known")
    axes.set_yscale("log")
    axes.yaxis.set(major_formatter=FuncFormatter(lambda metres, _: rough(metres)), minor_locator=NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.margins(x=0.02, y=0.2)
    axes.grid(axis="y", color="#e5e7eb", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(fontsize=9, frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.86))
    label_axes(axes, x="slots measured")
