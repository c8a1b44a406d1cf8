"""The search for a receiver that may be walking: over position, delay and Doppler shift."""

from dataclasses import dataclass, replace

import numpy as np

from rishil.estimator.clutter import Clutter, learnt, spectra_of, usual_step
from rishil.estimator.detection import detect
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.motion import Dynamics
from rishil.estimator.surfaces import direct_paths, find_peaks
from rishil.estimator.window import Window, window_of
from rishil.model.arrays import RealArray, energy
from rishil.model.blocks import OFFSET
from rishil.model.measurement import Model
from rishil.model.profiles import Slots

_MOST_TURNS = 20  # of the phase over the slots: each takes seven trial offsets
_FLOOR = 1e-9  # of the samples' power: less than this is rounding error


@dataclass(frozen=True, eq=False)
class Sighting:
    window: Window  # the slots, on a straight route through the best peak
    peaks_m: RealArray  # (K, 3), best first
    log_odds: float  # beyond what chance gives somewhere in the domain
    doppler_rad_s: float  # of the static path


def static_path_of(model: Model, slots: Slots, dynamics: Dynamics) -> Clutter:
    """From slots in which the path through the surface is weak."""
    assert slots.times_s is not None
    sweeps = slots.samples.reshape(len(slots), -1).T
    floor = (_FLOOR * np.mean(np.abs(sweeps) ** 2) + 1e-200) * np.eye(len(sweeps))
    return learnt(sweeps, spectra_of(slots.times_s, 2 * dynamics.most_rad_s(model)), floor)


def sighted(model: Model, slots: Slots, domain: Domain, dynamics: Dynamics) -> Sighting:
    """The best place for the receiver in slots whose profiles are random. Their signal is then white in time, and
    whatever changes slowly is the static path."""
    assert slots.times_s is not None
    times_s, sweeps = slots.times_s, slots.samples.reshape(len(slots), -1).T
    most_rad_s, doppler_rad_s = dynamics.most_rad_s(model), 0.0
    if model.unknowns.static_path:
        clutter = static_path_of(model, slots, dynamics)
        sweeps, doppler_rad_s = clutter.less_static(sweeps), clutter.doppler_rad_s
    most_hz = min(most_rad_s / (2 * np.pi), 0.5 / usual_step(times_s))
    most_hz = min(most_hz, max(_MOST_TURNS / np.ptp(times_s), model.unknowns.max_frequency_offset_hz))
    unknowns = model.unknowns.model_copy(update={"static_path": False, "max_frequency_offset_hz": most_hz})
    likelihood = Likelihood(
        replace(model, unknowns=unknowns), replace(slots, samples=sweeps.T.reshape(slots.samples.shape))
    )
    everywhere = find_peaks(likelihood, domain)
    likelihood, peaks = direct_paths(likelihood, domain, everywhere)
    values = peaks.values[:1]
    place_m, offset_hz = likelihood.blocks.position(values)[0], likelihood.blocks.get(values, OFFSET).item()
    panel, known_hz = likelihood.panels[0], model.unknowns.max_frequency_offset_hz
    own_hz = float(np.clip(offset_hz, -known_hz, known_hz))
    outward = (place_m - panel.centre_m) * np.isin(range(3), model.free_axes)
    per_hz = -model.wavelength_m * outward * panel.ranges(place_m) / (energy(outward) + 1e-30)
    since_s = times_s - times_s.mean()
    window = window_of(
        model,
        slots,
        place_m + since_s[:, None] * per_hz * (offset_hz - own_hz),
        np.outer(2j * np.pi * own_hz * since_s, np.ones(len(model.panels))),
        np.zeros(len(slots), int),
        float((likelihood.path_m(values) - panel.free_path_m(place_m))[0]) if model.wideband else 0.0,
    )
    cleaned = replace(window, samples=sweeps.T)
    signals = window.signals
    gains = np.linalg.lstsq(signals.reshape(len(signals), -1).T, cleaned.observed.ravel())[0]
    return Sighting(
        replace(window, log_gains=window.log_gains + np.log(gains + 1e-100)),
        np.vstack([place_m, likelihood.blocks.position(everywhere.values)]),
        detect(likelihood, domain, float(peaks.cost[0]))[0],
        doppler_rad_s,
    )
