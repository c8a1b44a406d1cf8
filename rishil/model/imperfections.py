"""How a real bench departs from the model, as relative errors of the elements' signals.

An error e turns the signal Σ_m w_tm b_m into Σ_m w_tm b_m (1 + e_m), so Re e is in nepers and Im e in radians at the
carrier. Over a band, Im e grows in proportion to the frequency, as the phase of a path length does.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from rishil.model.arrays import ComplexArray, IntArray, RealArray
from rishil.model.forward import POSE, pose_slopes
from rishil.model.measurement import Model
from rishil.model.panel import Panel
from rishil.model.scene import SPEED_OF_LIGHT_M_S
from rishil.model.tolerances import Tolerances

SMOOTH_DEGREE = 3  # one above the wavefront's curvature, so that some of a smooth error shows in a residual
_NEPERS_PER_DB = np.log(10) / 20
_DEPENDENT = 1e-6  # a polynomial that keeps less than this RMS is a mix of the earlier ones, as on a single row


def element_deviations(tolerances: Tolerances) -> tuple[float, float]:
    """The standard deviations of Re e and of Im e that are independent from element to element."""
    return tolerances.element_db * _NEPERS_PER_DB, float(np.radians(tolerances.element_deg))


@lru_cache(maxsize=16)
def smooth_modes(panel: Panel, most_degree: int = SMOOTH_DEGREE) -> tuple[RealArray, IntArray]:
    """Polynomials in the surface's two coordinates, (K, M), and their degrees (K,), from 1 to `most_degree`.

    Gram-Schmidt makes them orthogonal to a constant and to each other, with an RMS of 1 over the elements.
    """
    across, up = panel.offsets_m / np.maximum(np.abs(panel.offsets_m).max(1, keepdims=True), 1e-30)
    count = panel.present.sum()
    modes, degrees = [panel.present.astype(float)], []
    for degree in range(1, most_degree + 1):
        for power in range(degree + 1):
            mode = panel.present * across ** (degree - power) * up**power
            for earlier in modes:
                mode = mode - earlier * (earlier @ mode / count)
            if (size := np.sqrt(mode @ mode / count)) > _DEPENDENT:
                modes.append(mode / size)
                degrees.append(degree)
    return np.array(modes)[1:], np.array(degrees, int)


def smooth_errors(panel: Panel) -> ComplexArray:
    """Independent errors (2 K, M) that add up to an RMS of 1 in amplitude and of 1 in phase."""
    modes = smooth_modes(panel)[0]
    return np.concatenate([modes, 1j * modes]) / np.sqrt(max(len(modes), 1))


def correlated_errors(model: Model, point: RealArray) -> ComplexArray:
    """One standard deviation of each stated error that many elements share, (C, M), for a user at `point` (3,).

    The rows are independent of each other: the station's coordinates and the delay, which all surfaces share, then
    each surface's rotations and smooth errors. A tolerance of zero gives no rows.
    """
    tolerances = model.tolerances
    shared = np.zeros((4, model.elements), complex)
    own = []
    for panel in model.panels:
        slopes, per_metre = POSE.named(pose_slopes(panel, point).T), -1j * panel.wavenumber
        shared[:3, panel.span] = per_metre * tolerances.position_m * slopes["station"].T
        shared[3, panel.span] = per_metre * tolerances.delay_s * SPEED_OF_LIGHT_M_S * (model.delay_s is not None)
        own.append(on_all_surfaces(model, panel, per_metre * np.radians(tolerances.turn_deg) * slopes["rotation"].T))
        if tolerances.smooth_deg:
            own.append(on_all_surfaces(model, panel, np.radians(tolerances.smooth_deg) * smooth_errors(panel)))
    errors = np.concatenate([shared, *own])
    return errors[errors.any(1)]


def on_all_surfaces(model: Model, panel: Panel, errors: ComplexArray | RealArray) -> ComplexArray:
    """One panel's errors (C, its elements) as (C, M), with zeros on the other surfaces."""
    padded = np.zeros((len(errors), model.elements), complex)
    padded[:, panel.span] = errors
    return padded


def noise_only(model: Model) -> Model:
    """The model of a bench that is exactly as the scene says, whose limit is the noise-only bound."""
    return replace(model, tolerances=Tolerances())
