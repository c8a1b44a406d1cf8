"""From what a `Follower` knows to a fix, with its warnings."""

from dataclasses import replace

import numpy as np

from rishil.estimator.finding import static_path_of
from rishil.estimator.fix import Fix, with_calibration
from rishil.estimator.follower import Follower
from rishil.estimator.locate import estimate
from rishil.estimator.motion import fastest_m_s
from rishil.estimator.track import Track
from rishil.model.arrays import RealArray
from rishil.model.display import vector
from rishil.model.measurement import Model
from rishil.model.notice import Notice, codes_of
from rishil.model.prior import Motion, Prior

_UNRESOLVED = 0.2  # a standard deviation of this share of the range
_OUTSIDE_SIGMAS = 3.0
_LEAST_RADIUS, _RADIUS_SIGMAS = 1 / 32, 6  # of the ball in which a report refits a frame: a share of the range, or so
_NEAR_LIMIT = 0.7  # of the highest speed that can be followed: a track that is lost above this was probably too fast
_OVER_LIMIT = 1.15  # a track's speed comes out a little high, by the errors of its places
_MOVING_RAD = 2.0  # over the slots of a search: a static path that turns by less than this is at rest
_SYMPTOMS = {"poor_fit", "rival_peak", "range_unresolved", "azimuth_unresolved", "elevation_unresolved"}

NOT_FOUND = Notice("no_track", "no track yet: searching")
LOST = Notice("track_lost", "track lost: searching")
IN_DOUBT = Notice("track_in_doubt", "track in doubt: the last slots came back weak")
FOUND_AGAIN = Notice("track_found", "track found again")


def fix_of(follower: Follower, time_s: float) -> Fix:
    """Where the receiver was at `time_s`; or a little later, if its track began after that."""
    model, track = follower.model, follower.track
    fix = (
        _on_track(track, time_s, follower.scatter.unstated)
        if track and follower.sound
        else _untracked(follower, time_s)
    )
    range_m = min(float(panel.ranges(fix.position_m)) for panel in model.panels)
    radius_m = max(_RADIUS_SIGMAS * fix.sigma_m, _LEAST_RADIUS * range_m)
    prior = Prior(fix.position_m[None], radius_m) if fix.trusted else follower.prior
    motion = Motion(np.zeros(3) if fix.velocity_m_s is None else fix.velocity_m_s, follower.dynamics.max_speed_m_s)
    warnings = [*fix.warnings, *_too_fast(follower, range_m), *model.warnings]
    return with_calibration(model, replace(fix, prior=replace(prior, motion=motion), warnings=warnings))


def causes(follower: Follower) -> list[str]:
    """Why a receiver has not been found, as a fix from the last slots has it. That takes the receiver to be at rest,
    so nothing is said where the static path shows that it is not."""
    model, recent = follower.model, follower.recent
    if recent is None or recent.times_s is None:
        return []
    if model.unknowns.static_path:  # one that is white may also come from a receiver's faults
        doppler_rad_s = static_path_of(model, recent, follower.dynamics).doppler_rad_s
        if doppler_rad_s < np.inf and _moving(model, doppler_rad_s, recent.times_s):
            return []
    found = estimate(model, recent, follower.near).warnings
    said = [warning for warning, code in zip(found, codes_of(found), strict=True) if code not in _SYMPTOMS]
    return [warning for warning in said if warning not in follower.model.warnings]


def _on_track(track: Track, time_s: float, scatter: float) -> Fix:
    fit, model, times_s = track.fit, track.window.model, track.window.times_s
    time_s = time_s if time_s >= times_s[0] else float(times_s.mean())
    (place_m,), (noise, bench) = fit.at(np.array([time_s])), fit.spread(time_s, scatter)
    faults, notes = _judged(model, place_m, noise + bench, noise)
    return Fix(
        place_m,
        noise + bench,
        not faults,
        faults + notes,
        snr_db=float(10 * np.log10(fit.snr)),
        frequency_offset_hz=fit.offset_hz,
        time_s=time_s,
        velocity_m_s=track.velocity(time_s),
        bench_covariance_m2=bench,
    )


