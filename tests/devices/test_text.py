"""The `text:` board. The tests that all boards share run it over TCP."""

import time

import numpy as np
import pytest

import rishil
from devices.device_kit import posix, profiles_for, scene_of
from processes import unserved_port
from rishil_sim.emulators.boards import EmulatedBoard
from rishil_sim.emulators.servers import serve_pty, serve_tcp

SCENE = scene_of(rows=2, columns=4, bits=2)
STATES = np.array([[0, 0, 2, 2], [3, 2, 1, 0]])  # packed, 0A E4: the first byte is a line feed


def opened(at, **options):
    return rishil.open_board(f"text:{at}", SCENE.replace(board=options))


@pytest.mark.parametrize("serve", [serve_tcp, pytest.param(serve_pty, marks=posix)])
@pytest.mark.parametrize(
    ("options", "line", "answer"),
    [
        ({"prefix": "!0x", "reply": "#OK"}, b"!0x0AE4\n", b"booting\r\n#OK\r\n"),
        ({"format": "digits", "terminator": "\r\n", "reply": "={pattern}"}, b"00223210\r\n", b"=00223210"),
        ({"format": "digits", "separator": ",", "reply": "a"}, b"0,0,2,2,3,2,1,0\n", b"a"),
        ({"prefix": "\xaa", "format": "bytes", "terminator": "", "reply": "\x06"}, b"\xaa\x0a\xe4", b"\x06"),
    ],
)
def test_the_line_follows_the_template(serve, options, line, answer):
    received = bytearray()
    with serve(lambda data: received.extend(data) or answer * (received == line)) as at, opened(at, **options) as board:
        board.apply(STATES)
    assert received == line


@pytest.mark.parametrize("form", [{"format": "bytes"}, {"format": "digits", "separator": " "}, {"terminator": ""}])
@pytest.mark.parametrize("answers", [{"reply": "{pattern}"}, {"reply": "", "query": "?"}])
def test_the_emulator_follows_the_template(form, answers):
    options = {"prefix": "P"} | form | answers
    with (
        EmulatedBoard("text", SCENE.surface, options=options) as emulator,
        rishil.open_board(emulator.address, SCENE.replace(board=options)) as board,
    ):
        for states in [STATES, *profiles_for(SCENE, 3)]:
            board.apply(states)
            assert np.array_equal(emulator.states, states)


@pytest.mark.parametrize("answer", ["NOT OK\n", "OKAY?\n"])
def test_another_answer_confirms_nothing_and_is_shown(answer):
    with (
        serve_tcp(lambda data: answer.encode()) as at,
        opened(at, reply="OK", timeout_s=0.3) as board,
        pytest.raises(rishil.DeviceError, match="no valid answer") as raised,
    ):
        board.apply(STATES)
    assert repr(answer) in str(raised.value)


def test_the_second_answer_to_a_repeated_line_does_not_confirm_the_next_profile():
    delays_s = [0.3, 0.05]

    def slow_and_then_dead(data):
        if not delays_s:
            return b""
        time.sleep(delays_s.pop(0))
        return b"OK\n"

    with serve_tcp(slow_and_then_dead) as at, opened(at, reply="OK", retry_s=0.25, timeout_s=0.6) as board:
        board.apply(STATES)
        with pytest.raises(rishil.DeviceError, match="no valid answer"):
            board.apply(3 - STATES)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, rishil.InputError, "`reply` is required"),
        ({"reply": "", "format": "hexa"}, rishil.InputError, "format: expected 'hex', 'digits' or 'bytes'"),
        ({"reply": "", "separator": ","}, rishil.InputError, "`separator` needs"),
        ({"reply": "✓"}, rishil.InputError, "no byte"),
        ({"reply": ""}, rishil.DeviceError, "cannot reach"),
    ],
)
def test_what_cannot_work_is_named(options, error, message):
    with unserved_port() as port, pytest.raises(error, match=message):
        opened(f"tcp://127.0.0.1:{port}", **options)
