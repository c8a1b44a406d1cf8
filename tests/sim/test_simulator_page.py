"""docs/simulator.md as a reader would follow it."""

import re
import shlex
import tomllib

from manual import ROOT, blocks
from rishil.model.simulation import Room, Simulation, TrueSurface
from rishil_sim.world import World
from scenes import paper_scene
from study.study_kit import command

PAGE = "docs/simulator.md"


def test_every_key_is_explained():
    rows = "".join(re.findall(r"^\|.*", (ROOT / PAGE).read_text(encoding="utf-8"), re.M))
    keys = [key for table in (Simulation, Room, TrueSurface) for key in table.model_fields]
    assert [key for key in keys if f"`{key}`" not in rows] == []


def test_each_example_changes_the_world():
    plain = World(paper_scene()).signal(0, [28e9])[0]
    for block in blocks(PAGE, "toml"):
        assert World(paper_scene(**tomllib.loads(block))).signal(0, [28e9])[0] != plain


def test_the_commands_and_the_code_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *_, printed = (command(*shlex.split(line)[1:]) for line in blocks(PAGE, "sh")[0].splitlines())
    assert "true error" in printed
    exec(blocks(PAGE, "python")[0], names := {})
    assert (names["sweep"].shape, names["gains"].shape) == ((21,), (256,))
