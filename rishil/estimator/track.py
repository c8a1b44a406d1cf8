"""One unbroken track: each batch of slots joins the window, whose route is then fitted again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rishil.estimator.carrier import is_surprising, nudged, with_new_phases, with_turn, without_slip
from rishil.estimator.clutter import learnt, spectra_of, wary
from rishil.estimator.motion import ROUTE, Dynamics, bend_precisions, knots_of, radial_jumps, route, turn_log_odds
from rishil.estimator.route_fit import RouteFit, fitted
from rishil.estimator.window import Window, window_of
from rishil.model.arrays import IntArray, RealArray, energy
from rishil.model.profiles import Slots

_MOST_VALUES = 240  # nodes times slots
_MOST_SLOTS = {False: 200, True: 100}  # without a static path, and with one, whose work goes with the cube
_MOST_KNOTS, _LEAST_SLOTS = 20, 12  # more knots cost time and gain nothing; fewer slots cannot tell the clutter
_FRESH = 4  # slots before the new ones, where a turn may have gone unseen
_SPEED_S = 0.25  # over a shorter time, a speed would be mostly the places' errors
_MOST_TRAVEL = 0.5  # of the range; farther back, the static path and the antennas' gains are different ones
_PHASE_DOUBT_RAD = 0.8  # a pause after which the carrier's phase is less certain than this starts a new stretch
_TELLING = 30.0  # whitened energy that tells an amplitude to 13 %
_UNSETTLED = 14  # slots after a turn; by then the delay has shown any slip
_RUNAWAY = 1.3  # times the highest speed
_MOST_ROUNDS = 4  # one is usual, and a turn takes two or three
_LEFT = 0.1  # a fit that leaves less of a component's variance than this has learnt the clutter from a misfit
_LEFT_WHEN_YOUNG = 0.7  # at one frequency the search's range may be far off, and the first fits must get there
_TURN_LOG_ODDS = 2.5  # a false turn costs little, and a missed one the track
_ROUGH_JUMPS, _ROUGH_KNOTS = 4, 10  # two turns make fewer jumps than this among so many knots
_LINEAR_RAD = 0.25  # the most RMS phase over which a pattern is taken as linear
_FLOOR = 1e-9  # of the samples' power: less than this is rounding error


@dataclass(frozen=True, eq=False)
class Track:
    fit: RouteFit
    dynamics: Dynamics
    turns_s: RealArray  # the times of the sharp turns within the window
    heard: float = 1.0  # the amplitude of the last slots, over that which their beams were meant to give
    missed_m: float = 0.0  # how far the last slot's beam passed beside its place
    unsettled: int = _UNSETTLED  # for so many more slots, the carrier is checked for a slip

    @property
    def window(self) -> Window:
        return self.fit.window

    @cached_property
    def speed_m_s(self) -> float:
        """The highest of the mean speeds over parts of the window."""
        first_s, last_s = self.window.times_s[[0, -1]]
        times_s = np.linspace(
            first_s, last_s, 1 + int(min(max((last_s - first_s) / _SPEED_S, 2), len(self.window) / 4))
        )
        return float(np.linalg.norm(np.diff(self.fit.at(times_s), axis=0), axis=1).max() / (times_s[1] - times_s[0]))

    @property
    def implausible(self) -> bool:
        """Whether nobody moves like this. A route that jumps at most knots follows the phase of a static ray."""
        window, knots, most_m_s = self.window, self.fit.knots[-_ROUGH_KNOTS:], self.dynamics.max_speed_m_s
        jumps_m_s = radial_jumps(window.model, window.times_s[knots], window.places_m[knots])[1]
        runaway = self.speed_m_s > _RUNAWAY * most_m_s and np.ptp(window.times_s) > _SPEED_S / 2
        return bool(runaway) or (np.abs(jumps_m_s) > most_m_s / 4).sum() >= _ROUGH_JUMPS

    def velocity(self, time_s: float) -> RealArray:
        knots, times_s, places_m = self.fit.knots, self.window.times_s, self.window.places_m
        before, after = knots[times_s[knots[1:-1]].searchsorted(time_s) :][:2]
        return (places_m[after] - places_m[before]) / (times_s[after] - times_s[before])

    def ahead(self, times_s: RealArray) -> RealArray:
        """Where the receiver will be, (N, 3)."""
        now_s, place_m = self.window.times_s[-1], self.window.places_m[-1]
        velocity = self.velocity(now_s)
        velocity = velocity / max(np.linalg.norm(velocity) / self.dynamics.max_speed_m_s, 1)
        return place_m + (times_s - now_s)[:, None] * velocity


def begun(window: Window, dynamics: Dynamics) -> Track:
    """A track from the slots in which the search saw the receiver."""
    knots = knots_of(window.model, dynamics, window.times_s, np.inf, len(window))
    densities = np.full(len(window), dynamics.density(0.1 * dynamics.max_speed_m_s))
    return _refitted(window, dynamics, densities, knots, None)


def extended(track: Track, slots: Slots) -> Track:
    """The track after one more batch."""
    old, dynamics, new, times_s = track.window, track.dynamics, len(slots), slots.times_s
    assert times_s is not None
    model, density = old.model, dynamics.density(track.speed_m_s)
    pauses_s = np.diff(times_s, prepend=old.times_s[-1])
    breaks = old.nodes.centre**2 * density * pauses_s**3 / 3 > _PHASE_DOUBT_RAD**2
    offset_rad = 2 * np.pi * (track.fit.offset_hz or 0.0) * (times_s - old.times_s[-1])
    log_gains, stretches = old.log_gains[-1] + 1j * offset_rad[:, None], old.stretches[-1] + np.cumsum(breaks)
    later = window_of(model, slots, track.ahead(times_s), log_gains, stretches, old.extra_m)
    window = old.joined(later, _kept(track, later))
    knots = knots_of(model, dynamics, window.times_s, track.speed_m_s, new + _FRESH)
    # A receiver at rest may set off at any moment, so the route's end is always free to bend.
    densities = np.where(np.arange(len(window)) >= len(window) - new - 2, dynamics.density(), density)

    predicted, before = window, (window.observed - window.signal)[:, :-new]
    most_rad_s = dynamics.most_rad_s(model) if model.unknowns.static_path else None
    clutter = wary(before, window.times_s, most_rad_s, _floor(window) + track.fit.absorbed)
    window = with_new_phases(window, clutter, new)
    unsettled = max(track.unsettled - new, 0)
    if is_surprising(window, clutter, new):
        window, unsettled = with_turn(window, clutter, knots, new, dynamics), _UNSETTLED
    if unsettled:
        window = without_slip(window, clutter, knots, dynamics)
    found = _refitted(nudged(window, clutter, new, dynamics), dynamics, densities, knots, track)
    fit = found.fit
    last = min(max(new // 2, min(new, 3), int(_TELLING / (track.fit.snr + 1e-9))), len(window))
    meant = energy(predicted.signal[:, -last:].ravel()) + 1e-200
    heard = abs(fit.strength(last)[0]) * (energy(fit.window.signal[:, -last:].ravel()) / meant) ** 0.5
    aimed, there = (each.places_m[-1] - model.panels[0].centre_m for each in (predicted, fit.window))
    missed_m = float(np.linalg.norm(there - aimed * (energy(there) / energy(aimed)) ** 0.5))
    return replace(found, heard=float(heard), missed_m=missed_m, unsettled=unsettled)


def _kept(track: Track, later: Window) -> int:
    """How many of the earlier slots stay in the window."""
    old = track.window
    times_s = np.append(old.times_s, later.times_s)
    knots = knots_of(old.model, track.dynamics, times_s, track.speed_m_s, len(later) + _FRESH)
    most = min(
        _MOST_SLOTS[old.model.unknowns.static_path],
        _MOST_VALUES // len(old.nodes),
        len(times_s) - knots[-_MOST_KNOTS:][0],
    )
    travel_m = track.speed_m_s * (times_s[-1] - times_s)
    most = min(most, (travel_m < _MOST_TRAVEL * old.model.panels[0].ranges(old.places_m[-1])).sum())
    return int(min(max(most - len(later), _LEAST_SLOTS - len(later), 2), len(old)))


def _refitted(
    window: Window, dynamics: Dynamics, densities: RealArray, knots: IntArray, earlier: Track | None
) -> Track:
    """Learn the clutter from the residual and fit the route under it, in turn, until the route stays."""
    model, knots_s = window.model, window.times_s[knots]
    spectra = spectra_of(window.times_s, dynamics.most_rad_s(model)) if model.unknowns.static_path else None
    fit, turns_s = (earlier.fit, earlier.turns_s[earlier.turns_s > knots_s[0]]) if earlier else (None, np.zeros(0))
    young = earlier is None or (len(window) > len(earlier.window) and not model.wideband)
    least_left = _LEFT_WHEN_YOUNG if young else _LEFT
    for done in range(_MOST_ROUNDS):
        # What a linear pattern leaves out, half the phase squared, must stay near the clutter of the whole window.
        within_rad = min(_LINEAR_RAD, 1.5 * (fit.snr * len(window) + 1) ** -0.25) if fit else _LINEAR_RAD
        window = window.anchored(window.stale(within_rad))
        absorbed, carrier_rad = _floor(window) + (fit.absorbed if fit else 0), -window.nodes.centre * window.undone_m
        clutter = learnt(window.observed - window.signal, spectra, absorbed, carrier_rad)
        bends = bend_precisions(model, dynamics, knots_s, window.places_m[knots], densities[knots], turns_s)
        fit = fitted(window, clutter, route(model, dynamics, window.times_s, knots, bends), knots)
        window, own = fit.window, fit.blocks.at[ROUTE]
        log_odds = turn_log_odds(dynamics, knots_s, window.places_m[knots], fit.covariance[own, own], bends)
        if done < _MOST_ROUNDS - 2 and log_odds.max(initial=0) > _TURN_LOG_ODDS:
            turns_s = np.append(turns_s, knots_s[1 + log_odds.argmax()])
        elif energy(fit.whitened[1]).min() > least_left * len(window) and not window.stale(3 * within_rad).any():
            break
    assert fit is not None
    return Track(fit, dynamics, turns_s)


def _floor(window: Window) -> RealArray:
    return (_FLOOR * energy(window.observed.ravel()) / window.observed.size + 1e-200) * np.eye(len(window.nodes))
