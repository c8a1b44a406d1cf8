import random

import numpy as np
import pytest

from devices.device_kit import MemoryLink, native_rig, random_profiles
from rishil.model.errors import DeviceError, InputError
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.messages import IDENTITY, Command, Reply, decode_request, encode_reply

A, B, C = random_profiles(3)


def request_in(frame):
    return decode_request(FrameDecoder().feed(frame)[0])


def commands(link):
    return [request_in(frame).command for frame in link.sent]


def answering(reply):
    return lambda frame: encode_frame(encode_reply(request_in(frame), reply))


def test_distinct_profiles_are_loaded_once_and_then_only_selected():
    rig, schedule = native_rig(), np.array([A, B, A, C, B])
    rig.board.preload(schedule)
    rig.board.preload(schedule)
    for states in schedule:
        rig.board.apply(states)
    assert commands(rig.link)[2:] == [Command.LOAD] * 6 + [Command.SELECT] * 5
    assert np.array_equal(rig.shown[1:], schedule)


@pytest.mark.parametrize("memory", [1, 2, 5])
def test_more_profiles_than_memory(memory):
    rig, profiles = native_rig(memory, verify=True), random_profiles(7)
    rig.board.preload(profiles)
    for states in [*profiles, *profiles]:
        rig.board.apply(states)
        assert rig.holds(states) and rig.board.still_holds()
        assert np.array_equal(rig.board.read_back(), states)


def test_loading_over_the_selected_profile_leaves_the_surface():
    rig = native_rig(1)
    rig.board.apply(A)
    rig.board.preload(np.array([B]))
    assert rig.holds(A) and rig.board.still_holds()
    assert rig.board.read_back() is None


def test_no_old_frame_changes_anything_even_from_an_earlier_session():
    rig = native_rig(1)
    rig.board.apply(A)
    board = NativeBoard(rig.link, Layout(9, 16, 4))
    board.apply(B)
    board.apply(C)
    for frame in rig.link.sent + rig.link.sent[::-1]:
        rig.emulator.feed(frame)
    assert np.array_equal(rig.shown[1:], [A, B, C])
    assert board.still_holds() and np.array_equal(board.read_back(), C)
    assert not rig.board.still_holds()


@pytest.mark.parametrize(("boot_id", "replayed"), [(0, 0), (0, 4), (1, 5)])
def test_a_reboot_is_noticed_even_if_old_frames_follow_it(boot_id, replayed):
    rig = native_rig()
    rig.board.apply(A)
    rig.emulator.reboot(boot_id)
    rig.emulator.feed(b"".join(rig.link.sent[:replayed]))
    assert not rig.board.still_holds()
    rig.board.apply(A)
    assert rig.holds(A) and rig.board.still_holds()


def test_a_late_reply_does_not_acknowledge_the_next_request():
    rig = native_rig(timeout_s=0.2)
    rig.board.preload(np.array([A, B]))
    rig.board.apply(A)
    late = rig.emulator.feed(rig.link.sent[-1])
    rig.link.feed = lambda frame: late
    with pytest.raises(DeviceError, match="no valid answer"):
        rig.board.apply(B)
    assert not rig.board.still_holds()
    rig.link.feed = rig.emulator.feed
    rig.board.apply(B)
    assert rig.holds(B)


@pytest.mark.parametrize("memory", [1, 3])
def test_a_bad_link_and_reboots_never_confirm_the_wrong_profile(memory):
    rig, rng, past = native_rig(memory, retry_s=1e-4), random.Random(memory), {"out": [], "back": []}

    def mangle(data, history):
        history.append(data)
        damaged = data[:5] + b"\x77" + data[6:]
        return rng.choices([data, b"", damaged, data * 2, rng.choice(history[-30:]) + data], [6, 1, 1, 1, 1])[0]

    def feed(data):
        if rng.random() < 0.02:
            rig.emulator.reboot()
        return mangle(rig.emulator.feed(mangle(data, past["out"])), past["back"])

    rig.link.feed, profiles, confirmed = feed, random_profiles(5), 0
    for _ in range(500):
        rig.board.apply(states := rng.choice(profiles))
        sampled = rig.shown[-1]
        if rig.board.still_holds():
            confirmed += 1
            assert np.array_equal(sampled, states)
    assert 400 < confirmed < 500


def test_a_board_that_keeps_rebooting_is_given_up():
    rig = native_rig()
    rig.link.feed = lambda frame: rig.emulator.reboot() or rig.emulator.feed(frame)
    with pytest.raises(DeviceError, match="power supply"):
        rig.board.apply(A)


def test_verify_catches_bad_memory():
    rig = native_rig(verify=True)
    ones = answering(Reply(0, b"\xff" * 34))

    def feed(frame):
        reply = rig.emulator.feed(frame)
        return ones(frame) if request_in(frame).command == Command.READ else reply

    rig.link.feed = feed
    with pytest.raises(DeviceError, match="reads back another profile"):
        rig.board.apply(A)


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (Reply(0, b"\2"), "version 2"),
        (Reply(0, b"\1\2"), "malformed"),
        (Reply(0, IDENTITY.pack(1, 9, 16, 2, 0, 48, 0, 0, 0)), "malformed"),
        (Reply(0, IDENTITY.pack(1, 9, 16, 2, 1, 19, 0, 0, 0)), "malformed"),
        (Reply(9), "BUSY"),
        (Reply(200), "error 200"),
    ],
)
def test_odd_firmware_is_named(reply, message):
    with pytest.raises(DeviceError, match=message):
        NativeBoard(MemoryLink(answering(reply)), Layout(9, 16, 4), timeout_s=0.2)


@pytest.mark.parametrize(
    ("states", "message"), [(A.T, "shape"), (A + 1, "0 to 3"), (A - 1, "0 to 3"), (A / 2, "integers")]
)
def test_bad_states_never_reach_the_board(states, message):
    rig = native_rig()
    with pytest.raises(InputError, match=message):
        rig.board.apply(states)
    assert commands(rig.link) == [Command.IDENTIFY, Command.OPEN]
