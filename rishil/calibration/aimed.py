"""A second survey for a calibration with only one position.

A flat mirror that reflects the station to the receiver has its normal halfway between the two rays. Rotating the
surface about that direction does not move the beam. It changes only the wavefront's curvature, and random profiles
measure that poorly. Profiles that are matched to this change measure it with the gain of all elements.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rishil.calibration.causes import ROTATION
from rishil.calibration.gains import wavefront_modes
from rishil.calibration.pose import best_pose, without_needless_rotation
from rishil.calibration.surface import SurfaceFit
from rishil.calibration.survey import Survey
from rishil.model.arrays import IntArray, phasor
from rishil.model.profiles import STATE

# The amplitudes of the focus, of each tilt and of each curvature in a profile, where the curvature of the turn has 1.
# They are just enough to measure the gain and the rest of the pose alongside it.
_AMPLITUDES = np.array([0.25, 0.1, 0.3])
_TRIAL_ROTATION_RAD = 1e-4  # the step of a finite difference


def aimed_profiles(found: SurfaceFit, count: int, rng: np.random.Generator) -> IntArray:
    """States, (count, G), that mix the focus on the position with its tilts and curvatures at random phases."""
    fit, survey = found.fit, found.surveys[0]
    axis, deviation_rad = found.estimate.least_certain_rotation()
    # The change of the whole pose for each rad of that rotation.
    per_rad = found.estimate.covariance[:, ROTATION] @ axis / deviation_rad**2
    steering = fit.steering(survey)
    change = np.angle(replace(fit, pose=fit.pose + _TRIAL_ROTATION_RAD * per_rad).steering(survey) * steering.conj())
    modes, degrees = wavefront_modes(fit)
    curvature = modes[degrees == 2] @ change @ modes[degrees == 2]
    shapes = np.vstack(
        [_AMPLITUDES[degrees[degrees < 3], None] * modes[degrees < 3], curvature / (curvature.std() or 1)]
    )
    beams = np.array([fit.by_line(shape * steering) for shape in shapes])
    mixes, states = phasor(rng.uniform(0, 2 * np.pi, (count, len(beams)))), fit.states - fit.states.mean()
    return np.array([((mix @ beams)[:, None] * states).real.argmax(1) for mix in mixes], STATE)


def with_aimed_surveys(found: SurfaceFit, surveys: Sequence[Survey]) -> SurfaceFit:
    """`found` with the pose from the longest survey of `aimed_profiles`, if that is the more certain."""
    fit, (random, aimed) = found.fit, (max(each, key=lambda s: len(s.profiles)) for each in (found.surveys, surveys))
    if fit.cause.mistake:
        return found
    aimed = replace(aimed, gate=random.gate, spectrum=random.spectrum, path_m=random.path_m)
    for _ in range(2):  # the prediction and the tracked phase improve each other
        aimed = fit.explain(aimed)[1].retracked()
    aimed = fit.explain(aimed)[1]
    # Unequal elements bend the wavefront by the same amount however strong the signal is.
    inflation = 1 + (found.inflation - 1) * _total_snr(aimed) / _total_snr(random)
    estimate = without_needless_rotation(best_pose(fit, [aimed], inflation), [aimed], inflation, exact=True)
    if estimate.fit.cause.mistake or np.trace(estimate.covariance[ROTATION, ROTATION]) > np.trace(
        found.estimate.covariance[ROTATION, ROTATION]
    ):
        return found
    return replace(found, estimate=estimate)


def _total_snr(survey: Survey) -> float:
    return len(survey.profiles) * survey.power / survey.radial_variance + 1e-30
