"""The live page, in a browser and over HTTP."""

import http.client
import json
import signal as signals
import socket
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np
import pytest

from jobs.job_kit import command
from report.page_kit import MARKUP, SCENE, fix_at, slot
from rishil.files.templates import template
from rishil.model.errors import DeviceError, InputError
from rishil.report import live
from rishil_drivers.live_page import live_page
from scenes import rishil_command


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def track_of(page, count):
    """The y of the trusted fixes, once `count` fixes are drawn."""
    for _ in range(600):
        if len(drawn := page.evaluate("document.getElementById('track').data?.[0].y ?? []")) == count:
            return drawn
        page.wait_for_timeout(100)
    pytest.fail(f"{len(drawn)} fixes are drawn, not {count}")


def get(url, path, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read()
    finally:
        connection.close()


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 390])
def test_the_live_page_in_a_browser(visit, width):
    with live_page(SCENE) as view:
        page = visit(view.url, width)
        page.wait_for_selector("#link:has-text('No slot yet')")
        for number in range(1, 100):
            view.add_slot(slot(number / 25, state=1))
            view.add_fix(fix_at(number))
        view.add_fix(fix_at(100, trusted=False, label=MARKUP, warnings=[MARKUP], snr_db=np.nan))
        page.wait_for_selector("#fix.bad")
        assert page.inner_text("#fix").count(MARKUP) == 2
        drawn = track_of(page, 100)
        assert drawn == pytest.approx([fix_at(number).position_m[1] for number in range(1, 100)] + [None])
        assert page.evaluate("document.getElementById('profile').data[0].z") == [[64] * 32] * 32
        assert page.locator("#profile .colorbar text").all_text_contents() == ["0", "1", "2", "3", "state"]
        # An ellipse of 2 cm on a track of 1 m.
        assert page.locator("#ellipse .js-line").bounding_box()["height"] > 150
        assert "x from the fix (mm)" in page.text_content("#ellipse")
        view.ended = True
        page.wait_for_selector("#link:has-text('ended')")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends Ctrl-C as a signal")
def test_track_serves_the_page_through_a_pause_and_until_ctrl_c(tmp_path, capsys, visit):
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
            track.send_signal(signals.SIGSTOP)
            try:  # for longer than a request waits
                page.wait_for_selector("#link.bad span:text-matches('for ([7-9]|..) s')")
                assert page.locator("#fix.good").count() == 0 and "Out of date" in page.inner_text("#fix")
            finally:
                track.send_signal(signals.SIGCONT)
            page.wait_for_selector("#link:has-text('0.1 ms each')")
            track.send_signal(signals.SIGINT)
            assert track.wait(60) == 0
            page.wait_for_selector("#link:has-text('ended')")
        finally:
            track.kill()
    command(capsys, "report walk")
    assert "track lost" in (tmp_path / "walk.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_every_tab_learns_how_a_run_ended_and_follows_the_next(visit):
    # A browser runs no timer and draws no frame for a tab that has long been in the background.
    background = "window.setTimeout = window.setInterval = window.requestAnimationFrame = () => 0"
    with live_page(SCENE, simulated=True) as view:
        view.add_fix(fix_at(1))
        tabs = [visit(view.url), visit(view.url, 390, background)]

        def all_say(box, words):
            for tab in tabs:
                for _ in range(600):
                    if words in tab.inner_text(box):
                        break
                    tab.wait_for_timeout(100)
                assert words in tab.inner_text(box)

        all_say("#fix", "Fix 1")
        track_of(tabs[0], 1)
        for number in range(2, 31):
            view.add_fix(fix_at(number))
    all_say("#link", "Link: ended")
    all_say("#fix", "Fix 30")
    track_of(tabs[0], 30)

    with pytest.raises(DeviceError), live_page(SCENE, urlsplit(view.url).port, simulated=True) as again:
        for number in range(101, 104):
            again.add_fix(fix_at(number))
        all_say("#fix", "Fix 103")
        assert track_of(tabs[0], 3)[0] == pytest.approx(fix_at(101).position_m[1])
        raise DeviceError(f"the receiver closed its connection {MARKUP}")
    all_say("#link.failed", f"the receiver closed its connection {MARKUP}")
    assert tabs[0].locator("#fix.good").count() == 0


def test_the_server_stays_for_a_tab_that_asks_late():
    def ask(tab):
        return json.loads(get(view.url, f"/state?after=0&tab={tab}")[1])["link"]["status"]

    def ask_in_turn():
        while ask(1) != "ended":
            time.sleep(0.01)
        time.sleep(0.3)  # longer than the server takes to shut down
        return ask(2)

    with ThreadPoolExecutor() as pool, live_page(SCENE) as view:
        assert ask(1) == ask(2) == "waiting"
        late = pool.submit(ask_in_turn)
    assert late.result() == "ended"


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
        (True, {"covariance_m2": np.diag([0.01, 20, 0.01])}, "loose"),
    ],
)
def test_the_live_banner_is_green_only_on_a_checked_or_simulated_bench(simulated, changes, banner):
    state = live.LiveState(SCENE, simulated)
    state.add_fix(fix_at(1, **changes))
    last = state.snapshot()["last"]
    assert last["banner"] == banner
    assert ("geometry unchecked" in last["detail"]) == (banner in ("unchecked", "bad"))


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
