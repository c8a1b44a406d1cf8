"""The analyzer driver at one frequency, against emulated instruments and their reported faults."""

import re
import socket
import sys
import time
from itertools import count

import pytest

import rishil
from receivers.receiver_kit import board_of, connected, is_right, logged, plan
from rishil.model.errors import SpoiledSlot
from rishil_drivers.receivers.vna.dialects import DIALECTS, dialect_of
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.world import World
from scenes import paper_scene, warned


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
    exchanges, analyzer = [], counting()
    with connected(logged(analyzer.answer, exchanges), if_bandwidth_hz=300) as receiver:
        assert [receiver.measure(), receiver.measure()] == [1 - 1j, 2 - 1j]
    assert (float(analyzer.settings["SENS1:FREQ:CW"]), analyzer.settings["SENS1:BWID"]) == (27_980_629_413, "300")
    assert not [line for line, _ in exchanges if "RST" in line or "PRES" in line or "POW" in line]


def test_power_only_gives_magnitudes():
    with connected(counting().answer, power_only=True) as receiver:
        assert (receiver.power_only, receiver.measure()) == (True, pytest.approx(2**0.5))


@pytest.mark.parametrize(
    ("identity", "dialect"),
    [
        ("Keysight Technologies,E5080B,MY1,A.15", "pna"),  # an ENA by name only
        ("Keysight Technologies,E5063A,MY1,A.05", "ena"),
        ("Rohde-Schwarz,ZNLE18-2Port,1,1.80", "rohde-schwarz"),
        ("Rohde&Schwarz,ZVA40-4Port,1,3.60", "rohde-schwarz"),
        ("Rohde&Schwarz,FSV3004,1,1.80", None),
        ("Rohde&Schwarz,NRP18S,1,2.40", None),
        ("Keysight Technologies,N9020B,MY1,A.25", None),
    ],
)
def test_only_network_analyzers_have_a_dialect(identity, dialect):
    assert dialect_of(identity) == dialect


@pytest.mark.parametrize("model", ["E5080B", "P5004A", "M9804A"])
def test_keysights_newer_models_are_read_by_measurement_number(model):
    analyzer = counting("e5080")
    analyzer.answers["*IDN?"] = f"Keysight Technologies,{model},MY1,A.15"
    assert analyzer.answer("CALC1:DATA? SDATA") is None
    with connected(analyzer.answer) as receiver:
        assert receiver.measure() == 1 - 1j


def test_librevna_loses_no_trigger_while_it_counts_as_running():
    analyzer = counting("librevna")
    with connected(analyzer.answer, if_bandwidth_hz=6) as receiver:
        assert [receiver.measure().real for _ in range(10)] == [1.5 + 2 * slot for slot in range(10)]
        assert receiver.warnings == []
    traces = [analyzer.answer("VNA:ACQ:SINGLE TRUE;VNA:TRAC:DATA? S21") for _ in range(20)]
    assert len(set(traces)) < 10  # the emulator does lose triggers that come without a STOP


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr("rishil_drivers.receivers.vna.receiver._LATE_TRACE_S", 0.02)


@pytest.mark.usefixtures("short_waits")
@pytest.mark.parametrize("family", DIALECTS)
def test_a_lost_trigger_spoils_the_slot_and_gives_no_stale_sample(family):
    world, lose = World(paper_scene()), []
    analyzer = AnalyzerEmulator(world.measure, family)

    def answer(line):
        return lose.pop() if lose and re.search(r"SING|INIT1:IMM", line) else analyzer.answer(line)

    board = board_of(world, lambda call: lose.append(None) if call % 5 == 2 else None)
    with connected(answer) as receiver:
        fix = rishil.run(world.scene, board, receiver, plan=plan())
    assert is_right(fix)
    assert warned(fix, "stale sweeps")


@pytest.mark.usefixtures("short_waits")
def test_the_trace_that_another_program_left_is_no_first_sample():
    analyzer = counting("pna")
    analyzer.answer("SENS1:SWE:POIN 1;SENS1:SWE:MODE SING")
    with (
        connected(lambda line: None if "SING" in line else analyzer.answer(line)) as receiver,
        pytest.raises(SpoiledSlot),
    ):
        receiver.measure()


@pytest.mark.usefixtures("short_waits")
@pytest.mark.parametrize("family", DIALECTS)
def test_an_analyzer_without_noise_may_repeat_itself(family):
    with connected(AnalyzerEmulator(lambda: 1e5, family).answer) as receiver:
        assert [receiver.measure() for _ in range(4)] == [1] * 4
        assert receiver.warnings == []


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


@pytest.mark.usefixtures("short_waits")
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


@pytest.mark.usefixtures("short_waits")
@pytest.mark.parametrize("bad", ["9.91E37,9.91E37", "EMPTY", "NaN,NaN", "1", "1,2,3,4", "\xe9"])
def test_data_that_is_no_sample_spoils_the_slot(bad):
    reads = count()
    assert is_right(
        fix_through("rohde-schwarz", lambda line, good: bad if "DATA?" in line and next(reads) == 3 else good)
    )
    with pytest.raises(rishil.DeviceError, match="8 times in a row: the analyzer"):
        fix_through("rohde-schwarz", lambda line, good: bad if "DATA?" in line else good)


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
        ("rohde-schwarz", {"*IDN?": "Rohde&Schwarz,FSV3004,1,1.80"}, {}, "FSV3004.*takes the address scpi:"),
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
    pytest.importorskip("pyvisa_py", reason="the vna extra is not installed")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"vna:TCPIP0::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        with pytest.raises(rishil.DeviceError, match="the analyzer at TCPIP0"):
            rishil.open_receiver(address, paper_scene(receiver={"timeout_s": 1}))
        monkeypatch.setitem(sys.modules, "pyvisa", None)
        with pytest.raises(rishil.InputError, match="pip install pyvisa pyvisa-py"):
            rishil.open_receiver(address, paper_scene())
