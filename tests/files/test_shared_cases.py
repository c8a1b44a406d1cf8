"""Files in the forms that instruments, solvers and lab scripts save, each with its right reading."""

import json
import tomllib

import numpy as np
import pytest

import rishil
from files.file_forms import command
from rishil.api.stored import located_frames
from rishil.files.pattern_files import read_patterns
from rishil.files.table import load_table
from scenes import shared


def reading_of(folder, case):
    scene = rishil.load_scene(folder / case["scene"])
    if "table" not in case:
        return np.array(scene.surface.states)
    return np.array([fix.position_m for _, _, fix in located_frames(folder / case["table"], scene)])


@pytest.mark.slow
def test_every_case_is_read_rightly_or_refused_by_name():
    folder = shared("cases")
    for case in tomllib.loads((folder / "cases.toml").read_text())["case"]:
        if "states" in case and "no-option-line" not in case["scene"]:
            error = reading_of(folder, case) - case["states"]
            assert np.abs([error[:, 0], (error[:, 1] + 180) % 360 - 180]).max() < 0.06, case
        elif "positions_m" in case:
            assert np.linalg.norm(reading_of(folder, case) - case["positions_m"], axis=1).max() < 0.05, case
        else:
            with pytest.raises(rishil.InputError, match=f"(?i){case['refusal_names']}"):
                reading_of(folder, case)


@pytest.mark.slow
def test_every_case_of_the_labs_scripts(monkeypatch, capsys):
    monkeypatch.chdir(folder := shared("cases/scripts"))
    for case in tomllib.loads((folder / "cases.toml").read_text())["case"]:
        if "states" in case:
            assert reading_of(folder, case) == pytest.approx(np.array(case["states"]), abs=0.01), case
        elif "table" in case:
            capsys.readouterr()
            command("locate", case["scene"], case["table"], "--json", *case.get("flags", ()))
            found = np.array([json.loads(line)["position_m"] for line in capsys.readouterr().out.splitlines()])
            assert np.linalg.norm(found - case["positions_m"], axis=1).max() < 0.05, case
        elif "refusal_names" in case:
            with pytest.raises(rishil.InputError, match=case["refusal_names"]):
                read_patterns(case["patterns"], rishil.load_scene(case["scene"]))
        else:
            profiles = read_patterns(case["patterns"], rishil.load_scene(case["scene"])).profiles
            assert [np.packbits(profile).tobytes().hex() for profile in profiles] == case["profiles"]


def test_the_analyzers_own_exports_give_the_samples_of_the_table():
    folder = shared("measured/band")
    scene = rishil.load_scene(folder / "scene.toml")
    (exported,) = load_table(folder / "exports.csv", scene)
    (tabled,) = (frame for frame in load_table(folder / "sweeps.csv", scene) if frame.label == exported.label)
    assert np.array_equal(exported.slots.profiles, tabled.slots.profiles)
    assert exported.slots.samples == pytest.approx(tabled.slots.samples, rel=2e-3)  # the table has 0.01 dB and 0.1°
    known = load_table(folder / "known.csv", scene)
    assert [np.linalg.norm(frame.position_m) for frame in known] == pytest.approx([8.3] * 3, abs=1e-3)
