"""The coarse search over a band: a matched filter over position and path length.

    y_tf = β · exp(−j k_f L) · g_t(p; k_f),    g_t(p; k) = Σ_m w_tm · b_m(p; k)

L is the whole path through the surface's centre. The beam squints, so the band is cut into sub-bands within which g
hardly changes. Only the path lengths that hold energy are tried.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.grid import LEAST_DELAYS, Grid, grid_of, plan_band_search, sub_bands
from rishil.estimator.search import beam_middle, bright_maxima, local_maxima
from rishil.model.arrays import BoolArray, ComplexArray, IntArray, RealArray, energy, phasor
from rishil.model.panel import Panel

_OVERSAMPLING = 2  # path lengths tried in each resolution cell, c / bandwidth
_STRONG = 10**-1.5  # of the strongest arrival: 13 dB, and 2 dB that the grid may lose
_NOISE_DEVIATIONS = 2.2  # above the profile's lower quartile, so 1.5 above the mean of noise: worth a search
_MOST_ARRIVALS = 16  # half are the strongest, and half the earliest
_SIDELOBE_RATIO = 2.0  # an arrival must have this many times the power of a stronger one's sidelobe
_MOST_ALIASES = 8  # on each side of the range that curvature gives
_CHUNK_VALUES = 2**16  # a chunk's steering vectors and their factors then stay in the processor's cache

LessStatic = Callable[[ComplexArray], ComplexArray]


@dataclass(frozen=True, eq=False)
class _Sweeps:
    """The samples, and what it takes to predict them."""

    panel: Panel
    weights: ComplexArray  # (M, T), less the static path
    values: ComplexArray  # (R, T, F)
    wavenumbers: RealArray  # (F,)
    sub_bands: list[slice]

    @property
    def period_m(self) -> float:
        """Path lengths that differ by this much give the same samples."""
        return float(2 * np.pi / (self.wavenumbers[1] - self.wavenumbers[0]))

    @property
    def step_m(self) -> float:
        return self.period_m / (_OVERSAMPLING * len(self.wavenumbers))

    def advance(self, paths_m: RealArray) -> ComplexArray:
        """exp(+j (k_f − k_0) L), (N, F), which undoes the delay of each path."""
        return phasor((paths_m[:, None] * (self.wavenumbers - self.wavenumbers[0])).astype(np.float32))

    def patterns(self, points_m: RealArray) -> Iterator[tuple[slice, ComplexArray]]:
        """Each sub-band, and g at its middle, (N, T).

        A steering vector is that of the sub-band before times exp(−j Δk δ). The sub-bands are almost equally wide, so
        Δk takes at most three values, and a product replaces nearly every sine and cosine.
        """
        middles = np.array([band.start + band.stop - 1 for band in self.sub_bands])  # in halves of the band's step
        half_step = float(self.wavenumbers[1] - self.wavenumbers[0]) / 2
        path, ranges = self.panel.path_differences(points_m, np.float32)
        both_legs, gaps = path + self.panel.source_path_m.astype(np.float32), np.diff(middles).tolist()
        factors = {gap: phasor(-gap * half_step * both_legs) for gap in set(gaps)}
        steering = self.panel.at(self.wavenumbers[self.sub_bands[0]].mean()).phasors(path, ranges)
        yield self.sub_bands[0], steering @ self.weights
        for band, gap in zip(self.sub_bands[1:], gaps, strict=True):
            steering *= factors[gap]
            yield band, steering @ self.weights

    def correlate(self, points_m: RealArray, trials: IntArray) -> tuple[ComplexArray, RealArray]:
        """Σ_t conj(g_tf) · y_tf for each point under its trial offset, (N, F); and gᴴg, (N,)."""
        matched, norm = np.empty((len(points_m), len(self.wavenumbers)), np.complex64), np.zeros(len(points_m))
        groups = [(self.values[trial], np.flatnonzero(trials == trial)) for trial in np.unique(trials)]
        for band, patterns in self.patterns(points_m):
            norm += (band.stop - band.start) * energy(patterns)
            for values, group in groups:
                matched[group, band] = patterns[group].conj() @ values[:, band]
        return matched, np.maximum(norm, 1e-12)


def band_candidates(
    panel: Panel,
    domain: Domain,
    weights: ComplexArray,
    sweeps: ComplexArray,
    wavenumbers: RealArray,
    less_static: LessStatic,
    extra_path_m: float | None,
    most: int,
) -> tuple[RealArray, RealArray, RealArray, IntArray]:
    """Starts for the fit: points (K, 3), path lengths L (K,), the energy explained |gᴴy|² / gᴴg (K,), and which of
    the trial offsets suits each (K,). Best first.

    They are up to `most` local maxima, the best position of each strong arrival, and the places where the profiles
    point. `weights` is (T, M). `sweeps`, (R, T, F), holds the samples under R trial offsets, less the static path.
    `extra_path_m` is all path beyond free space. If it is known, each point lies at the range that its L gives.
    """
    centred = np.ascontiguousarray(less_static(weights.T), np.complex64)
    data = _Sweeps(panel, centred, sweeps.astype(np.complex64), wavenumbers, sub_bands(panel, wavenumbers))
    fixed_m = None if extra_path_m is None else panel.source_range_m + extra_path_m
    grid = grid_of(panel.at(wavenumbers[-1]), domain, 1)
    most_delays = plan_band_search(grid, len(weights), len(sweeps), len(data.sub_bands))
    paths_m = _delays_with_energy(data, domain, fixed_m, most_delays)
    points_m, columns = _peaks(data, grid, paths_m, most)
    points_m, (trials, delays) = domain.pull_in(points_m), np.divmod(columns, len(paths_m))
    paths_m, explained = _refined(data, points_m, trials, paths_m[delays])
    if fixed_m is not None:
        points_m, which = _at_delay_ranges(data, domain, points_m, paths_m - fixed_m)
        paths_m, trials = fixed_m + panel.ranges(points_m), trials[which]
        matched, norm = data.correlate(points_m, trials)
        explained = np.abs((matched * data.advance(paths_m)).sum(1)) ** 2 / norm
    order = np.argsort(-explained, kind="stable")
    return points_m[order], paths_m[order] % data.period_m, explained[order], trials[order]


def _delays_with_energy(data: _Sweeps, domain: Domain, fixed_m: float | None, most: int) -> RealArray:
    """The path lengths that are worth a search, from the power delay profile."""
    _, slots, points = data.values.shape
    profile = (np.abs(np.fft.ifft(data.values[0], _OVERSAMPLING * points)) ** 2).sum(0)  # an offset hardly changes it
    paths_m, floor = np.arange(len(profile)) * data.step_m, np.quantile(profile, 0.25)
    if fixed_m is not None:
        near, far = domain.ranges(data.panel)
        possible = (paths_m - fixed_m - near + data.step_m) % data.period_m <= far - near + 2 * data.step_m
        profile, paths_m = profile[possible], paths_m[possible]
    excess = profile - floor
    strong = (excess > _STRONG * excess.max()) & (excess > floor * _NOISE_DEVIATIONS / np.sqrt(slots))
    return paths_m[np.sort(np.argsort(-excess)[: np.clip(strong.sum(), LEAST_DELAYS, most)])]


def _power_by_cells(data: _Sweeps, grid: Grid, paths_m: RealArray) -> tuple[RealArray, RealArray]:
    """The same as `_power_by_tiles`, from each cell's own steering vectors. That is quicker for a line of elements,
    whose tiles are tiny."""
    advance, points_m = data.advance(paths_m).conj().T, grid.points_m
    conjugated = np.ascontiguousarray(data.values.conj().mT)  # (R, F, T)
    power = np.empty((len(points_m), len(conjugated), len(paths_m)), np.float32)
    norm = np.full(len(points_m), 1e-12, np.float32)
    size = max(_CHUNK_VALUES // max(*data.weights.shape, len(data.wavenumbers)), 1)
    for part in (slice(start, start + size) for start in range(0, len(points_m), size)):
        matched = np.empty((*conjugated.shape[:2], len(points_m[part])), np.complex64)  # yᴴg, the conjugate
        for band, patterns in data.patterns(points_m[part]):
            np.matmul(conjugated[:, band], patterns.T, out=matched[:, band])
            norm[part] += (band.stop - band.start) * energy(patterns.view(np.float32))
        power[part] = np.abs(matched.mT @ advance).swapaxes(0, 1) ** 2
    return power.reshape(len(points_m), -1), norm


def _power_by_tiles(data: _Sweeps, grid: Grid, paths_m: RealArray) -> tuple[RealArray, RealArray]:
    """|gᴴy|² in each cell for each trial offset and path length, (N, R · D); and gᴴg, (N,)."""
    offsets, slots, _ = data.values.shape
    advance = data.advance(paths_m).T.conj()
    matched = np.zeros((len(grid.indices), offsets * len(paths_m)), np.complex64)  # yᴴg, the conjugate
    norm = np.full(len(grid.indices), 1e-12, np.float32)
    for band in data.sub_bands:
        by_delay = (data.values[:, :, band].conj() @ advance[band]).swapaxes(0, 1).reshape(slots, -1)
        done = 0
        for patterns in grid.patterns(data.panel.at(data.wavenumbers[band].mean()), data.weights.T):
            matched[done : done + len(patterns)] += patterns @ by_delay
            norm[done : done + len(patterns)] += (band.stop - band.start) * energy(patterns)
            done += len(patterns)
    return np.abs(matched) ** 2, norm


def _peaks(data: _Sweeps, grid: Grid, paths_m: RealArray, most: int) -> tuple[RealArray, IntArray]:
    """Points (K, 3), and for each its column in `_power_by_tiles`."""
    offsets, slots, _ = data.values.shape
    by_cells = offsets * grid.pointwise_work(len(grid.indices), slots) < grid.work(slots, offsets * len(paths_m))
    power, norm = (_power_by_cells if by_cells else _power_by_tiles)(data, grid, paths_m)
    lattice, cells = grid.lattice, grid.indices
    brightness, best_cell = power.max(1), (power / norm[:, None]).argmax(0)
    best = np.append(local_maxima(lattice, cells, brightness / norm, most), bright_maxima(lattice, cells, brightness))
    explained = power[best_cell, np.arange(len(best_cell))] / norm[best_cell]
    arrivals = _arrivals(data, np.resize(paths_m, len(best_cell)), explained, lattice.steps(cells[best_cell]))
    pairs = np.unique([np.append(best, best_cell[arrivals]), np.append(power[best].argmax(1), arrivals)], axis=1)
    points_m = np.vstack([lattice.points_m(cells[pairs[0]]), beam_middle(lattice, cells, brightness, 1)])
    return points_m, np.append(pairs[1], power[brightness.argmax()].argmax())


def _arrivals(data: _Sweeps, paths_m: RealArray, explained: RealArray, cells: IntArray) -> IntArray:
    """Which trial delays are distinct strong arrivals, given the best cell of each and what it explains.

    A delay is not distinct if a stronger one from the same direction accounts for it: the envelope of that one's
    sidelobes is 1 / (F · sin(π ΔL / period))².
    """
    strong = np.flatnonzero(explained >= _STRONG * explained.max())
    strong = strong[np.argsort(-explained[strong], kind="stable")]
    apart_m = paths_m[strong, None] - paths_m[strong]
    envelope = 1 / np.maximum((len(data.wavenumbers) * np.sin(np.pi * apart_m / data.period_m)) ** 2, 1)
    same_direction: BoolArray = (np.abs(cells[strong, None, 1:] - cells[strong, 1:]) <= 1).all(2)
    masked = same_direction & (explained[strong, None] <= _SIDELOBE_RATIO * envelope * explained[strong])
    distinct = strong[~np.tril(masked, -1).any(1)]
    lead_m = (paths_m[distinct] - paths_m[distinct[0]] + data.period_m / 2) % data.period_m
    return np.union1d(distinct[: _MOST_ARRIVALS // 2], distinct[np.argsort(lead_m)[: _MOST_ARRIVALS // 2]])


def _refined(data: _Sweeps, points_m: RealArray, trials: IntArray, paths_m: RealArray) -> tuple[RealArray, RealArray]:
    """The best path length within a step of each of `paths_m`, and the energy that it explains."""
    matched, norm = data.correlate(points_m, trials)
    shifts_m = np.linspace(-data.step_m, data.step_m, 33)
    power = np.abs((matched * data.advance(paths_m)) @ data.advance(shifts_m).T) ** 2
    return paths_m + shifts_m[power.argmax(1)], power.max(1) / norm


def _at_delay_ranges(
    data: _Sweeps, domain: Domain, points_m: RealArray, ranges_m: RealArray
) -> tuple[RealArray, IntArray]:
    """Each point moved along its ray to every alias of its range in the domain, or else to the nearest one; and
    which point each came from."""
    near, far = domain.ranges(data.panel)
    found_m = data.panel.ranges(points_m)[:, None]
    periods = np.round((found_m - ranges_m[:, None]) / data.period_m) + np.arange(-_MOST_ALIASES, _MOST_ALIASES + 1)
    aliases_m = ranges_m[:, None] + periods * data.period_m
    outside_m = np.maximum(np.maximum(near - aliases_m, aliases_m - far), data.step_m)
    which, alias = np.nonzero(outside_m == outside_m.min(1, keepdims=True))
    rays = (points_m - data.panel.centre_m) / found_m
    moved = data.panel.centre_m + rays[which] * np.clip(aliases_m[which, alias], near, far)[:, None]
    return domain.pull_in(moved), which
