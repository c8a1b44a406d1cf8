"""Recordings: of sweeps, of a calibrated scene, and those that rishil 0.1.0 wrote."""

import json
from pathlib import Path

import numpy as np
import pytest
import sigmf

import rishil
from jobs.job_kit import Bench, lab
from rishil.api.stored import located_frames
from rishil.files.recorder import Recorder
from rishil.model.calibrated import MeasuredElements
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from scenes import paper_scene


@pytest.mark.parametrize(("points", "version"), [(None, 1), (1, 2), (401, 2)])
def test_sweeps_of_two_receivers_come_back_and_are_valid_sigmf(tmp_path, points, version):
    scene = paper_scene().replace(surface={"rows": 2, "columns": 2})
    if points:
        scene = scene.replace(band={"start_hz": 28e9, "stop_hz": 28e9 + 1e6 * (points - 1), "points": points})
    rng = np.random.default_rng(0)
    profiles = rng.integers(4, size=(30, 4))
    samples = rng.normal(size=(2, 30, *scene.sample_shape)) * (1 + 2j)
    with Recorder(tmp_path / "sweeps", scene, [Prior(), Prior()]) as recorder:
        for t in range(30):
            recorder.add_slot([Slots(profiles, each, np.arange(30.0))[t : t + 1] for each in samples])

    frames = list(rishil.load_recording(tmp_path / "sweeps").frames())
    assert [frame.receiver for frame in frames] == [0, 1]
    np.testing.assert_array_equal([frame.slots.samples for frame in frames], samples)
    assert json.loads(recorder.path.read_text())["global"]["rishil:format_version"] == version
    theirs = sigmf.sigmffile.fromfile(str(recorder.path))
    theirs.validate()
    np.testing.assert_allclose(theirs.read_samples().T, samples.reshape(2, -1), rtol=1e-6)


def test_a_recording_carries_the_calibrated_gains(tmp_path):
    measured = MeasuredElements.of(np.exp(0.1j * np.sin(np.arange(256))), 0.05j)
    scene = lab().replace(surface={"measured": measured}, calibration={"trusted": True})
    fix = rishil.run(scene, bench := Bench(scene), bench, out=tmp_path / "r")
    recording = rishil.load_recording(tmp_path / "r")
    assert recording.scene.surface.measured == measured
    ((_, _, again),) = located_frames(tmp_path / "r")
    assert again.geometry_checked and again.position_m == pytest.approx(fix.position_m, abs=1e-4)


@pytest.mark.parametrize(("name", "receivers"), [("two-receivers", [0, 1]), ("track-of-powers", [0, 0])])
def test_a_recording_of_the_first_release_opens_whole(name, receivers):
    path = Path(__file__).with_name("stored") / f"{name}.sigmf-meta"
    theirs, frames = sigmf.sigmffile.fromfile(str(path)), list(rishil.load_recording(path).frames())
    annotations = theirs.get_annotations()
    assert [frame.receiver for frame in frames] == receivers
    assert [frame.recorded for frame in frames] == [fix for each in annotations for fix in each.get("rishil:fixes", [])]
    first = [frame.slots for frame in frames if frame.receiver == 0]
    np.testing.assert_allclose(
        np.concatenate([slots.samples for slots in first]),
        theirs.read_samples().reshape(len(annotations), -1)[:, 0],
        1e-6,
    )
    played = ["".join(map(str, profile)) for slots in first for profile in slots.profiles]
    assert played == [each["rishil:states"] for each in annotations]
    for _, frame, fix in located_frames(path):
        assert np.linalg.norm(fix.position_m - frame.recorded["position_m"]) < fix.sigma_m
