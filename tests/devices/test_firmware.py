"""The C firmware: on a pseudo-terminal, on a simulated AVR, and side by side with the Python emulator."""

import subprocess
import sys
import threading
import time
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rishil
from devices.device_kit import random_profiles, scene_of
from devices.firmware_kit import build, make, needs, running
from devices.fuzz import fuzz_script as fuzz
from processes import wait_until
from rishil_drivers.boards.native import open_session
from rishil_drivers.c_header import c_header
from rishil_drivers.conformance import check_protocol
from rishil_drivers.wire.frames import encode_frame
from rishil_drivers.wire.messages import Command, Request
from rishil_drivers.wire.profiles import pack_profile

SCENE = scene_of(rows=9, columns=16, bits=2).replace(board={"timeout_s": 30})
PROFILES = random_profiles(5)
ORDER = [0, 1, 0, 2, 3, 3, 4]
PORTS = ["host", pytest.param("avr", marks=pytest.mark.slow)]


def packed(profiles):
    return [pack_profile(states, 2) for states in profiles]


@pytest.fixture(scope="module", params=PORTS)
def command(request, tmp_path_factory):
    return build(request.param, tmp_path_factory.mktemp(request.param))


@pytest.fixture
def firmware(command):
    with running(command) as firmware:
        yield firmware


def test_it_conforms(firmware):
    session = open_session(firmware.address, timeout_s=30)
    with closing(session.link):
        assert [point for point in check_protocol(session) if point.verdict != "pass"] == []


def test_profiles_reach_the_outputs_and_a_reboot_is_noticed(firmware):
    with rishil.open_board(firmware.address, SCENE.replace(board={"verify": True})) as board:
        for states in PROFILES:
            board.apply(states)
        assert firmware.shown == packed([0 * PROFILES[0], *PROFILES]) and board.still_holds()
        boot_id = board.identity.boot_id
        firmware.reboot()
        wait_until(lambda: not any(firmware.shown[-1]))
        assert not board.still_holds()
        board.apply(PROFILES[0])
        assert firmware.shown[-1:] == packed(PROFILES[:1]) and board.identity.boot_id != boot_id


def test_playback_on_the_timer(firmware, command):
    on_avr = len(command) > 1  # its time is simulated, and so exact however busy this machine is
    with rishil.open_board(firmware.address, SCENE) as board:
        slot_us = 4000 + 32 * 36 if on_avr else 200_000
        order = ORDER * (14 if on_avr else 1)
        for _ in range(5):
            firmware.shown.clear(), firmware.syncs_us.clear()
            with suppress(() if on_avr else rishil.SpoiledSlot):
                board.play_timed(PROFILES[order], slot_us / 1e6)
                break
    assert firmware.shown == packed(PROFILES[order])
    lateness_us = np.array(firmware.syncs_us) - firmware.syncs_us[0] - slot_us * np.arange(len(order))
    assert np.abs(lateness_us).max() <= slot_us / 4


def test_a_stalled_board_breaks_off_rather_than_play_late(tmp_path):
    import signal

    def stall():
        wait_until(lambda: firmware.syncs_us)
        firmware._process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        firmware._process.send_signal(signal.SIGCONT)

    with running(build("host", tmp_path)) as firmware, rishil.open_board(firmware.address, SCENE) as board:
        threading.Thread(target=stall, daemon=True).start()
        with pytest.raises(rishil.SpoiledSlot, match="try longer slots"):
            board.play_timed(PROFILES[ORDER], 0.2)


def test_playback_on_the_trigger(firmware):
    done = threading.Event()

    def pulse():
        while not done.wait(0.2):
            firmware.trigger()

    with rishil.open_board(firmware.address, SCENE) as board:
        threading.Thread(target=pulse, daemon=True).start()
        try:
            board.play_timed(PROFILES[:3], 0.006, trigger=True)
        finally:
            done.set()
    assert firmware.shown[1:] == packed(PROFILES[:3])
    assert min(np.diff(firmware.syncs_us)) > 6000, "the edges set the pace, not the timer"


@pytest.mark.parametrize("port", PORTS)
def test_a_codebook_plays_round_and_round_until_a_host_takes_over(port, tmp_path):
    (tmp_path / "plan.h").write_text(c_header(PROFILES[ORDER], 2, "my_plan"))
    with running(build(port, tmp_path, codebook=tmp_path / "plan.h")) as firmware:
        wait_until(lambda: len(firmware.shown) > 2 * len(ORDER))
        assert firmware.shown[1 : 1 + 2 * len(ORDER)] == packed(PROFILES[ORDER * 2])
        with rishil.open_board(firmware.address, SCENE) as board:
            board.apply(3 - PROFILES[0])
            time.sleep(0.1)
            assert firmware.shown[-1:] == packed([3 - PROFILES[0]])


