"""The report in a browser."""

import base64
import csv
import io

import numpy as np
import pytest
from PIL import Image

import rishil
from jobs.job_kit import command, json_lines
from report.page_kit import MARKUP, SCENE, fix_at, slot
from rishil.files.recorder import Recorder
from rishil.files.templates import template
from rishil.model.prior import Prior
from scenes import USER, noise, signal


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_report_of_a_table_in_a_browser(tmp_path, capsys, visit):
    plan, rng = rishil.design(SCENE, slots=30, method="random"), np.random.default_rng(0)
    (tmp_path / "s.toml").write_text(template("paper"))
    with (tmp_path / "t.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["fix", "pattern", "value"])
        for label, samples in ((MARKUP, signal(SCENE, plan.weights, USER)), ("silence", 0)):
            rows = zip(plan.profiles, samples + noise(rng, 30), strict=True)
            table.writerows((label, "".join(map(str, profile)), value) for profile, value in rows)
    command(capsys, "report s.toml t.csv")
    page = visit((tmp_path / "t.html").as_uri())
    text = page.inner_text("body")
    assert all(part in text for part in (f"Fix {MARKUP} in detail", "2 fixes, of which 1 are trusted", "no signal"))
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 300)") == [True] * 10


@pytest.mark.slow
def test_the_report_of_a_run_in_a_browser(tmp_path, capsys, visit):
    (tmp_path / "s.toml").write_text(template("paper"))
    (fix,) = json_lines(capsys, "run s.toml --board sim --receiver sim --out run.1")
    assert json_lines(capsys, "report run.1") == [{"report": "run.1.html"}]
    assert "exists" in command(capsys, "report run.1", status=2).err
    page = visit((tmp_path / "run.1.html").as_uri())
    assert f"{fix['position_m'][1]:.4f}" in page.inner_text(".lead")
    assert page.locator("img").count() == 5
    for width in (1280, 390):
        page = visit((tmp_path / "run.1.html").as_uri(), width)
        for source, shown_px in page.evaluate("[...document.images].map(image => [image.currentSrc, image.width])"):
            png = Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))
            assert 8 / 72 * png.info["dpi"][0] * shown_px / png.width > 10  # the height of a label of 8 points, in px


@pytest.mark.slow
def test_a_long_track_is_reported_as_it_was_recorded(tmp_path, capsys):
    with Recorder(tmp_path / "track", SCENE, [Prior()]) as recorder:
        for number in range(1, 1001):
            recorder.add_slot(slot(number / 25))
            lost = {"trusted": False, "warnings": ["track lost: searching"]} if number > 990 else {}
            recorder.add_fix(fix_at(number, **lost))
    command(capsys, "report track.sigmf-data")
    page = (tmp_path / "track.html").read_text(encoding="utf-8")
    assert "1,000 fixes, of which 990 are trusted" in page
    assert "Fix 990 in detail" in page
    assert f"{fix_at(990).position_m[0]:.4f}" in page
    assert page.count("track lost") == 1
    assert len(page) < 2e6
    assert "no fix 'x'" in command(capsys, "report track --fix x --overwrite", status=2).err
