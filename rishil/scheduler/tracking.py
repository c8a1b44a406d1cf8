"""Tracking: beams follow each receiver's route, and each frame gives a fix. Nothing grows from frame to frame."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.follower import Follower
from rishil.estimator.motion import Dynamics
from rishil.estimator.track_verdict import FOUND_AGAIN, causes, fix_of
from rishil.model.arrays import Array, ComplexArray, IntArray, RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Prior, draw
from rishil.optimizer.best import probing_profiles
from rishil.optimizer.feasible import nearest_profiles
from rishil.optimizer.following import FLANK_RAD, LINK_RAD, Aim, beam_loss_db, following_beams
from rishil.scheduler.adaptive import Lookup
from rishil.scheduler.loop import Strategy

_PROBE_POINTS, _PEAK_POINTS = 96, 24  # places that probes favour, and how many of them are the last search's peaks
_PHASES = 509  # overall phases before they repeat; a prime, so that they never fall in step with the beams
_LONG_BATCH = 24  # slots; a quarter of so many still holds the beams that tell both angles
_SMOOTHING_SLOTS = 8  # a place gains nothing from slots that come later than this
_FEWEST_FOR_CAUSE, _SLOTS_PER_CAUSE = 24, 96  # the search for a cause takes long, and needs so many slots


@dataclass(frozen=True)
class Settings:
    """All that a track depends on besides its slots and priors. A recording keeps it."""

    slots: int  # of a frame
    period_s: float  # from frame to frame, if the bench keeps up
    dynamics: Dynamics
    focus: bool


def tracking(
    model: Model, priors: Sequence[Prior], settings: Settings, seed: int, lookup: Lookup | None = None
) -> Strategy:
    """One fix for each receiver from every frame, without end. The frame is played in batches as long as the motion
    allows, and its fix is for the time of its middle."""
    rng, slots = np.random.default_rng(seed), settings.slots
    followers = [Follower(model, prior, settings.dynamics) for prior in priors]
    beams = _Beams(model, rng, rng.uniform(0, 2 * np.pi, (len(priors), _PHASES, len(model.panels))), settings, lookup)
    reporters, timetable = [_Reporter(each, settings) for each in followers], _Timetable(settings.period_s)
    for frame in count():
        done, middles_s = 0, np.zeros(len(followers))
        while done < slots:
            slot_s = followers[0].slot_s
            begin_s = timetable.next_s(slot_s, first=done == 0)
            wanted = min(each.wanted(begin_s - each.now_s) for each in followers)
            size = _batch_size(wanted, slots - done, exactly=any(each.track is None for each in followers))
            own = done + np.arange(size)
            batch = yield beams.profiles(followers, frame * slots + own, begin_s + slot_s * np.arange(size))
            done += size
            for i, (follower, measured) in enumerate(zip(followers, batch, strict=True)):
                assert measured.times_s is not None
                follower.learn(measured)
                middles_s[i] += measured.times_s @ np.add(own == slots // 2, own == (slots - 1) // 2, dtype=float) / 2
                if done == slots or done > slots // 2 + _SMOOTHING_SLOTS:
                    reporters[i].look(float(middles_s[i]))
            assert batch[0].times_s is not None
            timetable.played(batch[0].times_s, first=done == size)
        for i, reporter in enumerate(reporters):
            yield labelled(reporter.fix(), frame, i, len(priors), slots)


def labelled(fix: Fix, frame: int, receiver: int, receivers: int, slots: int) -> Fix:
    """Frames count from 1. Of several receivers, the second one's fix in frame 7 is 7.2."""
    label = f"{frame + 1}.{receiver + 1}" if receivers > 1 else str(frame + 1)
    return replace(fix, label=label, receiver=receiver, slots=slots)