@pytest.mark.parametrize(("version", "rows", "message"), [(1, 16, "another board"), (2, 9, "format")])
def test_a_codebook_that_does_not_fit_does_not_compile(tmp_path, version, rows, message):
    needs()
    (tmp_path / "plan.h").write_text(c_header(PROFILES, 2, "plan").replace("VERSION 1", f"VERSION {version}"))
    done = make("host", tmp_path, rows=rows, bits=2, codebook=tmp_path / "plan.h")
    assert done.returncode and message in done.stderr


def test_a_header_holds_each_distinct_profile_once():
    header = c_header(np.array([[[0, 1, 2, 3]], [[3, 0, 0, 0]], [[0, 1, 2, 3]]]), 2, "p")
    assert "{\n    0x1b,\n    0xc0,\n}" in header and "{\n    0, 1, 0,\n}" in header


@pytest.mark.parametrize(
    ("states", "bits", "name"),
    [(PROFILES, 2, "a b */"), (PROFILES, 2, "1a"), (PROFILES, 1, "a"), (PROFILES[0], 2, "a"), (PROFILES, 9, "a")],
)
def test_a_header_refuses_bad_input(states, bits, name):
    with pytest.raises(rishil.InputError):
        c_header(states, bits, name)


@pytest.mark.slow
def test_an_avr_build_that_leaves_no_stack_is_refused(tmp_path):
    needs("avr-gcc")
    assert make("avr", tmp_path, rows=32, columns=32, bits=2).returncode == 0
    assert "region `data'" in make("avr", tmp_path, rows=32, columns=32, bits=2, profiles=6).stderr


small = st.integers(0, 4) | st.sampled_from([0xFFFF, 29, 36, 249, 300])
data = st.binary(max_size=40) | st.builds(bytes.__mul__, st.binary(min_size=1, max_size=1), st.integers(0, 249))


@st.composite
def damaged_frames(draw):
    frame = bytearray(encode_frame(Request(Command.IDENTIFY, 5, 6, draw(data)[:230]).encode()))
    at = draw(st.integers(0, len(frame)))
    frame[at : at + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(frame)


steps = st.one_of(
    st.builds(fuzz.step, st.just(fuzz.NOISE), data | damaged_frames()),
    st.builds(fuzz.step, st.integers(fuzz.MESSAGE, fuzz.SAME_REQUEST), data, st.integers(0, 11)),
    st.builds(fuzz.step, st.integers(fuzz.WAIT, fuzz.REBOOT), number=st.integers(0, 30)),
    st.builds(fuzz.request, st.just(Command.LOAD), st.just("HI"), small, small, data=data),
    st.builds(fuzz.request, st.just(Command.SELECT), st.just("H"), small),
    st.builds(fuzz.request, st.just(Command.READ), st.just("HIH"), small, small, small),
    st.builds(fuzz.request, st.just(Command.SCHEDULE), st.just("HH"), small, small),
    st.builds(fuzz.request, st.just(Command.PLAY), st.just("HIB"), st.just(3) | small, small, st.integers(0, 2)),
    st.builds(fuzz.request, st.sampled_from([Command.STATUS, Command.LIMITS, Command.PROGRESS])),
)


@pytest.fixture(scope="module")
def c_trace(tmp_path_factory):
    needs()
    return fuzz.build_c_trace(tmp_path_factory.mktemp("script"))


@settings(max_examples=150)
@given(start=st.sampled_from([*fuzz.seeds(), *map(fuzz.opening, range(4))]), rest=st.lists(steps, max_size=30))
def test_c_and_python_answer_alike(c_trace, start, rest):
    sent, shown, syncs = fuzz.python_trace(script := start + b"".join(rest))
    assert sent and (sent, shown, syncs) == c_trace(script)


@pytest.mark.slow
def test_a_short_fuzzing_run_under_the_sanitizers(tmp_path):
    needs("clang")
    runner = fuzz.FIRMWARE.parents[1] / "tests/devices/fuzz/run.py"
    done = subprocess.run([sys.executable, runner, "c", "5", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0 and "Done" in done.stderr, done.stderr[-3000:]
