"""Wrong types and sizes are refused at once, by every public function."""

import inspect
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import BAND, Bench, command, lab

FUNCTIONS = [name for name in rishil.__all__ if inspect.isfunction(getattr(rishil, name))]
SWEPT = lab().replace(band=BAND | {"points": 4001})


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_wrong_type_gives_a_raw_error_or_plays_a_slot(name):
    scene, function, plan = lab(), getattr(rishil, name), rishil.design(lab(), (0, 1, 0), slots=8, method="random")
    bench, profiles = Bench(scene), np.ones((8, 16, 16), int)
    right = {
        **{"scene": scene, "board": bench, "receiver": bench, "at": (0, 1, 0), "path": "a", "out": "r", "plan": plan},
        **{"profile": profiles[0], "profiles": profiles, "states": profiles, "samples": np.ones(8), "address": "sim"},
        **{"azimuth_deg": 0, "elevation_deg": 0},
    }
    parameters = inspect.signature(function).parameters
    required = {key: right.get(key) for key, parameter in parameters.items() if parameter.default is parameter.empty}
    for key in parameters:
        with pytest.raises(rishil.InputError):
            function(**required | {key: object()})
    assert not bench.readings and not list(Path().iterdir())


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("track", {"rate_hz": "fast"}, "`rate_hz` must be a number or 'auto', not a str: 'fast'"),
        ("track", {"view": True}, "`view` must be an object with add_slot and add_fix"),
        ("track", {"out": 7}, "`out` must be text or a path, not a"),
        ("record", {"out": None}, "`out` must be text or a path, not None"),
        ("record", {"on_slot": 5}, "`on_slot` must be a function"),
        ("record", {"distance_m": [1, 2], "angles_deg": [0]}, "`distance_m` must be a number"),
        ("record", {"overwrite": "no"}, "`overwrite` must be True or False"),
    ],
)
def test_the_message_names_the_argument_and_its_type(name, wrong, message):
    usual = {"profiles": np.ones((1, 16, 16), int), "out": "r"} if name == "record" else {}
    with pytest.raises(rishil.InputError, match=message):
        getattr(rishil, name)(lab(), bench := Bench(lab()), bench, **usual | wrong)


def test_numpy_s_numbers_are_taken_and_a_function_can_be_sent_to_a_worker():
    plan = rishil.design(lab(), (0, 1, 0), np.array(0.1), np.int8(8), np.str_("random"), None, worst=np.False_)
    assert len(plan.states) == 8
    assert pickle.loads(pickle.dumps(rishil.design)) is rishil.design


@pytest.mark.parametrize(
    "line",
    [
        "record swept.toml --fan -60:60:0.02 --elevation -60:60:0.02",
        "record swept.toml --fan 0 --repeats 2097",
        "record short.toml --fan 0 --repeats 20000",
        "tune swept.toml --slots 40000",
        "run swept.toml --slots 40000",
        "calibrate swept.toml --at 0,1,0 --slots 40000",
        "track swept.toml --slots 40000 --fixes 1",
    ],
)
def test_too_many_slots_are_refused_before_memory_is_taken(capsys, line):
    rishil.save_scene(SWEPT, "swept.toml")
    rishil.save_scene(lab().replace(band=BAND), "short.toml")
    tracemalloc.start()
    try:
        assert "too many slots" in command(capsys, line, status=2).err
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert not list(Path().glob("*.sigmf-*"))
