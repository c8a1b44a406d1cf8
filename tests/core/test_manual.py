"""The README and the general pages, as a reader would follow them. The other pages are tested with their subjects."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

import rishil
from manual import ROOT, blocks
from rishil.cli.app import build
from scenes import cli, cli_json, paper_file

PAGES = [ROOT / "README.md", ROOT / "firmware_protocol.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def test_the_readme_s_commands_and_code_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make, commands = blocks("README.md", "sh")
    for line in make.splitlines():
        assert f"\n{line.removeprefix('make ')}:" in text("Makefile")
    for line in commands.splitlines():
        assert "UNTRUSTED" not in cli(*shlex.split(line)[1:]).stdout
    assert Path("first.html").exists()
    (code,) = blocks("README.md", "python")
    exec(code, names := {})
    assert names["fix"].trusted


def test_the_api_page_runs_and_names_every_export(tmp_path, monkeypatch):
    monkeypatch.chdir(paper_file(tmp_path).parent)
    exec("".join(blocks("docs/api.md", "python")), names := {})
    assert names["again"].position_m == pytest.approx(names["fix"].position_m, abs=1e-4)
    page = text("docs/api.md")
    assert [name for name in rishil.__all__ if not re.search(rf"(`|rishil\.){name}\b", page)] == []


def test_the_manual_shows_every_command():
    manual = "".join(map(text, PAGES))
    commands = [command.callback.__name__ for command in build().registered_commands]
    assert [name for name in commands if f"rishil {name}" not in manual] == []


def test_the_simulator_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(paper_file(tmp_path).parent)
    fix = runpy.run_path(ROOT / "examples/simulator.py")["fix"]
    assert fix.trusted
    assert fix.time_s > 1


@pytest.mark.slow
def test_the_accuracy_page_s_studies_run(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks("docs/accuracy.md", "sh")).replace("\\\n", "").splitlines():
        _, *words = shlex.split(re.sub(r"--trials \d+", "--trials 1", line))
        if words[0] == "study":
            assert all(row["rmse_m"] > 0 for row in cli_json(*words, cwd=tmp_path))
        else:
            cli(*words, cwd=tmp_path)


def test_the_architecture_page_states_the_import_rules():
    contracts = tomllib.loads(text("pyproject.toml"))["tool"]["importlinter"]["contracts"]
    page = text("docs/architecture.md")
    assert re.findall(r"^- \*\*(.*)\.\*\*", page, re.M) == [contract["name"] for contract in contracts]
    (picture,) = blocks("docs/architecture.md", "text")
    names = [re.split(r"\s\s+", line.strip())[0] for line in picture.splitlines()]
    assert names == contracts[1]["layers"] + contracts[0]["layers"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text(page)):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], target


def test_the_help_lists_every_command_under_a_task_on_one_line():
    tasks = cli("--help").stdout.partition("\nStart:\n")[2]
    rows = [line.split(maxsplit=1) for line in tasks.splitlines() if line.startswith(" ")]
    assert sorted(name for name, _ in rows) == sorted(each.callback.__name__ for each in build().registered_commands)
    assert all(re.fullmatch(r"[A-Z].*[^.]\.", summary) for _, summary in rows)
