"""The bytes and quirks are those of the controller's published Verilog and host script."""

import numpy as np
import pytest

import rishil
from devices.device_kit import MemoryLink, Rig, random_profiles, scene_of
from rishil_drivers.boards.ctlab import Ctlab
from rishil_sim.emulators.ctlab import CtlabEmulator

A, B = random_profiles(2, 4, 4)


def new_rig():
    return Rig(CtlabEmulator, lambda link: Ctlab(link, timeout_s=0.5, retry_s=0.01))


@pytest.mark.parametrize(
    ("states", "command", "echo"),
    [
        ([1] + [0] * 15, b"+ 1@", "01000000"),
        ([0, 1, 2, 3] * 4, b"+3840206052@", "e4e4e4e4"),
        ([0] * 15 + [3], b"+3221225472@", "000000c0"),
    ],
)
def test_the_published_bytes(states, command, echo):
    rig = new_rig()
    assert rig.link.sent[-2:] == [b"+    0@", b"+-99;+ 0;"]
    rig.board.apply(np.reshape(states, (4, 4)))
    assert rig.link.sent[-2:] == [command, b"+ 0;"]
    assert rig.emulator.feed(command).hex() == echo and rig.shown[-1].ravel().tolist() == states


@pytest.mark.parametrize(
    ("sent", "echoed", "held"),
    [(b"+ 1@+ 2@", [1], 2), (b"+ 1@+ 0;+ 2@", [1, 2], 2), (b"+12x@", [122], 122), (b"+4294967297@", [1], 1),
     (b"+ 5@\n", [], 0)],
    ids=["no echo unless re-armed", "re-armed", "a stray byte repeats a digit", "wraps", "a line feed loses it"],
)  # fmt: skip
def test_the_emulator_has_the_quirks(sent, echoed, held):
    shown = []
    assert np.frombuffer(CtlabEmulator(shown.append).feed(sent), "<u4").tolist() == echoed
    assert shown[-1].ravel() @ 4 ** np.arange(16) == held


@pytest.mark.parametrize(
    "fault",
    [
        lambda feed, data: b"",
        lambda feed, data: feed(data[:3] + b"x" + data[4:]),
        lambda feed, data: feed(data)[:0],
        lambda feed, data: feed(data)[:3],
        lambda feed, data: b"\0" + feed(data),
    ],
    ids=["lost", "damaged", "echo lost", "echo cut short", "echo after noise"],
)
def test_a_spoiled_command_is_sent_again_after_a_re_arm(fault):
    rig, faults = new_rig(), [fault]
    rig.link.feed = lambda data: faults.pop()(rig.emulator.feed, data) if faults else rig.emulator.feed(data)
    rig.link.sent.clear()
    rig.board.apply(A)
    command, rearm, again = rig.link.sent[:3]
    assert (rearm, again) == (b"+ 0;", command) and np.array_equal(rig.shown[-1], A)


def test_a_board_left_unarmed_by_a_crashed_program_opens():
    emulator = CtlabEmulator(lambda states: None)
    emulator.feed(b"+ 7@+12")
    board = Ctlab(MemoryLink(emulator.feed), retry_s=0.01)
    board.apply(B)
    assert board.still_holds()


def test_a_wrong_echo_confirms_nothing():
    rig = new_rig()
    rig.link.feed = lambda data: bytes(4) * data.endswith(b"@")
    with pytest.raises(rishil.DeviceError, match="echoes other patterns"):
        rig.board.apply(A)
    assert not rig.board.still_holds()


def test_what_is_not_published_must_be_set(tmp_path):
    with pytest.raises(rishil.InputError, match=r"`pitch_m`.*`states`.*`wiring`"):
        rishil.open_board(f"ctlab:{tmp_path}/port", scene_of(rows=4, columns=4, bits=2))