def _batch_size(wanted: int, left: int, exactly: bool) -> int:
    """What is left of a frame is cut into equal batches, since a short one costs as much to fit as a long one."""
    return min(wanted, left) if exactly else -(-left // max(round(left / wanted), 1))


class _Timetable:
    """When the next batch will begin. Computing, the caller and the rate of fixes all put pauses between batches."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._frame_s, self._last_s, self._due_s = period_s, -np.inf, 0.0, 0.0
        self._late_s = {first: deque([0.0], maxlen=2) for first in (False, True)}

    def next_s(self, slot_s: float, first: bool) -> float:
        """A batch is expected as late as the less late of the last two, since one search may have taken long."""
        self._due_s = max(self._last_s + slot_s, self._frame_s + self._period_s if first else 0.0)
        return self._due_s + min(self._late_s[first])

    def played(self, times_s: RealArray, first: bool) -> None:
        self._late_s[first].append(max(float(times_s[0]) - self._due_s, 0.0))
        self._frame_s, self._last_s = float(times_s[0]) if first else self._frame_s, float(times_s[-1])


@dataclass(frozen=True, eq=False)
class _Beams:
    model: Model
    rng: np.random.Generator
    phases: RealArray  # (receivers, N, surfaces)
    settings: Settings
    lookup: Lookup | None

    def profiles(self, followers: Sequence[Follower], numbers: IntArray, times_s: RealArray) -> Array:
        """Several receivers share each slot, since their beams add. With a codebook they take turns."""
        tracks = [each.track for each in followers if each.track]
        if self.lookup and len(tracks) == len(followers):
            tables = [self.lookup(track.ahead(times_s).mean(0)) for track in tracks]
            turns, which = np.divmod(numbers // 2, len(tables))
            rows = zip(which, 2 * turns + numbers % 2, strict=True)
            return np.array([tables[i][row % len(tables[i])] for i, row in rows])
        if not tracks:
            return self._probes(followers, len(numbers))
        desired = sum(self._aimed(each, i, numbers, times_s) for i, each in enumerate(followers) if each.track)
        if len(tracks) < len(followers):
            probes = self._probes([each for each in followers if each.track is None], len(numbers))
            desired = desired + self.model.responses(probes)
        return nearest_profiles(self.model, np.asarray(desired))

    def _aimed(self, follower: Follower, index: int, numbers: IntArray, times_s: RealArray) -> ComplexArray:
        """Where neither the delay nor a second surface gives the range, only beams out of focus do."""
        model, track = self.model, follower.track
        assert track is not None
        ranged = model.delay_s is not None or len(model.panels) > 1
        quarters = 0 if ranged else 3 if follower.wanted(0) >= _LONG_BATCH else 2
        hurried = model.wideband and follower.slot_s * follower.dynamics.max_speed_m_s > model.wavelength_m / 3
        aim = Aim(LINK_RAD if self.settings.focus else FLANK_RAD, quarters, hurried)
        return following_beams(model, track.ahead(times_s), numbers, self.phases[index], aim)

    def _probes(self, sought: Sequence[Follower], size: int) -> Array:
        points = []
        for follower in sought:
            points.append(draw(self.model, follower.near, _PROBE_POINTS, self.rng))
            if follower.sighting is not None and follower.echo_m is None:
                points[-1][:_PEAK_POINTS] = np.resize(follower.sighting.peaks_m[:4], (_PEAK_POINTS, 3))
        return probing_profiles(self.model, np.concatenate(points), size, self.rng)


class _Reporter:
    """Makes one receiver's fixes."""

    def __init__(self, follower: Follower, settings: Settings) -> None:
        self._follower, self._settings = follower, settings
        self._fix: Fix | None = None
        self._lost = False
        self._causes: list[str] = []
        self._cause_due = _FEWEST_FOR_CAUSE  # in slots

    def look(self, time_s: float) -> None:
        """A long frame's middle leaves the window before the frame ends, so the last fix from within is kept."""
        track = self._follower.track
        within = (
            track is not None and self._follower.sound and time_s >= track.window.times_s[: _SMOOTHING_SLOTS + 1][-1]
        )
        if self._fix is None or not self._fix.trusted or within:
            self._fix = fix_of(self._follower, time_s)

    def fix(self) -> Fix:
        fix, follower, slots = self._fix, self._follower, self._settings.slots
        assert fix is not None
        if slots < 2:  # one slot shows no motion to whoever fits the frame again
            fix = replace(fix, prior=replace(fix.prior, motion=None))
        self._fix, self._cause_due = None, self._cause_due - slots
        if follower.seen is None:
            if self._cause_due <= 0:
                self._causes, self._cause_due = causes(follower), _SLOTS_PER_CAUSE
            return replace(fix, warnings=[*fix.warnings, *self._causes])
        if fix.trusted and self._lost:
            fix = replace(fix, warnings=[FOUND_AGAIN, *fix.warnings])
        self._lost = not fix.trusted and (self._lost or not follower.sound)
        if self._settings.focus and follower.track and fix.trusted:
            window = follower.track.window
            loss_db = beam_loss_db(follower.model, window.weights[-slots:], window.places_m[-slots:])
            fix = replace(fix, link_loss_db=loss_db)
        return fix
