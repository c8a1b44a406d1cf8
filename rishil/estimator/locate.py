"""The fix from a set of slots: maximum likelihood over the prior, then a look for the cause of any doubt."""

from dataclasses import replace

import numpy as np

from rishil.estimator.diagnosis import diagnosed, likelihood_of
from rishil.estimator.domain import domain_of
from rishil.estimator.fix import Fix
from rishil.estimator.grid import check_search
from rishil.estimator.peaks import climb
from rishil.estimator.refine import LEAST_DOF
from rishil.estimator.surfaces import find_peaks
from rishil.estimator.verdict import judge
from rishil.model.arrays import RealArray
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots


def estimate(model: Model, slots: Slots, prior: Prior, starts: RealArray | None = None, diagnose: bool = True) -> Fix:
    """The fix from `slots`. `starts`, (K, 3), are positions to fall back on: they change nothing unless the search
    misses a better peak there, so a recording gives the same fix as its run. Without `diagnose`, no time is
    spent on samples that hold no signal, nor on the cause."""
    domain = domain_of(model, prior)
    check_search(model, domain, len(slots), slots.power_only)
    likelihood = likelihood_of(model, slots, prior.motion)
    peaks = find_peaks(likelihood, domain, least_margin=None if diagnose else 0.0)
    if starts is not None:
        hinted = climb(likelihood, domain, likelihood.hypotheses_at(domain.pull_in(starts)))
        same_arrival = likelihood.competing(np.vstack([hinted.hypotheses[0], peaks.hypotheses]))[0, 1:]
        found = peaks.cost[same_arrival].min(initial=1.0)
        if likelihood.dof * len(model.frequencies_hz) / 2 * np.log(found / hinted.cost[0]) > 1:
            peaks = climb(likelihood, domain, np.vstack([peaks.hypotheses, hinted.hypotheses]))
    verdict = judge(likelihood, domain, peaks, slots, quick=not diagnose)
    fix = verdict.fix
    if likelihood.dof >= LEAST_DOF and (diagnose or verdict.margin > 0):
        fix = diagnosed(likelihood, domain, slots, prior, verdict)
    return _with_calibration(model, replace(fix, prior=prior, warnings=[*fix.warnings, *model.warnings]))


def _with_calibration(model: Model, fix: Fix) -> Fix:
    if model.calibration is None or model.calibration.trusted:
        return replace(fix, geometry_checked=model.calibration is not None)
    warning = "untrusted calibration: the scene comes from a calibration that failed its checks; calibrate again"
    return replace(fix, trusted=False, warnings=[*fix.warnings, warning])
