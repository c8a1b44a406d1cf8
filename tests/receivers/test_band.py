"""A scene with a band, through each receiver: those that sweep, and those that must say that they cannot."""

import re

import numpy as np
import pytest

import rishil
from receivers.receiver_kit import board_of, connected, logged, visa_address
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator
from rishil_sim.emulators.instruments import default_receiver, serve_receiver
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.servers import serve_tcp, serve_zmq
from rishil_sim.world import World
from scenes import USER, noise, paper_scene

BAND = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 41, "delay_s": 0}


def band_scene(**changes):
    return paper_scene(band=BAND, surface={"rows": 16, "columns": 16}, tx_power_dbm=30).replace(**changes)


@pytest.mark.parametrize("kind", [*FAMILIES, "zmq"])
def test_the_loop_gives_the_same_fix_through_each_receiver_as_straight_from_the_world(kind):
    def fix_from(world, receiver):
        return rishil.run(world.scene, board_of(world), receiver, at=USER, radius=0.05, slots=12)

    direct, world = World(band_scene()), World(band_scene())
    with serve_receiver(world, kind) as address, rishil.open_receiver(address, world.scene) as receiver:
        fix = fix_from(world, receiver)
    assert (fix.trusted, fix.warnings) == (True, [])
    assert np.linalg.norm(fix.position_m - USER) < 4 * fix.sigma_m < 0.02
    np.testing.assert_allclose(fix.position_m, fix_from(direct, direct).position_m, atol=0.01 * fix.sigma_m)


def analyzer_of(family, **options):
    """It measures a cable of 7.3 ns, with noise 80 dB down."""
    rng = np.random.default_rng(0)

    def sweep(frequencies_hz):
        return 1e5 * np.exp(-2j * np.pi * frequencies_hz * 7.3e-9) + 10 * noise(rng, len(frequencies_hz))

    return AnalyzerEmulator(None, family, sweep=sweep, **options)


def is_the_cable(trace):
    return np.allclose(trace, np.exp(-2j * np.pi * np.linspace(27.8e9, 28.2e9, 41) * 7.3e-9), atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slot_is_one_trigger_and_one_transfer_and_binary_where_the_instrument_can(family):
    exchanges, analyzer = [], analyzer_of(family)
    analyzer.answer("SENS1:SWE:TYPE LOG;VNA:SWEEPTYPE LOG")  # as the last user left it
    with connected(logged(analyzer.answer, exchanges), scene=band_scene()) as receiver:
        exchanges.clear()
        assert all(is_the_cable(receiver.measure()) for _ in range(3))
    assert sum(bool(re.search("SING|INIT1:IMM", line)) for line, _ in exchanges) == 3
    kind = str if family in ("copper-mountain", "librevna") else bytes
    assert [type(reply) for line, reply in exchanges if "DATA" in line] == [kind] * 3


def test_a_block_that_holds_line_ends_comes_whole_through_visa_even_in_pieces():
    values = np.frombuffer(b"\n\r\n#\n\n\xe0\x3f" * 82, "<c16")
    analyzer, pending = analyzer_of("pna"), []

    def feed(data):
        for line in data.decode().splitlines():
            reply = analyzer.answer(line)
            if isinstance(reply, bytes) and np.abs(np.frombuffer(reply[5:], "<f8")).max() < 2:
                reply = reply[:5] + values.tobytes()
                pending.extend([reply[301:] + b"\n", *[b""] * 10, reply[:301]])
            elif reply is not None:
                pending.insert(0, (reply if isinstance(reply, bytes) else reply.encode()) + b"\n")
        return pending.pop() if pending else b""

    with (
        serve_tcp(feed, unasked=lambda: feed(b"")) as at,
        rishil.open_receiver(f"vna:{visa_address(at)}", band_scene()) as receiver,
    ):
        assert np.array_equal(receiver.measure(), values)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_band_beyond_the_analyzers_range_is_refused_on_opening(family):
    with (
        pytest.raises(rishil.InputError, match=r"41 points from 27\.8 to 28 GHz, not the \[band\]"),
        connected(analyzer_of(family, highest_hz=28e9).answer, scene=band_scene()),
    ):
        pass


def test_more_points_than_the_analyzer_has_are_refused_on_opening():
    scene = band_scene(band={"points": 2001})
    with (
        pytest.raises(rishil.InputError, match="reads back 1601 points"),
        connected(analyzer_of("ena").answer, scene=scene),
    ):
        pass


@pytest.mark.parametrize("family", ["rohde-schwarz", "librevna"])
def test_frequencies_that_are_not_evenly_spaced_are_never_used(family):
    analyzer = analyzer_of(family)
    with (
        pytest.raises(rishil.InputError, match="for point 21"),
        connected(lambda line: analyzer.answer(line.replace(" LIN", " LOG")), scene=band_scene()) as receiver,
    ):
        receiver.measure()


def test_a_sweep_whose_end_is_still_the_old_one_is_waited_for():
    analyzer, traces = analyzer_of("pna"), []

    def answer(line):
        reply = analyzer.answer(line)
        traces.extend([reply] if "DATA" in line else [])
        second_slots_first_read = "DATA" in line and len(traces) == 3
        return reply[:-160] + traces[1][-160:] if second_slots_first_read else reply

    with connected(answer, scene=band_scene()) as receiver:
        first, second = receiver.measure(), receiver.measure()
    assert (second != first).all()


@pytest.mark.parametrize(
    ("address", "options", "words"),
    [
        ("gnuradio", {"power_only": True}, "for one tone"),
        ("scpi", {}, "reads power"),
        ("vna", {"power_only": True}, "keeps only the power"),
    ],
)
def test_a_receiver_that_cannot_sweep_says_so_on_opening(address, options, words):
    with (
        pytest.raises(rishil.InputError, match=rf"\[band\].*{words}"),
        connected(lambda line: None, address, band_scene(), **options),
    ):
        pass


@pytest.mark.parametrize(("scene", "values"), [(band_scene, 1), (band_scene, 40), (paper_scene, 41)])
def test_a_server_that_gives_the_wrong_length_is_named_and_no_slot_is_kept(scene, values):
    world, slots = World(scene()), []
    with (
        serve_zmq(ReceiverEmulator(lambda: np.ones(values, complex)).feed) as at,
        rishil.open_receiver(f"zmq:{at}", world.scene) as receiver,
        pytest.raises(rishil.InputError, match=rf"gave {values} value.*\[band\]"),
    ):
        rishil.run(world.scene, board_of(world), receiver, at=USER, radius=0.05, on_slot=lambda: slots.append(1))
    assert not slots


@pytest.mark.parametrize(
    ("changes", "kind"),
    [({}, "zmq"), ({"band": BAND}, "vna"), ({"receiver": {"address": "scpi:tcp://HOST:5025"}}, "scpi")],
)
def test_the_emulated_receiver_suits_the_scene(changes, kind):
    assert default_receiver(paper_scene(**changes)) == kind


def test_the_emulated_analyzer_speaks_the_scenes_dialect():
    world = World(band_scene(receiver={"dialect": "librevna"}))
    with serve_receiver(world, "vna") as address, rishil.open_receiver(address, world.scene) as receiver:
        assert receiver.measure().shape == (41,)
