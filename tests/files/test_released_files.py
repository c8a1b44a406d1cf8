"""Files that the first release wrote open whole.

`released/` holds a scene, and what the first release's `design`, `run`, `track`, `calibrate` and `codebook` made of it.
They must never be written again by later code.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rishil
from rishil.api.stored import located_frames

RELEASED = Path(__file__).parent / "released"
USER_M = (-0.1, 0.4, 0.1)


def digits(profiles):
    return ["".join(map(str, profile.ravel())) for profile in profiles]


def assert_holds(read, stored):
    """Every key that was stored has its value still. Later versions add keys."""
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_holds(read[key], value)
        else:
            assert np.ravel(read[key]).tolist() == np.ravel(value).tolist(), key


@pytest.mark.parametrize("name", ["scene.toml", "calibrated.toml"])
def test_scenes(name):
    assert_holds(rishil.load_scene(RELEASED / name).as_dict(), tomllib.loads((RELEASED / name).read_text()))


def test_a_plan():
    plan, stored = rishil.load_plan(RELEASED / "plan.json"), json.loads((RELEASED / "plan.json").read_text())
    assert_holds(plan.scene.as_dict(), stored["scene"])
    assert_holds(plan.prior.as_dict(), stored["prior"])
    assert (digits(plan.states), plan.method, plan.seed) == (stored["patterns"], stored["method"], stored["seed"])
    assert plan.peb_m == pytest.approx(stored["peb_m"], rel=1e-6)


@pytest.mark.parametrize(("name", "fixes"), [("run", 1), ("track", 2), ("calibrate", 0)])
def test_recordings(name, fixes):
    recording, stored = (
        rishil.load_recording(RELEASED / name),
        json.loads((RELEASED / f"{name}.sigmf-meta").read_text()),
    )
    assert_holds(recording.scene.as_dict(), stored["global"]["rishil:scene"])
    frames, slots = list(recording.frames()), stored["annotations"]
    assert b"".join(frame.slots.samples.tobytes() for frame in frames) == (RELEASED / f"{name}.sigmf-data").read_bytes()
    assert [text for frame in frames for text in digits(frame.slots.profiles)] == [s["rishil:states"] for s in slots]
    made = [fix for slot in slots for fix in slot.get("rishil:fixes", [])]
    assert [frame.recorded for frame in frames if frame.recorded] == made
    assert len(made) == fixes


def test_a_recording_is_located_again():
    ((_, frame, fix),) = located_frames(RELEASED / "run")
    assert fix.trusted
    assert fix.position_m == pytest.approx(frame.recorded["position_m"], abs=0.002)
    assert fix.position_m == pytest.approx(USER_M, abs=0.01)


def test_a_codebook():
    codebook = rishil.load_codebook(RELEASED / "codebook.rcb", rishil.load_scene(RELEASED / "scene.toml"))
    assert digits(codebook.plan(centre).states[-1] for centre in codebook.centres_m) == [
        "0101101010101001",
        "0011000100011000",
    ]
