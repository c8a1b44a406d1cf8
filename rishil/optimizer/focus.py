"""The one profile that gives the most power through a known channel."""

from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, phasor
from rishil.model.coupling import coupling_term
from rishil.model.element_channel import ElementChannel, free_space_gains
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.profiles import STATE
from rishil.optimizer.feasible import nearest_profiles

FAR_M = 1e6  # a beam in a direction is a focus this far away
_OVERALL_PHASES = 64  # the best of these is within 3 degrees of the best of all
_CLIMBED = 4  # of the best overall phases, since with few states their order can change during the ascent
_ASCENT_STEPS = 12  # it usually ends in three
_LEAST_CHANGE = 1e-9  # of the power; less is rounding error, and would never end a search


def plain_profile(model: Model) -> Array:
    """Every element in state 0, (M,): the surface acts as a mirror."""
    return np.ones(model.elements, complex) if model.continuous else np.zeros(model.elements, STATE)


def focus_profile(model: Model, point_m: RealArray) -> Array:
    """The profile, (M,), with the most power at a point in free space. Several surfaces add in phase."""
    return _strongest_of(model, np.sum([free_space_gains(model, panel, point_m) for panel in model.panels], 0))


def steer_profile(model: Model, azimuth_deg: float, elevation_deg: float) -> Array:
    """The profile, (M,), with which each surface sends the most power in that direction from its own normal."""
    profile = plain_profile(model)
    for panel in model.panels:
        point_m = panel.centre_m + FAR_M * direction(panel, azimuth_deg, elevation_deg)
        profile[panel.span] = _strongest_of(model, free_space_gains(model, panel, point_m))[panel.span]
    return profile


def direction(panel: Panel, azimuth_deg: RealArray | float, elevation_deg: RealArray | float) -> RealArray:
    """Unit vectors, (..., 3), in the scene's axes. Azimuth turns from the normal to `right`, and elevation to `up`."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    local = [np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)]
    return np.stack(local, -1) @ panel.axes


def _strongest_of(model: Model, gains: ComplexArray) -> Array:
    return strongest(model, ElementChannel(gains / (np.abs(gains).max() or 1), np.zeros(gains.shape[1], complex)))


def strongest(model: Model, channel: ElementChannel, phases: int = _OVERALL_PHASES) -> Array:
    """The profile, (M,), that maximises Σ_f |y_f|².

    At one frequency, the best profile rounds exp(j θ) · conj(h_m) to the board's states for some overall phase θ, so
    θ is swept. The best few then climb by minorise-maximise steps, each of which rounds the gradient
    Σ_f y_f · conj(∂y_f/∂w_m). These settle θ exactly, and allow for a band and for coupling.
    """
    gains = channel.gains
    leading = gains @ np.linalg.eigh(gains.conj().T @ gains)[1][:, -1]  # the combination of frequencies with most gain
    profiles = nearest_profiles(model, phasor(2 * np.pi * np.arange(phases) / phases)[:, None] * leading.conj())
    powers = channel.powers(model.responses(profiles))
    best = np.argsort(-powers, kind="stable")[:_CLIMBED]
    profiles, powers = profiles[best], powers[best]
    for _ in range(_ASCENT_STEPS):
        trials = nearest_profiles(model, _gradient(model, channel, profiles))
        reached = channel.powers(model.responses(trials))
        better = reached > powers * (1 + _LEAST_CHANGE)
        if not better.any():
            break
        profiles[better], powers[better] = trials[better], reached[better]
    return profiles[np.argmax(powers)]


def _gradient(model: Model, channel: ElementChannel, profiles: Array) -> ComplexArray:
    """Σ_f y_f · conj(∂y_f/∂w_m), (T, M). Through coupling, w_m scales what element m gets and what it passes on."""
    slopes = channel.samples(model.responses(profiles)).conj() @ channel.gains.T
    for panel in model.panels:
        if not panel.coupling:
            continue
        weights, own = panel.state_responses(profiles[:, panel.span]), slopes[:, panel.span]
        incident = phasor(-panel.wavenumber * panel.source_path_m)
        passed_on = [
            coupling_term(w[None], (h / incident).reshape(panel.shape), panel.module_shape)[0]
            for w, h in zip(weights, own, strict=True)
        ]
        own *= 1 + panel.coupling * (panel.coupling_slope(weights) + passed_on) / weights
    return slopes.conj()


@lru_cache(maxsize=4)
def group_numbers(model: Model) -> IntArray:
    """For each element, (M,), the number of the first element on its control line."""
    numbers = []
    for panel in model.panels:
        row, column = np.divmod(np.arange(panel.elements), panel.shape[1])
        numbers.append(
            panel.span.start + (row - row % panel.block[0]) * panel.shape[1] + column - column % panel.block[1]
        )
    return np.concatenate(numbers)


def working(panel: Panel) -> BoolArray:
    """Whether each element, (M,), is there and not stuck."""
    works = panel.present.copy()
    works[panel.stuck[0]] = False
    return works


def state_choices(panel: Panel, continuous_states: int) -> Array:
    """What a profile may hold for one element: the states, or that many even phases on a continuous surface."""
    if panel.alphabet is None:
        return phasor(2 * np.pi * np.arange(continuous_states) / continuous_states)
    return np.arange(len(panel.alphabet), dtype=STATE)
