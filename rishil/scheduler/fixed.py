"""The strategy that plays a fixed plan."""

from collections.abc import Sequence
from dataclasses import replace

from rishil.estimator.fix import Fix
from rishil.estimator.locate import estimate
from rishil.model.arrays import Array
from rishil.model.measurement import Model
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.scheduler.loop import Strategy


def fixed_plan(model: Model, profiles: Array, priors: Sequence[Prior]) -> Strategy:
    """`priors` has one entry for each receiver."""
    measured = yield profiles
    for fix in fixes_of(model, measured, priors):  # noqa: UP028 - a list cannot be sent to
        yield fix


def fixes_of(model: Model, measured: Sequence[Slots], priors: Sequence[Prior]) -> list[Fix]:
    """One fix for each receiver, labelled from 1."""
    return [
        replace(estimate(model, slots, prior), label=str(i + 1), receiver=i)
        for i, (slots, prior) in enumerate(zip(measured, priors, strict=True))
    ]
