import re
import zlib
from contextlib import closing

import numpy as np
from cobs import cobs

from devices.device_kit import MemoryLink, posix
from devices.firmware_kit import build, running
from rishil_drivers import session
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard, open_session
from rishil_drivers.wire.frames import FrameDecoder
from rishil_drivers.wire.messages import Command, Result, decode_reply, decode_request
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.world import VirtualClock
from scenes import ROOT

DOCUMENT = (ROOT / "firmware_protocol.md").read_text(encoding="utf-8")


def frames_in(text):
    """Each message of the examples, and its bytes on the wire."""
    return [
        (bytes.fromhex(message.replace("|", "")), bytes.fromhex(wire))
        for message, wire in re.findall(r"^[<>] (.+)\n  wire (.+)$", text, re.MULTILINE)
    ]


def exchanges_in(text):
    wires = [wire for _, wire in frames_in(text)]
    return list(zip(wires[::2], wires[1::2], strict=True))


FRAMES = frames_in(DOCUMENT)
EXCHANGES, TIMED_EXCHANGES = map(exchanges_in, DOCUMENT.split("### Timed playback, by example"))
PROFILE = np.zeros((9, 16), int)
PROFILE[0], PROFILE[-1, -1] = [0, 1, 2, 3] * 4, 3


def test_the_wire_bytes_are_the_messages_shown():
    assert len(FRAMES) == DOCUMENT.count("\n  wire ") > 0
    for message, wire in FRAMES:
        assert wire == b"\0" + cobs.encode(message + zlib.crc32(message).to_bytes(4, "little")) + b"\0"


def test_the_emulator_gives_the_documented_replies():
    shown = []
    emulator = NativeEmulator(shown.append, 9, 16, 2, profiles=2, largest_frame=48, boot_id=7, schedule_slots=0)
    for request, reply in EXCHANGES:
        assert emulator.feed(request) == reply
        assert emulator.feed(reply) == b"", "an echo must be ignored"
    assert np.array_equal(shown, [0 * PROFILE, PROFILE])


def test_the_driver_sends_the_documented_requests(monkeypatch):
    monkeypatch.setattr(session, "_new_token", iter([0xAABBCCDD, 0x11223344]).__next__)
    link = MemoryLink(dict(EXCHANGES[:6]).__getitem__)
    board = NativeBoard(link, Layout(9, 16, 4), retry_s=1)
    board.apply(PROFILE)
    assert board.still_holds()
    assert link.sent == [request for request, _ in EXCHANGES[:6]]


def test_every_code_is_documented():
    assert [c for c in Command if f"### {c.value} {c.name}\n" not in DOCUMENT] == []
    assert [r for r in Result if f"| {r.value} | {r.name} |" not in DOCUMENT] == []
    assert {message[0] for message, _ in FRAMES} >= set(Command), "each command has an example"


def test_the_cobs_table():
    rows = re.findall(r"^\| `([\da-f× ]+)` \| `([\da-f× ]+)` \|$", DOCUMENT, re.MULTILINE)
    assert len(rows) == 6
    for row in rows:
        plain, encoded = (bytes.fromhex(cell.replace("254×aa", "aa" * 254)) for cell in row)
        assert cobs.encode(plain) == encoded


def test_the_emulator_gives_the_documented_replies_in_timed_playback():
    clock, shown = VirtualClock(), []
    emulator = NativeEmulator(shown.append, 1, 8, 1, schedule_slots=100, shortest_slot_us=4000, clock=clock)
    emulator.identity = emulator.identity._replace(session=0x11223344)
    for request, reply in TIMED_EXCHANGES:
        assert emulator.feed(request) == reply
        clock.sleep(0.03)
    assert [states[0, -1] for states in shown] == [0, 1, 1, 0, 1]


@posix
def test_so_does_the_firmware(tmp_path, monkeypatch):
    """But for the last, since a busy computer may be late for a slot of 10 ms."""
    monkeypatch.setattr(session, "_new_token", lambda: 0x11223344)
    command = build("host", tmp_path, 1, 8, 1, schedule_slots=100, shortest_slot_us=4000)
    with running(command) as firmware, closing((board := open_session(firmware.address)).link):
        board.open(board.identify())
        for exchange in TIMED_EXCHANGES[:-1]:
            request, reply = FrameDecoder().feed(b"".join(exchange))
            assert board.ask(decode_request(request)) == decode_reply(decode_request(request), reply)
