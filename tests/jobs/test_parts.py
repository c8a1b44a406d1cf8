"""One fix from parts that differ by an unknown phase."""

import numpy as np
import pytest

import rishil
from rishil.estimator.parts import estimate_in_parts
from rishil.model.measurement import model_of
from rishil.model.prior import Prior
from rishil.model.profiles import as_slots
from scenes import USER, mahalanobis2, noise, paper_scene, signal


@pytest.mark.parametrize(("sizes", "static"), [((30, 30), 0), ((58, 2), 100), ((15, 15, 15, 15), 100)])
def test_parts_with_their_own_phases_locate_as_well_as_one_run(sizes, static):
    scene, rng = paper_scene(unknowns={"static_path": static > 0}), np.random.default_rng(1)
    plan = rishil.design(scene, USER, 0.3, slots=60, method="random")
    samples = signal(scene, plan.weights, USER) + static + noise(rng, 60)
    parts = np.repeat(np.arange(len(sizes)), sizes)
    turned = as_slots(scene, plan.states, samples * np.exp(2.5j * parts))

    whole = rishil.locate(scene, plan.states, samples, at=USER, radius=0.5)
    fix = estimate_in_parts(model_of(scene), turned, parts, Prior(USER[None], 0.5))
    assert fix.trusted and mahalanobis2(fix, USER) < 16
    assert 0.9 * whole.sigma_m < fix.sigma_m < 1.3 * whole.sigma_m
