"""What a scene, the loop and the simulator do for radios that share no clock."""

import numpy as np
import pytest

import rishil
from rishil.model.scene import Scene
from rishil.model.section import parse

BAND = {"start_hz": 5.49e9, "stop_hz": 5.57e9, "points": 32}
PLAIN = parse(
    Scene,
    {
        "carrier_hz": 5.53e9,
        "base_station_m": [1, 1.5, 0],
        "surface": {"rows": 4, "columns": 4, "bits": 1},
        "band": BAND,
        "simulation": {"user_m": [0, 1, 0], "static_path": 1, "noise": False},
    },
)


def sweeps(count=200, holes=None, **faults):
    scene = PLAIN.replace(simulation=faults, band={"holes": holes})
    with rishil.open_receiver("sim", scene) as receiver:
        return np.array([receiver.measure() for _ in range(count)])


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"unknowns": {"free_running": True}}, "static_path"),
        ({"unknowns": {"free_running": True, "static_path": True}, "band": None}, "band"),
        ({"unknowns": {"free_running": True, "static_path": True}, "band": {"points": 3}}, "at least 4"),
        ({"band": {"holes": [32]}}, "0 to 31"),
        ({"band": {"holes": list(range(31))}}, "two points"),
    ],
)
def test_a_scene_that_cannot_work_is_refused(changes, named):
    with pytest.raises(rishil.InputError, match=named):
        PLAIN.replace(**changes)


def test_the_recorded_scene_follows_a_receiver_that_declares_itself(tmp_path):
    class Card:
        free_running = True

        def measure(self):
            return np.ones(32, complex)

    with rishil.open_board("sim", PLAIN) as board:
        recording = rishil.record(PLAIN, board, Card(), np.zeros((2, 4, 4), int), out=tmp_path / "card")
        with pytest.raises(rishil.InputError, match=r"needs a \[band\]"):
            rishil.record(PLAIN.replace(band=None), board, Card(), np.zeros((2, 4, 4), int), out=tmp_path / "tone")
    assert recording.scene.unknowns.free_running
    assert recording.scene.unknowns.static_path


def test_each_slot_gets_its_own_phase_delay_and_gain():
    ratios = sweeps(slot_phase=True, slot_delay_s=25e-9, slot_gain_db=1) / sweeps(1)
    delays_s = -np.angle(ratios[:, 1] / ratios[:, 0]) / (2 * np.pi * PLAIN.band.step_hz)
    assert 23e-9 < np.abs(delays_s).max() <= 25e-9
    assert np.std(20 * np.log10(np.abs(ratios[:, 0]))) == pytest.approx(1, abs=0.15)
    assert abs(np.mean(ratios[:, 16] / np.abs(ratios[:, 16]))) < 0.2


def test_a_carrier_offset_turns_the_phase_at_its_share_of_the_carrier():
    first, second = sweeps(2, carrier_offset_ppm=20, slot_s=1e-6)
    assert np.angle(np.sum(second / first)) == pytest.approx(2 * np.pi * 20e-6 * 5.53e9 * 1e-6, rel=1e-3)


def test_values_are_rounded_and_holes_hold_anything():
    (coarse,), (holed,), (exact,) = sweeps(1, value_bits=8), sweeps(1, holes=[3]), sweeps(1)
    steps = coarse.view(float) / (np.sqrt(np.mean(np.abs(exact) ** 2)) / 32)
    assert steps == pytest.approx(np.round(steps))
    assert np.flatnonzero(holed != exact).tolist() == [3]
