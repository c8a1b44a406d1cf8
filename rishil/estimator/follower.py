"""What is known of one moving receiver. It depends on the slots alone, so a recording gives the same track again.

A receiver is *sought* with random profiles until a place is promising. Beams then follow that place, and the track is
*confirmed* once they have come back as strong as its fit says. It is *in doubt* after a batch that came back weak, and
lost after a second.
"""

from dataclasses import dataclass, replace

import numpy as np

from rishil.estimator.clutter import usual_step
from rishil.estimator.domain import Domain, domain_of
from rishil.estimator.finding import Sighting, sighted
from rishil.estimator.grid import check_search
from rishil.estimator.motion import Dynamics
from rishil.estimator.scatter import Scatter, with_window
from rishil.estimator.track import Track, begun, extended
from rishil.model.arrays import RealArray, strict_arithmetic
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots, join

_PROBES = 12  # between two searches
# The last probes that each search takes in turn: few suit a fast receiver, and many a weak one.
_SEARCHED = 24, 16, 36, 16, 24, 48
_PROMISING_LOG_ODDS = -6.0  # noise sometimes reaches this, and the aimed slots then show that nothing is there
_FEWEST_AIMED, _MOST_AIMED = 6, 18  # the slots that confirm a track, and those that it is given to do so
_SETTLED = 100  # aimed slots; until then every batch tells the elements' scatter, and after that every window
_CLEAR, _CLEAR_PER_VALUE = 40.0, 4.0  # whitened energy that the clutter cannot give, and more for each fitted value
_WEAK = 0.5  # of the expected amplitude
_FAINT, _FADE = 30.0, 20.0  # a track whose SNR has fallen below the first, by the second, is on a side lobe
_LOST_SLOTS = 6  # weak slots in a row
_MISSED_BEAMS = 0.7  # of a beam's width: a fit that moves this far may be on a side lobe
_LEVEL_WINDOWS = 3  # the usual level is a mean over about so many windows
_BATCH_BEAMS, _MOST_BATCH = 0.5, 40  # a sharp turn takes the receiver at most this far from its beam within a batch
_LARGEST_BALL = 0.5  # of the range
_ECHO_LEVEL = -0.3  # nepers; a wall gives back less than this, 2.6 dB down, unless the ray grazes it
_ECHO_S = 30.0  # after this long the receiver may be anywhere, and heard at any level
_STRAIGHT_S = 1.0  # the longest that a receiver out of sight is expected to go straight on
_SHORTEST_SLOT_S = 1e-6


@dataclass(frozen=True, eq=False)
class Seen:
    """Where a confirmed track last was."""

    time_s: float
    place_m: RealArray
    velocity_m_s: RealArray
    level: float  # the usual log of its gain beyond free space
    snr: float  # the usual one

    def way(self, time_s: float) -> RealArray:
        """Places (N, 3) from here to where it would be by `time_s`."""
        return self.place_m + np.linspace(0, min(time_s - self.time_s, _STRAIGHT_S), 16)[:, None] * self.velocity_m_s


