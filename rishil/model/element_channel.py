"""The channel through each element, which is all that the received power depends on.

    y_f = s_f + Σ_m w̃_m · h_mf

Here f counts frequencies, or any orthonormal combinations of them: the power Σ_f |y_f|² is the same either way.
"""

from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray, energy
from rishil.model.measurement import Model
from rishil.model.panel import Panel

_SAMPLED_FREQUENCIES = 16  # follow the squint of a beam over an octave to a small fraction of a decibel


@dataclass(frozen=True, eq=False)
class ElementChannel:
    gains: ComplexArray  # h, (M, F)
    static: ComplexArray  # s, (F,): the path that ignores the surface

    def samples(self, weights: ComplexArray) -> ComplexArray:
        """y, (T, F), for weights w̃, (T, M)."""
        return weights @ self.gains + self.static

    def powers(self, weights: ComplexArray) -> RealArray:
        """Σ_f |y_f|², (T,)."""
        return energy(self.samples(weights))


def sampled_frequencies(model: Model) -> IntArray:
    """The numbers of a few frequencies that stand for the whole band."""
    count = len(model.frequencies_hz)
    kept = min(count, _SAMPLED_FREQUENCIES)
    return ((np.arange(kept) + 0.5) * count / kept).astype(int)


def free_space_gains(model: Model, panel: Panel, point_m: RealArray) -> ComplexArray:
    """h of one surface to a point in free space at the sampled frequencies, (M, F). It is zero on other surfaces."""
    points, wavenumbers = point_m[None], model.wavenumbers[sampled_frequencies(model)]
    length_m = panel.ranges(points)[0] + panel.source_range_m
    gains = np.zeros((model.elements, len(wavenumbers)), complex)
    gains[panel.span] = np.transpose(
        [panel.at(k).steering(points)[0] * np.exp(-1j * k * length_m) for k in wavenumbers]
    )
    return gains * panel.gain(points)[0]
