"""Faults from public bug reports about serial ports, on every serial driver."""

import time
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import serial

import rishil
from devices.device_kit import played, posix, profiles_for
from rishil_drivers.links import serial_port
from rishil_sim.emulators.ctlab import CtlabEmulator
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.opensourceris import OpenSourceRisEmulator
from rishil_sim.emulators.servers import serve_pty
from rishil_sim.pytest_bench import scene_for

pytestmark = posix
NOISE = b"\xa9\xff\x00rst:0x1\r\n"
EMULATORS = {
    "serial": lambda latch: NativeEmulator(latch, 12, 16, 2),
    "opensourceris": OpenSourceRisEmulator,
    "ctlab": CtlabEmulator,
}


class Lab:
    """A board on a pseudo-terminal, behind `feed`, which a test may swap. `ports` has pyserial's objects."""

    def __init__(self, kind, stack):
        self.kind, self.scene, self.shown, self.ports, self._stack = kind, scene_for(kind), [], [], stack
        self.profiles = profiles_for(self.scene, 20)
        self.emulator = EMULATORS[kind](self.shown.append)
        self.feed, self.cable = self.emulator.feed, stack.enter_context(ExitStack())
        self.path = self.cable.enter_context(serve_pty(lambda data: self.feed(data)))

    def open(self, path=None, **options):
        address = f"{self.kind}:{path or self.path}"
        return self._stack.enter_context(rishil.open_board(address, self.scene.replace(board=options)))

    def holds(self, slot):
        return np.array_equal(self.shown[-1], self.profiles[slot])

    def play(self, board, during_slot=lambda slot: None):
        """The real loop, where a sample is the number of the profile on the surface. Returns the slots' times."""
        calls = iter(range(1000))

        def measure():
            during_slot(next(calls))
            return next(filter(self.holds, range(20)), -1)

        slots = played(self.scene, board, SimpleNamespace(measure=measure), self.profiles)
        assert slots.samples.tolist() == list(range(20))
        return slots.times_s


@pytest.fixture(params=EMULATORS)
def lab(request, monkeypatch):
    with ExitStack() as stack:
        lab, really_open = Lab(request.param, stack), serial.Serial.open
        monkeypatch.setattr(serial.Serial, "open", lambda port: lab.ports.append(port) or really_open(port))
        monkeypatch.setattr(serial_port, "comports", lambda: [SimpleNamespace(device="COM7")])
        yield lab


@pytest.mark.slow
def test_opening_the_port_resets_the_board(lab):
    with lab.open() as board:
        board.apply(lab.profiles[0])
    lab.emulator.reboot()
    awake_at = time.monotonic() + 2
    lab.feed = lambda data: lab.emulator.feed(data) if time.monotonic() > awake_at else b""
    board = lab.open()
    assert not board.still_holds()
    board.apply(lab.profiles[0])
    assert lab.holds(0)


@pytest.mark.parametrize("lab", ["serial", "ctlab"], indirect=True)
def test_dtr_or_rts_holds_the_board_in_reset(lab):
    lab.feed = lambda data: b"" if lab.ports[-1].dtr or lab.ports[-1].rts else lab.emulator.feed(data)
    with pytest.raises(rishil.DeviceError, match="set `dtr` or `rts` to false"):
        lab.open(timeout_s=0.1, dtr=False)
    lab.open(dtr=False, rts=False).apply(lab.profiles[0])
    assert lab.holds(0)


@pytest.mark.parametrize("lab", ["opensourceris"], indirect=True)
def test_but_an_opensourceris_is_silent_without_rts(lab):
    lab.feed = lambda data: lab.emulator.feed(data) if lab.ports[-1].rts else b""
    lab.open().apply(lab.profiles[0])
    assert lab.holds(0)


def test_boot_noise_at_the_start_and_at_slot_17(lab):
    pending = [NOISE]

    def feed(data):
        reply = lab.emulator.feed(data)
        return (pending.pop() if reply and pending else b"") + reply

    def reboot(slot):
        if slot == 17:
            lab.emulator.reboot()
            pending.append(NOISE)

    lab.feed = feed
    lab.play(lab.open(), reboot)
    assert not pending


