"""Timed playback between the driver and the emulator, on a virtual clock."""

import numpy as np
import pytest

from devices.device_kit import MemoryLink, native_rig, random_profiles
from rishil import DeviceError, InputError, SpoiledSlot
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.world import VirtualClock

PROFILES = random_profiles(6)
SCHEDULE = PROFILES[np.random.default_rng(1).integers(4, size=50)]


class EventfulClock(VirtualClock):
    """Calls each of `events`, a list of (time, function), as its time passes."""

    events = ()

    def sleep(self, seconds):
        end = self.now() + seconds
        while self.events and self.events[0][0] <= end:
            at, event = self.events.pop(0)
            super().sleep(at - self.now())
            event()
        super().sleep(end - self.now())


@pytest.fixture
def rig():
    rig = native_rig(clock=EventfulClock(), timeout_s=0.5)
    rig.clock, rig.syncs = rig.emulator.clock, []
    rig.emulator.sync = lambda slot, time_s: rig.syncs.append(time_s)
    return rig


def test_every_slot_is_played_on_time_even_over_a_full_memory(rig):
    rig.board.preload(PROFILES[::-1])
    rig.board.play_timed(SCHEDULE, 0.1)
    assert np.array_equal(rig.shown[1:], SCHEDULE)
    assert rig.syncs == pytest.approx(0.1 * np.arange(50))
    assert rig.clock.now() == pytest.approx(5, abs=0.01)
    rig.board.apply(PROFILES[5])
    assert rig.holds(PROFILES[5]) and rig.board.still_holds()


def test_each_edge_begins_a_slot(rig):
    edges = [0.2, 0.31, 0.5]
    rig.clock.events = [(at, rig.emulator.trigger) for at in [*edges, 0.51]]
    rig.board.play_timed(PROFILES[:3], 0.1, trigger=True)
    assert np.array_equal(rig.shown[1:], PROFILES[:3])
    assert rig.syncs == pytest.approx(edges) and rig.clock.now() >= 0.6


def test_a_bouncing_trigger_spoils_playback(rig):
    rig.clock.events = [(at, rig.emulator.trigger) for at in (0.2, 0.201)]
    with pytest.raises(SpoiledSlot, match="after 1 of 3"):
        rig.board.play_timed(PROFILES[:3], 0.1, trigger=True)


def test_a_missing_trigger_is_an_error_and_disarms_the_board(rig):
    with pytest.raises(DeviceError, match="trigger's source") as raised:
        rig.board.play_timed(PROFILES[:3], 0.1, trigger=True)
    rig.emulator.trigger()
    assert raised.type is DeviceError and rig.syncs == []


@pytest.mark.parametrize("at_s", [0.01, 2.5, 4.99])
def test_a_reboot_spoils_playback_and_the_next_one_works(rig, at_s):
    rig.clock.events = [(at_s, rig.emulator.reboot)]
    with pytest.raises(SpoiledSlot, match="rebooted"):
        rig.board.play_timed(SCHEDULE, 0.1)
    rig.board.play_timed(SCHEDULE, 0.1)
    assert np.array_equal(rig.shown[-50:], SCHEDULE)


def test_a_board_that_dies_early_in_a_long_playback_is_noticed_early(rig):
    rig.clock.events = [(1.5, lambda: setattr(rig.link, "feed", lambda data: b""))]
    with pytest.raises(DeviceError, match="no valid answer"):
        rig.board.play_timed(SCHEDULE, 10)
    assert rig.clock.now() < 3


@pytest.mark.parametrize(
    ("profiles", "slot_s", "message"),
    [
        (PROFILES, 0.1, "stores 4 profiles"),
        (PROFILES[:0], 0.1, "1 to 4096 slots"),
        (PROFILES[[0] * 4097], 0.1, "1 to 4096 slots"),
        (SCHEDULE, 1e-5, "at least 0.0001 s"),
        (SCHEDULE, float("nan"), "not nan"),
    ],
)
def test_what_does_not_fit_is_bad_input(rig, profiles, slot_s, message):
    with pytest.raises(InputError, match=message):
        rig.board.play_timed(profiles, slot_s)
    assert len(rig.shown) == 1


def test_a_board_without_the_ability_is_bad_input():
    link = MemoryLink(NativeEmulator(lambda states: None, 9, 16, 2, schedule_slots=0).feed)
    with pytest.raises(InputError, match="no timed playback"):
        NativeBoard(link, Layout(9, 16, 4)).play_timed(SCHEDULE, 0.1)
