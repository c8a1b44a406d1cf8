"""A second look from a single position, for the one turn that its random profiles barely see.

A turn about the bisector of the two rays keeps the phase slope over the surface, and changes only its curvature.
Profiles that are matched to that change see it with the gain of all elements.
"""

from dataclasses import replace

import numpy as np

from rishil.calibration.measure import Measured, simplest_pose
from rishil.calibration.response import TURN
from rishil.calibration.survey import Survey
from rishil.model.arrays import Array, phasor
from rishil.model.profiles import STATE

_AMPLITUDES = np.array([0.25, 0.1, 0.1, 0.3, 0.3, 0.3])  # the focus, two slopes and three curvatures; the turn has 1


def aimed_profiles(found: Measured, count: int, rng: np.random.Generator) -> Array:
    """States, (count, G), that mix the focus on the position with its slopes and curvatures at random.

    Most of the power goes to the curvature that the loosest turn would cause.
    """
    model = found.posed.model
    ends, moves = model.ends(found.surveys[0], 0)
    basis = model.basis(ends)
    loose = found.posed.covariance[:, TURN] @ found.posed.loosest_turn()[0] @ moves.reshape(-1, 6) @ basis[1:]
    x, y = model.panel.offsets_m[:, model.place]
    terms = model.by_line(np.array([np.ones_like(x), x, y, x * x, x * y, y * y]))
    shapes = np.linalg.qr(terms.T)[0].T
    bend = shapes[3:] @ (loose * basis[0].conj()).imag @ shapes[3:]
    shapes = np.vstack([_AMPLITUDES[: len(shapes), None] * shapes, bend / (np.linalg.norm(bend) or 1)])
    wanted = phasor(rng.uniform(0, 2 * np.pi, (count, len(shapes)))) @ shapes * basis[0]
    return np.array([(row[:, None] * model.states).real.argmax(1) for row in wanted], STATE)


def sharpened(found: Measured, aimed: Survey) -> Measured:
    """`found` with the pose from a survey of `aimed_profiles`."""
    model, (rough,) = found.posed.model, found.surveys
    for _ in range(2):
        aimed = model.explain(aimed, 0)[2].followed()
    aimed = model.explain(aimed, 0)[2]
    # Unequal elements bend the wavefront by the same amount however strong the signal is.
    inflation = 1 + (found.inflation - 1) * _energy(aimed) / _energy(rough)
    posed, turned, _ = simplest_pose(model, [aimed], found.accuracy_m, inflation)
    if np.trace(posed.covariance[TURN, TURN]) > np.trace(found.posed.covariance[TURN, TURN]):
        return found
    return replace(found, posed=posed, turned=turned)


def _energy(survey: Survey) -> float:
    return len(survey.profiles) * survey.power / survey.along
