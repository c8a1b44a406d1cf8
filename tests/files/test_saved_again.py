"""Plans and recordings that went through an editor, another tool or a bad copy."""

import json

import numpy as np
import pytest

import rishil
from files.file_forms import TEXT_FORMS, saved
from rishil.api.stored import located_frames
from scenes import USER, paper_scene

SCENE = paper_scene(surface={"rows": 4, "columns": 4})
FORMS = {
    **TEXT_FORMS,
    "indented and sorted": lambda text: json.dumps(json.loads(text), indent=4, sort_keys=True),
    "whole numbers as floats": lambda text: json.dumps(json.loads(text, parse_int=float)),
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, plan = tmp_path_factory.mktemp("originals"), rishil.design(SCENE, USER, 0.1, 8, "random")
    rishil.save_plan(plan, folder / "p.json")
    with rishil.open_board("sim", SCENE) as board, rishil.open_receiver("sim", SCENE) as receiver:
        fix = rishil.run(SCENE, board, receiver, plan=plan, out=folder / "r")
    return plan, fix, {path.name: path.read_bytes() for path in folder.iterdir()}


def copied(folder, originals, name, change):
    for other, data in originals[2].items():
        saved(folder / other, change(data if name.endswith("data") else data.decode()) if other == name else data)
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_a_plan_and_a_recording_read_the_same_however_they_were_saved(tmp_path, originals, form):
    plan, fix, files = originals
    again = rishil.load_plan(copied(tmp_path, originals, "p.json", FORMS[form]))
    assert (again.scene, again.profiles.tolist()) == (SCENE, plan.profiles.tolist())
    ((_, frame, made),) = located_frames(copied(tmp_path, originals, "r.sigmf-meta", FORMS[form]), as_recorded=True)
    assert np.array_equal(frame.slots.profiles, plan.profiles)
    assert frame.slots.samples.tobytes() == files["r.sigmf-data"]
    assert made.as_dict() == fix.as_dict()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("p.json", lambda text: text.replace('version": 1', 'version": 2', 1), "version 2.*upgrade"),
        ("p.json", lambda text: text.replace('version": 1', 'version": null', 1), "damaged"),
        ("p.json", lambda text: text[:-20], "not valid JSON"),
        ("r.sigmf-meta", lambda text: text.replace('version": 1', 'version": 9', 1), "version 9.*upgrade"),
        ("r.sigmf-meta", lambda text: text.replace('"covariance_m2"', '"x"'), "fix '1' is damaged"),
        ("r.sigmf-meta", lambda text: "", "not valid JSON"),
        ("r.sigmf-data", lambda data: data[::-1], "checksum"),
        ("r.sigmf-data", lambda data: data * 1000, "far longer"),
    ],
)
def test_damage_is_named(tmp_path, originals, name, change, cause):
    path = copied(tmp_path, originals, name, change)
    with pytest.raises(rishil.InputError, match=cause) as raised:
        rishil.load_plan(path) if name == "p.json" else list(located_frames(path))
    assert str(raised.value).count(str(tmp_path)) <= 1


def test_an_archive_names_the_remedy(tmp_path):
    with pytest.raises(rishil.InputError, match="unpack it"):
        rishil.load_recording(saved(tmp_path / "r.sigmf", bytes(1024)))
