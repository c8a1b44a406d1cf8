"""A channel that can be asked about any profile: for each receiver and frequency, which together count as column n,

    y_n = s_n + Σ_m h_mn · (w̃_m + Σ_b a_bn · φ_b(w)_m)

The terms φ_b are what a scene may not know about its surfaces, each with a coefficient for every column. One is the
coupling between neighbours. The others let each state have a response of its own at every frequency; with two states,
h and s already hold that.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rishil.model.arrays import Array, ComplexArray, IntArray, phasor
from rishil.model.measurement import Model
from rishil.model.panel import Panel

# A surface with many states has a response that is smooth in the nominal phase θ, so these harmonics exp(j n θ) stand
# for its states. Up to eight states, each has a term of its own.
_HARMONICS = np.array([-1, 2, -2, 3, -3, 4])


@dataclass(frozen=True, eq=False)
class Columns:
    gains: ComplexArray  # h, (M, N)
    static: ComplexArray  # s, (N,)
    terms: ComplexArray | None = None  # a, (B, N), in the order of `term_weights`

    def samples(self, model: Model, profiles: Array) -> ComplexArray:
        """y, (T, N), for profiles (T, M)."""
        samples = model.responses(profiles) @ self.gains + self.static
        if self.terms is not None:
            for (span, weights), coefficients in zip(term_weights(model, profiles), self.terms, strict=True):
                samples += weights @ self.gains[span] * coefficients
        return samples

    def take(self, columns: IntArray) -> "Columns":
        terms = None if self.terms is None else self.terms[:, columns]
        return replace(self, gains=self.gains[:, columns], static=self.static[columns], terms=terms)

    def changes(self, model: Model, panel: Panel, profile: Array, states: Array) -> ComplexArray:
        """How y changes if one element of `panel` alone takes one of `states`, (K,): (elements, K, N)."""
        own, gains = profile[panel.span], self.gains[panel.span]
        weights = panel.state_responses(own[None])[0]
        responses = states if panel.alphabet is None else panel.alphabet[states]
        first = sum(1 + len(state_terms(each, own[:0])) for each in model.panels[: model.panels.index(panel)])
        coupling = panel.coupling + (0 if self.terms is None else self.terms[first])
        slopes = gains
        if np.any(coupling):  # w_m scales what element m gets from its neighbours, and what it passes on to them
            incident = phasor(-panel.wavenumber * panel.source_path_m)[:, None]
            lit = weights[:, None] * panel.present[:, None]
            gets, passes = _around(panel, lit * incident) / incident, _around(panel, lit * gains / incident) * incident
            slopes = gains + coupling * (gains * gets + passes)
        changes = (responses - weights[:, None])[:, :, None] * slopes[:, None]
        if self.terms is not None and len(before := state_terms(panel, own)):
            steps = state_terms(panel, states)[:, None] - before[:, :, None]
            changes += np.tensordot(steps, self.terms[first + 1 : first + 1 + len(before)], (0, 0)) * gains[:, None]
        return changes


def side_by_side(parts: list[Columns]) -> Columns:
    count = max((len(part.terms) for part in parts if part.terms is not None), default=0)
    terms = [np.zeros((count, len(part.static)), complex) if part.terms is None else part.terms for part in parts]
    gains, static = np.hstack([part.gains for part in parts]), np.hstack([part.static for part in parts])
    return Columns(gains, static, np.hstack(terms) if count else None)


def term_weights(model: Model, profiles: Array) -> list[tuple[slice, ComplexArray]]:
    """Each term's elements and φ, (T, elements). For each surface, the coupling comes first and then the states."""
    terms = []
    for panel in model.panels:
        own = profiles[:, panel.span].copy()
        own[:, panel.stuck[0]] = panel.stuck[1]
        terms += [(panel.span, panel.coupling_slope(panel.state_responses(own)))]
        terms += [(panel.span, weights) for weights in state_terms(panel, own)]
    return terms


def state_terms(panel: Panel, states: Array) -> ComplexArray:
    """φ of each term for the states, (B, ...)."""
    if panel.alphabet is None:
        return phasor(np.multiply.outer(_HARMONICS, np.angle(states)))
    return _state_table(panel)[:, states]


@lru_cache(maxsize=16)
def _state_table(panel: Panel) -> ComplexArray:
    """(B, states): orthogonal to a constant and to the nominal responses, whose shares s and h hold."""
    assert panel.alphabet is not None
    count = len(panel.alphabet)
    shapes = np.eye(count) if count <= len(_HARMONICS) + 2 else phasor(np.outer(np.angle(panel.alphabet), _HARMONICS))
    basis = np.linalg.qr(np.column_stack([np.ones(count), panel.alphabet, shapes]))[0]
    return np.sqrt(count) * basis[:, 2:].T.astype(complex)


def _around(panel: Panel, values: ComplexArray) -> ComplexArray:
    """For each element, the sum of `values`, (elements, N), over its neighbours in the same module."""
    (rows, columns), (high, wide) = panel.shape, panel.module_shape
    grid = values.reshape(rows // high, high, columns // wide, wide, -1)
    total = np.zeros_like(grid)
    total[:, 1:] += grid[:, :-1]
    total[:, :-1] += grid[:, 1:]
    total[:, :, :, 1:] += grid[:, :, :, :-1]
    total[:, :, :, :-1] += grid[:, :, :, 1:]
    return total.reshape(values.shape)
