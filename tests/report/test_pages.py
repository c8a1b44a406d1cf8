"""The report and the live page, in a browser and over HTTP."""

import csv
import http.client
import json
import shutil
import signal as signals
import socket
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest

import rishil
from jobs.job_kit import command, json_lines
from rishil.files.recorder import Recorder
from rishil.files.templates import template
from rishil.model.errors import InputError
from rishil.model.prior import Prior
from rishil.model.profiles import Slots
from rishil.report import live
from rishil_drivers.live_page import live_page
from scenes import USER, noise, paper_scene, rishil_command, signal

MARKUP = '</title><img src=x onerror="window.ran=1"><script>window.ran=1</script> $\\x{$ &amp;'
SCENE = paper_scene()
PATIENCE_MS = 90_000
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH; .ci/install-packages installs it")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=[*QUIET, "--disable-component-update", "--disable-sync"]
        )


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page. At the end it must have logged no error, loaded only from its own address and run no label."""
    page, errors, requests = browser.new_page(viewport={"width": 1200, "height": 900}), [], []
    page.set_default_timeout(PATIENCE_MS)
    page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def open_page(url):
        page.goto(url)
        return page

    yield open_page
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    assert errors == []
    assert [url for url in requests if not url.startswith((requests[0], "data:"))] == []
    assert page.evaluate("window.ran") is None
    page.close()


def slot(time_s, state=0):
    return [Slots(np.full((1, SCENE.elements), state, np.int16), np.ones(1, complex), np.array([time_s]))]


def fix_at(number, **changes):
    position = USER + 0.5 * np.array([np.cos(number / 20), np.sin(number / 20), 0])
    fix = rishil.Fix(position, 1e-4 * np.eye(3), True, [], 1, snr_db=30.0, time_s=number / 25, label=str(number))
    return replace(fix, **changes)


def get(url, path, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()
    finally:
        connection.close()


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


@pytest.mark.slow
def test_the_live_page_in_a_browser(visit):
    with live_page(SCENE) as view:
        page = visit(view.url)
        page.wait_for_selector("#link:has-text('No slot yet')")
        for number in range(1, 100):
            view.add_slot(slot(number / 25, state=1))
            view.add_fix(fix_at(number))
        view.add_fix(fix_at(100, trusted=False, label=MARKUP, warnings=[MARKUP], snr_db=np.nan))
        page.wait_for_selector("#fix.bad")
        assert page.inner_text("#fix").count(MARKUP) == 2
        drawn = page.evaluate("document.getElementById('track').data[0].y")
        assert drawn == pytest.approx([fix_at(number).position_m[1] for number in range(1, 100)] + [None])
        assert page.evaluate("document.getElementById('profile').data[0].z") == [[64] * 32] * 32
        view.ended = True
        page.wait_for_selector("#link:has-text('ended')")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends Ctrl-C as a signal")
def test_track_serves_the_page_until_ctrl_c(tmp_path, capsys, visit):
    walk = "circle = {centre_m = [0, 3, 0.5], radius_m = 1, speed_m_s = 1}\nslot_s = 1e-4\nblockage_s = [[1, 1.3]]"
    (tmp_path / "s.toml").write_text(template("paper").replace("user_m = [1, 2, 1]", walk))
    line = rishil_command("track", "s.toml", "--board", "sim", "--receiver", "sim", "--view", "--out", "walk")
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as track:
        try:
            page = visit(track.stderr.readline().split()[-1])
            while page.evaluate("document.getElementById('snr').data?.[0].x.length ?? 0") < 60:
                assert track.poll() is None
                page.wait_for_timeout(300)
            assert " m/s" in page.inner_text("#fix")
            assert "0.1 ms each" in page.inner_text("#link")
            page.screenshot(path=tmp_path / "live.png")
            # Under load, a request could outlast the farewell. Without `void`, Playwright would await the new function.
            page.evaluate("void (fetch = () => new Promise(() => {}))")
            track.send_signal(signals.SIGINT)
            assert track.wait(60) == 0
        finally:
            track.kill()
    command(capsys, "report walk")
    assert "track lost" in (tmp_path / "walk.html").read_text(encoding="utf-8")


def test_a_stuck_browser_holds_up_neither_the_loop_nor_another_browser():
    with live_page(SCENE) as view, socket.create_connection(("127.0.0.1", urlsplit(view.url).port)) as stuck:
        stuck.sendall(b"GET /plotly.js HTTP/1.0\r\nHost: localhost\r\n\r\n")  # megabytes that it never reads
        for number in range(1, 2001):
            view.add_slot(slot(number))
            view.add_fix(fix_at(number))
        state = json.loads(get(view.url, "/state?after=1998")[1])
        assert [fix["time_s"] for fix in state["fixes"]] == [1999 / 25, 2000 / 25]


def test_the_server_answers_only_for_its_own_files_and_name():
    with live_page(SCENE) as view:
        assert urlsplit(view.url).hostname == "127.0.0.1"
        assert [get(view.url, path)[0] for path in ("/", "/__init__.py", "/state?after=x")] == [200, 404, 404]
        assert get(view.url, "/state", Host="elsewhere.invalid")[0] == 403
        assert all(get(view.url, "/page.css")[0] == 200 for _ in range(50))
        with pytest.raises(InputError, match="port"), live_page(SCENE, urlsplit(view.url).port):
            pass


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(InputError, match="`view` extra"), live_page(SCENE):
        pass


def test_the_live_state_does_not_grow():
    state, sizes = live.LiveState(SCENE), []
    tracemalloc.start()
    for number in range(4001):
        state.add_slot(slot(number))
        state.add_slot(slot(number + 0.1))
        state.add_fix(fix_at(number))
        sizes += [tracemalloc.get_traced_memory()[0]] * (number in (1000, 4000))
    tracemalloc.stop()
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize(
    ("simulated", "changes", "banner"),
    [
        (False, {}, "unchecked"),
        (False, {"geometry_checked": True}, "good"),
        (True, {}, "good"),
        (False, {"trusted": False}, "bad"),
    ],
)
def test_the_live_banner_is_green_only_on_a_checked_or_simulated_bench(simulated, changes, banner):
    state = live.LiveState(SCENE, simulated)
    state.add_fix(fix_at(1, **changes))
    last = state.snapshot()["last"]
    assert last["banner"] == banner
    assert ("geometry unchecked" in last["detail"]) == (banner != "good")


def test_the_health_of_the_link(monkeypatch):
    state, now = live.LiveState(SCENE), [0.0]
    monkeypatch.setattr(live.time, "monotonic", lambda: now[0])
    assert state.snapshot()["link"]["status"] == "waiting"
    for frame in range(3):  # the pause between frames is no gap
        for step in range(10):
            state.add_slot(slot(frame + step / 100))
        state.add_fix(fix_at(frame))
    assert state.snapshot()["link"]["status"] == "ok"
    state.add_slot(slot(3.0))
    state.add_slot(slot(3.31))
    link = state.snapshot()["link"]
    assert (link["status"], link["detail"].endswith("1 of the last 28 came late, by up to 300 ms")) == ("gaps", True)
    now[0] = 5.0
    assert state.snapshot()["link"]["status"] == "stalled"
