"""Only the built-in simulator counts as simulated, in a calibration as in every other job."""

from types import SimpleNamespace

import pytest

import rishil
from calibration.calibration_kit import NEAR, calibrated, simulator, small_scene


def test_a_simulated_calibration_is_recorded_as_simulated(tmp_path):
    calibrated(small_scene(), out=tmp_path / "r")
    recording = rishil.load_recording(tmp_path / "r")
    assert recording.simulated is True
    assert recording.devices == {"boards": ["sim"], "receivers": ["sim"]}


def test_a_user_s_receiver_that_has_move_to_is_not_taken_for_the_simulator(tmp_path):
    scene, moves = small_scene(user_m=NEAR[0]), []
    with simulator(scene) as (board, receiver):
        mine = SimpleNamespace(measure=receiver.measure, clock=receiver.clock, move_to=moves.append)
        with pytest.raises(rishil.InputError, match="pass `move`"):
            rishil.calibrate(scene, board, mine, NEAR)
        rishil.calibrate(scene, board, mine, NEAR[0], out=tmp_path / "r")
    recording = rishil.load_recording(tmp_path / "r")
    assert moves == []
    assert (recording.simulated, recording.devices["receivers"]) == (False, ["SimpleNamespace"])
