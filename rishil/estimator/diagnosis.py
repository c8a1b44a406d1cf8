"""Test what a fix leans on: solve again with each assumption set free, and weigh the answers."""

from rishil.estimator.alternatives import Case, weighed
from rishil.estimator.domain import Domain
from rishil.estimator.echoes import earlier_path
from rishil.estimator.elsewhere import beyond_a_hint, outside_or_delayed
from rishil.estimator.fix import Fix
from rishil.estimator.likelihood import Likelihood
from rishil.estimator.unsteady import unsteady
from rishil.estimator.verdict import Verdict
from rishil.model.prior import Prior

# A fault of timing spoils the tests of geometry, and can pass for one of them, so it is sought first.
_ASSUMPTIONS = (unsteady, outside_or_delayed, earlier_path)


def diagnosed(likelihood: Likelihood, domain: Domain, prior: Prior, verdict: Verdict) -> Fix:
    """The verdict's fix, widened by the alternatives that remain possible, and with the first likely one named."""
    case = Case(likelihood, domain, prior, verdict)
    if prior.sharp and domain.has_ball:
        case = beyond_a_hint(case)
    fix = case.verdict.fix
    for set_free in _ASSUMPTIONS:
        if alternative := set_free(case):
            fix = weighed(fix, alternative)
            if alternative.likely and not fix.trusted:
                break
    return fix
