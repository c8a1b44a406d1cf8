"""The GNU Radio driver against an emulated radio, with the faults that are reported of real ones."""

import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

import rishil
from processes import wait_until
from receivers.receiver_kit import (
    FaultyRadio,
    board_of,
    is_honest,
    is_right,
    listening,
    plan,
    steady,
    streamed_fix,
)
from rishil.model.errors import SpoiledSlot
from rishil_sim.emulators.stream import radio_tags, serve_stream
from rishil_sim.world import World
from scenes import paper_scene, warned


def at_slot(when, **faults):
    def inject(radio, slot):
        if slot == when:
            vars(radio).update(faults)

    return inject


def insist(receiver):
    for _ in range(8):
        with suppress(SpoiledSlot):
            return receiver.measure()
    raise AssertionError("every slot was spoiled")


@pytest.mark.parametrize(
    ("sink", "key", "tags", "tone_hz"),
    [("pub", b"", False, 0), ("pub", b"rx", True, -20e3), ("push", b"", False, 20e3), ("rep", b"", True, 0)],
)
def test_the_sink_its_tags_and_the_tone_are_found_unasked(sink, key, tags, tone_hz):
    with listening(steady(60 + 80j, tags=tags, tone_hz=tone_hz), sink=sink, key=key) as receiver:
        samples = np.array([receiver.measure() for _ in range(12)])
        assert receiver.warnings == []
        assert receiver.tone_hz == pytest.approx(tone_hz, rel=0.2)
    assert abs(samples.mean()) == pytest.approx(100, abs=1.5)
    assert samples.std() < 1.7  # the noise is 1, so the phase is continuous


def test_a_tone_too_weak_at_first_is_found_once_a_profile_brings_it_up():
    radio = steady(0)
    with listening(radio) as receiver:
        assert abs(receiver.measure()) < 5
        assert warned(receiver, "no tone")
        radio.signal = lambda: 100
        assert abs(receiver.measure()) == pytest.approx(100, abs=5)
        assert receiver.warnings == []


def test_no_sample_predates_its_profile_even_behind_a_backlog():
    radio = steady(100, tags=False)
    with listening(radio) as receiver:
        radio.paused = True
        time.sleep(0.4)
        radio.signal = lambda: 300
        threading.Timer(0.05, setattr, (radio, "paused", False)).start()
        assert abs(receiver.measure()) == pytest.approx(300, abs=5)


def test_a_profile_that_arrives_within_the_slot_spoils_it():
    radio = steady(100)
    with listening(radio, average_s=0.4) as receiver:
        threading.Timer(0.2, setattr, (radio, "signal", lambda: -100)).start()
        with pytest.raises(SpoiledSlot, match="guard_s"):
            receiver.measure()


@pytest.mark.slow
def test_a_stream_one_slot_behind_is_named_and_a_longer_guard_cures_it():
    scene = paper_scene()
    world, waiting = World(scene), [np.zeros((32, 32), int)]

    class LateBoard:
        def apply(self, states):
            waiting.append(states)
            world.hold(waiting.pop(0))

    with listening(FaultyRadio(world.signal)) as receiver:
        fix = rishil.run(scene, LateBoard(), receiver, plan=plan())
    assert not fix.trusted
    assert warned(fix, "receiver lag")

    line = [np.zeros((8000, 1))]  # 40 ms in the radio's buffers

    def delayed(samples):
        out, line[0] = np.split(np.vstack([line[0], samples]), [len(samples)])
        return out

    assert is_honest(streamed_fix({"distort": delayed}))
    assert is_right(streamed_fix({"distort": delayed}, guard_s=0.05))


def test_an_offset_of_whole_turns_a_slot_does_not_average_to_zero():
    with listening(steady(1000, tone_hz=20e3), average_s=0.001) as receiver:
        assert abs(receiver.measure()) == pytest.approx(1000, abs=15)


@pytest.mark.parametrize("uneven_s", [0, 0.02], ids=["even", "uneven"])
def test_an_offset_left_over_is_fitted_with_true_times(uneven_s):
    rng = np.random.default_rng(0)

    def drift(radio, slot):
        if slot == 0:
            radio.tone_hz += 1
        time.sleep(rng.uniform(0, uneven_s))

    fix = streamed_fix(on_slot=drift, offset_hz=3, sample_rate_hz=200e3)
    assert is_right(fix, plan(offset_hz=3).peb_m)
    assert fix.frequency_offset_hz == pytest.approx(1, abs=0.05)
    assert not warned(fix, "frequency offset")


def test_an_offset_beyond_the_scenes_is_refused_and_named_once_it_shows_within_a_slot():
    assert not streamed_fix(on_slot=at_slot(0, tone_hz=20e3 + 1)).trusted
    fix = streamed_fix(on_slot=at_slot(0, tone_hz=20e3 + 5))
    assert not fix.trusted
    assert warned(fix, "Hz may be left in the samples")


