"""The likelihood when every slot's sweep has a phase, a delay and a gain of its own.

The slots are aligned (`alignment.py`), and the three directions in which an alignment can move a sweep are projected
out, with the static path (`SweepNuisances`). What is left is linear in the surface's gain, however strong that path
is, since the directions are those of the whole sweep. They come from the samples at first, and from the fitted channel
once there is one. The delay of the surface's path counts from that of the static path.

All is computed in D = P + Q coordinates a slot: P that span the slots' directions, and Q more for the gate around the
path's delay. So the cost is linear in the slots, and almost independent of the number of frequencies.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rishil.estimator.alignment import Aligned, to_channel, to_static_path
from rishil.estimator.likelihood import Likelihood, LinearModel, normal_equations
from rishil.estimator.solver import Linearized
from rishil.model.arrays import Array, ComplexArray, RealArray, energy, orthonormal, phasor, project_out
from rishil.model.blocks import Block
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.nuisances import SweepNuisances, less_constant, sweep_nuisances
from rishil.model.prior import Motion
from rishil.model.profiles import Slots
from rishil.model.scene import FEWEST_FREE_POINTS

_LEAST_KEPT = 1e-4  # a path counts as if the projection left at least this share of it: the scan ignores the squint
_ECHO_M = 3.0  # by how much a room's strong echoes are longer than the direct path, on average
# A slot's own error of the path is shrunk as if the noise were this share of it. In the modelled lab that leaves the
# aligned path right to -21 dB with 80 MHz and -15 dB with 20 MHz, about 2 dB better than without it.
_NOISE_TO_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class FreeLinearModel(LinearModel):
    embedding: ComplexArray  # (D, Q): from values at the nodes to the coordinates
    nuisances: SweepNuisances

    def as_values(self, series: ComplexArray) -> RealArray:
        return _as_rows(self.nuisances.visible(self.embedding @ less_constant(series)))

    def as_series(self, values: RealArray) -> ComplexArray:
        rows = values.view(complex).reshape(len(values), len(self.embedding), len(self.nuisances.gains))
        return less_constant(self.embedding.conj().T @ rows * self.nuisances.gains)


class FreeRunningLikelihood(Likelihood):
    """`samples` are the aligned sweeps, and `trials` what the search matches its patterns to."""

    free_running = True

    def __init__(self, model: Model, slots: Slots, motion: Motion | None = None, more: Sequence[Block] = ()) -> None:
        # A Doppler shift is lost in each slot's phase, and a static path that changes is no reference.
        super().__init__(model, slots, None, more)
        if self.model.used.sum() < FEWEST_FREE_POINTS:
            raise InputError(f"`free_running` needs at least {FEWEST_FREE_POINTS} points that are not always zero")
        aligned, self.static_cost = to_static_path(self.samples, self.detuning)
        self._even = aligned.sweeps
        self._take(aligned)

    def _take(self, aligned: Aligned) -> None:
        used, shapes = self.model.used, aligned.shapes
        self.samples, self.static, self.aligned = aligned.sweeps, aligned.static, aligned
        self._span = np.zeros((len(used), min(2 * shapes.shape[1], used.sum())), complex)  # (F, P)
        self._span[used] = np.linalg.qr(np.hstack([shapes, self.detuning[:, None] * shapes])[used])[0]
        plain, sloped = self._span.conj().T @ shapes, self._span.conj().T * self.detuning @ shapes
        self._nuisances = sweep_nuisances(plain @ aligned.coefficients, sloped @ aligned.coefficients, aligned.gains)
        self._visible = self.visible(self.samples - self.static[:, None])
        self.trials = less_constant(self._visible * aligned.gains)[None]
        self.unexplained = energy(self._visible.reshape(1, -1))
        self.null_cost = float(self.unexplained[0])

    def visible(self, sweeps: ComplexArray) -> ComplexArray:
        """Here it is also weighted to even noise."""
        inside = self._span.conj().T @ sweeps
        outside = self._nuisances.less_mean(sweeps - self._span @ inside)
        return self._span @ self._nuisances.visible(inside) + outside

    def varying(self, values: RealArray) -> ComplexArray:
        return self._visible

    @property
    def echo_correlation(self) -> ComplexArray:
        """The projection hides less of a late echo than of the direct path, so it matters where in the gate the echoes
        lie. With an exponential delay profile of mean ℓ, two wavenumbers correlate as 1 / (1 + j Δk ℓ)."""
        nodes = self.nodes
        roots, apart = nodes.polynomials[0], nodes.offsets[:, None] - nodes.offsets
        return len(nodes) * np.outer(roots, roots) / (1 + 1j * apart * _ECHO_M)

    def realigned(self, values: RealArray) -> Self:
        """The likelihood with every slot aligned to the channel that is fitted at `values`, (H,). Repeating this is
        the Gauss-Newton method for the static path, the surfaces' gains, and each slot's phase, delay and gain."""
        gate, gains = self._gates(values[None])[0], self.projected(values[None], np.float64)[3]
        paths = sum(
            gain * self.path(panel, values[None], np.float64)[0, 0]
            for panel, gain in zip(self.panels, gains, strict=True)
        )
        paths = np.reshape(paths, (len(self.nodes), -1))
        left = self.samples - self.static[:, None] - gate @ paths
        inside = self._span.conj().T @ left
        static = self.static + self._span @ self._nuisances.static_change(inside)
        static += self._nuisances.mean(left - self._span @ inside)
        shapes, coefficients = np.column_stack([static, gate]), np.vstack([np.ones(len(self.slots)), paths])
        other = copy.copy(self)
        other._take(to_channel(self._even, shapes, coefficients, self.detuning))
        other.ignored_cost, other.null_cost = 0.0, min(other.null_cost, self.static_cost)
        return other

    def channel(self, values: RealArray) -> ComplexArray:
        """The sweeps (F, T) that are fitted at `values`, with the strength and phase of the surface's path fitted anew
        in every slot. A slot that is aligned to this keeps what the model does not know of the elements."""
        channel, gains = self.aligned.channel, self._nuisances.gains
        ray = self._ray(values)
        absorbed = ((self._nuisances.directions.conj() @ (ray @ self._span.conj()))[:, :, None] * [1, 1j]).real
        kept = (1 + _NOISE_TO_ERROR) * np.eye(2) - absorbed.mT @ absorbed
        seen = ray.conj() @ self.visible(self.samples - channel) / np.where(gains, gains, np.inf)
        errors = np.linalg.solve(kept, seen[:, None].view(float)[:, :, None])
        return channel + np.outer(ray, errors[:, 0, 0] + 1j * errors[:, 1, 0])

    def projected(self, values: RealArray, real: type) -> tuple[Array, Array, list[Array], list[ComplexArray]]:
        """Here the residuals and slopes are real rows of 2 · D · T values, and each surface has two units."""
        embedding, observed = self._coordinates(values)
        return self._fitted(values, real, embedding, observed)

    def linear_model(self, values: RealArray) -> LinearModel:
        embedding, observed = self._coordinates(values[None])
        (residual,), (slopes,), units, fitted = self._fitted(values[None], np.float64, embedding, observed)
        gains, steering = self._elements(values, fitted)
        signal = observed[0] - residual
        return FreeLinearModel(
            signal, residual, slopes, np.vstack(units), gains, steering, embedding[0], self._nuisances
        )

    def constant_log_odds(self, residual: RealArray) -> float:
        return 0.0  # the scene lists a static path

    def measured_and_fitted(self, values: RealArray) -> tuple[Array, Array]:
        """Samples that are aligned to the fit would flatter it, so the path is measured anew in each slot."""
        onto = self._ray(values).conj()
        return onto @ self.channel(values), onto @ self.aligned.channel

    def residual_along_path(self, values: RealArray) -> float:
        """In each slot, the path's signal can show in two real directions: one for each part of its gain."""
        (residual,), _, units, _ = self.projected(values[None], np.float32)

        def by_slot(row: RealArray) -> RealArray:
            return np.ascontiguousarray(row.view(complex).reshape(-1, len(self.slots)).T).view(float)

        along = orthonormal([by_slot(np.sum(units[part::2], axis=0)[0]) for part in range(2)])
        return float(sum(energy(np.vecdot(unit, by_slot(residual))) for unit in along))

    def explained_by_delay(self, patterns: ComplexArray, count: int) -> RealArray:
        """The projection leaves A |β|² − Re(B β²) of the energy of a path with the gain β, so with the correlation b
        the best gain explains (A |b|² + Re(B b²)) / (A² − |B|²). Only the pattern's mean over the band is used."""
        used, gains = self.model.used, self._nuisances.gains
        flat = patterns[:, used].mean(1)
        matched = np.fft.ifft(flat.conj() @ self.trials[0].T, count, norm="forward")
        signals = flat * gains
        even = np.repeat(used.sum() * energy(signals)[:, None], count, axis=1)
        odd, least = np.zeros(matched.shape, complex), _LEAST_KEPT * even
        size = max(1, 2**20 // count)
        for part in (slice(start, start + size) for start in range(0, len(gains), size)):
            absorbed = np.fft.fft(self._nuisances.directions[part].conj() @ self._span.conj().T, count)
            even -= np.abs(signals[:, part]) ** 2 @ (np.abs(absorbed) ** 2).sum(1) / 2
            odd += signals[:, part] ** 2 @ (absorbed**2).sum(1) / 2
        even += least
        explained = (even * np.abs(matched) ** 2 + (odd * matched**2).real) / (even**2 - np.abs(odd) ** 2 + 1e-300)
        return explained[:, None]

    def _ray(self, values: RealArray) -> ComplexArray:
        """The sweep of a flat path with the delay of `values`, (F,), of unit energy."""
        return self._gates(values[None])[0] @ self.nodes.polynomials[0]

    def _gates(self, values: RealArray) -> ComplexArray:
        """From values at the nodes to the sweep of a path with the delay of each set of values, (K, F, Q)."""
        return phasor(-self.path_m(values)[:, None] * self.detuning)[:, :, None] * self.nodes.gate.T

    def _coordinates(self, values: RealArray) -> tuple[ComplexArray, RealArray]:
        """Values at the nodes in the D coordinates, (K, D, Q); and the visible samples in them, as rows (K, 2 D T)."""
        used, inner = self.model.used, self._span.shape[1]
        gates, span = self._gates(values)[:, used], self._span[used]
        axes = np.linalg.qr(np.concatenate([np.broadcast_to(span, (len(gates), *span.shape)), gates], axis=2))[0]
        axes[:, :, :inner] = span
        onto = axes.conj().mT
        return onto @ gates, _as_rows(onto @ self._visible[used])

    def _fitted(
        self, values: RealArray, real: type, embedding: ComplexArray, observed: RealArray
    ) -> tuple[Array, Array, list[Array], list[ComplexArray]]:
        shape = (len(values), -1, len(self.nodes), len(self.slots))
        paths = [self.path(panel, values, real).reshape(shape) for panel in self.panels]

        def seen(series: ComplexArray) -> RealArray:
            return _as_rows(self._nuisances.visible(embedding[:, None] @ series))

        columns = seen(np.stack([part * path[:, 0] for path in paths for part in (1, 1j)], axis=1))
        units = orthonormal(list(columns.swapaxes(0, 1)))
        basis = np.stack(units, axis=1)
        parts = np.matvec(np.linalg.pinv(basis @ columns.mT), np.matvec(basis, observed))
        gains = list(np.ascontiguousarray(parts).view(complex).T)
        slopes = seen(np.sum([g[:, None, None, None] * path[:, 1:] for g, path in zip(gains, paths, strict=True)], 0))
        return project_out(units, observed[:, None])[:, 0], slopes - slopes @ basis.mT @ basis, units, gains

    def _normal_equations(self, values: RealArray, real: type) -> Linearized:
        embedding, observed = self._coordinates(values)
        cost, gradient, hessian = normal_equations(*self._fitted(values, real, embedding, observed)[:2])
        return cost + self.unexplained[0] - energy(observed), gradient, hessian


def _as_rows(series: ComplexArray) -> RealArray:
    """(..., D, T) as real rows (..., 2 D T)."""
    return np.ascontiguousarray(series).reshape(*series.shape[:-2], series.shape[-2] * series.shape[-1]).view(float)
