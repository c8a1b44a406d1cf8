"""All that a moving receiver hears besides its path through the surface, as a covariance learnt from the residual.

The static path is a sum of rays, each with a delay and a Doppler shift of its own. Over the band, the residual's
principal components keep those rays apart. In time, component q is a process with a flat spectrum, plus white noise:

    C_q(t, t') = ν_q · (δ_tt' + ρ_q · exp(j ω_q (t − t')) · sinc(Ω_q (t − t')))

The centre ω, the half width Ω and the ratio ρ are chosen by maximum likelihood from short lists. At rest Ω = 0, and
the static path is a constant. If the slots are too slow for the motion ρ = 0, and only its delay sets it apart.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import Array, ComplexArray, RealArray, energy, phasor, symmetric_eigen

_WIDTH_STEPS = np.linspace(1, 0, 4)  # four widths besides zero; each is then about three times the last
_NARROWEST_RAD = 1.5  # Ω times the slots' span
_WIDEST_RAD = 1.9  # Ω times the slot time: 60 % of the spectrum. A wider process is as good as white
_RATIOS = np.append(0, np.geomspace(1, 1e8, 9))
_UNFORESEEN = 0.003  # of the strongest ray's power: what a turn may put at other delays, or other Doppler shifts
_MOST_CENTRES = 96  # on each side of zero
_CENTRE_LOG_ODDS, _RATIO_LOG_ODDS = 4.0, 1.5  # what the best of the centres, and of the ratios, gains in white noise


@dataclass(frozen=True, eq=False)
class Spectra:
    """The covariances in time to choose from, for one set of T slots."""

    widths_rad_s: RealArray  # (W,)
    modes: RealArray  # (W, T, T): each row is an eigenvector
    powers: RealArray  # (W, T): the eigenvalues
    centres_rad_s: RealArray  # (D,)
    shifts: ComplexArray  # (D, T): exp(−j ω t)


@dataclass(frozen=True, eq=False)
class Clutter:
    components: ComplexArray  # (Q, Q), unitary: each row takes a sweep to one component
    whitening: ComplexArray | None  # (Q, T, T): takes a component's series to white noise of variance ν
    white: RealArray  # ν, (Q,)
    doppler_rad_s: float = 0.0  # the highest Doppler shift of the strongest component; infinite if that is white

    def whitened(self, series: ComplexArray, last: int | None = None) -> ComplexArray:
        """N series, (Q, T, N), in units of the clutter. With `last`, only so many slots are given; the rest are 0."""
        scaled = self.components / np.sqrt(self.white)[:, None]
        parts = (scaled @ series.reshape(len(scaled), -1)).reshape(series.shape)
        if self.whitening is not None:
            return self.whitening[:, :, -series.shape[1] :] @ parts
        if last is None:
            return parts
        return np.concatenate([np.zeros((len(parts), last - series.shape[1], series.shape[2])), parts], 1)

    def weighted(self, whitened: ComplexArray) -> ComplexArray:
        """The adjoint of `whitened`. The two in turn multiply by C⁻¹."""
        parts = whitened if self.whitening is None else self.whitening.conj().mT @ whitened
        scaled = self.components.conj().T / np.sqrt(self.white)
        return (scaled @ parts.reshape(len(scaled), -1)).reshape(parts.shape)

    def less_static(self, series: ComplexArray) -> ComplexArray:
        """`series`, (Q, T), less the best linear estimate of its static path."""
        whitened = self.whitened(series[:, :, None])
        return self.weighted(whitened * self.white[:, None, None])[:, :, 0]


def usual_step(times_s: RealArray) -> float:
    """The median time from one slot to the next, which no pause changes."""
    steps_s = np.sort(times_s[1:] - times_s[:-1])
    return float(steps_s[(len(steps_s) - 1) // 2])


def spectra_of(times_s: RealArray, most_rad_s: float) -> Spectra:
    """For slots at `times_s`, and Doppler shifts of up to `most_rad_s`."""
    times_s = times_s - times_s.mean()
    span_s, slot_s = float(times_s[-1] - times_s[0]), usual_step(times_s)
    widest = min(most_rad_s, _WIDEST_RAD / slot_s)
    widths = np.append(0, widest * min(_NARROWEST_RAD / span_s / widest, 1 / 8) ** _WIDTH_STEPS)
    kernels = np.sinc(widths[:, None, None] / np.pi * (times_s[:, None] - times_s))
    powers, modes = np.linalg.eigh(kernels)
    reach = min(most_rad_s, np.pi / slot_s)
    steps = int(min(np.ceil(reach * span_s / _NARROWEST_RAD), _MOST_CENTRES))
    centres = np.arange(-steps, steps + 1) * (reach / steps)
    return Spectra(widths, modes.mT, np.maximum(powers, 0), centres, phasor(-centres[:, None] * times_s))


def learnt(
    residual: ComplexArray, spectra: Spectra | None, absorbed: Array, carrier_rad: RealArray | None = None
) -> Clutter:
    """From a `residual`, (Q, T). Without `spectra` there is no static path. `absorbed`, (Q, Q), is the covariance over
    the band of what a fit took out of the residual, so that the variances are those of REML.

    A ray from near the surface, as off the wall behind it, turns almost as the surface's own path does, even where
    the route bends. So a spectrum may also be centred on that path's phase, `carrier_rad`, (T,).
    """
    count, slots = residual.shape
    covariance = residual @ residual.conj().T / slots + absorbed
    # A ray's sweep, reversed and conjugated, is the same ray. This sets apart rays that have not yet drifted apart.
    covariance = (covariance + covariance[::-1, ::-1].conj()) / 2
    components = symmetric_eigen(covariance)[1].conj().T
    series, taken = components @ residual, np.vecdot(components, components @ absorbed).real
    if spectra is None:
        return Clutter(components, None, energy(series) / slots + taken)
    frames = phasor(np.array([np.zeros(slots)] + ([] if carrier_rad is None else [-carrier_rad])))
    peaks = np.abs((series[:, None] * frames) @ spectra.shifts.T).argmax(2)
    shifts = np.concatenate([np.ones((count, 1, slots)), frames * spectra.shifts[peaks]], 1)  # (Q, centres, T)
    shifted = np.ascontiguousarray((series[:, None] * shifts).reshape(-1, slots).T)
    parts = (spectra.modes @ shifted.view(float)) ** 2
    shapes = 1 + _RATIOS[:, None] * spectra.powers[:, None]  # (W, ratios, T)
    levels = (1 / shapes @ (parts[:, :, ::2] + parts[:, :, 1::2]) / slots).reshape(*shapes.shape[:2], count, -1)
    levels += taken[:, None]
    costs = slots * np.log(levels) + np.log(shapes).sum(2)[:, :, None, None]
    costs[:, 1:] += _RATIO_LOG_ODDS
    costs[..., 1:] += _CENTRE_LOG_ODDS
    by_component, each = np.moveaxis(costs, 2, 0), np.arange(count)
    width, ratio, centre = np.unravel_index(by_component.reshape(count, -1).argmin(1), by_component.shape[1:])
    whitening = spectra.modes[width] / np.sqrt(shapes[width, ratio])[:, :, None] * shifts[each, centre][:, None]
    doppler = abs(spectra.centres_rad_s[peaks[-1, 0]]) * (centre[-1] > 0) + spectra.widths_rad_s[width[-1]]
    return Clutter(components, whitening, levels[width, ratio, each, centre], doppler if ratio[-1] else np.inf)


def wary(residual: ComplexArray, times_s: RealArray, most_rad_s: float | None, absorbed: Array) -> Clutter:
    """For slots at `times_s` that hold a sharp turn, from the `residual` before it, (Q, fewer slots). The rays keep
    their delays through a turn, but may then have any Doppler shift up to `most_rad_s`."""
    steady = learnt(residual, None, absorbed)
    if most_rad_s is None:
        return steady
    loaded = steady.white + _UNFORESEEN * steady.white[-1]
    if most_rad_s * usual_step(times_s) > np.pi:
        return Clutter(steady.components, None, loaded)
    powers, modes = symmetric_eigen(np.sinc(most_rad_s / np.pi * (times_s[:, None] - times_s)))
    shapes = np.maximum(powers, 0) + _UNFORESEEN
    whitening = np.broadcast_to((modes / np.sqrt(shapes)).T + 0j, (len(residual), *modes.shape))
    return Clutter(steady.components, whitening, loaded)
