"""The analyzer driver, through real PyVISA, against emulated instruments and their reported faults."""

import socket
import sys
import time
from contextlib import contextmanager
from itertools import count

import pytest

import rishil
from receivers.receiver_kit import board_of, is_right, plan, warned
from rishil.model.errors import SpoiledSlot
from rishil_drivers.receivers.vna.dialects import DIALECTS, dialect_of
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator, serve_scpi
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.world import World
from scenes import paper_scene

pytest.importorskip("pyvisa_py", reason="the vna extra is not installed")


@contextmanager
def connected(answer, **options):
    with serve_scpi(answer) as at, rishil.open_receiver(f"vna:{at}", paper_scene(receiver=options)) as receiver:
        yield receiver


def counting(family="pna", **options):
    """Its points are 1, 2, 3, ... in the real part."""
    points = count(1)
    return AnalyzerEmulator(lambda: 1e5 * next(points) - 1e5j, family, **options)


def fix_through(family, fault, **options):
    """`fault(line, reply)` gives the reply that is sent."""
    world = World(paper_scene())
    analyzer = AnalyzerEmulator(world.measure, family)
    with connected(lambda line: fault(line, analyzer.answer(line)), **options) as receiver:
        return rishil.run(world.scene, board_of(world), receiver, plan=plan())


@pytest.mark.parametrize("family", DIALECTS)
def test_each_family_is_recognised_and_gives_a_fix_twice(family):
    world = World(paper_scene(receiver={"power_dbm": -10}))
    with serve_receiver(world, family) as address:
        for _ in range(2):  # the second finds what the first left on the instrument
            with rishil.open_receiver(address, world.scene) as receiver:
                fix = rishil.run(world.scene, board_of(world), receiver, plan=plan())
                assert (receiver.dialect, fix.warnings, is_right(fix)) == (family, [], True)


def test_the_users_calibration_and_power_are_left_alone():
    lines, analyzer = [], counting()
    with connected(lambda line: lines.append(line) or analyzer.answer(line), if_bandwidth_hz=300) as receiver:
        assert [receiver.measure(), receiver.measure()] == [1 - 1j, 2 - 1j]
    assert (float(analyzer.settings["SENS1:FREQ:CW"]), analyzer.settings["SENS1:BWID"]) == (27_980_629_413, "300")
    assert not [line for line in lines if "RST" in line or "PRES" in line or "POW" in line]


def test_power_only_gives_magnitudes():
    with connected(counting().answer, power_only=True) as receiver:
        assert (receiver.power_only, receiver.measure()) == (True, pytest.approx(2**0.5))


def test_the_e5080_is_an_ena_by_name_only():
    assert dialect_of("Keysight Technologies,E5080B,MY1,A.15") == "pna"
    assert dialect_of("Keysight Technologies,E5063A,MY1,A.05") == "ena"


def test_finished_may_refer_to_the_previous_sweep():
    analyzer, shown = counting("librevna"), {"trace": None, "from": 0}

    def answer(line):
        reply = analyzer.answer(line)
        if line == "VNA:ACQ:SINGLE TRUE" and shown["trace"]:
            shown["from"] = time.monotonic() + 0.4
        if "DATA?" in line:
            reply = shown["trace"] = shown["trace"] if time.monotonic() < shown["from"] else reply
        return reply

    with connected(answer) as receiver:
        assert [receiver.measure().real for _ in range(3)] == [1.5, 3.5, 5.5]
        assert warned(receiver, "stale")


def test_a_frozen_trace_is_never_a_sample():
    with pytest.raises(rishil.DeviceError, match="stale trace") as caught:
        fix_through("pna", lambda line, reply: "+1.0E-3,+2.0E-3" if "DATA?" in line else reply)
    assert not any(map(len, caught.value.measured))


def test_a_late_reply_does_not_answer_the_next_query():
    sweeps = count()

    def late(line, reply):
        if line == "*OPC?" and next(sweeps) == 5:
            time.sleep(1.2)
        return reply

    assert is_right(fix_through("pna", late, timeout_s=1))
    assert next(sweeps) == plan().slots + 1


