import re
import zlib
from pathlib import Path

import numpy as np
from cobs import cobs

from devices.device_kit import MemoryLink
from rishil_drivers import session
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_drivers.wire.messages import Command, Result
from rishil_sim.emulators.native import NativeEmulator

DOCUMENT = (Path(__file__).parents[2] / "firmware_protocol.md").read_text(encoding="utf-8")
FRAMES = [
    (bytes.fromhex(message.replace("|", "")), bytes.fromhex(wire))
    for message, wire in re.findall(r"^[<>] (.+)\n  wire (.+)$", DOCUMENT, re.MULTILINE)
]
EXCHANGES = [(request[1], reply[1]) for request, reply in zip(FRAMES[::2], FRAMES[1::2], strict=True)]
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
