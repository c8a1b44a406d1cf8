"""A surface as arrays: where its elements are, and how they answer to a point."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rishil.model.arrays import Array, BoolArray, ComplexArray, RealArray, phasor
from rishil.model.coupling import coupling_term
from rishil.model.scene import Scene
from rishil.model.surface import Surface
from rishil.model.wiring import Wiring

_DEVICE_KEYS = {"board": None, "wiring": Wiring()}  # how a board is reached plays no part in its panel
_CACHE_ELEMENTS = 2**14
_EYE2 = np.eye(2)


@dataclass(frozen=True, eq=False)
class Panel:
    """Elements are numbered row by row from the top left. M is their count."""

    shape: tuple[int, int]
    centre_m: Array  # (3,)
    axes: Array  # (3, 3): the rows are right, up and normal
    offsets_m: Array  # (2, M): along right and up
    wavenumber: float  # rad/m
    source_m: Array  # (3,): the base station
    source_path_m: Array  # (M,): |p_BS − p_m| − |p_BS − centre|
    source_range_m: float
    alphabet: Array | None  # (states,) complex responses; None if continuous
    stuck: Array  # (2, n): element numbers, and their states
    block: tuple[int, int]  # rows and columns of one group
    stored_profiles: int  # the most distinct profiles that its board can hold
    span: slice  # this panel's elements in a profile of the whole scene
    module_shape: tuple[int, int]  # rows and columns of one module; the whole shape if there is only one
    present: BoolArray  # (M,): False where an element is missing
    element_pattern: float | None  # q in an amplitude of cos^q / distance on each leg; None for unit modulus
    # (M,): the calibrated gain c_m times the amplitude of the station's leg, and zero where an element is missing.
    # None if that is 1 everywhere.
    gains: ComplexArray | None
    coupling: complex  # κ of `coupling.py`

    def at(self, wavenumber: float) -> "Panel":
        """This panel at another frequency. Equal arguments give the same object, so it can key a cache."""
        return self if wavenumber == self.wavenumber else _at(self, float(wavenumber))

    @property
    def elements(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def beam_width(self) -> Array:
        """λ / aperture along right and up: peak to first null, in direction cosines. At most 2."""
        size = np.array(self.shape[::-1])
        aperture = 2 * np.abs(self.offsets_m[:, 0]) * size / np.maximum(size - 1, 1)
        return 2 * np.pi / np.maximum(self.wavenumber * aperture, np.pi)

    @cached_property
    def tilt_rad(self) -> float:
        """RMS phase over the surface for a unit change in a direction cosine."""
        return self.wavenumber * float(np.sqrt((self.offsets_m**2).mean()))

    @cached_property
    def curvature_rad_m(self) -> float:
        """RMS phase over the surface for a unit change in 1/range."""
        return self.wavenumber / 2 * float((self.offsets_m**2).sum(0).std())

    @cached_property
    def line(self) -> Array | None:
        """If whole columns, or rows, hold one state, the surface acts as a line: this is the line's direction."""
        return next((self.axes[side] for side in (0, 1) if self.block[side] == self.shape[side]), None)

    def state_responses(self, profiles: Array, dtype: type = np.complex128) -> ComplexArray:
        """The complex responses w, (T, M), of this panel's profiles. Stuck elements keep their state."""
        if self.alphabet is None or profiles.dtype.kind == "c":
            return profiles.astype(dtype, copy=False)
        weights: Array = self.alphabet.astype(dtype).take(profiles)
        weights[:, self.stuck[0]] = self.alphabet[self.stuck[1]]
        return weights

    def responses(self, profiles: Array, dtype: type = np.complex128) -> ComplexArray:
        """The weights w̃, (T, M): `state_responses` with the coupling between neighbours."""
        weights = self.state_responses(profiles, dtype)
        return weights + self.coupling * self.coupling_slope(weights) if self.coupling else weights

    def coupling_slope(self, weights: ComplexArray) -> ComplexArray:
        """∂w̃/∂κ, (T, M), for state responses (T, M)."""
        incident = self.present * phasor(-self.wavenumber * self.source_path_m)
        return coupling_term(weights, incident.reshape(self.shape), self.module_shape)

    def rays(self, points: Array) -> tuple[Array, Array]:
        """Ranges (N,) to `points` (N, 3), and frames (N, 3, 3) in the panel's axes: the ray, then two tangents."""
        local = (points - self.centre_m) @ self.axes.T
        ranges = np.sqrt(np.vecdot(local, local))
        frames = np.empty((len(points), 3, 3))
        ray = frames[:, 0] = local / ranges[:, None]
        # The smallest rotation from the normal to the ray carries right and up along; it is smooth in front.
        half_tangent = ray[:, :2] / (1 + np.maximum(ray[:, 2:], -0.999))
        frames[:, 1:, :2] = _EYE2 - half_tangent[:, :, None] * ray[:, None, :2]
        frames[:, 1:, 2] = -ray[:, :2]
        return ranges, frames

    def paths(self, points: Array, dtype: type = np.float64) -> tuple[Array, Array, Array]:
        """Path differences δ_m = |p − p_m| − |p − centre|, (N, M) in m; their slopes ∂δ/∂p, (N, 3, M), along each
        point's ray and two tangents; and those three directions in the scene's axes, (N, 3, 3).

        Written without differences of near-equal numbers, so single precision holds at any range.
        """
        ranges, frames = self.rays(points)
        r: Array = ranges.astype(dtype)[:, None]
        slopes: Array = (-frames[:, :, :2]).astype(dtype).reshape(-1, 2) @ self.offsets_m.astype(dtype, copy=False)
        slopes = slopes.reshape(len(points), 3, -1)
        across = slopes[:, 1] ** 2 + slopes[:, 2] ** 2
        along = r + slopes[:, 0]
        distance = np.sqrt(along * along + across)
        sag = across / np.maximum(distance + along, 1e-12)
        path = slopes[:, 0] + sag
        np.negative(sag, out=slopes[:, 0])
        slopes /= np.maximum(distance, 1e-12)[:, None]
        return path, slopes, frames @ self.axes

    def steering(self, points: Array, dtype: type = np.float64) -> Array:
        """b = c ∘ a(p) ∘ a(p_BS), (N, M), with a_m(p) = A_m exp(−j k δ_m). A slot's signal is β · Σ_m w_m b_m."""
        return self.phasors(*self.path_differences(points, dtype))

    def path_differences(self, points: RealArray, dtype: type = np.float64) -> tuple[RealArray, RealArray]:
        """δ, (N, M), without the slopes that `paths` gives; and the ranges (N, 1) from the centre."""
        local = points - self.centre_m
        r: Array = np.linalg.norm(local, axis=1).astype(dtype)[:, None]
        offsets: Array = self.offsets_m.astype(dtype, copy=False)
        excess = (offsets**2).sum(0) - (2 * local @ self.axes[:2].T).astype(dtype) @ offsets
        return excess / (np.sqrt(np.maximum(r * r + excess, 0)) + r), r

    def basis(self, points: Array, dtype: type = np.float64) -> tuple[Array, Array]:
        """b and its derivatives along the three directions of `paths`, (N, 4, M); and those directions."""
        basis, directions = self.basis_over_band(points, np.array([self.wavenumber]), dtype)
        return basis[:, :, 0], directions

    def basis_over_band(self, points: Array, wavenumbers: RealArray, dtype: type) -> tuple[Array, Array]:
        """`basis` at Q wavenumbers, (N, 4, Q, M)."""
        path, slopes, directions = self.paths(points, dtype)
        ranges: RealArray = self.ranges(points).astype(dtype)[:, None]
        basis = np.empty((len(points), 4, len(wavenumbers), self.elements), np.result_type(dtype, np.complex64))
        basis.real[:, 1:].swapaxes(1, 2).swapaxes(0, 1)[:] = self.log_amplitude_slopes(path, slopes, ranges)
        np.multiply(slopes[:, :, None], -wavenumbers.astype(dtype)[:, None], out=basis.imag[:, 1:])
        basis[:, 0] = b = self.phasors(path[:, None], ranges[:, None], wavenumbers)
        basis[:, 1:] *= b[:, None]
        return basis, directions

    def steering_over_band(self, points: Array, wavenumbers: RealArray, dtype: type = np.float64) -> Array:
        """`steering` at Q wavenumbers, (N, Q, M)."""
        path, ranges = self.path_differences(points, dtype)
        return self.phasors(path[:, None], ranges[:, None], wavenumbers)

    def log_amplitude_slopes(self, path: RealArray, slopes: RealArray, ranges: RealArray) -> RealArray | float:
        """∂ ln A_m along the three directions of `paths`, (N, 3, M), from its δ and slopes and the ranges (N, 1)."""
        if self.element_pattern is None:
            return 0.0
        change = slopes.copy()
        change[:, 0] -= path / ranges
        return change * (-(1 + self.element_pattern) / np.maximum(ranges + path, 1e-12))[:, None]

    def seen(self, weights: Array, points: Array) -> tuple[Array, Array]:
        """`basis` through the scene's weights (T, M), computed in their precision: g and its three derivatives,
        (N, 4, T); and their directions."""
        seen, directions = self.seen_over_band(weights, points, np.array([self.wavenumber]))
        return seen[:, :, 0], directions

    def seen_over_band(self, weights: Array, points: Array, wavenumbers: RealArray) -> tuple[Array, Array]:
        """`seen` at Q wavenumbers, (N, 4, Q, T)."""
        seen = np.empty((len(points), 4, len(wavenumbers), len(weights)), complex)
        directions = np.empty((len(points), 3, 3))
        for part in self.chunks(len(points), len(wavenumbers)):
            basis, directions[part] = self.basis_over_band(points[part], wavenumbers, weights.real.dtype.type)
            seen[part] = (basis.reshape(-1, self.elements) @ weights[:, self.span].T).reshape(seen[part].shape)
        return seen, directions

    def seen_slot_by_slot(self, weights: Array, points: Array, wavenumbers: RealArray) -> tuple[Array, Array]:
        """`seen_over_band` for a point of its own in each slot, (N, T, 3). The directions are (N, T, 3, 3)."""
        flat, own = points.reshape(-1, 3), weights[:, self.span]
        seen, directions = np.empty((len(flat), 4 * len(wavenumbers)), complex), np.empty((len(flat), 3, 3))
        slot = np.arange(len(flat)) % len(own)
        for part in self.chunks(len(flat), len(wavenumbers)):
            basis, directions[part] = self.basis_over_band(flat[part], wavenumbers, weights.real.dtype.type)
            seen[part] = (basis.reshape(len(basis), -1, self.elements) @ own[slot[part], :, None])[:, :, 0]
        return np.moveaxis(seen.reshape(len(points), len(own), 4, -1), 1, 3), directions.reshape(*points.shape, 3)

    def chunks(self, count: int, nodes: int = 1) -> list[slice]:
        """Runs of points whose bases fit the processor's cache."""
        size = max(1, _CACHE_ELEMENTS // (self.elements * nodes))
        return [slice(start, start + size) for start in range(0, count, size)]

    def free_path_m(self, points: RealArray) -> RealArray:
        """From the station through the centre to each of `points`."""
        return self.source_range_m + self.ranges(points)

    def ranges(self, points: RealArray) -> RealArray:
        """The distance in m from the centre to each of `points`, (..., 3)."""
        offsets = points - self.centre_m
        return np.sqrt(np.vecdot(offsets, offsets))

    def gain(self, points: Array) -> Array:
        """|β| in free space, (N,): λ² / (16 π² · |p − centre| · |p_BS − centre|), times cos^q of both legs."""
        ranges = self.ranges(points)
        gain = 1 / (4 * self.wavenumber**2 * self.source_range_m * ranges)
        if not self.element_pattern:
            return gain
        heights = ((points - self.centre_m) @ self.axes[2]) * ((self.source_m - self.centre_m) @ self.axes[2])
        return gain * (np.abs(heights) / (ranges * self.source_range_m)) ** self.element_pattern

    def faces(self, points: Array) -> Array:
        return (points - self.centre_m) @ self.axes[2] > 0

    def amplitudes(self, path: RealArray, ranges: RealArray) -> Array | None:
        """b without its phase of propagation, c_m · A_m, for δ (N, M) and ranges (N, 1). None if it is 1 everywhere."""
        if self.gains is None:
            return None
        gains: Array = self.gains.astype(np.result_type(path, np.complex64), copy=False)
        return gains if self.element_pattern is None else gains * _leg_amplitudes(path, ranges, self.element_pattern)

    def phasors(self, path: RealArray, ranges: RealArray, wavenumbers: RealArray | None = None) -> ComplexArray:
        """b from the path differences δ, (N, M), which it overwrites, and the ranges (N, 1). With Q `wavenumbers`,
        both have a further axis in the middle, and b is (N, Q, M)."""
        amplitudes = self.amplitudes(path, ranges)
        path += self.source_path_m.astype(path.dtype, copy=False)
        if wavenumbers is None:
            path *= -self.wavenumber
        else:
            path = path * -wavenumbers.astype(path.dtype)[:, None]
        return phasor(path) if amplitudes is None else phasor(path) * amplitudes


def _leg_amplitudes(path: RealArray, ranges: RealArray | float, exponent: float) -> RealArray:
    """A_m: cos^q / distance at each element, over that at the centre. All elements lie in one plane, so each cosine
    is the same height over the element's distance, and A_m = (1 + δ_m / range)^−(1 + q)."""
    return np.maximum(1 + path / ranges, 1e-3) ** -(1 + exponent)


@lru_cache(maxsize=256)
def _at(panel: Panel, wavenumber: float) -> Panel:
    return replace(panel, wavenumber=wavenumber)


def observable_directions(directions: Array, line: Array | None) -> Array:
    """`directions`, (N, 3, 3), less their part around the cone about `line`, which a line of elements cannot tell.

    Only faint near-field terms change that way, and they would suggest a precision that is not there.
    """
    if line is None:
        return directions
    around = np.cross(line, directions[:, 0])
    around /= np.linalg.norm(around, axis=1, keepdims=True) + 1e-30
    return directions - (directions @ around[:, :, None]) * around[:, None]


def panels_of(scene: Scene, wavelength_m: float) -> tuple[Panel, ...]:
    """One panel for each surface. Equal surfaces give the same objects, so they can key further caches."""
    ends = np.cumsum([surface.elements for surface in scene.surfaces]).tolist()
    return tuple(
        _panel(surface.model_copy(update=_DEVICE_KEYS), wavelength_m, scene.base_station_m, end)
        for surface, end in zip(scene.surfaces, ends, strict=True)
    )


@lru_cache(maxsize=64)
def _panel(surface: Surface, wavelength_m: float, source_m: tuple[float, ...], end: int) -> Panel:
    rows, columns, count = surface.rows, surface.columns, surface.state_count
    right = np.cross(surface.up, surface.normal)
    axes = np.array([right, np.cross(surface.normal, right), surface.normal])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    offsets = _element_offsets(surface)
    source = np.subtract(source_m, surface.position_m)
    source_range = float(np.linalg.norm(source))
    source_path = np.linalg.norm(source - offsets.T @ axes[:2], axis=1) - source_range
    gains = surface.present.ravel() * (surface.measured.complex_gains if surface.measured else 1 + 0j)
    if surface.element_pattern is not None:
        gains = gains * _leg_amplitudes(source_path, source_range, surface.element_pattern)
    alphabet: ComplexArray | None
    if surface.states:
        alphabet = np.array([10 ** (db / 20) * np.exp(1j * np.radians(deg)) for db, deg in surface.states])
    else:
        alphabet = None if count is None else np.exp(2j * np.pi * np.arange(count) / count).round(15)
    return Panel(
        shape=(rows, columns),
        centre_m=np.array(surface.position_m),
        axes=axes,
        offsets_m=offsets,
        wavenumber=2 * np.pi / wavelength_m,
        source_m=np.array(source_m),
        source_path_m=source_path,
        source_range_m=source_range,
        alphabet=alphabet,
        stuck=np.array([(r * columns + c, state) for r, c, state in surface.stuck], int).reshape(-1, 2).T,
        block=surface.block,
        stored_profiles=surface.stored_profiles or 2**31,
        span=slice(end - rows * columns, end),
        module_shape=surface.module_shape,
        present=surface.present.ravel(),
        element_pattern=surface.element_pattern,
        gains=None if surface.element_pattern is None and (gains == 1).all() else gains,
        coupling=complex(*surface.measured.coupling) if surface.measured else 0j,
    )


def _element_offsets(surface: Surface) -> RealArray:
    """Each element's place along right and up, (2, M) in m. A gap lies between one module and the next."""
    row, column = np.divmod(np.arange(surface.elements), surface.columns)
    high, wide = surface.module_shape

    def centred(across: Array, down: Array, step_m: tuple[float, float]) -> RealArray:
        return np.array([across - across[-1] / 2, down[-1] / 2 - down]) * np.array(step_m)[:, None]

    return centred(column, row, surface.pitch_m) + centred(column // wide, row // high, surface.module_gap_m or (0, 0))
