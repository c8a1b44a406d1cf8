import json

import numpy as np
import pytest

from devices.device_kit import MemoryLink, Rig, random_profiles
from rishil.model.errors import DeviceError
from rishil_drivers.boards.opensourceris import OpenSourceRis
from rishil_sim.emulators.opensourceris import OpenSourceRisEmulator
from scenes import shared

A, B = random_profiles(2, 16, 16, 1)


def new_rig():
    return Rig(OpenSourceRisEmulator, lambda link: OpenSourceRis(link, timeout_s=0.5, retry_s=0.03))


def test_the_emulator_answers_like_the_firmware():
    cases = json.loads(shared("boards/opensourceris_transcripts.json").read_text())["cases"]
    assert len(cases) == 21
    for case in cases:
        shown = []
        assert OpenSourceRisEmulator(shown.append).feed(case["send"].encode()).decode() == case["reply"], case["name"]
        assert ["".join(map(str, row)) for row in shown[-1]] == case["rows_after"], case["name"]


def test_reset_clears_the_surface_and_prints_the_banner():
    rig = new_rig()
    rig.board.apply(A)
    banner = rig.emulator.feed(b"!Reset\n")
    assert len(banner) == 95 and banner.endswith(b"#READY!\n")
    assert not rig.shown[-1].any()


def test_the_first_digit_is_the_top_left_even_after_an_unfinished_line():
    link, states = MemoryLink(OpenSourceRisEmulator(len).feed), np.zeros((16, 16), int)
    link.feed(b"!0x12")
    states[0, 1] = 1
    OpenSourceRis(link, timeout_s=0.5, retry_s=0.03).apply(states)
    assert b"!0x4" + b"0" * 63 + b"\n" in link.sent


@pytest.mark.parametrize(
    "fault",
    [lambda line: b"", lambda line: line[:20], lambda line: b"!0x0000" + line[7:]],
    ids=["lost", "cut short", "acknowledged though damaged"],
)
def test_a_spoiled_command_is_sent_again(fault):
    rig, faults = new_rig(), [fault]
    rig.link.feed = lambda line: rig.emulator.feed(faults.pop()(line) if faults else line)
    rig.board.apply(A)
    assert np.array_equal(rig.shown[-1], A) and rig.board.still_holds()


def test_a_late_ok_confirms_nothing():
    rig = new_rig()
    rig.board.apply(A)
    rig.link.feed = lambda line: b"#OK\n" if line.startswith(b"!") else rig.emulator.feed(line)
    with pytest.raises(DeviceError, match="confirms no pattern"):
        rig.board.apply(B)
    assert not rig.board.still_holds()


@pytest.mark.parametrize(("states", "banner_arrives"), [(A, False), (0 * A, True)])
def test_a_reboot_is_noticed_by_the_pattern_or_by_the_banner(states, banner_arrives):
    rig = new_rig()
    rig.board.apply(states)
    banner = rig.emulator.reboot()
    if banner_arrives:
        rig.link.inbox.extend(bytes([byte]) for byte in banner)
    assert not rig.board.still_holds()
    rig.board.apply(states)
    assert rig.board.still_holds()


def test_the_pattern_is_read_back_from_the_board():
    rig = new_rig()
    rig.board.apply(A)
    assert np.array_equal(rig.board.read_back(), A)
    rig.emulator.reboot()
    assert not rig.board.read_back().any()
