"""The `csi:` driver, on real captures and on emulated cards."""

import socket
import struct
import time
from contextlib import contextmanager
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rishil
from devices.device_kit import posix
from receivers.receiver_kit import preset, shape_error
from rishil.model.notice import codes_of
from rishil_drivers.receivers.csi.packets import NexmonParser, esp32_packet
from rishil_drivers.receivers.csi.subcarriers import picking
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.emulators.servers import repeating, serve_pty
from rishil_sim.emulators.wifi import SENDER, Card
from rishil_sim.world import World
from scenes import shared

OTHER = "02:00:00:00:00:07"


def scene_on(centre_mhz, edge, **receiver):
    start_hz, stop_hz = (1e6 * centre_mhz + side * edge * 312.5e3 for side in (-1, 1))
    band = {"start_hz": start_hz, "stop_hz": stop_hz, "points": 2 * edge + 1}
    surface = {} if centre_mhz > 5000 else {"preset": None, "pitch_m": [0.05, 0.05]}
    return preset("wifi", carrier_hz=1e6 * centre_mhz, band=band, surface=surface, receiver=receiver)


def esp32_capture():
    return shared("measured/csi/esp32.csv").read_bytes().splitlines(keepends=True)


def nexmon_capture():
    """The UDP payloads of the pcap file."""
    data, at, payloads = shared("measured/csi/nexmon.pcap").read_bytes(), 24, []
    while at < len(data):
        (size,) = struct.unpack_from("<I", data, at + 8)
        payloads.append(data[at + 16 + 42 : (at := at + 16 + size)])
    return payloads


@contextmanager
def esp32(lines, scene):
    """The driver, on a port that prints `lines()` every 2 ms."""
    with (
        serve_pty(bytes, tick=lambda: 0.002, unasked=lines) as port,
        rishil.open_receiver(f"csi:{port}", scene) as card,
    ):
        yield card


@contextmanager
def nexmon(datagrams, scene):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            address = probe.getsockname()
        with (
            repeating(lambda: time.sleep(0.001) or sender.sendto(datagrams(), address)),
            rishil.open_receiver(f"csi:udp://127.0.0.1:{address[1]}", scene) as card,
        ):
            yield card


def test_the_esp32_capture_is_read_as_csiread_reads_it():
    theirs = pytest.importorskip("csiread").ESP32(str(shared("measured/csi/esp32.csv")), if_report=False)
    theirs.read()
    packets = [esp32_packet(line.decode()) for line in esp32_capture()]
    assert [packet.sender for packet in packets] == list(theirs.mac)
    assert [packet.stamp_s for packet in packets] == pytest.approx(theirs.local_timestamp / 1e6)
    for ((centre_hz, values, valid),), expected in zip((each.estimates for each in packets), theirs.csi, strict=True):
        assert (centre_hz, valid.sum()) == (2412e6, 52)
        assert np.array_equal(values, expected * valid)


def test_the_nexmon_capture_is_read_as_csiread_reads_it_and_its_rotation_is_undone():
    theirs = pytest.importorskip("csiread").Nexmon(str(shared("measured/csi/nexmon.pcap")), "4358", 80, False)
    theirs.read()
    packets = list(map(NexmonParser("4358"), nexmon_capture()))
    assert [packet.chain for packet in packets] == list(zip(theirs.core, theirs.spatial, strict=True))
    for packet, expected in zip(packets, theirs.csi, strict=True):
        ((centre_hz, values, valid),) = packet.estimates
        assert (packet.sender, centre_hz, valid.sum()) == ("00:12:34:56:78:9b", 5775e6, 234)
        assert np.array_equal(values, np.fft.fftshift(expected) * valid)
        assert values[64] / values[63] * values[61] / values[62] == pytest.approx(-1, abs=0.4)
        sweep = picking(scene_on(5775, 122).band, [packet]).sweep(packet)
        steps = (sweep[1:] * sweep[:-1].conj())[sweep[1:] * sweep[:-1] != 0]
        assert abs(np.angle(steps / steps.mean())).max() < 1  # a rotation left in would be π/2 or π


@pytest.mark.parametrize(
    ("centre_mhz", "edge", "chip"),
    [
        *(pytest.param(*channel, None, marks=posix) for channel in [(2437, 26), (2447, 58), (5540, 26), (5550, 58)]),
        *[(5540, 26, "4339"), (5550, 58, "43455c0"), (5530, 122, "4358"), (5530, 122, "4366c0")],
    ],
)
def test_each_card_gives_the_worlds_channel(centre_mhz, edge, chip):
    if chip in ("4358", "4366c0"):
        pytest.importorskip("csiread")
    world = World(scene_on(centre_mhz, edge, **({"chip": chip} if chip else {})).replace(tx_power_dbm=20))
    with serve_receiver(world, "csi") as address, rishil.open_receiver(address, world.scene) as card:
        sweep, channel = card.measure(), world.signal()
        assert shape_error(sweep, channel) < 0.02 * abs(channel).mean()  # an ESP32's rounding leaves about 0.01
        assert (card.free_running, card.sender, card.warnings, sweep[edge]) == (True, SENDER, [], 0)
        assert np.count_nonzero(sweep) > 1.8 * edge


