"""Fisher information about the position, the position error bound (PEB), and its limit over all profiles."""

import numpy as np

from rishil.model.arrays import Array, energy, orthonormal, project_out, real_gram
from rishil.model.measurement import Model
from rishil.model.nuisances import nuisances_of
from rishil.model.panel import Panel, blinded

_SINGULAR = 1e-14  # an eigenvalue below this share of the information before projection is rounding error
_CHUNK_SLOTS = 2**16


def information(model: Model, weights: Array, points: Array, times_s: Array | None = None) -> Array:
    """J = 2 Es/N0 · Re(EᴴE), (N, F, F) in 1/m², over the F coordinates that the region leaves free.

    E is ∂μ/∂p for weights (T, M), with every unknown projected out: one complex gain for each surface, and what
    `[unknowns]` lists. Slots are evenly spaced unless `times_s` is given. Eigenvalues lost in rounding are zero.
    """
    chunk = max(1, _CHUNK_SLOTS // len(weights))
    return np.concatenate(
        [_information(model, weights, points[i : i + chunk], times_s) for i in range(0, len(points), chunk)]
    )


def _information(model: Model, weights: Array, points: Array, times_s: Array | None) -> Array:
    count, slots = len(points), len(weights)
    nuisances = nuisances_of(model, slots, times_s)
    columns = [np.broadcast_to(row + 0j, (count, slots)) for row in nuisances.static_rows]
    signal, slopes = np.zeros((count, slots), complex), np.zeros((count, len(model.free_axes), slots), complex)
    for panel in model.panels:
        seen, directions = panel.seen(weights, points)
        total_path = np.linalg.norm(points - panel.centre_m, axis=1) + panel.source_range_m
        beta = panel.gain(points) * np.exp(-1j * panel.wavenumber * total_path)
        columns.append(seen[:, 0])
        signal += beta[:, None] * seen[:, 0]
        slopes += beta[:, None, None] * (blinded(directions, panel.line)[:, :, model.free_axes].mT @ seen[:, 1:])
    floor = _SINGULAR * energy(slopes).sum(1)
    if model.unknowns.power_only:  # a magnitude shows only the part of a change that is in phase with the signal
        phase = np.exp(-1j * np.angle(signal))
        turned = [turn * phase * column for column in columns for turn in (1, 1j)]
        columns = [column.real for column in turned[:-1]]  # the overall phase shows nowhere
        slopes = (phase[:, None] * slopes).real
    units = orthonormal(columns)
    slopes = project_out(units, slopes)
    if nuisances.max_turn and not model.unknowns.power_only:
        drift = project_out(units, nuisances.offset_slope(signal)[:, None])
        size = energy(drift)[:, :, None]
        slopes = slopes - drift * (slopes @ drift.conj().mT).real / np.where(size > 0, size, np.inf)
    values, axes = np.linalg.eigh(real_gram(slopes))
    values = np.where(values > floor[:, None], values, 0)
    return 2 * model.symbol_snr * (axes * values[:, None]) @ axes.mT


def peb_of(information: Array) -> Array:
    """sqrt(trace J⁻¹) in m, (N,). A singular J gives infinity, never a pseudo-inverse."""
    values = np.linalg.eigvalsh(information)
    regular = values[:, 0] > _SINGULAR / 10 * values[:, -1]
    return np.where(regular, np.sqrt((1 / np.where(regular[:, None], values, 1)).sum(1)), np.inf)


def peb(model: Model, weights: Array, points: Array, times_s: Array | None = None) -> Array:
    """The PEB in m, (N,), of weights (T, M) at points (N, 3)."""
    return peb_of(information(model, weights, points, times_s))


def limit(model: Model, point: Array, slots: int) -> float:
    """The PEB in m that no `slots` profiles with |w| ≤ 1 can beat: the value of the paper's semidefinite program.

    limit = Σ e_i^-½ / sqrt(2 Es |β|² / N0 · M · T), with e_i the eigenvalues of Re(D₀ᴴD₀) and D₀ = ∂a/∂p less its
    part along a. For several surfaces it is the limit of profiles that keep the paths apart.
    """
    reach = [_reach(model, panel, point) * slots for panel in model.panels]
    values = np.linalg.eigvalsh(sum(reach[1:], reach[0]))
    if values[0] <= _SINGULAR * values[-1]:
        return np.inf
    return float((values**-0.5).sum()) if len(reach) == 1 else _joint_limit(np.array(reach))


def _reach(model: Model, panel: Panel, point: Array) -> Array:
    """2 Es |β|² / N0 · M · Re(D₀ᴴD₀), (F, F): what one slot could tell if it served every direction at once."""
    _, slopes, directions = panel.paths(point[None])
    centred = slopes[0] - slopes[0].sum(1, keepdims=True) / panel.elements
    free = directions[0][:, model.free_axes]
    strongest = 1.0 if panel.alphabet is None else max(1.0, float(np.abs(panel.alphabet).max()))
    scale = 2 * model.symbol_snr * (strongest * panel.gain(point) * panel.wavenumber) ** 2 * panel.elements
    return scale * (free.T @ (centred @ centred.T) @ free)


def _joint_limit(reach: Array) -> float:
    """Minimise trace (Σ A_s^½ Λ_s A_s^½)⁻¹ over unit-trace Λ_s by multiplicative steps; the dual value is returned,
    so the result is a true lower bound wherever the steps stop."""
    values, axes = np.linalg.eigh(reach)
    roots = axes * np.sqrt(np.maximum(values, 0))[:, None]
    factors, best = np.broadcast_to(np.eye(reach.shape[1]), reach.shape), 0.0
    for _ in range(300):
        factors = factors / np.linalg.norm(factors, axis=(1, 2), keepdims=True)
        shaped = roots @ factors
        inverse = np.linalg.inv((shaped @ shaped.mT).sum(0))
        pull, pull_axes = np.linalg.eigh(roots.mT @ inverse @ inverse @ roots)
        best = max(best, np.trace(inverse) ** 2 / pull[:, -1].sum())
        if best > np.trace(inverse) * (1 - 1e-4):
            break
        factors = (pull_axes * np.maximum(pull, 0)[:, None] ** 0.25) @ pull_axes.mT @ factors
    return float(np.sqrt(best))
