"""The limit: a PEB that no profiles can beat, from the semidefinite relaxation of Rahal et al. (2022).

The relaxation keeps only the profiles' total energy. Let D_q, (M, P), be the derivatives of the elements' signals at
frequency node q in all P unknowns. For any matrix Z, (P, A), duality then gives

    PEB² ≥ (trace of Z's rows for the position)² / (Σ_surfaces energy · λ_max(Σ_q D_q Z Zᵀ D_qᴴ) + Σ prior · Z²)

and the best Z reaches the relaxation's optimum. So the result is a true limit wherever the search for Z stops.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray, phasor
from rishil.model.errors import InputError
from rishil.model.imperfections import correlated_errors, element_deviations, on_all_surfaces, smooth_modes
from rishil.model.measurement import Model
from rishil.model.nuisances import visible_share
from rishil.model.panel import Panel
from rishil.model.quadrature import Nodes, at_band_centre, exact_nodes, squint_rad

SINGULAR = 1e-14  # an eigenvalue below this share of the largest is rounding error
MOST_VALUES = 2**24  # in one of a bound's arrays: 256 MiB, of which it holds several copies
_ERRORS_PER_SURFACE = 45  # at most: the station, the delay, a rotation, coupling, and 9 smooth modes four times over

# λ_max has corners, so the search follows the p-norm of the eigenvalues, for a rising p. The last is within 0.1 %.
_NORM_ORDERS = (16, 128, 1024)
_STEPS_PER_ORDER = 40
_MULTIPLICATIVE_STEPS, _DUALITY_GAP = 300, 1e-4  # two surfaces close the gap in about ten steps
_MOST_NODES = 48  # with fewer than the squint needs, a beam seems to serve more of the band, and the limit is lower
_MOST_NODE_ELEMENTS = 2**19  # keeps the largest surfaces to seconds


def limit(model: Model, point: RealArray, slots: int) -> float:
    """The PEB in m that no `slots` profiles can beat at `point`, (3,).

    For several surfaces it is the limit of profiles that keep the paths apart. A static path, a frequency offset and
    unknown coupling are taken to cost nothing. Radios that share no clock cost the energy that their alignment takes.
    """
    model = at_band_centre(model) if model.unknowns.power_only else model
    if model.wideband or model.tolerances.stated or any(panel.gains is not None for panel in model.panels):
        return _dual_limit(model, point, slots * visible_share(model, point))
    # With the paper's ideal elements at one frequency, each surface comes down to one A x A matrix.
    matrices = [slots * _information_at_full_energy(model, panel, point) for panel in model.panels]
    values = np.linalg.eigvalsh(sum(matrices[1:], matrices[0]))
    if values[0] <= SINGULAR * values[-1]:
        return np.inf
    return float((values**-0.5).sum()) if len(matrices) == 1 else _joint_limit(np.array(matrices))


def unknowns_at_most(model: Model) -> int:
    """How many real unknowns a bound may have: seven that the surfaces share, and each one's gain and errors."""
    return 7 + len(model.panels) * (2 + _ERRORS_PER_SURFACE * model.tolerances.stated)


def check_bound_size(model: Model, distinct: int) -> None:
    """Refuse a bound that would not fit in memory. Only several surfaces with tolerances can come to that."""
    most = MOST_VALUES // unknowns_at_most(model)
    if max(model.elements, distinct * (1 + model.wideband)) > most:
        raise InputError(
            f"a bound with [tolerances] on {len(model.panels)} surfaces takes at most {most:,} elements and "
            f"{most // (1 + model.wideband):,} distinct profiles; use fewer, or remove [tolerances]"
        )


def smooth_element_errors(model: Model) -> ComplexArray:
    """The part of the elements' independent errors that lies in the smooth modes, as rows like `correlated_errors`.
    It is the part that looks like a change of position."""
    amplitude, phase = element_deviations(model.tolerances)
    rows = [np.empty((0, model.elements), complex)]
    for panel in model.panels:
        for deviation in filter(None, (amplitude, 1j * phase)):
            rows.append(
                on_all_surfaces(model, panel, deviation * smooth_modes(panel)[0] / np.sqrt(panel.present.sum()))
            )
    return np.concatenate(rows)


