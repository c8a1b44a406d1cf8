"""Calibration without a shared clock, or from power alone: the slots are first made into coherent samples.

Each position is located on its own, anywhere near where it was given. The fitted path supplies what the receiver hides
in each slot, and the residual supplies the rest. So the geometry and the errors that the calibration then finds are
those of the samples, and not those of the scene.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rishil.calibration.fit import Fit
from rishil.estimator.coherent import coherent
from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate, fitted_at
from rishil.model.arrays import RealArray, energy
from rishil.model.errors import InputError
from rishil.model.measurement import Model
from rishil.model.notice import codes_of
from rishil.model.prior import Prior
from rishil.model.profiles import Slots

_SEARCH = 0.4  # of the range: how far from where it was given a position is sought first
_RULED_OUT = 4.0  # standard deviations
_LOCATING_SLOTS = 256  # more would only take longer


def completed(model: Model, fit: Fit, place: RealArray, slots: Slots) -> Slots | None:
    """`slots`, which hold a state for each control line, with the samples of a coherent receiver; of magnitudes, one
    value a slot without the static path. None if the surface as `fit` has it explains them from nowhere."""
    unknowns = model.unknowns.model_copy(update={"static_path": True})
    panel = replace(fit.panel, span=slice(0, fit.panel.elements))
    model = replace(model, panels=(panel,), unknowns=unknowns, calibration=None)
    held = replace(slots, profiles=slots.profiles[:, fit.lines])
    if (fix := _located(model, held[:_LOCATING_SLOTS], place)) is None:
        return None
    fix = _at_the_given_range(model, fix, place)
    if not unknowns.power_only:
        return replace(slots, samples=coherent(model, held, fix).samples)
    # A power changes by Re(G_t · δg_t), so it shows one of the two parts of an error δg. Which one changes with the
    # element and the position, so twice that part is right on average.
    likelihood, values = fitted_at(model, held, fix)
    local = likelihood.linear_model(values)
    (gains,), (signal,) = local.gains[0], local.steering[0] @ likelihood.weights[np.float64].T
    errors = 2 * gains.conj() * local.residual * len(gains) / (energy(gains) + 1e-300)
    return replace(slots, samples=signal + errors, power_only=False)


def _at_the_given_range(model: Model, fix: Fix, place: RealArray) -> Fix:
    """The curvature gives a range far less well than a tape does, and its error would be built into the samples. So
    the given range is taken, unless the fix rules it out."""
    (panel,) = model.panels
    found_m, given_m = float(panel.ranges(fix.position_m)), float(panel.ranges(place))
    ray = (fix.position_m - panel.centre_m) / found_m
    if (found_m - given_m) ** 2 > _RULED_OUT**2 * (ray @ fix.covariance_m2 @ ray):
        return fix
    return replace(fix, position_m=panel.centre_m + given_m * ray)


def _located(model: Model, slots: Slots, place: RealArray) -> Fix | None:
    near = Prior(place[None], _SEARCH * float(model.panels[0].ranges(place)))
    for trial, prior in [(replace(model, region=None), near), *[(model, Prior())] * (model.region is not None)]:
        with suppress(InputError):  # too much to search
            fix = estimate(trial, slots, prior, place[None], diagnose=False)
            if fix.trusted or not {"no_signal", "poor_fit", "weak_reference", "outside"} & {*codes_of(fix.warnings)}:
                return fix
    return None
