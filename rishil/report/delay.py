"""The delay profile of a fix's sweeps, and the direct path in it."""

import numpy as np
from matplotlib.figure import Figure

from rishil.estimator.arrivals import first_arrival
from rishil.estimator.domain import domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.peaks import evaluate
from rishil.estimator.wideband import WidebandLikelihood
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.report.canvas import BLUE, FAINT, ORANGE, label_axes, legend_above, new_figure
from rishil.report.levels import decibels

_ARRIVALS = 8  # the strongest peaks in delay, among which the direct path is sought
_MOST_CELLS = 120  # of delay resolution in the picture; later echoes have died away
_SHARE_BEFORE = 0.2  # of the picture's width, which shows that nothing came before the direct path
_POINTS = 600
_RANGE_DB = 50
_MOST_SLOTS = 256  # enough to average the profile over all directions
_NS_PER_M = 1e9 / SPEED_OF_LIGHT_M_S


def direct_path(likelihood: WidebandLikelihood, fix: Fix) -> tuple[WidebandLikelihood, RealArray]:
    """The hypothesis (H,) at the fix, and the likelihood that leaves out other delays, as the estimator chose them.

    If the scene has no `delay_s`, the fix does not say which delay it rests on, so the first arrival is sought again.
    """
    point = fix.position_m[None]
    hypotheses = likelihood.hypotheses_at(point)
    if likelihood.extra_path_m is None:
        paths_m, (explained,) = likelihood.delay_profiles(point)
        level = explained.max(0)
        tops = np.flatnonzero((level >= np.roll(level, 1)) & (level >= np.roll(level, -1)))
        tops = tops[np.argsort(-level[tops])[:_ARRIVALS]]
        turns = likelihood.turns[explained.argmax(0)[tops]]
        hypotheses = likelihood.with_paths(point.repeat(len(tops), 0), turns, paths_m[tops])
    peaks = evaluate(likelihood, hypotheses, np.float64)
    gated, peaks = first_arrival(likelihood, domain_of(likelihood.model, fix.prior), peaks)
    return gated, peaks.hypotheses[0]


def delay_figure(likelihood: WidebandLikelihood, hypothesis: RealArray, trusted: bool) -> Figure:
    """Power against the delay τ of sweeps y_tf, less their static path, under a Hann window w_f.

    From all directions it is Σ_t |Σ_f w_f y_tf exp(j 2π f τ)|². From the direction of the fix, each slot is first
    matched to the first surface's pattern there, which leaves out most echoes.
    """
    direct_m = float(likelihood.path_m(likelihood.panels[0], hypothesis[None])[0])
    width_m = min(likelihood.period_m, _MOST_CELLS * likelihood.resolution_m)
    paths_m = direct_m + width_m * np.linspace(-_SHARE_BEFORE, 1 - _SHARE_BEFORE, _POINTS + 1)
    sweeps = likelihood.nuisances.less_static(likelihood.samples * phasor(-hypothesis[3] * likelihood.tau))
    transform = np.hanning(len(sweeps) + 2)[1:-1] * phasor(paths_m[:, None] * likelihood.detuning)
    pattern: ComplexArray = likelihood.sweep_patterns(hypothesis[None, :3])[0]
    matched = np.vecdot(pattern, sweeps) / np.sqrt(energy(pattern).mean() or 1)
    some = sweeps[:, :: -(-sweeps.shape[1] // _MOST_SLOTS)]
    everywhere = energy(transform @ some) * sweeps.shape[1] / some.shape[1]
    levels_db = decibels(np.array([everywhere, np.abs(transform @ matched) ** 2]))
    levels_db -= levels_db.max()

    figure, delays_ns = new_figure(11, 3.4), paths_m * _NS_PER_M
    axes = figure.subplots()
    axes.plot(delays_ns, levels_db[0], color=FAINT, linewidth=1.2, label="from all directions")
    axes.plot(delays_ns, levels_db[1], color=BLUE, linewidth=1.2, label="from the direction of the fix")
    name = "direct path" if trusted else "direct path of this untrusted fix"
    axes.axvline(direct_m * _NS_PER_M, color=ORANGE, linestyle="--", label=f"{name}: {direct_m * _NS_PER_M:.1f} ns")
    axes.set(xlim=delays_ns[[0, -1]], ylim=(-_RANGE_DB, 3))
    label_axes(
        axes, x=f"delay (ns); it repeats every {likelihood.period_m * _NS_PER_M:.4g} ns", y="power (dB, largest = 0)"
    )
    longer = axes.twiny()
    longer.set_xlim(paths_m[0] - direct_m, paths_m[-1] - direct_m)
    label_axes(longer, x="longer than the direct path (m)")
    legend_above(figure, axes)
    return figure