def test_replies_that_come_a_byte_at_a_time_are_put_together(lab, monkeypatch):
    monkeypatch.setattr(serial.Serial, "in_waiting", 0)
    lab.play(lab.open())


@pytest.mark.slow
def test_the_rest_of_half_a_reply_does_not_acknowledge_the_next_slot(lab):
    board, rest = lab.open(timeout_s=1, retry_s=0.1), []
    if hasattr(board, "preload"):
        board.preload(lab.profiles)

    def cut_short(data):
        reply = b"" if rest else lab.emulator.feed(data)
        rest.extend([reply[2:]] if reply else [])
        return reply[:2]

    for slot, lab.feed in enumerate([cut_short, lambda data: rest.pop() if rest else b""]):
        with pytest.raises(rishil.DeviceError):
            board.apply(lab.profiles[slot])
        assert lab.holds(0) and not board.still_holds()
    lab.feed = lab.emulator.feed
    board.apply(lab.profiles[1])
    assert lab.holds(1)


def test_unplugging_closes_the_port(lab):
    """That the finished slots are kept is in test_every_board.py."""
    with pytest.raises(rishil.DeviceError, match=f"lost serial port {lab.path}"):
        lab.play(lab.open(), lambda slot: slot == 17 and lab.cable.close())
    assert not lab.ports[0].is_open


@pytest.mark.parametrize("call", ["read", "write", "in_waiting"])
def test_each_of_the_three_errors_of_an_unplugged_port_is_ours(lab, monkeypatch, call):
    import termios

    def raising(kind):
        def fail(*_):
            raise kind(5, "Input/output error")

        return fail

    board = lab.open()
    monkeypatch.setattr(serial.Serial, "reset_output_buffer", raising(termios.error))
    fault = property(raising(OSError)) if call == "in_waiting" else raising(serial.SerialException)
    monkeypatch.setattr(serial.Serial, call, fault)
    with pytest.raises(rishil.DeviceError, match="lost serial port"):
        board.apply(lab.profiles[0])
    assert not lab.ports[0].is_open


def test_a_port_is_not_opened_twice_even_by_another_name(lab, tmp_path):
    (tmp_path / "alias").symlink_to(lab.path)
    pair = lab.scene.replace(surface=[lab.scene.surface] * 2)
    board = lab.open()
    for path in (lab.path, tmp_path / "alias"):
        with pytest.raises(rishil.DeviceError, match="already open"):
            rishil.open_board(f"{lab.kind}:{path}", pair, 1)
    board.apply(lab.profiles[0])
    assert lab.holds(0)


def test_a_latency_timer_shows_in_the_slot_times(lab, monkeypatch):
    asked = []

    def refuse(port, low_latency):
        asked.append(low_latency)
        raise ValueError("this adapter has no such mode")

    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", refuse, raising=False)
    lab.feed = lambda data: (reply := lab.emulator.feed(data)) and (time.sleep(0.016) or reply)
    assert np.diff(lab.play(lab.open())).min() >= 0.016
    assert asked == [True]


@pytest.mark.parametrize("name", ["COM0", "com10", r"\\.\COM10", "3"])
def test_windows_port_names_pass_untouched(lab, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rishil.DeviceError, match="does not exist; ports found: COM7"):
        lab.open(name)
    (tmp_path / name).symlink_to(lab.path)
    assert lab.open(name) and lab.ports[-1].port == name


def test_a_number_is_no_address():
    with pytest.raises(rishil.InputError, match="address"):
        scene_for("serial").replace(board={"address": 3})


def test_a_write_to_a_board_that_stopped_reading_ends(lab, monkeypatch):
    import termios

    board = lab.open()
    board.apply(lab.profiles[0])
    assert lab.ports[0].write_timeout < 5
    lab.ports[0].write_timeout = 0.1
    termios.tcflow(lab.ports[0].fileno(), termios.TCOOFF)
    with pytest.raises(rishil.DeviceError, match="Write timeout"):
        board.apply(lab.profiles[1])
    assert not board.still_holds()


def test_flush_is_never_called(lab, monkeypatch):
    monkeypatch.setattr(serial.Serial, "flush", lambda port: pytest.fail("flush() can block for ever"))
    with lab.open() as board:
        lab.play(board)
