"""docs/scene.md, docs/files.md and docs/pages.md say what the code does."""

import ast
import re
import shlex
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import rishil
from files.file_forms import command, saved
from manual import ROOT, blocks
from rishil.files import arrays, networks, plan, recording, rows, samples, scene, sheet, states, table
from rishil.files.templates import template
from rishil.model import band, limits
from rishil.model.section import Section
from rishil.model.simulation import Simulation
from rishil.model.tolerances import Tolerances
from scenes import USER, paper_scene

SCENES = blocks("docs/scene.md", "toml")


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def keys_of(kind):
    """The keys of a table, and of the tables inside it."""
    if not (isinstance(kind, type) and issubclass(kind, Section)):
        return set().union(*map(keys_of, get_args(kind)))
    fields = kind.model_fields
    return {f.alias or name for name, f in fields.items()}.union(*(keys_of(f.annotation) for f in fields.values()))


def follow(name):
    """Runs a page's commands and code in order. Gives the value of each block of code that ends in one."""
    values = []
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```$", page(name), re.M | re.S):
        if language == "sh":
            for line in block.splitlines():
                command(*shlex.split(line.removeprefix("rishil ")))
            continue
        code, names = ast.parse(block), {}
        last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
        exec(compile(code, name, "exec"), names)
        values += [eval(ast.unparse(last), names)] if last else []
    return values


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_key_of_the_scene_is_named():
    keys = keys_of(rishil.Scene) - {"gains"} | {"states_parameter", "states_columns"}
    assert {"power_only", "serpentine", "speed_m_s", "min_m", "settle_s"} < keys
    in_scene, in_simulator = (set(re.findall(r"`\[?(\w+)\]?`", page(name))) for name in ("scene.md", "simulator.md"))
    assert keys - in_scene - (in_simulator & keys_of(Simulation)) == set()
    assert Simulation.model_fields.keys() - in_simulator == set()


def test_the_stated_defaults_are_the_real_ones():
    row = re.compile(r"^\| `(\w+)` \| `([^`]+)` \|", re.M)
    (tolerances,) = re.findall(r"^## `\[tolerances\]`.*?(?=^## )", page("scene.md"), re.M | re.S)
    assert {float(text) for _, text in row.findall(tolerances)} == set(dict(Tolerances()).values())
    stated = row.findall(page("scene.md").replace(tolerances, "") + page("simulator.md"))
    known = rishil.load_scene(saved(Path("s.toml"), SCENES[0].partition("[unknowns]")[0]))
    parts = known, known.surface, known.unknowns, known.board, known.simulation
    tables = [part.model_dump(mode="json") for part in parts]
    assert len(stated) > 15
    for key, text in stated:
        if key != "board":
            assert next(t[key] for t in tables if key in t) == ast.literal_eval(text.capitalize()), key


@pytest.mark.parametrize("number", range(len(SCENES)))
def test_each_example_scene_finds_its_user(number):
    text = SCENES[number] if "carrier_hz" in SCENES[number] else SCENES[0] + SCENES[number]
    bench = rishil.load_scene(saved(Path("s.toml"), text))
    user = np.clip(USER, bench.region.min_m, bench.region.max_m)
    bench = bench.replace(simulation={"user_m": user.tolist()})
    boards = [rishil.open_board("sim", bench, index) for index in range(len(bench.surfaces))]
    fix = rishil.run(bench, boards, rishil.open_receiver("sim", bench), user, 0.2)
    assert fix.trusted
    assert fix.position_m == pytest.approx(user, abs=0.1)


def test_the_example_tables():
    measured, *responses = blocks("docs/files.md", "csv")
    (frame,) = table.load_table(saved(Path("t.csv"), measured), paper_scene(1, surface={"rows": 2, "columns": 4}))
    assert frame.slots.profiles.tolist() == [[0, 0, 1, 0, 1, 1, 0, 1], [1, 1, 0, 0, 0, 0, 0, 1]]
    for text in responses:
        assert states.load_states([saved(Path("s.csv"), text)], 28e9) == [(-1.1, 0), (-2.2, -175)]


def test_the_commands_of_the_files_page(capsys):
    saved(Path("scene.toml"), template("paper"))
    follow("files.md")
    found = re.findall(r"^fix 1: (\(.*\)) m .*, trusted$", capsys.readouterr().out, re.M)
    assert np.array([ast.literal_eval(position) for position in found]) == pytest.approx(
        np.tile(USER, (3, 1)), abs=0.05
    )


@pytest.mark.slow
def test_the_commands_of_the_pictures_page(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # `track` would keep pytest's SIGTERM
    (shown,) = follow("pages.md")
    assert "<img" in shown._repr_html_()
    assert "live page: http://127.0.0.1:" in capsys.readouterr().err
    assert "Fix 1 in detail" in Path("first.html").read_text(encoding="utf-8")
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+)( MiB)?[^|]*\|$", page("files.md").partition("## Limits")[2], re.M)
    assert [int(number.replace(",", "")) * (2**20 if unit else 1) for number, unit in stated] == [
        *(limits.MAX_ELEMENTS, limits.MAX_SLOTS, limits.MAX_SLOT_ELEMENTS),
        *(limits.MAX_SWEPT_SLOT_ELEMENTS, band.MAX_BAND_POINTS, limits.MAX_SLOT_POINTS, limits.MAX_SLOT_NODES),
        *(limits.MAX_SEARCH_CELLS, limits.MAX_SEARCH_DIRECTIONS, limits.MAX_SEARCH_WORK),
        *(scene.MAX_SCENE_BYTES, states.MAX_STATE_BYTES, samples.MAX_EXPORT_BYTES, table.MAX_TABLE_BYTES),
        *(networks.MAX_NETWORK_LINES, rows.MAX_LINES, sheet.MAX_CELLS, rows.MAX_LINE_LENGTH),
        *(arrays.MAX_INFLATED_BYTES, plan.MAX_PLAN_BYTES, recording.MAX_REWRITTEN_BYTES),
    ]