def _judged(model: Model, place_m: RealArray, covariance: RealArray, noise: RealArray) -> tuple[list[str], list[str]]:
    """The faults and the notes of a place on a sound track."""
    faults, notes = list[str](), list[str]()
    panel = min(model.panels, key=lambda each: float(each.ranges(place_m)))
    (range_m,), (frame,) = panel.rays(place_m[None])
    ray, *across = frame @ panel.axes
    if ray @ covariance @ ray > (_UNRESOLVED * range_m) ** 2:
        notes.append(
            Notice("range_unresolved", "range is not resolved: the wavefront is too flat here for this signal")
        )
    widest = np.minimum(panel.beam_width / 2 / max(frame[0, 2], 0.1), _UNRESOLVED) * range_m
    for angle, direction, most_m in zip(("azimuth", "elevation"), across, widest, strict=True):
        if direction @ noise @ direction > most_m**2:
            faults.append(Notice(f"{angle}_unresolved", f"{angle} is not resolved: the beams tell too little of it"))
    if model.region:
        beyond_m = np.abs(place_m - np.clip(place_m, model.region.min_m, model.region.max_m))
        if (beyond_m > _OUTSIDE_SIGMAS * np.sqrt(covariance.diagonal()) + 1e-9).any():
            faults.append(Notice("outside", "outside: the track has left the region; widen it"))
    return faults, notes


def _untracked(follower: Follower, time_s: float) -> Fix:
    """The place where the receiver was last seen, or else the best guess, as uncertain as the search is wide."""
    model, seen, sighting, near = follower.model, follower.seen, follower.sighting, follower.near
    domain, warnings = follower.domain, list[str]()
    place_m = domain.pull_in(
        np.array([domain.centre_m if domain.has_ball else np.add(domain.low_m, domain.high_m) / 2])
    )[0]
    if seen is not None or sighting is not None:
        place_m = seen.place_m if seen else sighting.peaks_m[0]  # type: ignore[union-attr]
    extent_m = domain.extent_m if near.centres_m is None else 2 * near.radius_m * np.isin(range(3), model.free_axes)
    if follower.echo_m is not None:
        text = f"echo: the signal from {vector(follower.echo_m, form='.2f')} is weaker than the track's was"
        warnings.append(Notice("echo", f"{text}, and is taken for a wall's mirror image"))
    state = IN_DOUBT if follower.confirmed else LOST if seen else NOT_FOUND
    return Fix(place_m, np.diag(extent_m**2 / 4), False, [state, *warnings], time_s=time_s, velocity_m_s=np.zeros(3))


def _moving(model: Model, doppler_rad_s: float, times_s: RealArray) -> bool:
    own_rad_s = 2 * np.pi * model.unknowns.max_frequency_offset_hz
    return bool((doppler_rad_s - own_rad_s) * np.ptp(times_s) > _MOVING_RAD)


def _too_fast(follower: Follower, range_m: float) -> list[str]:
    """A warning if the receiver is faster than this bench can follow, or may be and is not being followed."""
    model, slot_s = follower.model, follower.slot_s
    if not slot_s or not (sign := _sign_of_speed(follower, limit_m_s := fastest_m_s(model, slot_s, range_m))):
        return []
    text = (
        f"too fast: {sign}, and at {slot_s * 1e3:.3g} ms a slot this bench follows about {limit_m_s:.2g} m/s. Shorter "
        "slots raise that: a faster link to the board, a quicker sweep, less `settle_s`, or a higher rate"
    )
    if model.unknowns.static_path and not model.wideband:
        text += ". A [band] would about double it"
    return [Notice("too_fast", text)]


def _sign_of_speed(follower: Follower, limit_m_s: float) -> str | None:
    model, seen, last = follower.model, follower.seen, follower.sighting
    if follower.track and follower.sound:
        speed_m_s = follower.track.speed_m_s
        return f"the receiver moves at {speed_m_s:.2g} m/s" if speed_m_s > _OVER_LIMIT * limit_m_s else None
    if seen is not None and (speed_m_s := float(np.linalg.norm(seen.velocity_m_s))) > _NEAR_LIMIT * limit_m_s:
        return f"the receiver was lost at about {speed_m_s:.2g} m/s"
    if last is None or follower.track or limit_m_s >= follower.dynamics.max_speed_m_s:
        return None
    fast = last.doppler_rad_s * model.wavelength_m / (2 * np.pi) > _NEAR_LIMIT * limit_m_s
    return (
        "the static path changes quickly" if fast and _moving(model, last.doppler_rad_s, last.window.times_s) else None
    )
