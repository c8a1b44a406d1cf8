"""Where the climb to the likelihood's peaks starts, for one surface."""

import numpy as np

from rishil.estimator.band_search import band_candidates
from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.peaks import in_inverse_range, phase_metric
from rishil.estimator.search import candidates, is_small
from rishil.estimator.wideband import WidebandLikelihood
from rishil.model.arrays import RealArray

_LINEAR_RAD = 0.5  # about as far as a first-order model of the patterns holds, in RMS phase
_STENCIL = 0.6 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])  # in radii, along right and up


def starts_for(likelihood: Likelihood, domain: Domain) -> RealArray:
    """Hypotheses (K, H): the best cells of the search, and the places where the profiles point.

    A designed beam has a null beside the user, so a start in such a beam first takes two `linear_fit_step`s.
    """
    (panel,) = likelihood.panels
    most = 48 if likelihood.dof < 12 else 24  # with few slots, many places fit about equally well
    if isinstance(likelihood, WidebandLikelihood):
        fitting = aimed = _band_starts(likelihood, domain, most)
    elif is_small(likelihood, panel, domain):
        aimed = likelihood.hypotheses_at(domain.pull_in(domain.centre_m + domain.radius_m * _STENCIL @ panel.axes[:2]))
        fitting = aimed[:0]
    else:
        fitting, aimed = candidates(likelihood, panel, domain, most)
    once = _stepped(likelihood, domain, aimed)
    return np.concatenate([fitting, once[-1:], _stepped(likelihood, domain, once)])


def _band_starts(likelihood: WidebandLikelihood, domain: Domain, most: int) -> RealArray:
    (panel,) = likelihood.panels
    points, paths_m, _, trials = band_candidates(
        panel,
        domain,
        likelihood.weights[np.float32][:, panel.span],
        likelihood.trials.mT,
        likelihood.model.wavenumbers,
        likelihood.nuisances.less_static,
        likelihood.extra_path_m,
        most,
    )
    return likelihood.with_paths(points, likelihood.turns[trials], paths_m)


def _stepped(likelihood: Likelihood, domain: Domain, hypotheses: RealArray) -> RealArray:
    step = likelihood.linear_fit_step(hypotheses)
    phase = np.sqrt(np.vecdot(step, np.matvec(phase_metric(likelihood, hypotheses)[:, :3, :3], step)))
    step = in_inverse_range(likelihood, hypotheses, step / np.maximum(phase / _LINEAR_RAD, 1)[:, None])
    return np.column_stack([domain.pull_in(hypotheses[:, :3] + step), hypotheses[:, 3:]])
