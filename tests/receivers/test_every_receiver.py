"""One set of tests for every receiver's driver: a device that stops, in each of the ways that it can."""

import time
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

import rishil
from receivers.receiver_kit import QUICK, FaultyRadio, board_of, plan, visa_address
from rishil_sim.emulators.analyzer import AnalyzerEmulator
from rishil_sim.emulators.meter import MeterEmulator
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.sdr import ReaderEmulator, radio_for, serve_reader
from rishil_sim.emulators.servers import serve_tcp, serve_zmq
from rishil_sim.emulators.stream import serve_stream
from rishil_sim.world import World
from scenes import paper_scene

DRIVERS = ["zmq", "gnuradio", "uhd", "vna", "vna through VISA", "scpi", "scpi through VISA"]
TIMEOUT_S = 0.7


class Device(ExitStack):
    """An emulated receiver at `address`. After a mishap it answers nothing, though it may send bytes without end."""

    def __init__(self, world, driver):
        super().__init__()
        self._chatter = None
        if driver == "zmq":
            server = serve_zmq(self._until_mishap(ReceiverEmulator(world.measure).feed), unasked=self._unasked)
        elif driver == "gnuradio":
            self._radio = FaultyRadio(world.signal)
            server = serve_stream(self._frames)
        elif driver == "uhd":
            emulator = ReaderEmulator(partial(radio_for, world.signal, world.scene, 0))
            emulator.feed = self._until_mishap(emulator.feed)
            server = serve_reader(emulator)
        else:
            instrument = MeterEmulator(world.measure) if "scpi" in driver else AnalyzerEmulator(world.measure, "pna")

            def feed(data):
                replies = map(instrument.answer, data.decode().splitlines())
                return "".join(f"{reply}\n" for reply in replies if reply is not None).encode()

            server = serve_tcp(self._until_mishap(feed), unasked=self._unasked)
        endpoint = self.enter_context(server)
        self.address = f"{driver.split()[0]}:{visa_address(endpoint) if 'VISA' in driver else endpoint}"

    def unplug(self):
        self.close()

    def fall_silent(self):
        self._chatter = b""

    def chatter(self):
        self._chatter = b"7"

    def chatter_in_lines(self):
        self._chatter = b"busy\n"

    def _until_mishap(self, feed):
        return lambda data: feed(data) if self._chatter is None else self._chatter

    def _unasked(self):
        return self._chatter or b""

    def _frames(self):
        """A stream chatters by slowing to a trickle of samples."""
        if self._chatter is None:
            return self._radio.frames()
        time.sleep(0.05)
        return [self._radio.frame(self._radio.take(1))] if self._chatter else []


def opened(device, world):
    options = {"gnuradio": QUICK, "uhd": {"sample_rate_hz": 200e3}}.get(device.address.partition(":")[0], {})
    return rishil.open_receiver(device.address, world.scene.replace(receiver=options | {"timeout_s": TIMEOUT_S}))


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    "mishap",
    [
        "chatter",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("unplug", "fall_silent", "chatter_in_lines")),
    ],
)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_dead_receiver_is_a_prompt_error_that_keeps_the_slots(driver, mishap):
    world, times_s = World(paper_scene()), []

    def on_slot():
        times_s.append(time.monotonic())
        if len(times_s) == 3:
            getattr(device, mishap)()

    with Device(world, driver) as device, opened(device, world) as receiver:
        with pytest.raises(rishil.DeviceError, match=r"127\.0\.0\.1") as raised:
            rishil.run(world.scene, board_of(world), receiver, plan=plan(), on_slot=on_slot)
        assert time.monotonic() - times_s[-1] < 3 * TIMEOUT_S + 4  # the rest is for a busy machine
    assert len(raised.value.measured[0]) == 3


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_sample_follows_its_profile_for_one_client_after_another(driver):
    world = World(paper_scene(tx_power_dbm=50))
    levels = [abs(world.hold(states) or world.signal()) for states in plan().states]
    with Device(world, driver) as device:
        for _ in range(2):
            with opened(device, world) as receiver:
                weak, strong = (
                    abs(world.hold(plan().states[slot]) or receiver.measure())
                    for slot in np.argsort(levels)[[len(levels) // 2, -1]]
                )
            assert weak / strong == pytest.approx(sorted(levels)[len(levels) // 2] / max(levels), rel=0.05)
        with pytest.raises(rishil.DeviceError):
            receiver.measure()
