"""A track's last T slots, the route that explains them, and what each slot's profile sends along that route.

    y_qt = Σ_surfaces exp(γ_t + η_q) · A(p_t) · exp(−j k_q L(p_t)) · g_qt(p_t) + clutter

This is the model of `rishil.model.forward` with a place p_t for each slot. A is the free-space gain, γ the rest of the
log gain, and η its shape over the band's Q nodes. The carrier's phase k L is kept, and it tells a change of range to a
fraction of a wavelength. The pattern g changes only over a beam's width. It is therefore computed once for each slot,
with its slopes, and again only if the slot's place moves.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rishil.estimator.clutter import usual_step
from rishil.model.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, phasor
from rishil.model.measurement import Model
from rishil.model.panel import observable_directions
from rishil.model.profiles import Slots
from rishil.model.quadrature import Nodes, band_nodes, gate_nodes

_LEAST_NODES = 6  # the path's own two or three, and room to null the strongest rays of the static path
_RANGE_RAD = 2.0  # a move by 1 % of the range counts as 0.02 rad, since the pattern is linear in 1 / range


@dataclass(frozen=True, eq=False)
class Window:
    """Each array has one row for each slot."""

    model: Model
    extra_m: float  # all path beyond free space
    shape: RealArray  # the coefficients of η
    times_s: RealArray
    samples: ComplexArray  # (T, F)
    weights: ComplexArray  # (T, M)
    places_m: RealArray  # (T, 3)
    log_gains: ComplexArray  # γ, (T, surfaces)
    stretches: IntArray  # slots with the same number share one carrier phase; a long pause starts a new one
    anchors_m: RealArray  # (T, 3): where the next two were computed
    elements: ComplexArray  # (T, Q, M): each element's part of g
    patterns: ComplexArray  # (T, surfaces, 4, Q): g, and its slopes along the scene's axes

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def nodes(self) -> Nodes:
        return nodes_of(self.model)

    @cached_property
    def undone_m(self) -> RealArray:
        """The path through the first surface, (T,), whose delay is taken out of `observed`."""
        return self.model.panels[0].free_path_m(self.places_m)

    @cached_property
    def observed(self) -> ComplexArray:
        """The samples at the nodes, (Q, T)."""
        detuning = self.model.wavenumbers - self.model.wavenumbers.mean()
        return self.nodes.gate @ (self.samples * phasor((self.undone_m + self.extra_m)[:, None] * detuning)).T

    @cached_property
    def slot_s(self) -> float:
        return usual_step(self.times_s)

    @cached_property
    def own_paths(self) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """`paths` on the window's own route."""
        return self.paths(self.places_m, self.factors(self.log_gains, self.shape))

    @property
    def signals(self) -> ComplexArray:
        return self.own_paths[0]

    @property
    def slopes(self) -> ComplexArray:
        return self.own_paths[2]

    @cached_property
    def signal(self) -> ComplexArray:
        """The model's `observed` without the clutter, (Q, T)."""
        return self.signals.sum(0)

    def factors(self, log_gains: ComplexArray, shape: RealArray, longer_m: float = 0.0) -> ComplexArray:
        """exp(γ + η) with the nodes' weights, (surfaces, Q, T), for an `extra_m` that is `longer_m` more."""
        over_band = np.exp(shape @ gain_shapes(self.model) - 1j * longer_m * self.nodes.offsets)
        return (over_band * self.nodes.polynomials[0])[:, None] * np.exp(log_gains.T)[:, None]

    def paths(self, places_m: RealArray, factors: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """For a route near the anchors: each surface's signal (surfaces, Q, T), what g is multiplied by in it (the
        same shape), and the slopes of their sum in each slot's place (Q, T, 3)."""
        nodes, moved = self.nodes, places_m - self.anchors_m
        signals, scales = np.empty(factors.shape, complex), np.empty(factors.shape, complex)
        slopes = np.zeros((*factors.shape[1:], 3), complex)
        for s, panel in enumerate(self.model.panels):
            ranges, by_place = panel.ranges(places_m), self.patterns[:, s, 1:].transpose(2, 0, 1)
            phases = nodes.offsets[:, None] * (panel.source_range_m + ranges - self.undone_m) + nodes.centre * ranges
            scales[s] = factors[s] * panel.gain(places_m) * phasor(-phases)
            signals[s] = scales[s] * (self.patterns[:, s, 0].T + (by_place * moved).sum(2))
            outward = signals[s] * (-1j * nodes.wavenumbers[:, None] - 1 / ranges) / ranges
            slopes += scales[s][:, :, None] * by_place + outward[:, :, None] * (places_m - panel.centre_m)
        return signals, scales, slopes

    def stale(self, within_rad: float) -> BoolArray:
        """Which slots are farther from their anchors than this RMS phase over a surface."""
        moved, worst = self.places_m - self.anchors_m, np.zeros(len(self))
        for panel in self.model.panels:
            ranges = panel.ranges(self.places_m)
            along = np.vecdot(moved, self.places_m - panel.centre_m) / ranges
            across = np.vecdot(moved, moved) - along**2
            worst = np.maximum(worst, (panel.tilt_rad**2 * across + (_RANGE_RAD * along) ** 2) / ranges**2)
        return worst > within_rad**2

    def anchored(self, which: BoolArray) -> "Window":
        """With the patterns of these slots computed at their places."""
        if not which.any():
            return self
        anchors_m, elements, patterns = self.anchors_m.copy(), self.elements.copy(), self.patterns.copy()
        anchors_m[which] = self.places_m[which]
        elements[which], patterns[which] = _patterns(self.model, self.weights[which], anchors_m[which])
        return replace(self, anchors_m=anchors_m, elements=elements, patterns=patterns)

    def joined(self, later: "Window", keep: int) -> "Window":
        """The last `keep` of these slots, and the `later` ones."""
        rows: dict[str, Array] = {
            name: np.concatenate([getattr(self, name)[len(self) - keep :], getattr(later, name)]) for name in _BY_SLOT
        }
        return Window(self.model, self.extra_m, self.shape, **rows)


_BY_SLOT = tuple(Window.__dataclass_fields__)[3:]


def window_of(
    model: Model, slots: Slots, places_m: RealArray, log_gains: ComplexArray, stretches: IntArray, extra_m: float
) -> Window:
    assert slots.times_s is not None
    weights, samples = model.responses(slots.profiles, np.complex64), slots.samples.reshape(len(slots), -1)
    shape, patterns = np.zeros(len(gain_shapes(model))), _patterns(model, weights, places_m)
    return Window(
        model, extra_m, shape, slots.times_s, samples, weights, places_m, log_gains, stretches, places_m, *patterns
    )


@lru_cache(maxsize=4)
def nodes_of(model: Model) -> Nodes:
    return band_nodes(model, max(len(gate_nodes(model)), _LEAST_NODES))


@lru_cache(maxsize=4)
def gain_shapes(model: Model) -> ComplexArray:
    """The log gain's independent shapes over the band, (C, Q), up to the second degree. A linear phase is the delay."""
    polynomials = nodes_of(model).polynomials
    shapes = polynomials[1:3] / polynomials[0]
    return np.concatenate([shapes, 1j * shapes[1:]])


def _patterns(model: Model, weights: ComplexArray, places_m: RealArray) -> tuple[ComplexArray, ComplexArray]:
    wavenumbers = nodes_of(model).wavenumbers
    elements = np.empty((len(weights), len(wavenumbers), model.elements), np.complex64)
    patterns = np.empty((len(weights), len(model.panels), 4, len(wavenumbers)), complex)
    for s, panel in enumerate(model.panels):
        for part in panel.chunks(len(weights), len(wavenumbers)):
            basis, directions = panel.basis_over_band(places_m[part], wavenumbers, np.float32)
            own = weights[part, panel.span]
            elements[part, :, panel.span] = basis[:, 0] * own[:, None]
            seen = (basis.reshape(len(own), -1, panel.elements) @ own[:, :, None]).reshape(len(own), 4, -1)
            patterns[part, s, 0] = seen[:, 0]
            patterns[part, s, 1:] = observable_directions(directions, panel.line).mT @ seen[:, 1:]
    return elements, patterns
