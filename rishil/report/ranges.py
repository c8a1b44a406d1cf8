"""The two ranges that a sweep with a known delay gives. Only their disagreement shows that `delay_s` is wrong."""

import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate, fitted_at
from rishil.model.display import rough
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.report.canvas import BLUE, ORANGE, Picture, label_axes, new_figure

_TITLE = "Range by delay and by curvature"
_DISAGREE_SIGMAS = 3.0  # a right delay is then doubted in under 1 % of reports
_NS_PER_M = 1e9 / SPEED_OF_LIGHT_M_S


@dataclass(frozen=True)
class Ranges:
    """From the first surface, each with its standard deviation, in m."""

    by_delay: tuple[float, float]
    by_curvature: tuple[float, float] | None  # None if the samples give no trusted fix without the delay


def two_ranges(model: Model, slots: Slots, fix: Fix) -> Ranges:
    """The curvature's range is that of the fix with the delay unknown. That fit also measures the whole path, of which
    the scene's delay and the station's distance leave the delay's range."""
    panel, free = model.panels[0], replace(model, delay_s=None)
    stated_m = model.tolerances.delay_s * SPEED_OF_LIGHT_M_S
    # A track's prior is its own prediction, which rests on the delay.
    prior = Prior(motion=fix.prior.motion) if fix.prior.motion and model.region else fix.prior
    other = estimate(free, slots, prior, fix.position_m[None])
    if not other.trusted:
        return Ranges(_along_ray(model, fix), None)
    likelihood, values = fitted_at(free, slots, other)
    expected_m, period_m = panel.free_path_m(other.position_m) + (model.extra_path_m or 0.0), likelihood.period_m
    longer_m = float(likelihood.path_m(values[None])[0] - expected_m + period_m / 2) % period_m - period_m / 2
    range_m, deviation_m = _along_ray(model, other)
    return Ranges((range_m + longer_m, max(_along_ray(model, fix)[1] * fix.trusted, stated_m)), (range_m, deviation_m))


def ranges_picture(model: Model, slots: Slots, fix: Fix) -> Picture:
    # An untrusted calibration is said elsewhere, and would make the second fix untrusted too.
    ranges = two_ranges(replace(model, calibration=None), slots, fix)
    delay_m, delay_sigma_m = ranges.by_delay
    if ranges.by_curvature is None:
        caption = (
            f"The range by delay is {delay_m:.3f} m. Without the delay these samples give no trusted fix, so the "
            "wavefront's curvature cannot check <code>delay_s</code>."
        )
        return Picture(_TITLE, caption, _bars({"by delay": ranges.by_delay}, BLUE))
    curvature_m, sigma_m = ranges.by_curvature
    # The curvature's error is Gaussian in 1/range, so it is larger towards the far side.
    allowed_m = _DISAGREE_SIGMAS * math.hypot(sigma_m * max(delay_m / curvature_m, 0.5), delay_sigma_m)
    disagree = abs(delay_m - curvature_m) > allowed_m
    caption = (
        f"The range is {delay_m:.3f} m by the delay, and {curvature_m:.3f} m ± {rough(sigma_m)} by the wavefront's "
        "curvature, which needs no delay. "
    )
    if disagree:
        stated_ns = (model.delay_s or 0.0) * 1e9
        caption += (
            f"<b>They disagree by {rough(abs(delay_m - curvature_m))}.</b> <code>delay_s</code> is {stated_ns:.4g} ns, "
            f"and the curvature asks for {stated_ns + (delay_m - curvature_m) * _NS_PER_M:.1f} ± "
            f"{sigma_m * _NS_PER_M:.2g} ns. Calibrate again."
        )
    else:
        caption += f"They agree. An error in <code>delay_s</code> under {allowed_m * _NS_PER_M:.2g} ns would not show."
    bars = {"by delay": ranges.by_delay, "by curvature": ranges.by_curvature}
    return Picture(_TITLE, caption, _bars(bars, ORANGE if disagree else BLUE))


def _along_ray(model: Model, fix: Fix) -> tuple[float, float]:
    offset = fix.position_m - model.panels[0].centre_m
    range_m = float(np.linalg.norm(offset))
    return range_m, math.sqrt(max(float(offset @ fix.covariance_m2 @ offset), 0)) / range_m


def _bars(ranges: dict[str, tuple[float, float]], colour: str) -> Figure:
    figure, table = new_figure(11, 1.3), np.array(list(ranges.values()))
    axes = figure.subplots()
    axes.errorbar(table[:, 0], list(ranges), xerr=1.96 * table[:, 1], fmt="o", color=colour, markersize=4, capsize=4)
    axes.set_ylim(len(ranges) - 0.4, -0.6)
    axes.ticklabel_format(axis="x", useOffset=False)
    label_axes(axes, x="range (m), with its 95 % interval")
    return figure
