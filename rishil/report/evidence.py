"""Pictures of what one fix rests on: its ellipse, measured against fitted samples, and cuts of the likelihood."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rishil.estimator.fix import Fix
from rishil.estimator.likelihood import BEHIND_SURFACE, Likelihood
from rishil.estimator.locate import fitted_at
from rishil.estimator.peaks import evaluate
from rishil.estimator.power import likelihood_of
from rishil.estimator.refine import LEAST_DOF
from rishil.estimator.solver import SMALLEST_COST
from rishil.model.arrays import Array, RealArray
from rishil.model.blocks import PATH
from rishil.model.display import unit_for, vector
from rishil.model.measurement import model_of
from rishil.model.panel import Panel
from rishil.model.profiles import Slots
from rishil.model.scene import Scene
from rishil.report.canvas import BLUE, CYAN, FAINT, ORANGE, Picture, colour_bar, label_axes, legend_above, new_figure
from rishil.report.delay import delay_figure
from rishil.report.design import DIRECTIONS, SURFACES_SHOWN, draw_profiles, over_directions
from rishil.report.ranges import ranges_picture
from rishil.report.room import draw_close_up
from rishil.report.views import ellipse, planes

_CUT_SIGMAS = 5
_BATCH_VALUES = 2**21  # directions times trial offsets in memory at once


def evidence(scene: Scene, slots: Slots, fix: Fix) -> list[Picture]:
    likelihood, values = fitted_at(model_of(scene), slots, fix)
    ranged = likelihood.model.wideband and PATH not in likelihood.blocks
    pictures = [Picture("The fix and its 95 % ellipse", _ellipse_caption(likelihood, ranged), _ellipses(scene, fix))]
    measured, fitted = likelihood.measured_and_fitted(values)
    narrowband, samples_note = likelihood, ""
    if likelihood.model.wideband:
        caption = (
            "The signal that changes with the profile. The direct path should be its first strong peak; "
            "later ones are echoes."
        )
        if likelihood.free_running:
            caption += " The slots were aligned to this fix, so a peak at its delay does not confirm it."
        pictures.append(Picture("Delay profile", caption, delay_figure(likelihood, values, fix.trusted)))
        if ranged and likelihood.dof > LEAST_DOF:  # the few slots of a fast track give no fix of their own
            pictures.append(ranges_picture(model_of(scene), slots, fix))
        middle_hz = float(likelihood.model.frequencies_hz.mean())
        middle = {"start_hz": middle_hz, "stop_hz": middle_hz, "points": 1, "holes": None}
        at_middle = scene.replace(band=middle, unknowns={"free_running": False})
        narrowband = likelihood_of(model_of(at_middle), replace(slots, samples=measured), fix.prior.motion)
        samples_note = " Each sweep is reduced to its value at the direct path's delay."
    return [
        *pictures,
        Picture(
            "Measured and fitted samples",
            "In a good fit the dots sit in the rings, and the residual shows no pattern." + samples_note,
            _samples(measured, fitted),
        ),
        Picture(
            "Cuts of the likelihood",
            "Along the axes of the ellipse. The two curves agree where noise alone limits the fix. The dashed one is "
            "wider where the covariance also allows for errors of the bench. On the disc, a bright spot away from the "
            "ringed fix is a rival.",
            _cuts(likelihood, narrowband, fix, values),
        ),
        Picture("Profiles", "What the surface held, and where that sent the power.", _profiles(scene, slots, fix)),
    ]


def measured_and_fitted(scene: Scene, slots: Slots, fix: Fix) -> tuple[Array, Array]:
    """The samples, (T,), scaled to unit energy, and the model's at the fix. Both are real if only powers were read."""
    likelihood, values = fitted_at(model_of(scene), slots, fix)
    return likelihood.measured_and_fitted(values)


def _ellipse_caption(likelihood: Likelihood, ranged: bool) -> str:
    if ranged:
        return "The sweep's delay gives the range, and the profiles give the direction."
    if len(likelihood.panels) > 1:
        return "The position is where the directions from the surfaces cross."
    if likelihood.model.wideband:
        case = "With the sweep's delay unknown"
    else:
        case = "From powers alone" if likelihood.power_only else "At one frequency"
    return f"{case}, only the wavefront's curvature gives the range, so the ellipse is longest along the ray."


def _ellipses(scene: Scene, fix: Fix) -> Figure:
    views = planes(scene)
    figure = new_figure(3.7 * len(views), 3.4)
    half = max(1.2 * max(np.abs(ellipse(fix.covariance_m2, view)).max() for view in views), 1e-9)
    for axes, view in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        centre, colour = fix.position_m[view], BLUE if fix.trusted else ORANGE
        axes.fill(*(centre[:, None] + ellipse(fix.covariance_m2, view)), color=colour, alpha=0.15)
        axes.plot(*centre, "+", color=colour)
        draw_close_up(axes, fix, view, centre + np.array([[-half], [half]]), colour)
    return figure


