"""Fixes on a faulty bench, before and after its calibration. benchmarks/impairments.py has the full tables."""

from itertools import islice

import pytest

import rishil
from calibration.calibration_kit import SPOTS, WORN, askew, calibrated, errors_m, fixes, simulator
from scenes import USER, paper_scene, rms, warned

slow = pytest.mark.slow


def plan_for(scene):
    return rishil.design(scene, USER, radius=0.05, slots=48)


@pytest.mark.parametrize(
    ("bits", "at", "seed", "wiring"),
    [
        (2, SPOTS[:2], 0, None),
        pytest.param(2, SPOTS[:1], 1, "flip_columns", marks=slow),
        pytest.param(2, [USER], 2, "flip_rows", marks=slow),
        pytest.param(2, SPOTS, 3, "transpose", marks=slow),
        pytest.param(1, [USER], 4, "flip_columns", marks=slow),
        pytest.param(1, SPOTS[1:], 5, "transpose", marks=slow),
        pytest.param(1, SPOTS, 6, None, marks=slow),
    ],
)
def test_calibration_brings_the_error_back_to_the_clean_bound(bits, at, seed, wiring):
    truth = {"surface": {"wiring": {wiring: True}}} if wiring else {}
    scene = paper_scene(bits, simulation={**WORN, **truth, "turn_deg": askew(seed), "seed": seed, "fault_seed": seed})
    plan = plan_for(scene)
    assert rms(errors_m(fixes(scene, 2, plan=plan))) > 3 * plan.peb_m

    found = calibrated(scene, at, seed=seed)
    assert found.trusted
    assert found.slots <= 4 * scene.elements
    assert found.scene.surface.wiring.model_dump(exclude_defaults=True) == ({wiring: True} if wiring else {})
    after = fixes(found.scene, 50, plan=plan_for(found.scene))
    assert rms(errors_m(after)) < 1.5 * plan.peb_m
    assert sum(fix.trusted for fix in after) >= 48


@pytest.mark.parametrize("lag", [{"lag_slots": 1}, pytest.param({"lag_s": 0.02}, marks=slow)], ids=["queue", "delay"])
@pytest.mark.parametrize(
    "unknowns",
    [
        {},
        pytest.param({"static_path": True, "max_frequency_offset_hz": 5}, marks=slow),
        pytest.param({"power_only": True}, marks=slow),
    ],
)
def test_a_receiver_one_slot_behind_is_named_by_every_strategy(unknowns, lag):
    scene = paper_scene(unknowns=unknowns, simulation={"slot_s": 0.02, **lag})
    found = fixes(scene, 1) + fixes(scene, 1, at=USER, radius=0.05)
    for method in ("best", "paper"):
        found += fixes(scene, 1, plan=rishil.design(scene, USER, method=method))
    if not unknowns:
        with simulator(scene) as devices:
            found += islice(rishil.track(scene, *devices, at=USER, radius=0.05), 2)
    assert [(fix.trusted, warned(fix, "receiver lag")) for fix in found] == [(False, True)] * len(found)


@pytest.mark.parametrize("faults", [{"stuck_fraction": 0.1}, {"element_error_deg": 15}])
def test_a_poor_fit_widens_the_stated_error_to_cover_the_true_one(faults):
    scene = paper_scene(simulation=faults)
    plan = plan_for(scene)
    found = [fixes(scene.replace(simulation={"fault_seed": seed}), 1, plan=plan)[0] for seed in range(8)]
    assert rms([fix.sigma_m for fix in found]) > 0.7 * rms(errors_m(found)) > plan.peb_m
    assert any(warned(fix, "poor fit") for fix in found)
