"""Starts for the fit of a window, where the carrier's phase has turned by more than the fit's own steps can reach."""

from dataclasses import replace

import numpy as np

from rishil.estimator.clutter import Clutter
from rishil.estimator.motion import Dynamics
from rishil.estimator.window import Window
from rishil.model.arrays import IntArray, RealArray, energy, phasor
from rishil.model.panel import Panel

_STEP_RAD = 0.7  # of the last slot's carrier phase, between two trial speeds
_MOST_SPEEDS = 24  # on each side of zero
_TURN_KNOTS = 4  # the knots at which a turn is tried
_SLIP_KNOTS = 12  # a slip is found within so many knots, or never
_SURPRISE = 0.5  # of the signal: half a radian is about as far as one linear step reaches
_WORTH = 3.0  # χ² that a start must gain


def with_new_phases(window: Window, clutter: Clutter, new: int) -> Window:
    """With the best phase for each stretch that begins among the `new` last slots."""
    older = window.stretches[-new - 1] if new < len(window) else -1
    begun = np.unique(window.stretches[window.stretches > older])[:, None] == window.stretches
    if not len(begun):
        return window
    signals = window.signals
    columns = (signals[:, None] * begun[:, None]).reshape(-1, *signals.shape[1:])
    rest = window.observed - signals.sum(0) * ~begun.any(0)
    whitened = clutter.whitened(np.stack([*columns, rest], 2)).reshape(rest.size, -1)
    gains = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0].reshape(len(signals), -1)
    return replace(window, log_gains=window.log_gains + 1j * begun.T @ np.angle(gains).T)


def is_surprising(window: Window, clutter: Clutter, new: int) -> bool:
    """Whether the later half of the `new` slots is far from the route, in phase or in amplitude."""
    own = window.signal * (np.arange(len(window)) >= len(window) - (new + 1) // 2)
    own, residual = clutter.whitened(np.stack([own, window.observed - window.signal], 2)).reshape(-1, 2).T
    return bool(abs(np.vdot(own, residual)) > _SURPRISE * energy(own))


def nudged(window: Window, clutter: Clutter, new: int, dynamics: Dynamics) -> Window:
    """With the velocity and the acceleration over the `new` slots corrected by one linear step. The clutter is learnt
    from what is left, and would otherwise include the error of the prediction."""
    since_s = window.times_s[-new:] - window.times_s[-new - 1]
    series = np.array([since_s, since_s**2 / since_s[-1]]) * (dynamics.density() * since_s[-1]) ** 0.5
    moves = series.T[:, None, :, None] * np.eye(3)[:, None, window.model.free_axes]  # (new, 3, 2, axes)
    moves = moves.reshape(new, 3, -1)  # each by one standard deviation
    columns = np.einsum("qtx,txn->qtn", window.slopes[:, -new:], moves)
    columns = clutter.whitened(columns, len(window)).reshape(window.signal.size, -1)
    residual = clutter.whitened((window.observed - window.signal)[:, :, None]).ravel()
    information = 2 * (columns.conj().T @ columns).real + np.eye(columns.shape[1])
    places_m = window.places_m.copy()
    places_m[-new:] += moves @ np.linalg.solve(information, 2 * (residual.conj() @ columns).real)
    return replace(window, places_m=places_m)


def with_turn(window: Window, clutter: Clutter, knots: IntArray, new: int, dynamics: Dynamics) -> Window:
    """With the sharp change of the speed towards each surface that best explains the `new` slots, if any does."""
    recent = knots[max(np.searchsorted(knots, len(window) - new) - 2, 0) : -1]
    turns = recent[np.unique(np.linspace(0, len(recent) - 1, _TURN_KNOTS).round().astype(int))]
    since_s = np.maximum(window.times_s - window.times_s[turns, None], 0)
    most_m_s = min(1.5 * dynamics.max_speed_m_s, _alias_m_s(window) / 2)
    steps = int(min(np.ceil(most_m_s * window.nodes.centre * since_s[0, -1] / _STEP_RAD), _MOST_SPEEDS))
    longer_m = np.linspace(-most_m_s, most_m_s, 2 * steps + 1)[:, None, None] * since_s
    return _best(window, clutter, knots, longer_m.reshape(-1, len(window)), dynamics)


def without_slip(window: Window, clutter: Clutter, knots: IntArray, dynamics: Dynamics) -> Window:
    """Ranges that differ by whole wavelengths give the same carrier, and so do speeds that differ by a wavelength a
    slot. This chooses among them by the delay, and by how likely the motion is."""
    if _alias_m_s(window) > 3 * dynamics.max_speed_m_s:
        return window
    counts = np.cumsum(np.rint(np.diff(window.times_s, prepend=window.times_s[0]) / window.slot_s))
    ramps = np.maximum(counts - counts[np.append(0, knots[-_SLIP_KNOTS:-1]), None], 0)
    cycles = np.vstack([ramps, np.sign(ramps)])
    return _best(window, clutter, knots, 2 * np.pi / window.nodes.centre * np.vstack([cycles, -cycles]), dynamics)


def _alias_m_s(window: Window) -> float:
    return 2 * np.pi / window.nodes.centre / window.slot_s


def _best(window: Window, clutter: Clutter, knots: IntArray, longer_m: RealArray, dynamics: Dynamics) -> Window:
    """With the best of N changes of the slots' ranges, (N, T), to each surface in turn."""
    last = slice(int(longer_m.any(0).argmax()), None)
    phasors = phasor((-window.nodes.wavenumbers[:, None, None] * longer_m[:, last].T).astype(np.float32))
    for s, panel in enumerate(window.model.panels):
        residual = clutter.whitened((window.observed - window.signal)[:, :, None]).ravel()
        changes = clutter.whitened(window.signals[s][:, last, None] * (phasors - 1), len(window))
        changes = changes.reshape(len(residual), -1)
        ranges_m = panel.ranges(window.places_m[knots]) + np.vstack([longer_m[:, knots], 0 * knots])
        costs = _motion_costs(window.times_s[knots], ranges_m, dynamics)
        gains = 4 * (residual.conj() @ changes).real - 2 * energy(changes.T) - costs[:-1] + costs[-1]
        if gains.max() > _WORTH:
            window = replace(window, places_m=farther(window, panel, longer_m[gains.argmax()]))
    return window


def farther(window: Window, panel: Panel, longer_m: RealArray) -> RealArray:
    """The slots' places, moved so that their ranges grow by `longer_m`, (T,). Fixed coordinates stay."""
    outward = (window.places_m - panel.centre_m) * np.isin(range(3), window.model.free_axes)
    return window.places_m + outward * (longer_m * panel.ranges(window.places_m) / (energy(outward) + 1e-30))[:, None]


def _motion_costs(knots_s: RealArray, ranges_m: RealArray, dynamics: Dynamics) -> RealArray:
    """How unlikely each series of ranges is, (N, knots), as a χ². A change of speed has Cauchy's heavy tails, and a
    speed near the highest is rare."""
    speeds = np.diff(ranges_m) / np.diff(knots_s)
    usual = dynamics.density() * (knots_s[2:] - knots_s[:-2]) / 2
    return 2 * np.log1p(np.diff(speeds) ** 2 / usual).sum(1) + ((2 * speeds / dynamics.max_speed_m_s) ** 4).sum(1)
