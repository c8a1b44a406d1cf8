"""Past each limit, the commands refuse by name."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import rishil
from files.file_forms import command, saved
from rishil.files.templates import template
from scenes import cli, paper_scene

SECOND = "[[surface]]\nrows = 512\ncolumns = 512\nbits = 1\n[[surface]]"


@pytest.fixture(autouse=True)
def _beside_a_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # `track` would keep pytest's SIGTERM
    saved(Path("s.toml"), template("paper"))


def refused(line, cause):
    with pytest.raises(rishil.InputError, match=cause):
        command(*line.split())


def test_a_refusal_is_one_line_and_status_2():
    saved(Path("s.toml"), template("paper").replace("= 32", "= 100000"))
    (line,) = cli("design", "s.toml", "--at", "1,2,1", status=2).stderr.splitlines()
    assert "over the limit of 262,144 elements" in line


def test_the_elements_of_all_surfaces_count():
    saved(Path("s.toml"), template("paper").replace("[surface]", SECOND))
    refused("run s.toml", "together are over the limit of 262,144 elements")


@pytest.mark.parametrize("line", ["design --at 1,2,1", "run", "track", "study --user 1,2,1 --trials 2"])
def test_slots(line):
    refused(f"{line} s.toml --slots 65537", "too many slots.*65536")


def test_the_size_of_a_search():
    saved(Path("s.toml"), template("paper").replace("= 32", "= 512"))
    saved(Path("t.csv"), "pattern,re,im\n" + "".join(f"{str(t % 4) * 512**2},1,{t}\n" for t in range(8)))
    for line in ("run s.toml", "locate s.toml t.csv"):
        refused(line, "the search is over the limit.*shrink the .region")


@pytest.mark.parametrize(
    ("line", "name", "mebibytes"),
    [
        ("run big.toml", "big.toml", 1),
        ("run states.toml", "big.csv", 8),
        *((f"locate s.toml big.{kind}", f"big.{kind}", 64) for kind in ("csv", "npz", "mat")),
        ("run s.toml --plan big.json", "big.json", 128),
        ("report big", "big.sigmf-meta", 64),
    ],
)
def test_the_size_of_a_file(line, name, mebibytes):
    saved(Path("states.toml"), template("paper").replace("bits = 2", 'states = "big.csv"'))
    with Path(name).open("wb") as file:
        file.write(b'{"format": "rishil-plan",'.ljust(256) * name.endswith(".json"))
        file.truncate(mebibytes * 2**20 + 1)
    refused(line, f"{name} is over the limit of {mebibytes} MiB")


@pytest.mark.parametrize("name", ["t.npz", "t.mat"])
def test_a_small_file_that_inflates(name, monkeypatch):
    monkeypatch.setattr("rishil.files.arrays.MAX_INFLATED_BYTES", 2**20)
    arrays = {"states": np.zeros((200, 1024)), "samples": np.full(200, 1j)}
    savemat(name, arrays, do_compression=True) if name == "t.mat" else np.savez_compressed(name, **arrays)
    assert Path(name).stat().st_size < 10_000
    refused(f"locate s.toml {name}", "inflate past the limit")


@pytest.mark.parametrize("slots", [100_001, 300_000])
def test_the_slots_of_a_plan_file(slots):
    rishil.save_plan(rishil.design(paper_scene(surface={"rows": 2, "columns": 2}), method="random"), "p.json")
    saved(Path("p.json"), json.dumps(json.loads(Path("p.json").read_text()) | {"patterns": ["0123"] * slots}))
    refused("run s.toml --plan p.json", "limit.*100,?000")


def test_a_plan_that_could_not_be_read_again_is_not_written(monkeypatch):
    monkeypatch.setattr("rishil.files.plan.MAX_PLAN_BYTES", 1000)
    refused("design s.toml --at 1,2,1 --method random --out p.json", "would be over the limit")
    assert not Path("p.json").exists()
