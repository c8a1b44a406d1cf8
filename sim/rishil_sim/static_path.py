"""`static_path` under `[simulation]`: a path of a stated strength that no profile changes."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from rishil.model.arrays import ComplexArray, RealArray
from rishil.model.scene import SPEED_OF_LIGHT_M_S

_RAYS = 8  # enough for the level to fade over a band as it does in a room
_DELAY_SPREAD_S = 30e-9  # the rays' mean delay after the straight one, as in a large laboratory


@dataclass(frozen=True, eq=False)
class StaticPath:
    """s(f) = Σ_k a_k · exp(−j 2π (f − carrier) τ_k)."""

    amplitudes: ComplexArray  # a, (K,)
    delays_s: RealArray  # τ, (K,)

    def at(self, from_carrier_hz: RealArray | float) -> ComplexArray:
        return np.exp(-2j * np.pi * np.multiply.outer(from_carrier_hz, self.delays_s)) @ self.amplitudes


def random_static_path(level: float, distance_m: float, fading: bool, rng: np.random.Generator) -> StaticPath:
    """A path of RMS amplitude `level` between antennas `distance_m` apart: one ray, or several if it is `fading`."""
    first_s = distance_m / SPEED_OF_LIGHT_M_S
    if not fading:
        return StaticPath(np.array([cmath.rect(level, 2 * math.pi * rng.random())]), np.array([first_s]))
    amplitudes = level / math.sqrt(_RAYS) * np.exp(2j * np.pi * rng.random(_RAYS))
    return StaticPath(amplitudes, first_s + np.append(0, rng.exponential(_DELAY_SPREAD_S, _RAYS - 1)))
