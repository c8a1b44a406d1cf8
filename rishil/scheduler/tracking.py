"""Tracking: the filter's prediction is the next design's prior. Nothing grows from frame to frame."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.estimator.motion import Track, begin, predict, update
from rishil.model.arrays import Array, RealArray
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.prior import Motion, Prior, draw
from rishil.model.profiles import Slots
from rishil.optimizer.best import profiles_for
from rishil.scheduler.adaptive import Lookup, acquire
from rishil.scheduler.loop import Strategy

_GATE = 40.0  # χ² of a fix against the prediction; wide, since real turns are not Gaussian
_DESIGN_STEPS, _DRAWS = 6, 16  # a design for each frame must be quick, and a prediction is narrow
_SHARP_RAD = 1.5  # RMS phase over the surface: a prediction within this spans about one beam
_COAST_FRAMES = 2  # after this many misses the prediction is no longer worth a look
_SEARCH_SIGMAS = 6  # the fix is sought within this many deviations of the prediction
_LEAST_RADIUS = 1 / 32  # and within at least this share of the range: half a beam on 32 x 32 elements


@dataclass(frozen=True)
class Dynamics:
    period_s: float  # from frame to frame, if the bench keeps up
    max_speed_m_s: float
    acceleration_m_s2: float


def tracking(
    model: Model, prior: Prior, slots: int, seed: int, dynamics: Dynamics, lookup: Lookup | None = None
) -> Strategy:
    """One fix for every frame of `slots`, without end. A frame that gives no good fix gives an untrusted one.

    While the prediction is good, a frame is one design for it. Otherwise the frame is a cold start: from the
    prediction after one miss, and over the whole region after two.
    """
    rng = np.random.default_rng(seed)
    unknown_motion = Motion(np.zeros(3), dynamics.max_speed_m_s)
    track: Track | None = None
    misses, last_s, period_s = 0, None, dynamics.period_s
    for frame in count(1):
        expected = None
        if track is not None and last_s is not None and misses < _COAST_FRAMES:
            expected = predict(track, last_s + period_s, dynamics.acceleration_m_s2)
        if expected is not None and not _in_view(model, expected.position_m):
            expected = None
        if track is not None and expected is not None and not misses and _is_sharp(model, expected):
            fix = yield from _follow(model, track, expected, slots, dynamics, rng, lookup)
        else:
            where = replace(_where_to_look(model, prior, track, expected), motion=unknown_motion)
            # Until the user is first found near a stated prior, each miss is worth a search for its cause.
            lost = misses > 0 and (track is not None or prior.centres_m is None)
            (fix,) = yield from acquire(model, [where], slots, rng, lookup=lookup, lost=lost)
        assert fix.time_s is not None
        period_s = dynamics.period_s if last_s is None else max(fix.time_s - last_s, 0)
        last_s = fix.time_s
        fix, track = _filtered(model, track, fix, misses, dynamics)
        misses = 0 if fix.trusted else misses + 1
        yield replace(fix, label=str(frame))


def _is_sharp(model: Model, expected: Track) -> bool:
    """After a slow frame the prediction spans many beams, and adapting within the frame does far better."""
    variance = np.trace(expected.covariance[:3, :3])
    for panel in model.panels:
        offset = expected.position_m - panel.centre_m
        across = variance - offset @ expected.covariance[:3, :3] @ offset / (offset @ offset)
        if panel.tilt_rad**2 * across > _SHARP_RAD**2 * (offset @ offset):
            return False
    return True


def _where_to_look(model: Model, prior: Prior, track: Track | None, expected: Track | None) -> Prior:
    if track is None:
        return prior
    if expected is not None:
        return Prior(expected.position_m[None])
    # With no region to search, the place where the user was last seen is all there is.
    return Prior() if model.region else Prior(track.position_m[None], _range_m(model, track) / 2)


def _follow(
    model: Model,
    track: Track,
    expected: Track,
    slots: int,
    dynamics: Dynamics,
    rng: np.random.Generator,
    lookup: Lookup | None,
) -> Generator[Array, list[Slots], Fix]:
    """One frame aimed at the prediction. The fix is sought around the prediction for the time that it really had."""
    if lookup is None:
        aim = Prior(expected.position_m[None], covariance_m2=expected.covariance[:3, :3])
        (measured,) = yield profiles_for(
            model, draw(model, aim, _DRAWS, rng), slots, rng, moving=True, steps=_DESIGN_STEPS
        )
    else:
        (measured,) = yield np.resize(lookup(expected.position_m), (slots, model.elements))
    assert measured.times_s is not None
    predicted = predict(track, float(measured.times_s.mean()), dynamics.acceleration_m_s2)
    if not _in_view(model, predicted.position_m):
        predicted = expected
    motion = Motion(predicted.velocity_m_s, dynamics.max_speed_m_s)
    radius = max(
        _SEARCH_SIGMAS * np.sqrt(np.trace(predicted.covariance[:3, :3])), _LEAST_RADIUS * _range_m(model, predicted)
    )
    return estimate(model, measured, Prior(predicted.position_m[None], float(radius), motion=motion))


def _filtered(model: Model, track: Track | None, fix: Fix, misses: int, dynamics: Dynamics) -> tuple[Fix, Track | None]:
    """The fix to report, and the track after it."""
    assert fix.time_s is not None
    found_again = ["track found again", *fix.warnings]
    if track is None:
        if not fix.trusted:
            return replace(fix, warnings=["no track yet: searching", *fix.warnings]), None
        return fix, _new_track(model, fix, dynamics)
    predicted = predict(track, fix.time_s, dynamics.acceleration_m_s2)
    updated, distance2 = update(predicted, fix.position_m, fix.covariance_m2)
    if fix.trusted and distance2 < _GATE and misses <= _COAST_FRAMES:
        return replace(_on_track(fix, updated), warnings=found_again if misses else fix.warnings), updated
    if fix.trusted and misses:  # one fix far from the track is an outlier, but a second is believed
        return replace(fix, warnings=found_again), _new_track(model, fix, dynamics)
    warnings = ["track lost: searching" if misses else "track in doubt: this is the prediction"]
    if fix.trusted:
        warnings.append("outlier: the fix is too far from the track, and was rejected")
    if misses >= _COAST_FRAMES:  # show where the user was last seen, at rest
        predicted = replace(predicted, state=np.append(track.position_m, [0, 0, 0]))
    return replace(_on_track(fix, predicted), trusted=False, warnings=warnings + fix.warnings), track


def _new_track(model: Model, fix: Fix, dynamics: Dynamics) -> Track:
    assert fix.time_s is not None
    return begin(fix.time_s, fix.position_m, fix.covariance_m2, dynamics.max_speed_m_s / 2, model.free_axes)


def _on_track(fix: Fix, track: Track) -> Fix:
    covariance_m2 = track.covariance[:3, :3]
    return replace(fix, position_m=track.position_m, covariance_m2=covariance_m2, velocity_m_s=track.velocity_m_s)


def _in_view(model: Model, position: RealArray) -> bool:
    return bool(model.in_front(position[None])[0] and model.in_region(position[None])[0])


def _range_m(model: Model, track: Track) -> float:
    """From the nearest surface."""
    return min(float(panel.ranges(track.position_m)) for panel in model.panels)


def dynamics_of(rate_hz: float | None, max_speed_m_s: float, acceleration_m_s2: float) -> Dynamics:
    """A user's arguments, checked."""
    for name, value in (("rate", rate_hz), ("maximum speed", max_speed_m_s), ("acceleration", acceleration_m_s2)):
        if value is not None and not 1e-6 < value < 1e6:
            raise InputError(f"the {name} must be a positive number, not {value}")
    return Dynamics(1 / rate_hz if rate_hz else 0.0, max_speed_m_s, acceleration_m_s2)
