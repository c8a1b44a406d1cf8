"""The delay profile of a fix's sweeps."""

import numpy as np
from matplotlib.figure import Figure

from rishil.estimator.likelihood import Likelihood
from rishil.estimator.starts import sweep_patterns
from rishil.model.arrays import ComplexArray, RealArray, energy, phasor
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.report.canvas import BLUE, FAINT, ORANGE, label_axes, legend_above, new_figure
from rishil.report.levels import decibels

_MOST_CELLS = 120  # of delay resolution in the picture; later echoes have died away
_SHARE_BEFORE = 0.2  # of the picture's width, which shows that nothing came before the direct path
_POINTS = 600
_RANGE_DB = 50
_MOST_SLOTS = 256  # enough to average the profile over all directions
_NS_PER_M = 1e9 / SPEED_OF_LIGHT_M_S


def delay_figure(likelihood: Likelihood, values: RealArray, trusted: bool) -> Figure:
    """Power against the delay τ of sweeps y_tf, less their static path, under a Hann window w_f.

    From all directions it is Σ_t |Σ_f w_f y_tf exp(j 2π f τ)|². From the direction of the fix, each slot is first
    matched to the first surface's pattern there, which leaves out most echoes.
    """
    direct_m = float(likelihood.path_m(values[None])[0])
    counted = "delay (ns)"
    if likelihood.free_running:
        direct_m = (direct_m + likelihood.period_m / 2) % likelihood.period_m - likelihood.period_m / 2
        counted = "delay after the static path's mean (ns)"
    width_m = min(likelihood.period_m, _MOST_CELLS * likelihood.resolution_m)
    paths_m = direct_m + width_m * np.linspace(-_SHARE_BEFORE, 1 - _SHARE_BEFORE, _POINTS + 1)
    sweeps = likelihood.nuisances.less_static(likelihood.samples * likelihood.slot_phasors(-values[None]))
    transform = np.hanning(len(sweeps) + 2)[1:-1] * phasor(paths_m[:, None] * likelihood.detuning)
    pattern: ComplexArray = sweep_patterns(likelihood, likelihood.blocks.position(values[None]))[0]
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
        axes, x=f"{counted}; it repeats every {likelihood.period_m * _NS_PER_M:.4g} ns", y="power (dB, largest = 0)"
    )
    longer = axes.twiny()
    longer.set_xlim(paths_m[0] - direct_m, paths_m[-1] - direct_m)
    label_axes(longer, x="longer than the direct path (m)")
    legend_above(figure, axes)
    return figure
