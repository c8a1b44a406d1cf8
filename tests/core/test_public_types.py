"""What the API takes and returns: its exported types, `locate_file`, and the codes of warnings."""

import json
import pickle
import re
from types import SimpleNamespace
from typing import get_type_hints

import numpy as np
import pytest

import rishil
from calibration.calibration_kit import simulator
from processes import command_here
from rishil.api.stored import located_frames
from rishil.model.notice import Notice, codes_of, stored_warnings
from scenes import ROOT, USER, paper_scene, signal

SCENE = paper_scene().replace(surface={"rows": 16, "columns": 16}, tx_power_dbm=40)


def test_the_functions_are_annotated_with_exported_types():
    assert get_type_hints(rishil.calibrate)["return"] is rishil.Calibration
    assert get_type_hints(rishil.record)["return"] is rishil.Recording
    assert rishil.Board in get_type_hints(rishil.tune)["board"].__args__
    assert rishil.Receiver in get_type_hints(rishil.tune)["receiver"].__args__
    assert get_type_hints(rishil.focus)["return"] == get_type_hints(rishil.steer)["return"] == rishil.States
    assert get_type_hints(rishil.Plan.states.func)["return"] == rishil.States | None


def test_a_table_is_located_from_python(tmp_path):
    states, table = np.random.default_rng(0).integers(4, size=(40, 16, 16)), tmp_path / "table.csv"
    rows = [
        f"{label},{''.join(map(str, profile.ravel()))},{sample.real},{sample.imag}"
        for label in ("a", "A")
        for profile, sample in zip(states, signal(SCENE, 1j**states, USER), strict=True)
    ]
    table.write_text("\n".join(["fix,pattern,u,v", *rows]))
    fixes = rishil.locate_file(table, SCENE, at=USER, radius=0.2, columns=["u=re", "v=im"])
    assert [fix.label for fix in fixes] == ["a", "A"]
    assert fixes[1].position_m == pytest.approx(USER, abs=0.01)
    assert "similar_labels" in fixes[0].as_dict()["warning_codes"]
    for arguments, message in [([table], "needs its scene"), ([SCENE, table], "comes first"), ([table, "s"], "a str")]:
        with pytest.raises(rishil.InputError, match=message):
            rishil.locate_file(*arguments)


def test_codes_survive_a_recording_and_a_plain_string_is_other(tmp_path):
    with simulator(SCENE) as (board, receiver):
        mine = SimpleNamespace(measure=receiver.measure, warnings=[Notice("clipping", "too loud"), "my own"])
        fix = rishil.run(SCENE, board, mine, at=USER, slots=16, out=tmp_path / "r")
    ((_, frame, stored),) = located_frames(tmp_path / "r", as_recorded=True)
    assert stored.warnings == fix.warnings
    assert frame.recorded["warning_codes"][-2:] == codes_of(stored.warnings)[-2:] == ["clipping", "other"]
    assert codes_of(pickle.loads(pickle.dumps(fix)).warnings) == codes_of(fix.warnings)
    assert codes_of(stored_warnings({"warnings": ["from a file without codes"]})) == ["other"]


def test_a_plan_keeps_its_codes_in_its_file_and_in_json(tmp_path, capsys):
    rishil.save_scene(SCENE.replace(base_station_m=[500, 500, 0]), scene := tmp_path / "scene.toml")
    flags = ["--at", "1,2,1", "--method", "random", "--json", "--out", tmp_path / "plan.json"]
    assert json.loads(command_here(capsys, "design", scene, *flags).out)["warning_codes"] == ["scene_units"]
    assert rishil.load_plan(tmp_path / "plan.json").warnings[0].code == "scene_units"


def test_the_api_page_lists_every_code():
    sources = [path for folder in ("rishil", "drivers/rishil_drivers") for path in (ROOT / folder).rglob("*.py")]
    codes = {code for path in sources for code in re.findall(r'Notice\(\s*"(\w+)"', path.read_text(encoding="utf-8"))}
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8").partition("## Warnings")[2]
    assert "coarse_band" in codes
    assert sorted(code for code in codes if f"`{code}`" not in page) == []