def _information_at_full_energy(model: Model, panel: Panel, point: RealArray) -> RealArray:
    """2 Es |β|² / N0 · M · Re(D₀ᴴD₀), (A, A), where D₀ is ∂b/∂p less its part along b: what one slot would tell if it
    could give all its energy to every direction at once. Dividing the energy gives Σ e_i^-½ over the eigenvalues."""
    _, (slopes,), (directions,) = panel.paths(point[None])
    centred, free = slopes - slopes.sum(1, keepdims=True) / panel.elements, directions[:, model.free_axes]
    scale = _slot_snr(model, panel, point) * panel.wavenumber**2 * panel.elements
    return scale * (free.T @ (centred @ centred.T) @ free)


def _joint_limit(matrices: RealArray) -> float:
    """Minimise trace (Σ A_s^½ Λ_s A_s^½)⁻¹ over each surface's division Λ_s of its energy, which has unit trace, by the
    multiplicative algorithm of optimal design. It returns the dual value, which is a limit at every step."""
    values, vectors = np.linalg.eigh(matrices)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    factors, best = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape), 0.0
    for _ in range(_MULTIPLICATIVE_STEPS):
        factors = factors / np.linalg.norm(factors, axis=(1, 2), keepdims=True)
        shaped = roots @ factors
        inverse = np.linalg.inv((shaped @ shaped.mT).sum(0))
        values, vectors = np.linalg.eigh(roots.mT @ inverse @ inverse @ roots)  # of minus the gradient in Λ_s
        best = max(best, np.trace(inverse) ** 2 / values[:, -1].sum())
        if best > np.trace(inverse) * (1 - _DUALITY_GAP):
            break
        factors = (vectors * np.maximum(values, 0)[:, None] ** 0.25) @ vectors.mT @ factors
    return float(np.sqrt(best))


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """One surface's D_q = signals_q · (relative + j (k_q − k_centre) · phase_slopes), times the root of its energy."""

    signals: ComplexArray  # (Q, M)
    relative: ComplexArray  # (P, M): the relative change of each element's signal at the band's centre
    phase_slopes: RealArray  # (P, M): the slope of its phase in k
    offsets: RealArray  # (Q,): k_q − k_centre

    def trace(self) -> RealArray:
        """Σ_q Re(D_qᴴ D_q), (P, P)."""
        power = np.abs(self.signals) ** 2
        flat = (self.relative * power.sum(0) @ self.relative.conj().T).real
        return flat + self.phase_slopes * (self.offsets**2 @ power) @ self.phase_slopes.T

    def norm(self, z: RealArray, order: int) -> tuple[float, float, RealArray]:
        """λ_max of Σ_q D_q Z Zᵀ D_qᴴ, the `order`-norm of its eigenvalues, and that norm's gradient in Z."""
        mixed = self.signals[:, None] * (
            z.T @ self.relative + 1j * self.offsets[:, None, None] * (z.T @ self.phase_slopes)
        )
        flat = mixed.reshape(-1, mixed.shape[2])
        values, vectors = np.linalg.eigh(flat @ flat.conj().T)
        largest = max(values[-1], 1e-300)
        norm = largest * max(((np.abs(values) / largest) ** order).sum(), 1) ** (1 / order)
        slope = (vectors * (np.abs(values) / norm) ** (order - 1)) @ vectors.conj().T @ flat
        slope = slope.reshape(mixed.shape).conj() * self.signals[:, None]
        gradient = (self.relative @ slope.sum(0).T).real - self.phase_slopes @ np.tensordot(
            self.offsets, slope.imag, 1
        ).T
        return largest, norm, 2 * gradient


def _dual_limit(model: Model, point: RealArray, slots: float) -> float:
    """The bound above, maximised over Z by L-BFGS."""
    from scipy.optimize import minimize

    check_bound_size(model, 1)
    surfaces, prior = _derivatives(model, point, slots)
    # With Z = whitening · Y the problem is well scaled, and in the paper's case the best Y has orthonormal columns.
    total = sum((surface.trace() for surface in surfaces), np.diag(prior))
    sizes = np.sqrt(np.maximum(total.diagonal(), SINGULAR * total.diagonal()[: len(model.free_axes)].max()) + 1e-300)
    values, vectors = np.linalg.eigh(total / np.outer(sizes, sizes))
    if values[0] <= SINGULAR * values[-1]:
        return np.inf
    whitening = vectors / np.sqrt(values) / sizes[:, None]
    position_rows = whitening[: len(model.free_axes)].T
    left, _, right = np.linalg.svd(position_rows, full_matrices=False)
    best = 0.0

    def negative_log_bound(y: RealArray, order: int) -> tuple[float, RealArray]:
        nonlocal best
        z, trace = whitening @ y.reshape(position_rows.shape), position_rows.ravel() @ y
        largest, norm, gradient = map(sum, zip(*(surface.norm(z, order) for surface in surfaces), strict=True))
        from_prior = prior @ (z * z).sum(1)
        best = max(best, trace**2 / (largest + from_prior))
        gradient = whitening.T @ (gradient + 2 * prior[:, None] * z) / (norm + from_prior) - 2 * position_rows / trace
        return np.log((norm + from_prior) / trace**2), gradient.ravel()

    y = (left @ right).ravel()
    for order in _NORM_ORDERS:
        options = {"maxfun": _STEPS_PER_ORDER, "ftol": 1e-6}
        y = minimize(negative_log_bound, y, (order,), "L-BFGS-B", jac=True, options=options).x
    return float(np.sqrt(best))