def card_of(channel, sender=SENDER):
    return Card(lambda hz: channel((hz - 5540e6) / 8e6) + 0j, scene_on(5540, 26).band, sender)


SLOPED, FLAT = (lambda x: 2 + x), np.ones_like
POINTS = np.arange(-26, 27) * 312.5e3 / 8e6


@posix
def test_other_senders_and_damaged_lines_are_left_out_and_counted():
    ours, theirs = card_of(SLOPED), card_of(FLAT, OTHER)
    lines = cycle(
        [
            ours.esp32_line,
            theirs.esp32_line,
            lambda: b"I (312) wifi: a line of the log\r\n",
            lambda: ours.esp32_line()[:150] + ours.esp32_line(),
            lambda: ours.esp32_line().replace(b",", b"\xff", 40),
            lambda: ours.esp32_line().replace(b"]", b",1,2]"),
        ]
    )
    with esp32(lambda: next(lines)(), scene_on(5540, 26, sender=SENDER.upper(), packets=6)) as card:
        assert shape_error(card.measure(), SLOPED(POINTS)) < 0.05
        assert codes_of(card.warnings) == ["damaged_packets"]
    with (
        pytest.raises(rishil.InputError, match=f"several senders.*{OTHER}"),
        esp32(lambda: next(lines)(), scene_on(5540, 26)),
    ):
        pass
    absent = scene_on(5540, 26, sender=OTHER, timeout_s=0.3)
    with pytest.raises(rishil.DeviceError, match=f"no packet of {OTHER}.*{SENDER}"), esp32(ours.esp32_line, absent):
        pass


@posix
def test_lines_that_waited_in_the_card_are_dropped_by_their_stamps():
    now, held, until_s = [card_of(FLAT)], [], [0.0]

    def lines():
        held.append(now[0].esp32_line())
        return b"" if time.monotonic() < until_s[0] else held.pop(0) + (held.pop(0) if held else b"")

    with esp32(lines, scene_on(5540, 26)) as card:
        until_s[0] = time.monotonic() + 0.3
        time.sleep(0.15)
        now[0] = card_of(SLOPED)
        assert shape_error(card.measure(), SLOPED(POINTS)) < 0.05


def test_queued_and_damaged_datagrams_and_other_cores_are_dropped():
    now, flat = [card_of(FLAT)], card_of(FLAT)

    def other_core():
        return (datagram := flat.nexmon_datagram("4339"))[:12] + b"\x01" + datagram[13:]

    kinds = cycle([lambda: now[0].nexmon_datagram("4339"), other_core, lambda: other_core()[:99], lambda: b""])
    with nexmon(lambda: next(kinds)(), scene_on(5540, 26, chip=4339)) as card:
        time.sleep(0.2)
        now[0] = card_of(SLOPED)
        assert shape_error(card.measure(), SLOPED(POINTS)) < 0.01
        assert card.damaged


@posix
def test_a_band_on_another_channel_is_refused_with_the_right_one():
    right = "start_hz = 5531.875e6, stop_hz = 5548.125e6, points = 53"
    with pytest.raises(rishil.InputError, match=right), esp32(card_of(FLAT).esp32_line, scene_on(5520, 26)):
        pass


@pytest.mark.parametrize(
    ("address", "options", "words"),
    [
        ("csi", {}, "no serial port"),
        ("csi:udp://:5500", {"chip": "4339"}, "HOST:PORT"),
        ("csi:udp://127.0.0.1", {"chip": "4339"}, "HOST:PORT"),
        ("csi:udp://127.0.0.1:0", {}, "set `chip`"),
        ("csi:udp://127.0.0.1:0", {"chip": "43455"}, "43455c0"),
        ("csi:udp://127.0.0.1:0", {"sender": "router"}, "MAC address"),
    ],
)
def test_a_bad_address_or_option_is_named(address, options, words):
    with pytest.raises(rishil.InputError, match=words):
        rishil.open_receiver(address, preset("wifi", receiver=options))


@given(st.integers(0, 420), st.integers(0, 40), st.text(' ,-.09[]"e', max_size=12))
def test_a_garbled_line_parses_or_is_a_value_error(at, lost, put):
    line = card_of(FLAT).esp32_line().decode()
    try:
        assert np.isfinite(esp32_packet(line[:at] + put + line[at + lost :]).estimates[0].values).all()
    except ValueError as error:
        assert str(error)


@pytest.mark.slow
@pytest.mark.parametrize("capture", [pytest.param("esp32", marks=posix), "nexmon"])
def test_real_packets_with_unrelated_profiles_give_no_trusted_fix(capture):
    if capture == "esp32":
        opened = esp32(cycle(esp32_capture()).__next__, scene := scene_on(2412, 26, packets=1, guard_s=0))
    else:
        pytest.importorskip("csiread")
        opened = nexmon(cycle(nexmon_capture()).__next__, scene := scene_on(5775, 122, chip=4358, packets=1, guard_s=0))
    with rishil.open_board("sim", scene) as board, opened as card:
        assert not any(rishil.run(scene, board, card, slots=slots, seed=slots).trusted for slots in (12, 48))