def test_a_tone_at_no_round_frequency_asks_for_an_allowance():
    for allowed_hz in (0, 1):
        scene = paper_scene(unknowns={"max_frequency_offset_hz": allowed_hz})
        with listening(steady(300, tone_hz=23417.31), scene, sample_rate_hz=200e3) as receiver:
            assert receiver.tone_hz == pytest.approx(23417.31, abs=0.03)
            assert warned(receiver, "max_frequency_offset_hz") == (not allowed_hz)


@pytest.mark.slow
def test_a_rate_that_was_measured_during_a_backlog_is_named():
    radio = steady(tone_hz=0)
    with listening(radio) as receiver:
        radio.rate_hz /= 2  # the queue has drained
        radio.start_s = time.perf_counter() - radio.taken / radio.rate_hz
        wait_until(lambda: receiver.measure() and warned(receiver, "set `sample_rate_hz`"))


def test_dropped_messages_are_reported_and_cost_no_phase():
    fix = streamed_fix(on_slot=lambda radio, slot: setattr(radio, "drop", 3003 * (slot % 5 == 2)))
    assert is_right(fix)
    assert warned(fix, "ZeroMQ dropped")


def test_a_slot_with_a_hole_is_spoiled():
    radio = steady()
    with listening(radio, average_s=0.4) as receiver:
        threading.Timer(0.2, setattr, (radio, "drop", 1024)).start()
        with pytest.raises(SpoiledSlot, match="dropped"):
            receiver.measure()


