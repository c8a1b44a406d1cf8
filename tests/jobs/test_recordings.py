"""Recordings of sweeps."""

import json

import numpy as np
import pytest
import sigmf

import rishil
from rishil.files.recorder import Recorder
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
