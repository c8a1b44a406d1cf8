"""Calibration in the simulated lab: the elements' gains, the delay, files, and the mistakes of the first day."""

import json

import numpy as np
import pytest

import rishil
from calibration.calibration_kit import calibrated, errors_m, fixes, simulator
from processes import command_here
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from scenes import warned

LAB = scene_from_toml(template("lab"), "lab")
NO_WALLS = LAB.replace(simulation={"room": None, "station_error_m": 0, "turn_error_deg": 0, "coupling_deg": 70})
SPOTS = [(-0.8, 1.2, -0.4), (0.5, 1.8, 0.45), (0.0, 0.9, 0.2)]
USER, STATION = np.array([-0.4, 1.2, 0.3]), (1.0, 1.5, 0.0)


@pytest.fixture(scope="module")
def found():
    return calibrated(NO_WALLS, SPOTS, slots=3072)


def test_gains_and_coupling_are_measured_and_bring_the_error_down(found):
    assert found.trusted
    assert complex(*found.scene.surface.measured.coupling) == pytest.approx(0.05 * np.exp(70j * np.pi / 180), abs=0.004)
    assert found.tolerances["element_deg"] < 2
    assert found.error_after_m < found.error_before_m
    before, after = fixes(NO_WALLS, 8), fixes(found.scene, 8)
    assert np.median(errors_m(after, USER)) < 0.008 < np.median(errors_m(before, USER))
    assert all(fix.trusted and fix.geometry_checked for fix in after)
    assert not any(fix.geometry_checked for fix in before)


def test_the_gains_lie_in_a_versioned_file_and_travel_with_plans_and_recordings(found, tmp_path):
    rishil.save_scene(found.scene, tmp_path / "new.toml")
    scene, beside = rishil.load_scene(tmp_path / "new.toml"), tmp_path / "new.elements.json"
    assert scene == found.scene
    rishil.save_plan(rishil.design(scene, USER, slots=8), tmp_path / "plan.json")
    with simulator(scene) as devices:
        rishil.run(scene, *devices, out=tmp_path / "run")
    beside.write_text(json.dumps(json.loads(beside.read_text()) | {"format_version": 99}))
    with pytest.raises(rishil.InputError, match="upgrade"):
        rishil.load_scene(tmp_path / "new.toml")
    beside.unlink()
    for carrier in (rishil.load_plan(tmp_path / "plan.json"), rishil.load_recording(tmp_path / "run")):
        assert carrier.scene.surface.measured == scene.surface.measured


def test_the_delay_is_measured_on_devices_and_again_from_their_recording(tmp_path):
    band = {"start_hz": 5.33e9, "stop_hz": 5.73e9, "points": 41}
    scene = LAB.replace(band=band, simulation={"delay_s": 17e-9})
    live = calibrated(scene, SPOTS[:1], slots=400, out=tmp_path / "survey")
    stored = rishil.calibrate_file(scene, tmp_path / "survey", SPOTS[0])
    assert [live.scene.band.delay_s, stored.scene.band.delay_s] == pytest.approx([17e-9] * 2, abs=0.1e-9)


# What the scene says, what is true, the words that name the mistake, and whether the new scene repairs it.
MISTAKES = {
    "wiring": ({}, {"surface": {"wiring": {"flip_columns": True}}}, "mirrored left to right", True),
    "conjugate": ({}, {"conjugate": True}, "conjugated I/Q", False),
    "pitch": ({"surface": {"pitch_m": 0.025}}, {"surface": {"pitch_m": (0.027, 0.027)}}, "the pitch is", True),
    "sign": ({"base_station_m": (-1, 1.5, 0)}, {"base_station_m": STATION}, "had the wrong sign", True),
    "centimetres": ({"base_station_m": (100, 150, 0)}, {"base_station_m": STATION}, "in centimetres", True),
    "station": ({"base_station_m": (1.3, 1.25, 0.1)}, {"base_station_m": STATION}, "misplaced station", False),
}


@pytest.mark.parametrize("name", ["wiring", *(pytest.param(n, marks=pytest.mark.slow) for n in list(MISTAKES)[1:])])
def test_a_mistake_is_never_shown_as_checked_and_calibrate_names_it(name, tmp_path, capsys):
    written, truth, words, repaired = MISTAKES[name]
    scene, files = LAB.replace(simulation=truth, **written), [tmp_path / "s.toml", tmp_path / "t.csv"]
    with simulator(scene) as devices:
        assert not rishil.run(scene, *devices, out=tmp_path / "run").geometry_checked
    rishil.save_scene(scene, files[0])
    command_here(capsys, "export", tmp_path / "run", "--out", files[1])
    assert "unchecked" in "".join(command_here(capsys, "locate", *files))
    command_here(capsys, "report", *files, "--out", tmp_path / "page.html")
    assert "unchecked" in (tmp_path / "page.html").read_text(encoding="utf-8")

    found = calibrated(scene, SPOTS, slots=1536)
    assert words in " ".join([*found.changes.values(), *found.warnings])
    (fix,) = fixes(found.scene, 1)
    assert found.trusted == fix.trusted == fix.geometry_checked == repaired
    assert np.linalg.norm(fix.position_m - USER) < 0.04 if repaired else warned(fix, "untrusted calibration")