@pytest.mark.parametrize("bad", ["9.91E37,9.91E37", "EMPTY", "NaN,NaN", "1", "1,2,3,4", "\xe9"])
def test_data_that_is_no_sample_spoils_the_slot(bad):
    reads = count()
    assert is_right(
        fix_through("rohde-schwarz", lambda line, good: bad if "DATA?" in line and next(reads) == 3 else good)
    )
    with pytest.raises(rishil.DeviceError, match="8 times in a row: the analyzer"):
        fix_through("rohde-schwarz", lambda line, good: bad if "DATA?" in line else good)


def test_an_analyzer_that_falls_silent_keeps_the_finished_slots():
    sweeps = count()
    with pytest.raises(rishil.DeviceError, match=r"analyzer at tcp.* did not answer \*OPC") as caught:
        fix_through("ena", lambda line, reply: None if line == "*OPC?" and next(sweeps) >= 17 else reply, timeout_s=0.5)
    assert len(caught.value.measured[0]) == 17


def test_faults_that_the_analyzer_reports_reach_the_user():
    analyzer = counting("librevna")
    with connected(analyzer.answer) as receiver:
        analyzer.answers["DEV:STA:ADCOVER?"] = "TRUE"
        receiver.measure()
        assert warned(receiver, "overloaded")
        analyzer.errors.append("any")
        with pytest.raises(SpoiledSlot, match="event status 32"):
            receiver.measure()
        analyzer.answers["DEV:STA:UNLO?"] = "TRUE"
        with pytest.raises(SpoiledSlot, match="lock"):
            receiver.measure()


@pytest.mark.parametrize(
    ("family", "answers", "options", "words"),
    [
        ("librevna", {"*IDN?": "LibreVNA,LibreVNA-GUI,1,1.4.1"}, {}, "1.6.0 or later"),
        ("librevna", {"*IDN?": "LibreVNA-GUI"}, {}, "1.6.0 or later"),
        ("librevna", {"DEV:CONN?": "Not connected"}, {}, "no device"),
        ("librevna", {"VNA:TRAC:LIST?": "S11"}, {}, "no trace named S21"),
        ("rohde-schwarz", {"OUTP1?": "0"}, {}, "switched off"),
        ("ena", {"*IDN?": "Acme,1,2,3"}, {}, "Acme.*set `dialect`"),
        ("ena", {}, {"dialect": "rohde-schwarz"}, "refused `CALC1:PAR:SDEF.*Undefined header"),
        ("ena", {}, {"dialect": "libre"}, "did you mean 'librevna'"),
        ("ena", {}, {"parameter": "21"}, "parameter"),
    ],
)
def test_an_analyzer_that_cannot_work_is_refused_with_the_reason(family, answers, options, words):
    analyzer = counting(family)
    analyzer.answers |= answers
    with pytest.raises(rishil.RishilError, match=words), connected(analyzer.answer, **options):
        pass


@pytest.mark.parametrize("family", FAMILIES)
def test_a_carrier_beyond_its_range_is_refused(family):
    with pytest.raises(rishil.InputError, match="reads back 6 GHz"), connected(counting(family, highest_hz=6e9).answer):
        pass


@pytest.mark.parametrize("address", ["vna", "vna:tcp://127.0.0.1", "vna:5025"])
def test_a_bad_address_shows_the_right_form(address):
    with pytest.raises(rishil.InputError, match="vna:tcp://HOST:PORT"):
        rishil.open_receiver(address, paper_scene())


def test_a_closed_port_and_a_missing_extra_are_named(monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"vna:TCPIP0::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        with pytest.raises(rishil.DeviceError, match="the analyzer at TCPIP0"):
            rishil.open_receiver(address, paper_scene(receiver={"timeout_s": 1}))
        monkeypatch.setitem(sys.modules, "pyvisa", None)
        with pytest.raises(rishil.InputError, match="pip install pyvisa pyvisa-py"):
            rishil.open_receiver(address, paper_scene())
