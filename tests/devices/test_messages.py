"""Errors that say what is wrong in the user's own terms."""

import subprocess
import zlib

import pytest
from cobs import cobs

import rishil
from devices.device_kit import scene_of
from rishil_drivers.links import keys
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.servers import serve_zmq

SCENE = scene_of(rows=4, columns=4, bits=1)


def test_a_board_with_a_wrong_crc_is_not_called_silent():
    emulator, sent = NativeEmulator(len, 4, 4, 1), []

    def big_endian_crc(request):
        message = cobs.decode(emulator.feed(request).strip(b"\0"))[:-4]
        sent[:] = b"\0" + cobs.encode(message + zlib.crc32(message).to_bytes(4, "big")) + b"\0", zlib.crc32(message)
        return sent[0]

    with serve_zmq(big_endian_crc) as endpoint, pytest.raises(rishil.DeviceError, match="bytes came") as raised:
        rishil.open_board(f"zmq:{endpoint}", SCENE.replace(board={"timeout_s": 0.5}))
    frame, crc = sent
    assert frame.hex(" ") in str(raised.value)
    assert f"wrong CRC: {crc.to_bytes(4, 'big').hex(' ')}," in str(raised.value)
    assert f"gives {crc.to_bytes(4, 'little').hex(' ')}" in str(raised.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surface": {"rows": 0}}, "surface.rows: expected 1 or more, not 0"),
        ({"surface": {"rows": 2.5}}, "surface.rows: expected a whole number, not 2.5"),
        ({"surface": {"states": [[0, 0]]}}, "surface.states: too few values; give at least 2"),
        ({"surface": {"states": [[0, 0], [0, "x"]]}}, "surface.states: expected a number, not 'x'"),
        ({"surface": {"outline": "oval"}}, "surface.outline: expected 'round', not 'oval'"),
        ({"base_station_m": [1, 2, 3, 4]}, "base_station_m: too many values; give at most 3"),
        ({"base_station_m": 5}, "base_station_m: expected a list in square brackets, not 5"),
        ({"region": 1}, "region: expected a table of keys, not 1"),
    ],
)
def test_a_scene_error_is_in_plain_words_and_says_nothing_else(changes, message):
    with pytest.raises(rishil.InputError) as raised:
        SCENE.replace(**changes)
    assert str(raised.value) == message


def test_on_windows_a_key_file_loses_its_inherited_access_before_it_gets_the_secret(tmp_path, monkeypatch):
    """Against a stand-in for icacls."""
    calls = []
    monkeypatch.setattr(keys, "_ON_WINDOWS", True)
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: calls.append([*words[1:], tmp_path.joinpath(words[1]).read_text()])
    )
    paths = keys.write_keys(tmp_path)
    assert calls == [[str(path), "/inheritance:r", "/grant:r", "*S-1-3-4:F", ""] for path in paths.values()]
    monkeypatch.setattr(subprocess, "run", lambda words, **_: tmp_path.joinpath("missing").read_text())
    with pytest.raises(rishil.InputError, match="cannot keep other users from reading"):
        keys.write_keys(tmp_path / "stick")
    assert (tmp_path / "stick/server.key").read_text() == ""
