"""Whether a peak is a signal: a generalized likelihood ratio test against noise alone, of unknown level."""

import numpy as np

from rishil.estimator.domain import Domain
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.search import cell_count, is_small

RIVAL_LOG_ODDS = 7.0  # a peak is ruled out at about 1000 to 1
_FALSE_ALARM_LOG_ODDS = 6.0  # noise then passes in about one search of 400
_LEAST_CELLS = 100  # designed profiles change quickly near their target, so even a small domain holds many patterns
_LOG_CELLS_PER_SURFACE = 3.0  # a further surface may pick any of about 20 places along the first one's ray


def false_alarm_threshold(likelihood: Likelihood, domain: Domain) -> float:
    """The log odds that noise alone rarely reaches, from the number of places, offsets and delays that it may try."""
    highest = likelihood.model.wavenumbers[-1] if likelihood.model.wideband else likelihood.panels[0].wavenumber
    cells = [
        1 if is_small(likelihood, panel, domain) else cell_count(panel.at(highest), domain, likelihood.grid_density)
        for panel in likelihood.panels
    ]
    places = np.log(max(*cells, _LEAST_CELLS)) + _LOG_CELLS_PER_SURFACE * (len(cells) - 1)
    return float(
        places + np.log(len(likelihood.offsets_hz) * len(likelihood.model.frequencies_hz)) + _FALSE_ALARM_LOG_ODDS
    )


def detect(likelihood: Likelihood, domain: Domain, cost: float) -> tuple[float, float]:
    """A peak's log odds in excess of the threshold, in white noise, and its log energy ratio.

    The ratio is ln(cost without the surface / cost with it), and the excess is dof / 2 · ratio − threshold. A positive
    excess is a detection.
    """
    ratio = float(np.log(max(likelihood.null_cost / cost, 1)))
    return likelihood.dof / 2 * ratio - false_alarm_threshold(likelihood, domain), ratio


def cost_for_log_odds(likelihood: Likelihood, domain: Domain, excess: float) -> float:
    """The highest cost at which a peak can have this excess. Any peak of a sweep can, since the cost may be echoes."""
    if likelihood.model.wideband:
        return np.inf
    dof = max(likelihood.dof, 1)
    return likelihood.null_cost * float(np.exp(-2 * (false_alarm_threshold(likelihood, domain) + excess) / dof))
