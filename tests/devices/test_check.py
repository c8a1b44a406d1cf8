import numpy as np
import pytest
from serial.tools.list_ports_common import ListPortInfo

from devices.device_kit import MemoryLink, saved, scene_of
from processes import command_here, records
from rishil_drivers import conformance
from rishil_drivers.session import Session
from rishil_drivers.wire import frames
from rishil_drivers.wire.messages import Command, Reply, Result
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.servers import serve_zmq


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr("rishil_drivers.exercise._MOST_SLOTS", 10)
    monkeypatch.setattr(conformance, "_SILENCE_S", 0.02)


@pytest.mark.rishil("all")
def test_every_board_passes_and_is_timed(rishil_bench, capsys, tmp_path):
    found = records(command_here(capsys, "check", "--scene", saved(rishil_bench.scene, tmp_path), "--json"))
    timing, counts = found[-2:]
    assert counts["failed"] == 0 and counts["passed"] >= 2
    assert 0 < timing["round_trip_s"]["min"] <= timing["round_trip_s"]["median"] <= timing["round_trip_s"]["max"]
    assert 0 < timing["slots_per_s"] < 1 / timing["round_trip_s"]["min"]


@pytest.mark.rishil("opensourceris", "ctlab", "openris")
def test_a_board_of_known_size_needs_no_scene(rishil_bench, capsys):
    passed = 2 + rishil_bench.board_address.startswith("opensourceris")  # only it can read its pattern back
    assert f"{passed} passed, 0 failed" in command_here(capsys, "check", rishil_bench.board_address).out


def test_the_walk_shows_what_it_says(capsys, tmp_path):
    shown, scene = [], scene_of(rows=2, columns=3, bits=1, wiring={"flip_columns": True})
    with serve_zmq(NativeEmulator(shown.append, 2, 3, 1, schedule_slots=0).feed) as at:
        printed = command_here(capsys, "check", f"zmq:{at}", "--scene", saved(scene, tmp_path), "--walk", "--step", 0)
    said = [line.removeprefix("walk: ") for line in printed.out.splitlines() if line.startswith("walk")]
    seen = dict(zip(said, np.array(shown[-len(said) - 1 : -1]).tolist(), strict=True))
    assert seen["the top left element"] == [[0, 0, 1], [0, 0, 0]]
    assert seen["row 1 from the top"] == [[0, 0, 0], [1, 1, 1]]
    assert seen["column 2 from the left"] == [[1, 0, 0], [1, 0, 0]]
    assert not shown[-1].any()


class IgnoresTheCrc(NativeEmulator):
    def reboot(self, boot_id=0):
        super().reboot(boot_id)
        self._decoder._decode = lambda encoding: encoding[0] < len(encoding) and frames.cobs.decode(encoding)[:-4]


class ExecutesRepeats(NativeEmulator):
    def answer(self, request):
        self._sequence -= request.command == Command.LOAD and request.sequence == self._sequence
        return super().answer(request)


class TakesAnySequence(NativeEmulator):
    def answer(self, request):
        if request.command == Command.SELECT:
            self._sequence = request.sequence - 1
        return super().answer(request)


class KeepsOldProfiles(NativeEmulator):
    def _begin(self, session):
        memory = getattr(self, "_memory", {})
        super()._begin(session)
        self._memory = memory


class ReadsBackwards(NativeEmulator):
    def _read(self, *where):
        result, body = super()._read(*where)
        return Reply(result, body[::-1])


class ChecksNoIndex(NativeEmulator):
    def _unusable(self, index):
        return None if index in self._memory else Result.NOT_LOADED


class PlaysTooFast(NativeEmulator):
    def _play(self, slots, slot_us, trigger):
        return super()._play(slots, slot_us // 1000, trigger)


@pytest.mark.parametrize(
    ("firmware", "point"),
    [
        (IgnoresTheCrc, "damaged frames are ignored"),
        (ExecutesRepeats, "a repeat is executed once"),
        (TakesAnySequence, "sequence numbers and STATUS"),
        (KeepsOldProfiles, "OPEN and sessions"),
        (ReadsBackwards, "LOAD and READ"),
        (ChecksNoIndex, "bad requests are refused"),
        (PlaysTooFast, "playback on the timer"),
    ],
)
def test_a_flaw_fails_its_point(firmware, point, monkeypatch):
    monkeypatch.setattr(conformance, "_POINTS", {point: conformance._POINTS[point]})
    for board, verdict in [(firmware, "fail"), (NativeEmulator, "pass")]:
        session = Session(MemoryLink(board(lambda states: None, 9, 16, 2).feed), timeout_s=5, retry_s=5)
        assert [found.verdict for found in conformance.check_protocol(session)] == [verdict]


def test_a_failed_point_is_explained_and_sets_the_exit_status(capsys):
    with serve_zmq(ChecksNoIndex(lambda states: None, 9, 16, 2, schedule_slots=0).feed) as at:
        printed = command_here(capsys, "check", f"zmq:{at}", status=3)
    assert "FAIL  bad requests are refused: SELECT beyond the last index: expected BAD_INDEX" in printed.out
    assert "failed 1 point" in printed.err


def test_with_no_address_it_lists_the_serial_ports(capsys, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [ListPortInfo("COM7")])
    assert "rishil check serial:COM7" in command_here(capsys, "check").out
    assert [record["port"] for record in records(command_here(capsys, "check", "--json"))] == ["COM7"]
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    assert "No serial ports" in command_here(capsys, "check").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["COM3"], "DRIVER:REST"), (["sim"], "give --scene"), (["zmq:"], "no default"), (["zmq:", "--baud", 9], "baud")],
)
def test_bad_input(capsys, arguments, message):
    assert message in command_here(capsys, "check", *arguments, status=2).err
