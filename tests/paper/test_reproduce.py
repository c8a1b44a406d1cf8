"""`rishil reproduce` against the published curves, and the page that shows it."""

import csv
import json
import re
import shutil
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
from matplotlib.image import imread

import rishil
from rishil.model.measurement import model_of
from rishil_sim.paper import curves
from rishil_sim.paper.figures import FIGURES
from rishil_sim.paper.published import PUBLISHED
from scenes import ROOT, cli, cli_json, shared

PAGE = ROOT / "docs" / "paper.md"
FEASIBLE = ["constrain_then_optimize", *(f"time_division_{slots}" for slots in (4, 8, 16, 32))]


def read_curves(path):
    table = defaultdict(lambda: np.full(15, np.nan))
    with path.open() as file:
        rows = csv.DictReader(file)
        assert rows.fieldnames == ["curve", "y_m", "value"]
        for row in rows:
            table[row["curve"]][int(row["y_m"]) - 1] = float(row["value"])
    return dict(table)


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)[1]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """The page's command, in an empty folder."""
    home = tmp_path_factory.mktemp("reproduce")
    arguments = block("sh").split()[1:]
    return cli(*arguments, cwd=home), home / arguments[-1]


def test_the_built_in_values_are_the_published_ones():
    published = read_curves(shared("paper/curves.csv"))
    assert list(PUBLISHED) == list(published)
    np.testing.assert_allclose(list(PUBLISHED.values()), list(published.values()), rtol=1e-6)


@pytest.mark.parametrize("y", curves.Y_M)
def test_the_designed_curves_match(y):
    values = curves.designed_values(model_of(curves.paper_scene()), curves.USERS_M[y - 1])
    for name in ("full", "diagonal"):
        assert values[name] == pytest.approx(PUBLISHED[name][y - 1], rel=1e-4)
    assert values["closed_form"] == pytest.approx(values["full"], rel=1e-5)
    assert values["each_beam_once"] == pytest.approx(PUBLISHED["optimize_then_constrain"][y - 1], rel=0.03)
    for name in FEASIBLE if y >= 2 else []:
        assert 0.90 <= values[name] / PUBLISHED[name][y - 1] <= 1.04


def test_the_cuts_peak_and_vanish_at_the_user():
    cuts = curves.beam_cuts(curves.paper_scene(), curves.CUT_USER_M)
    for name, cut in cuts.items():
        at = np.abs(cut.coordinate - cut.user).argmin()
        np.testing.assert_allclose(cut.gain[:, at], [1024**2, 0, 0, 0], atol=1e-6)
        assert curves.BEAMS[1 + cut.gain[1:, at + 5].argmax()] == name


@pytest.mark.slow
def test_a_users_file_is_not_replaced(tmp_path):
    (tmp_path / "curves.csv").write_text("mine")
    assert "--overwrite" in cli("reproduce", "--out", tmp_path, status=2).stderr
    assert "takes a folder" in cli("reproduce", "--out", tmp_path / "curves.csv", status=2).stderr
    assert (tmp_path / "curves.csv").read_text() == "mine"


def test_the_pages_code_runs():
    code = block("python").replace("scene.toml", (ROOT / "rishil/files/scenes/paper.toml").as_posix())
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=100)
    assert done.stdout.split() == re.findall(r"# (\d\S*)", code)


@pytest.mark.slow
def test_the_command_writes_the_curves_and_the_figures(first_run):
    _, folder = first_run
    ours = read_curves(folder / "curves.csv")
    assert list(ours) == list(PUBLISHED)
    assert np.isfinite(list(ours.values())).all()
    for slots in (40, 80, 100):
        assert np.nanmax(np.abs(ours[f"random_{slots}"] / PUBLISHED[f"random_{slots}"] - 1)[1:]) < 0.2
    assert ours["full"][1] == pytest.approx(rishil.bound(curves.paper_scene(), (1, 2, 1)), rel=1e-5)
    record = json.loads((folder / "reproduction.json").read_text())
    assert record["format_version"] == 1
    np.testing.assert_allclose(record["other_curves"]["directional_0.2"], PUBLISHED["directional_0.5"], rtol=0.2)
    for name in FIGURES:
        assert imread(folder / name).std() > 0.05


@pytest.mark.slow
def test_the_page_shows_what_the_command_prints(first_run):
    number = r"[-+]\d+\.\d+"
    printed, shown = first_run[0].stdout.split("\n\n")[0], block("text")
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    np.testing.assert_allclose(*(np.array(re.findall(number, text), float) for text in (printed, shown)), atol=0.5)
    for name in FIGURES:
        assert f"(figures/paper/{name})" in PAGE.read_text(encoding="utf-8")
        assert (PAGE.parent / "figures" / "paper" / name).exists()


@pytest.mark.slow
def test_a_second_run_replaces_its_own_files_but_not_an_edited_one(first_run, tmp_path):
    folder = shutil.copytree(first_run[1], tmp_path / "again")
    rows = {row["curve"]: row for row in cli_json("reproduce", "--out", folder, "--seed", 1)}
    assert list(rows) == list(PUBLISHED)
    assert -20 < rows["random_40"]["least_percent"] < rows["random_40"]["most_percent"] < 20
    assert (folder / "curves.csv").read_text() != (first_run[1] / "curves.csv").read_text()
    (folder / "shares.png").write_text("edited")
    assert "shares.png" in cli("reproduce", "--out", folder, status=2).stderr