class Follower:
    def __init__(self, model: Model, prior: Prior, dynamics: Dynamics) -> None:
        self.model, self.prior, self.dynamics = model, prior, dynamics
        self.track: Track | None = None
        self.confirmed = False
        self.seen: Seen | None = None
        self.sighting: Sighting | None = None  # of the last search
        self.echo_m: RealArray | None = None  # a mirror image that was passed over since the receiver was lost
        self.recent: Slots | None = None  # the last slots of any kind
        self.scatter = Scatter()
        self.now_s = 0.0
        self._probes = self._searches = self._unsearched = self._aimed = 0  # counts of slots and searches
        self._weak = 0.0
        self._unit = 0.0
        check_search(model, self.domain, max(_SEARCHED))

    @property
    def sound(self) -> bool:
        return self.confirmed and not self._weak

    @property
    def slot_s(self) -> float:
        """The usual time from one slot to the next. Zero until two have been played."""
        times_s = None if self.recent is None else self.recent.times_s
        return usual_step(times_s) if times_s is not None and len(times_s) > 1 else 0.0

    @property
    def near(self) -> Prior:
        """Where a receiver that is sought is likely to be: around its prior, or where it was lost."""
        if self.seen is not None:
            centre_m, radius_m, since_s = self.seen.way(self.now_s).mean(0), 0.0, self.now_s - self.seen.time_s
        elif self.prior.centres_m is not None:
            known = domain_of(self.model, self.prior)
            centre_m, radius_m, since_s = np.array(known.centre_m), known.radius_m, self.now_s
        else:
            return self.prior
        region, panel = self.model.region, self.model.panels[0]
        centre_m = np.clip(centre_m, region.min_m, region.max_m) if region else centre_m
        reach_m = max(self.dynamics.max_speed_m_s * since_s / 4, self._beam_m(centre_m))
        largest_m = _LARGEST_BALL * float(panel.ranges(centre_m))
        if region and reach_m > 2 * largest_m:
            return Prior()
        return Prior(centre_m[None], max(radius_m, min(reach_m, largest_m)))

    @property
    def domain(self) -> Domain:
        """The searches near the start keep to a stated radius, or a region that is too large could not be searched."""
        first = self.seen is None and self.prior.centres_m is not None and self._searches < 2
        return domain_of(self.model, self.near if first or not self.model.region else Prior())

    def wanted(self, pause_s: float) -> int:
        """How many slots to play before the next fit, if they begin after this pause."""
        if self.track is None:
            return _PROBES - self._unsearched
        beam_m, speed_m_s = self._beam_m(self.track.window.places_m[-1]), self.track.speed_m_s
        step_m = (speed_m_s + self.track.dynamics.max_speed_m_s / 2) * self.slot_s
        stray_m = (self.track.dynamics.density(speed_m_s) * max(pause_s, 0) ** 3 / 3) ** 0.5
        most = _MOST_BATCH if self.sound and stray_m < beam_m / 4 else _LOST_SLOTS
        return min(max(round(_BATCH_BEAMS * beam_m / step_m), 2), most)

    def learn(self, slots: Slots) -> None:
        assert slots.times_s is not None
        self._unit = self._unit or float(np.abs(slots.samples).max())  # squares of raw samples could overflow
        least_s = _SHORTEST_SLOT_S * np.arange(1, len(slots) + 1)  # a coarse clock may give two slots one time
        times_s = np.maximum.accumulate(np.maximum(slots.times_s - least_s, self.now_s)) + least_s
        slots = replace(slots, samples=slots.samples / (self._unit or 1), times_s=times_s)
        before_s = () if self.recent is None or self.recent.times_s is None else self.recent.times_s[-_PROBES:]
        if len(before_s) == _PROBES and times_s[0] - self.now_s > 4 * np.ptp(before_s):
            self._probes = self._unsearched = 0  # the carrier's phase does not last through such a pause
        self.now_s = float(times_s[-1])
        self.recent = (slots if self.recent is None else join([self.recent, slots]))[-max(_SEARCHED) :]
        try:
            with strict_arithmetic():
                if self.track is None:
                    self._search(self.recent, len(slots))
                else:
                    self._follow(extended(self.track, slots), len(slots))
        except (np.linalg.LinAlgError, FloatingPointError):  # a fit to samples that hold nothing can run away
            self._lose()

    def _search(self, recent: Slots, new: int) -> None:
        self._probes, self._unsearched = self._probes + new, self._unsearched + new
        if self._unsearched < _PROBES:
            return
        probes, domain = recent[-min(self._probes, _SEARCHED[self._searches % len(_SEARCHED)]) :], self.domain
        self._searches, self._unsearched = self._searches + 1, 0
        self.sighting = sighted(self.model, probes, domain, self.dynamics)
        if self.sighting.log_odds > _PROMISING_LOG_ODDS:
            dynamics = self.dynamics.for_slots(self.model, self.slot_s)
            self.track, self._aimed, self._weak = begun(self.sighting.window, dynamics), 0, 0

    def _follow(self, track: Track, new: int) -> None:
        self.track, self._aimed = track, self._aimed + new
        fit, window = track.fit, track.window
        clear = fit.strength(min(self._aimed, len(window)))[1] > _CLEAR + _CLEAR_PER_VALUE * fit.leverages.sum()
        level = float(window.log_gains[-1].real.max())
        followed = self.confirmed
        usual = self.seen.level if self.seen and followed else level
        silent = track.heard * np.exp(level - usual) < _WEAK or (self.confirmed and not clear)
        faint = self.seen is not None and self.confirmed and fit.snr < min(_FAINT, self.seen.snr / _FADE)
        weak = (
            silent or faint or track.implausible or track.missed_m > _MISSED_BEAMS * self._beam_m(window.places_m[-1])
        )
        self._weak = self._weak + (new if silent else new / 2) if weak else 0  # a wild fit often rights itself
        if self._weak >= _LOST_SLOTS or not self.model.in_front(window.places_m).all():
            self._lose()
        elif not self.confirmed and clear and not weak and self._aimed >= _FEWEST_AIMED:
            self.confirmed = not self._is_echo(window.places_m[-1], level)
            self.echo_m = None if self.confirmed else window.places_m[-1]
            if not self.confirmed:
                self._lose()
        elif not self.confirmed and self._aimed >= _MOST_AIMED:
            self._lose()
        if self.sound and self.scatter.until_s < window.times_s[0 if self._aimed > _SETTLED else -1]:
            self.scatter = with_window(self.scatter, fit)
        if self.sound:
            share, snr = new / len(window) / _LEVEL_WINDOWS, self.seen.snr if followed and self.seen else fit.snr
            level, snr = usual + (level - usual) * share, snr * (fit.snr / snr) ** share
            self.seen = Seen(self.now_s, window.places_m[-1], track.velocity(self.now_s), level, snr)

    def _is_echo(self, place_m: RealArray, level: float) -> bool:
        """A wall's mirror image is weaker than the lost track, no nearer to the surface, and off its way."""
        if self.seen is None or self.now_s - self.seen.time_s > _ECHO_S or level > self.seen.level + _ECHO_LEVEL:
            return False
        way_m, panel, beam_m = self.seen.way(self.now_s), self.model.panels[0], self._beam_m(place_m)
        nearer = panel.ranges(place_m) < panel.ranges(way_m).min() - beam_m
        return not nearer and bool(np.linalg.norm(way_m - place_m, axis=1).min() > beam_m / 2)

    def _lose(self) -> None:
        self.track, self.confirmed, self._probes, self._unsearched = None, False, 0, 0

    def _beam_m(self, place_m: RealArray) -> float:
        """The width there of the narrowest beam, from its peak to its first null."""
        return min(min(panel.beam_width.min(), 0.5) * float(panel.ranges(place_m)) for panel in self.model.panels)