def _derivatives(model: Model, point: RealArray, slots: float) -> tuple[list[_Derivatives], RealArray]:
    """Each surface's derivatives, and the prior information (P,) on the unknowns. These are the position, an unknown
    delay, the stated errors in units of their deviations, and the two parts of each surface's gain."""
    nodes = exact_nodes(model, squint_rad(model, point[None]), min(_MOST_NODES, _MOST_NODE_ELEMENTS // model.elements))
    errors = np.concatenate([correlated_errors(model, point), smooth_element_errors(model)])
    axes, unknown_delay = len(model.free_axes), model.wideband and model.delay_s is None
    prior = np.repeat([0.0, 1.0, 0.0], [axes + unknown_delay, len(errors), 2 * len(model.panels)])
    stated, first_gain = prior > 0, len(prior) - 2 * len(model.panels)
    surfaces = []
    for number, panel in enumerate(model.panels):
        path, slopes, (directions,) = panel.paths(point[None])
        amplitude_slopes = panel.log_amplitude_slopes(path, slopes, panel.ranges(point[None])[:, None])
        free = directions[:, model.free_axes].T
        amplitudes, phase_slopes = np.zeros((2, len(prior), panel.elements))
        amplitudes[:axes], phase_slopes[:axes] = (
            free @ np.broadcast_to(amplitude_slopes, slopes.shape)[0],
            -free @ slopes[0],
        )
        amplitudes[stated], phase_slopes[stated] = (
            errors[:, panel.span].real,
            errors[:, panel.span].imag / panel.wavenumber,
        )
        relative = amplitudes + 1j * nodes.centre * phase_slopes
        # At the band's centre the gain takes up what all elements share. That would swamp the rest, so it is left out.
        relative -= relative.mean(1, keepdims=True)
        relative[first_gain + 2 * number], relative[first_gain + 2 * number + 1] = 1, 1j
        phase_slopes[:axes] -= free[:, :1]  # the path through the centre grows along the ray
        phase_slopes[axes : axes + unknown_delay] = 1
        signals = _scaled_signals(model, panel, point, nodes, slots)
        surfaces.append(_Derivatives(signals, relative, phase_slopes, nodes.offsets))
    return surfaces, prior


def _scaled_signals(model: Model, panel: Panel, point: RealArray, nodes: Nodes, slots: float) -> ComplexArray:
    """b, (Q, M), scaled so that the profiles have a total energy of 1 and the noise a variance of 1 in each real part.

    Element m's energy counts with the weight |b_m|, that is Σ_m |b_m| |w_m|² ≤ Σ_m |b_m|. So a focused beam meets the
    constraint exactly, and a weak or missing element has no energy to lend to the others.
    """
    path, _ = panel.path_differences(point[None])
    sizes = np.abs(panel.steering(point[None])[0])
    phases = phasor(-np.outer(nodes.offsets, path[0] + panel.source_path_m))  # a phase that all nodes share drops out
    scale = _slot_snr(model, panel.at(nodes.centre), point) * sizes.sum() * slots
    return phases * np.sqrt(scale * np.outer(nodes.shares, sizes))


def _slot_snr(model: Model, panel: Panel, point: RealArray) -> float:
    """2 Es |β|² / N0, times the largest |w̃|²: that of the strongest state with its four neighbours in phase."""
    strongest = 1.0 if panel.alphabet is None else max(1.0, float(np.abs(panel.alphabet).max()))
    strongest *= 1 + 4 * abs(panel.coupling) * strongest
    return float(2 * model.symbol_snr * (strongest * panel.gain(point)) ** 2)
