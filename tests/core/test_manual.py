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


def tables(page):
    """Each table of a page, as a list of rows by heading."""
    for table in re.findall(r"(?:^\|.*\n)+", text(page), re.M):
        headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        yield [dict(zip(headings, row, strict=True)) for row in rows]


def test_the_readme_s_figures_are_the_manual_s():
    (receivers, measured, _), (lab, data, *_) = tables("README.md"), tables("docs/accuracy.md")
    walker = measured.pop()
    pattern = rf"20 ms \| 0.5 m/s \| 5 \| {walker['Error']} \|.*\| {walker['Trusted']} \| {walker['Inside']} \|"
    assert re.search(pattern, text("docs/tracking.md"))
    for row, source in zip(receivers + measured, lab + data, strict=True):
        if row.pop("You have", None):
            row["Receiver"] = row.pop("It measures")
        assert row.items() <= source.items()
    figures = re.findall(r"[\d.]+ mm", text("README.md").partition("\nOn the paper's")[2])
    ideal = text("docs/accuracy.md").partition("## In the ideal simulator")[2]
    assert figures and [figure for figure in figures if f"| {figure} |" not in ideal] == []
    (tuning,) = [rows[0] for rows in tables("docs/jobs.md") if "Rows and columns" in rows[0]]
    prose = " ".join(text("README.md").split())
    claim = re.search(r"within ([\d.]+) dB of the best profile in (\d+) slots.*? ([\d.]+) dB short", prose)
    assert float(claim[1]) >= float(tuning["`tune`"])
    assert claim.groups()[1:] == (tuning["Slots"], tuning["Rows and columns"])


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((.*?)\)", text("README.md").partition("\n## Manual\n")[2])
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in listed] == []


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