def _samples(measured: Array, fitted: Array) -> Figure:
    figure, slot = new_figure(11, 3), np.arange(1, len(measured) + 1)
    largest = np.abs(measured).max() or 1
    both = np.array([measured, fitted])
    shown = {"magnitude (dB, largest = 0)": 20 * np.log10(np.maximum(np.abs(both) / largest, 1e-4))}
    if measured.dtype.kind == "c":  # a fitted phase is put on the cycle of the measured one
        shown["phase (°)"] = np.angle(measured, deg=True) + np.angle(both * measured.conj(), deg=True)
    *grid, last = figure.subplots(1, len(shown) + 1)
    for axes, (name, part) in zip(grid, shown.items(), strict=True):
        axes.plot(slot, part[0], "o", color=BLUE, markerfacecolor="none", markersize=5, label="measured")
        axes.plot(slot, part[1], ".", color=ORANGE, markersize=4, label="fitted")
        label_axes(axes, x="slot", y=name)
    legend_above(figure, grid[0])
    last.vlines(slot, 0, 100 * np.abs(measured - fitted) / largest, color=FAINT)
    last.set_ylim(bottom=0)
    label_axes(last, x="slot", y="residual (% of the largest)")
    return figure


def _cuts(likelihood: Likelihood, narrowband: Likelihood, fix: Fix, values: RealArray) -> Figure:
    figure, free = new_figure(11, 3.1), len(likelihood.model.free_axes)
    *grid, last = figure.subplots(1, free + 1, width_ratios=[1] * free + [1.25])
    variances, directions = np.linalg.eigh(fix.covariance_m2)
    sigmas = np.linspace(-_CUT_SIGMAS, _CUT_SIGMAS, 81)
    for axes, variance, direction in zip(grid, variances[::-1], directions.T[::-1], strict=False):
        direction = direction * np.sign(direction[np.abs(direction).argmax()])
        steps = sigmas * np.sqrt(max(variance, 1e-24))
        along = np.zeros(len(values))
        likelihood.blocks.position(along)[:] = direction
        cost = _costs(likelihood, values + np.outer(steps, along))
        log_odds = max(likelihood.dof, 1) / 2 * np.log(cost.min() / cost)
        name, size = unit_for(steps[-1])
        axes.plot(steps / size, np.where(cost < BEHIND_SURFACE, log_odds, np.nan), color=BLUE, label="from the samples")
        axes.plot(steps / size, -(sigmas**2) / 2, "--", color=FAINT, label="as the covariance says")
        label_axes(axes, f"along {vector(direction.round(2) + 0, '')}", f"from the fix ({name})", "log-likelihood")
    legend_above(figure, grid[0])
    _draw_directions(figure, last, narrowband, fix)
    return figure


def _costs(likelihood: Likelihood, values: RealArray) -> RealArray:
    """Along a cut, (K,). A sweep's energy at other delays is measured at the cut's own peak: the amount that the fix
    left out can exceed the whole cost there, which would clip the peak to a flat top."""
    cost = evaluate(likelihood.changed(ignored_cost=0.0), values, np.float64).cost
    if not likelihood.model.wideband or cost.min() >= BEHIND_SURFACE:
        return cost
    ignored = cost.min() - likelihood.residual_along_path(values[cost.argmin()]) - SMALLEST_COST
    return np.where(cost < BEHIND_SURFACE, cost - ignored, cost)


def _draw_directions(figure: Figure, axes: Axes, likelihood: Likelihood, fix: Fix) -> None:
    """Rival peaks show here, as seen from the surface whose path explains most."""
    number = int(np.argmax([_explained(likelihood, panel, fix.position_m) for panel in likelihood.panels]))
    panel = likelihood.panels[number]
    (distance,), (frame,) = panel.rays(fix.position_m[None])
    weights = likelihood.weights[np.float32][:, panel.span]
    patterns = over_directions(panel, weights, -np.ones(2), np.ones(2), distance, most=128)
    real = np.isfinite(patterns[:, :, 0])
    share = np.full(real.shape, np.nan)
    batches = np.array_split(patterns[real], 1 + real.sum() * len(likelihood.offsets_hz) // _BATCH_VALUES)
    share[real] = np.concatenate([likelihood.scores(batch)[0] for batch in batches]) / (likelihood.null_cost or 1)
    image = axes.imshow(share, "magma", vmin=0, extent=(-1, 1, -1, 1), origin="lower")
    axes.plot(*frame[0, :2], "o", color=CYAN, markerfacecolor="none", markersize=11)
    title = f"all directions from surface {number + 1}" if len(likelihood.panels) > 1 else "all directions"
    label_axes(axes, title, *DIRECTIONS)
    axes.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    colour_bar(figure, image, [axes], "share of the samples explained", fraction=0.06, aspect=16)


def _explained(likelihood: Likelihood, panel: Panel, point: RealArray) -> float:
    pattern = panel.steering(point[None]) @ likelihood.weights[np.float64][:, panel.span].T
    return float(likelihood.scores(pattern)[0][0])


def _profiles(scene: Scene, slots: Slots, fix: Fix) -> Figure:
    count = min(len(scene.surfaces), SURFACES_SHOWN)
    figure = new_figure(11, 3.4 * count)
    for surface, row in enumerate(figure.subfigures(count, squeeze=False)[:, 0]):
        draw_profiles(row, scene, surface, slots.profiles, fix.position_m[None], "the fix")
    return figure
