"""Fisher information about the position, and the position error bound (PEB) of given profiles.

    y_tf = sqrt(Es / F) · Σ_surfaces β · exp(−j k_f L) · Σ_m w̃_tm b_m(p; k_f) + s_f + n_tf

L is the whole path through the surface's centre, and β is unknown but flat over the F frequencies. The bound is the
Cramér-Rao bound with every other unknown projected out. Errors that `[tolerances]` states are unknowns with a
Gaussian prior, which makes it the hybrid Cramér-Rao bound.

There are N points, T slots, D distinct profiles, Q quadrature nodes over the band, and A axes that the region leaves
free.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray, orthonormal, phasor, project_out, real_gram
from rishil.model.blocks import OFFSET, PATH, POSITION, Block, Blocks, Effect, path_length, position
from rishil.model.forward import surface_path
from rishil.model.imperfections import correlated_errors, element_deviations
from rishil.model.measurement import Model
from rishil.model.nuisances import behind_static_m, less_constant, nuisances_of, sweep_directions
from rishil.model.panel import Panel
from rishil.model.quadrature import Nodes, at_band_centre, exact_nodes, squint_rad
from rishil.model.relaxation import (
    MOST_VALUES,
    SINGULAR,
    check_bound_size,
    limit,
    smooth_element_errors,
    unknowns_at_most,
)

__all__ = ["information", "limit", "peb", "peb_of", "peb_work"]

_CHUNK_SAMPLES = 2**16  # points are taken in runs of about this many samples, which stay in the processor's cache
_MOST_NODES = 64  # exact for an octave on 40 x 40 elements; beyond that the nodes only sample the band
_MOST_COVARIANCE_WORK = 2**31  # multiplications for the covariance of the elements' errors: under a second a point


def peb(
    model: Model,
    weights: ComplexArray,
    points: RealArray,
    times_s: RealArray | None = None,
    order: IntArray | None = None,
) -> RealArray:
    """The PEB in m, (N,), at points (N, 3). The other arguments are those of `information`."""
    return peb_of(information(model, weights, points, times_s, order))


def peb_of(information: RealArray) -> RealArray:
    """sqrt(trace J⁻¹) in m, (N,). A singular J gives infinity, never a pseudo-inverse."""
    values = np.linalg.eigvalsh(information)
    regular = values[:, 0] > SINGULAR / 10 * values[:, -1]
    return np.where(regular, np.sqrt((1 / np.where(regular[:, None], values, 1)).sum(1)), np.inf)


def information(
    model: Model,
    weights: ComplexArray,
    points: RealArray,
    times_s: RealArray | None = None,
    order: IntArray | None = None,
) -> RealArray:
    """J = 2 Es/N0 · Re(EᴴE), (N, A, A) in 1/m², where E is ∂y/∂p with every other unknown projected out.

    `weights` are (T, M); or they are the distinct ones, and `order`, (T,), says which of them each slot plays. Slots
    are evenly spaced unless `times_s` is given. Eigenvalues lost in rounding are zero.
    """
    model = at_band_centre(model) if model.unknowns.power_only else model  # a band of magnitudes counts as one
    order = np.arange(len(weights)) if order is None else order
    check_bound_size(model, len(weights))
    played = _Played(model, weights, order, times_s, _nodes(model, points, len(weights)))
    size = 1 if model.tolerances.stated else max(1, _CHUNK_SAMPLES // (len(weights) * len(played.nodes)))
    return np.concatenate([_information(played, points[i : i + size]) for i in range(0, len(points), size)])


def peb_work(model: Model, distinct: int, points: RealArray) -> float:
    """About how many complex multiplications the PEB takes at each of `points`, for `distinct` profiles."""
    nodes = len(_nodes(model, points, distinct))
    per_sample = 200 * len(model.panels) ** 2  # the projections, which run far below the speed of a matrix product
    per_element = 4 * distinct + 100  # b and its three slopes through each profile, and the sines that make them
    if model.tolerances.stated:  # about ten times as many rows, and the covariance of the elements' errors
        covariance = 2 * nodes * distinct**2 * _exact_covariance(model, nodes * distinct)
        per_sample, per_element = 10 * per_sample, 10 * per_element + covariance
    return nodes * (distinct * per_sample + model.elements * per_element)


@dataclass(frozen=True, eq=False)
class _Played:
    """The slots that play one profile count as one sample, with the root of their number as its weight."""

    model: Model
    weights: ComplexArray  # (D, M)
    order: IntArray  # (T,)
    times_s: RealArray | None  # (T,)
    nodes: Nodes

    @cached_property
    def counts(self) -> RealArray:
        return np.bincount(self.order).astype(float)

    @cached_property
    def time_moments(self) -> tuple[RealArray, RealArray]:
        """For each profile, the mean time of its slots, and the sum of their squared distances from that mean."""
        times = nuisances_of(self.model, len(self.order), self.times_s).times_s
        means = np.bincount(self.order, times) / self.counts
        return means, np.bincount(self.order, (times - means[self.order]) ** 2).astype(float)

    @cached_property
    def blocks(self) -> Blocks:
        model, unknowns = self.model, self.model.unknowns
        each = [position(), path_length()] if model.wideband and model.delay_s is None else [position()]
        if unknowns.max_frequency_offset_hz and not unknowns.power_only:
            each.append(Block(OFFSET, 1, Effect.PHASE, self.time_moments[0][None]))
        return Blocks(*each)

    def gains(self, panel: Panel, points: RealArray) -> ComplexArray:
        """β, (N,), scaled so that the noise has a variance of 1 in each real part of a sample."""
        amplitude = panel.at(self.nodes.centre).gain(points) * np.sqrt(2 * self.model.symbol_snr)
        return amplitude * phasor(-self.nodes.centre * panel.free_path_m(points))

    def observed(self, changes: ComplexArray, signal: ComplexArray, points: RealArray) -> RealArray:
        """What a receiver sees of `changes`, (N, C, Q, D), to its `signal`, (N, Q, D), as real rows (N, C, samples).

        Complex samples show all that is not a static path. A magnitude shows the part in phase with the signal.
        Radios that share no clock lose three directions in each slot. The scene does not tell the static path that
        sets them, so it is taken to be the straight ray from the station to `points`, far stronger than the surface's.
        """
        shape, unknowns = (*changes.shape[:2], signal[0].size), self.model.unknowns
        if unknowns.power_only:
            return ((changes * phasor(-np.angle(signal))[:, None]).real * np.sqrt(self.counts)).reshape(shape)
        if unknowns.static_path:
            changes = less_constant(changes, self.counts)
        if unknowns.free_running:
            static = self.nodes.delayed(np.linalg.norm(points - self.model.panels[0].source_m, axis=1))
            for unit in sweep_directions(static, static * self.nodes.offsets).swapaxes(0, 1):
                changes = changes - unit[:, None, :, None] * (unit.conj()[:, None, None] @ changes).real
        return np.multiply(changes, np.sqrt(self.counts), order="C").reshape(shape).view(float)


def _nodes(model: Model, points: RealArray, distinct: int) -> Nodes:
    """Enough nodes for a PEB within 0.1 % of the sum over every frequency, as far as the limits on size allow."""
    room = MOST_VALUES // (distinct * unknowns_at_most(model))
    spread_rad = squint_rad(model, points, across_surfaces=True)
    if model.unknowns.free_running:
        spread_rad += behind_static_m(model, points) * float(np.ptp(model.wavenumbers)) / 2
    return exact_nodes(model, spread_rad, min(_MOST_NODES, room))


def _information(played: _Played, points: RealArray) -> RealArray:
    model, blocks, axes = played.model, played.blocks, len(played.model.free_axes)
    values = blocks.packed({POSITION: points, PATH: model.panels[0].free_path_m(points)[:, None]})
    paths = [
        surface_path(model, panel, played.weights, blocks, values, played.nodes, model.extra_path_m or 0.0, panel.line)
        * played.gains(panel, points)[:, None, None, None]
        for panel in model.panels
    ]
    total = np.sum(paths, axis=0)
    signal, slopes = total[:, 0], total[:, 1:]
    if blocks.phases is not None:
        slopes += 1j * blocks.phases[:, None] * signal[:, None]
    wanted, others = slopes[:, blocks.at[POSITION]][:, model.free_axes], np.delete(slopes, blocks.at[POSITION], 1)
    rounding_error = SINGULAR * (np.abs(wanted) ** 2 @ played.counts).sum((1, 2))
    rows = played.observed(np.concatenate([wanted, _gain_slopes(model, paths), others], axis=1), signal, points)
    if model.tolerances.stated:
        rows = _allowing_for_tolerances(played, points[0], signal, rows[0])[None]
    if OFFSET in blocks:  # the repeats of one profile show the offset, which is the last row, and nothing else
        rows = np.pad(rows, ((0, 0), (0, 0), (0, 1)))
        rows[:, -1, -1] = np.sqrt((np.abs(signal) ** 2 @ played.time_moments[1]).sum(1))
    left = project_out(orthonormal(list(rows[:, axes:].swapaxes(0, 1))), rows[:, :axes])
    sizes, vectors = np.linalg.eigh(real_gram(left))
    return (vectors * np.where(sizes > rounding_error[:, None], sizes, 0)[:, None]) @ vectors.mT


def _gain_slopes(model: Model, paths: Sequence[ComplexArray]) -> ComplexArray:
    """The derivative of y in the real and the imaginary part of each gain, (N, C, Q, D)."""
    linear = [path[:, 0] for path in paths]
    if model.unknowns.power_only and model.unknowns.static_path:  # `observed` removes it from complex samples only
        linear.append(np.ones_like(linear[0]))
    slopes = [part * series for series in linear for part in (1, 1j)]
    if model.unknowns.power_only:
        del slopes[2 * len(paths) - 1]  # the overall phase shows in no magnitude
    return np.stack(slopes, axis=1)


def _allowing_for_tolerances(played: _Played, point: RealArray, signal: ComplexArray, rows: RealArray) -> RealArray:
    """`rows`, (C, samples), changed so that their inner products are taken under noise plus the stated errors.

    The elements' own errors are too many to list, so they enter the samples' covariance I + BᵀB, which its Cholesky
    factor whitens. Each other error is projected out like an unknown, with one further sample for its prior.
    """
    model, nodes = played.model, played.nodes
    steering = np.hstack([_steering(played, panel, point) for panel in model.panels])
    phase_scale = nodes.wavenumbers / model.panels[0].wavenumber
    errors = correlated_errors(model, point)
    exact = _exact_covariance(model, signal.size)
    if not exact:
        errors = np.concatenate([errors, smooth_element_errors(model)])
    by_node = [
        ((errors.real + 1j * scale * errors.imag) * b) @ played.weights.T
        for b, scale in zip(steering, phase_scale, strict=True)
    ]
    changes = np.concatenate([np.stack(by_node, axis=1), _coupling_changes(played, steering)])
    (stated,) = played.observed(changes[None], signal, point[None])
    if exact:
        amplitude, phase = element_deviations(model.tolerances)
        each_element = steering.T[:, :, None] * played.weights.T[:, None]
        both = np.concatenate([amplitude * each_element, 1j * phase * phase_scale[:, None] * each_element])
        (spread,) = played.observed(both[None], signal, point[None])
        covariance = spread.T @ spread
        covariance += np.eye(len(covariance)) * (1 + SINGULAR * covariance.trace())
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.concatenate([rows, stated]).T).T
        rows, stated = whitened[: len(rows)], whitened[len(rows) :]
    span = np.linalg.qr(np.hstack([stated, np.eye(len(stated))]).T)[0]
    rows = np.pad(rows, ((0, 0), (0, len(stated))))
    return rows - rows @ span @ span.T


def _exact_covariance(model: Model, samples: int) -> bool:
    """Whether the elements' errors enter in full. In a larger plan only their smooth part does, which is what is left
    once many different profiles have averaged out the rest."""
    affordable = samples**2 * max(samples, model.elements) <= _MOST_COVARIANCE_WORK
    return any(element_deviations(model.tolerances)) and affordable and samples * model.elements <= MOST_VALUES // 2


def _steering(played: _Played, panel: Panel, point: RealArray) -> ComplexArray:
    """Each element's signal for a weight of 1, (Q, M)."""
    nodes, points = played.nodes, point[None]
    gains = played.gains(panel, points) * nodes.delayed(panel.free_path_m(points))
    return gains.T * panel.steering_over_band(points, nodes.wavenumbers)[0]


def _coupling_changes(played: _Played, steering: ComplexArray) -> ComplexArray:
    """The change of y, (C, Q, D), for one standard deviation of Re κ and of Im κ on each surface."""
    model, weights = played.model, played.weights
    coupled = model.panels if model.tolerances.coupling else ()
    changes = np.empty((len(coupled), 2, len(steering), len(weights)), complex)
    for change, panel in zip(changes, coupled, strict=True):
        for part in panel.chunks(len(weights)):
            change[0, :, part] = steering[:, panel.span] @ panel.coupling_slope(weights[part, panel.span]).T
        change[1] = 1j * change[0]
    return model.tolerances.coupling / np.sqrt(2) * changes.reshape(-1, len(steering), len(weights))
