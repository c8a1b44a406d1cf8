"""The bytes and quirks are those of the published server and its example client."""

import socket
import time
from contextlib import contextmanager

import numpy as np
import pytest

import rishil
from devices.device_kit import random_profiles, scene_of
from processes import unserved_port
from rishil_drivers.boards.openris import encode_tile
from rishil_sim.emulators.openris import OpenRisEmulator, serve_openris
from rishil_sim.pytest_bench import scene_for

SCENE = scene_for("openris")
A, B = random_profiles(2, 16, 16, 1)
BLANK = b"01" + b";".join([b" ".join([b"0"] * 32)] * 16)


@contextmanager
def served(fault=lambda feed, frame: feed(frame), scene=SCENE, **options):
    """`fault` meets the first frame."""
    emulator, faults = OpenRisEmulator(lambda states: None), [fault]

    def feed(frame):
        return faults.pop()(emulator.feed, frame) if faults else emulator.feed(frame)

    with serve_openris(emulator, feed) as at, rishil.open_board(f"openris:{at}", scene.replace(board=options)) as board:
        yield emulator, board


@pytest.mark.parametrize(
    ("element", "polarisation", "offsets"),
    [((0, 0), "vertical", [64]), ((1, 2), "vertical", [188]), ((1, 2), "horizontal", [186]), ((15, 0), "both", [2, 4])],
)
def test_the_published_bytes(element, polarisation, offsets):
    states, wanted = np.zeros((16, 16), int), bytearray(BLANK)
    states[element] = 1
    for offset in offsets:
        wanted[offset] = ord("1")
    assert encode_tile(1, states, polarisation) == wanted and len(wanted) == 1025


@pytest.mark.parametrize(
    ("read", "reply", "exits", "lit"),
    [
        (BLANK[:500], b"", False, []),
        (BLANK + BLANK[:9], b"", False, []),
        (BLANK[:-2] + b"  ", b"b", False, []),
        (BLANK[:-1] + b"x", b"", True, []),
        (b"04" + BLANK[2:], b"", True, []),
        (b"001" + BLANK[3:], b"a", False, [[2, 15, 0, 0]]),
        (b"017" + BLANK[3:], b"a", False, [[0, 15, 0, 0]]),
    ],
    ids=["split", "joined", "too few numbers", "no number", "tile 4", "tile 0 is tile 3", "7 is 1"],
)
def test_the_emulator_has_the_quirks(read, reply, exits, lit):
    emulator = OpenRisEmulator(lambda states: None)
    assert (emulator.feed(read), emulator.exited, np.argwhere(emulator.cells).tolist()) == (reply, exits, lit)


def test_each_tile_gets_its_part():
    with served(scene=SCENE.replace(surface={"columns": 32}), tiles=[3, 1], polarisation="vertical") as (pi, board):
        board.apply(np.hstack([A, B]))
    assert np.array_equal(pi.cells[..., 1], [B, 0 * A, A]) and not pi.cells[..., 0].any()


@pytest.mark.parametrize(
    "fault",
    [
        lambda feed, frame: feed(frame[:500]) + feed(frame[500:]),
        lambda feed, frame: b"b",
        lambda feed, frame: time.sleep(0.25) or feed(frame),
    ],
    ids=["split on the way", "refused", "answered late"],
)
def test_a_spoiled_frame_is_sent_again_and_the_server_survives(fault):
    with served(fault, retry_s=0.1, timeout_s=20) as (pi, board):
        for states in (A, B):
            board.apply(states)
            assert np.array_equal(pi.cells[0, ..., 1], states)
    assert not pi.exited


@pytest.mark.slow
def test_a_frozen_server_is_given_up_within_ten_seconds():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        board = rishil.open_board(f"openris:127.0.0.1:{listener.getsockname()[1]}", SCENE)
        with listener.accept()[0] as connection:
            connection.sendall(b"a")
            board.apply(A)
            began = time.monotonic()
            with pytest.raises(rishil.DeviceError, match="no valid answer"), board:
                assert not board.still_holds()
                board.apply(A)
            assert time.monotonic() - began < 10


def test_a_server_that_is_not_running_is_named():
    with unserved_port() as port, pytest.raises(rishil.DeviceError, match="start its server"):
        rishil.open_board(f"openris:127.0.0.1:{port}", SCENE)


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        (scene_of(rows=16, columns=16, bits=1), "30 mm apart"),
        (scene_of(rows=16, columns=16, bits=1, pitch_m=0.03), "`states`"),
        (SCENE.replace(surface={"columns": 32}), "set `tiles`"),
        (SCENE.replace(board={"tiles": [4]}), "set `tiles`"),  # which would end the server
        (SCENE.replace(surface={"columns": 64}), "up to 3"),
        (SCENE.replace(board={"polarisation": "circular"}), "polarisation"),
    ],
)
def test_a_scene_that_does_not_fit_is_refused(scene, message):
    with unserved_port() as port, pytest.raises(rishil.InputError, match=message):
        rishil.open_board(f"openris:127.0.0.1:{port}", scene)


def test_there_is_no_default_host(monkeypatch):
    monkeypatch.setattr("socket.create_connection", lambda *_: pytest.fail("it tried to connect"))
    with pytest.raises(rishil.InputError, match="no default host"):
        rishil.open_board("openris:", SCENE)