def test_the_tone_is_found_in_a_stream_full_of_holes():
    def lose_some(samples):
        radio.drop = 103 * (radio.taken // 20000 != (radio.taken - len(samples)) // 20000)
        return samples + 500

    radio = steady(distort=lose_some)
    with listening(radio, sample_rate_hz=200e3) as receiver:
        assert receiver.tone_hz == pytest.approx(20e3, abs=0.1)
        assert abs(insist(receiver)) == pytest.approx(100, abs=5)


def test_an_overflow_is_reported_and_bridged_by_the_radios_time():
    radio = steady()
    with listening(radio) as receiver:
        radio.stamp = True
        wait_until(lambda: not radio.stamp)
        before = insist(receiver)
        radio.overflow = 137
        assert abs(insist(receiver) - before) < 8
        assert warned(receiver, "overflowed")


def test_the_first_overflow_of_a_flowgraph_that_was_started_first_costs_only_a_new_phase():
    fix = streamed_fix(on_slot=at_slot(17, overflow=137))
    assert is_right(fix)
    assert warned(fix, "new phase") and warned(fix, "overflowed")


def test_every_overflow_of_a_radio_with_no_time_is_reported_as_one():
    radio = steady()
    radio.timed = False
    with listening(radio, sample_rate_hz=200e3) as receiver:
        insist(receiver)
        for count in range(1, 5):
            radio.overflow = 137
            wait_until(lambda: warned(receiver, f"overflowed {count} time"))  # noqa: B023 - called at once
            insist(receiver)
            assert receiver.phase_epoch >= count
        assert not warned(receiver, "retune")


def test_behind_a_decimator_the_radios_time_does_not_bridge_an_overflow():
    """The tag lands on the nearest sample that is kept, which leaves the tone's phase open."""
    radio = steady()
    radio.decimation = 10
    with listening(radio, sample_rate_hz=200e3) as receiver:
        radio.stamp = True
        wait_until(lambda: not radio.stamp)
        insist(receiver)
        before, radio.overflow = receiver.phase_epoch, 137
        insist(receiver)
        assert receiver.phase_epoch > before


def test_an_overflow_that_no_tag_shows_gives_no_confident_wrong_fix():
    fix = streamed_fix({"tags": False}, at_slot(12, overflow=137))
    assert fix.warnings or fix.sigma_m > 3 * plan().peb_m
    assert is_honest(fix)


def test_a_restarted_flowgraph_spoils_the_slot_and_begins_a_new_phase():
    radio = steady(tone_hz=0)
    with listening(radio) as receiver:
        receiver.measure()
        radio.sent = 0
        with pytest.raises(SpoiledSlot, match="restarted"):
            receiver.measure()
        assert receiver.phase_epoch == 1


@pytest.mark.parametrize(
    ("by_hz", "tuning_known"), [(0, True), (-45e3, True), (-45e3, False)], ids=["same", "known step", "unknown step"]
)
def test_a_retune_costs_only_a_new_phase(by_hz, tuning_known):
    def retune(radio, slot):
        if slot == 0 and tuning_known:
            radio.stamp = True
        if slot == 14:
            radio.retune(by_hz, phase_rad=2.0)

    fix = streamed_fix(on_slot=retune, sample_rate_hz=200e3)
    assert is_right(fix)
    assert warned(fix, "new phase")


def test_a_spur_is_not_taken_for_a_tone_that_is_weak_after_an_overflow():
    def add_spur(samples):
        return samples + 500 * np.exp(-0.5j * np.pi * np.arange(radio.taken - len(samples), radio.taken))[:, None]

    radio = steady(distort=add_spur)
    with listening(radio, tone_hz=20e3, sample_rate_hz=200e3) as receiver:
        receiver.measure()
        radio.signal, radio.overflow = (lambda: 0), 136
        assert abs(insist(receiver)) < 5
        radio.signal = lambda: 100
        assert abs(insist(receiver)) == pytest.approx(100, abs=5)


@pytest.mark.parametrize("stated", [{"sample_rate_hz": 200e3}, {}], ids=["stated", "measured"])
def test_the_rate_in_a_tag_is_not_believed_behind_a_decimator(stated):
    radio = steady()
    radio.more_tags = radio_tags(0, 10 * radio.rate_hz, radio.tuning_hz)[1:2]  # rx_rate
    with listening(radio, **stated) as receiver:
        assert warned(receiver, "that the rx_rate tag states") == (not stated)
        assert abs(insist(receiver)) == pytest.approx(100, abs=5)
        assert receiver.sample_rate_hz == pytest.approx(200e3, rel=0 if stated else 0.3)
        assert receiver.tone_hz == pytest.approx(20e3, rel=1e-6 if stated else 0.3)


@pytest.mark.parametrize(("amplitude", "clipped"), [(0.5, True), (0.2, False)])
def test_a_leak_at_dc_is_ignored_and_clipping_is_named(amplitude, clipped):
    def converter(samples):
        return np.clip((samples * 1e-4 + 0.7).view(float), -1, 1).view(complex)

    with listening(steady(amplitude * 1e4, distort=converter, tone_hz=12_050)) as receiver:
        assert abs(receiver.measure()) == pytest.approx(amplitude, abs=0.06 if clipped else 5e-4)
        assert warned(receiver, "clipping") == clipped


def test_a_leak_is_not_taken_for_a_tone_that_is_weak_at_first():
    radio = steady(0, distort=lambda samples: samples + 500)
    with listening(radio) as receiver:
        radio.signal = lambda: 100
        assert abs(receiver.measure()) == pytest.approx(100, abs=5)


def test_a_spur_taken_for_the_tone_is_named_and_tone_hz_cures_it():
    taken = [0]

    def spur(samples):
        taken[0] += len(samples)
        return samples + 500 * np.exp(-0.5j * np.pi * np.arange(taken[0] - len(samples), taken[0]))[:, None]

    fix = streamed_fix({"distort": spur}, sample_rate_hz=200e3)
    assert not fix.trusted
    assert warned(fix, "set `tone_hz = 20000`")
    assert is_right(streamed_fix({"distort": spur}, tone_hz=19e3, lit=False))


def test_a_reference_channel_cancels_a_wandering_oscillator_and_an_overflow():
    scene, rng, phase = paper_scene(), np.random.default_rng(0), [0.0]
    world = World(scene)

    def both():
        phase[0] += 0.1 * rng.standard_normal()
        return np.array([world.signal(), 3000]) * np.exp(1j * phase[0])

    def upset(slot):
        radio.tone_hz += 20
        radio.overflow = 137 * (slot == 9)

    radio = FaultyRadio(both, tone_hz=23417.31)
    with listening(radio, reference=True) as receiver:
        assert is_right(rishil.run(scene, board_of(world, upset), receiver, plan=plan()))
    with pytest.raises(rishil.DeviceError, match="reference = true"), listening(FaultyRadio(both)):
        pass


def test_a_silent_reference_is_named():
    with (
        listening(steady(np.array([100, 0])), reference=True) as receiver,
        pytest.raises(SpoiledSlot, match="second channel"),
    ):
        receiver.measure()


def test_power_only_gives_magnitudes_of_a_drifting_tone():
    radio = steady(60 + 80j)
    with listening(radio, power_only=True) as receiver:
        for _ in range(5):
            radio.tone_hz += 300
            assert receiver.measure() == pytest.approx(100, abs=5)
        assert (receiver.power_only, receiver.warnings, receiver.measure().imag) == (True, [], 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"tone_hz": 5.53e9}, "offset from"), ({"average_s": 0}, "positive"), ({"guard": 1}, "guard_s")],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(rishil.InputError, match=words), listening(steady(), **options):
        pass


@pytest.mark.parametrize("address", ["gnuradio", "gnuradio:5555"])
def test_an_address_needs_an_endpoint(address):
    with pytest.raises(rishil.InputError, match="tcp://HOST:PORT"):
        rishil.open_receiver(address, paper_scene())


def test_a_missing_flowgraph_and_a_message_sink_are_named_and_leave_no_thread():
    scene = paper_scene(receiver={"timeout_s": 0.3})
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(rishil.DeviceError, match="flowgraph is running"):
            rishil.open_receiver(f"gnuradio:tcp://127.0.0.1:{unused.getsockname()[1]}", scene)
    with (
        serve_stream(lambda: [struct.pack(">Bd", 4, 1.0)]) as at,
        pytest.raises(rishil.DeviceError, match="stream sink"),
    ):
        rishil.open_receiver(f"gnuradio:{at}", paper_scene())
    assert "rishil stream" not in [thread.name for thread in threading.enumerate()]
