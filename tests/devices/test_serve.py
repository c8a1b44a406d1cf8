"""`rishil serve` and `rishil keys`. Addresses beyond loopback are only judged, never bound."""

import json
import signal
import subprocess
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import rishil
from devices.device_kit import FREE_PORT, bridged, posix, profiles_for, saved, scene_of
from processes import command_here, records, started
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import open_session
from rishil_drivers.bridge import Bridge, checked_endpoint
from rishil_drivers.conformance import check_protocol
from rishil_drivers.links.keys import read_keys, write_keys
from scenes import rishil_command

SCENE = scene_of(rows=4, columns=6, bits=2)
A, B = profiles_for(SCENE, 2)


def recording(shown):
    return lambda: SimpleNamespace(apply=shown.append)


def client(address, **options):
    return rishil.open_board(address, SCENE.replace(board=options))


@pytest.mark.rishil("all")
def test_any_board_is_served_and_its_reboot_reaches_the_client(rishil_bench):
    emulator, scene = rishil_bench.emulator, rishil_bench.scene
    with bridged(lambda: rishil_bench.open_board().device, scene) as address, rishil.open_board(address, scene) as far:
        for states in profiles_for(scene, 2):
            far.apply(states)
            assert far.still_holds() and np.array_equal(emulator.states, states)
            emulator.reboot()
            assert emulator.kind == "ctlab" or not far.still_holds()


def test_the_bridge_conforms():
    with bridged(recording([]), SCENE) as address, closing((session := open_session(address)).link):
        assert [point.verdict for point in check_protocol(session)] == ["pass"] * 10 + ["skip"] * 3


def test_one_client_has_control_until_it_leaves():
    with bridged(recording(shown := []), SCENE) as address:
        with client(address) as first:
            first.apply(A)
            with pytest.raises(rishil.DeviceError, match="another client controls it"):
                client(address, timeout_s=0.7)
            assert first.still_holds()
        with client(address) as second:
            second.apply(B)
    assert np.array_equal(shown, [A, B])


def test_a_failed_board_is_an_error_for_the_client_and_is_opened_again():
    shown, log = [], []
    boards = iter([SimpleNamespace(apply=lambda states: 1 / 0), SimpleNamespace(apply=shown.append)])
    with bridged(lambda: next(boards), SCENE, log=log.append) as address, client(address) as board:
        with pytest.raises(rishil.DeviceError, match="HARDWARE_FAULT"):
            board.apply(A)
        assert not board.still_holds()
        board.apply(B)
    assert np.array_equal(shown, [B]) and "the board failed: division by zero" in log


def test_messages_that_are_no_requests_do_not_stop_it():
    with (
        bridged(recording(shown := []), SCENE) as address,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as stray,
    ):
        stray.linger = 0
        stray.connect(address.removeprefix("zmq:"))
        for parts in ([b""], [b"hello"], [b"", b"\0\1\0", b"\xff" * 3000], [bytes(100_000)]):
            stray.send_multipart(parts)
        assert not stray.poll(100)
        with client(address) as board:
            board.apply(A)
    assert np.array_equal(shown, [A])


@pytest.mark.parametrize("wrong", ["no keys", "another pair", "its own secret"])
def test_a_client_with_a_wrong_key_cannot_change_the_board(tmp_path, wrong):
    ours, theirs = write_keys(tmp_path / "ours"), write_keys(tmp_path / "theirs")
    if wrong == "its own secret":  # it knows the server's public key, which is all that encryption alone asks for
        record = json.loads(theirs["client"].read_text()) | {"peer": read_keys(ours["client"], "client").peer.decode()}
        theirs["client"].write_text(json.dumps(record))
    shown, log, options = [], [], {} if wrong == "no keys" else {"keys": str(theirs["client"])}
    with bridged(recording(shown), SCENE, keys=read_keys(ours["server"], "server"), log=log.append) as address:
        with pytest.raises(rishil.DeviceError, match="keys"), client(address, timeout_s=0.7, **options) as board:
            board.apply(A)
        with client(address, keys=str(ours["client"])) as board:
            board.apply(B)
    assert np.array_equal(shown, [B])
    assert wrong != "its own secret" or "refused an unknown key from 127.0.0.1" in log


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_beyond_loopback_it_takes_keys_or_insecure(host):
    endpoint = f"tcp://{host}:7575"
    with pytest.raises(rishil.InputError, match=r"rishil keys.*--insecure"):
        checked_endpoint(endpoint, has_keys=False, insecure=False)
    assert checked_endpoint(endpoint, has_keys=True, insecure=False) == endpoint
    assert checked_endpoint(endpoint, has_keys=False, insecure=True) == endpoint


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--board", "sim", "--bind", "tcp://*:7575"], "anyone on the network"),
        (["--board", "sim", "--bind", "7575"], "tcp://HOST:PORT"),
        (["--board", "sim", "--bind", "tcp://127.0.0.1:70000"], "tcp://HOST:PORT"),
        (["--board", "sim", "--keys", "client.key"], "not a server's key"),
        (["--board", "sim", "--keys", "missing.key"], "missing.key"),
        (["--board", "sim", "--surface", "2"], "no surface 2"),
        ([], "no board to serve"),
    ],
)
def test_bad_input_is_refused_before_any_socket_exists(flags, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rishil.cli.commands.serve.until_stopped", ExitStack)  # pytest keeps its signal handlers
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("it got as far as a socket"))
    write_keys(tmp_path)
    assert message in command_here(capsys, "serve", saved(SCENE, tmp_path), *flags, status=2).err


def test_a_taken_port_leaves_the_board_alone():
    with bridged(recording([]), SCENE) as address, pytest.raises(rishil.InputError, match="cannot listen"):
        Bridge(lambda: pytest.fail("the board was opened"), Layout(4, 6, 4), address.removeprefix("zmq:"))


@posix
def test_keys_are_private_and_not_replaced_unasked(capsys, tmp_path):
    (paths,) = records(command_here(capsys, "keys", tmp_path / "new", "--json"))
    server = read_keys(paths["server"], "server")
    assert server.peer == read_keys(paths["client"], "client").public
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "new").iterdir()} == {0o600}
    assert "--overwrite" in command_here(capsys, "keys", tmp_path / "new", status=2).err
    assert read_keys(paths["server"], "server") == server
    command_here(capsys, "keys", tmp_path / "new", "--overwrite")
    assert read_keys(paths["server"], "server") != server


@pytest.mark.parametrize("damage", [{"secret": "short"}, {"peer": None}, {"peer": "~" * 40}, {"format_version": 99}])
def test_a_damaged_key_file_is_bad_input(tmp_path, damage):
    path = write_keys(tmp_path)["client"]
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(rishil.InputError, match=r"client\.key"):
        read_keys(path, "client")


@posix
@pytest.mark.rishil("serial")
class TestTheCommand:
    @pytest.fixture
    def rishil_scene(self):
        return SCENE.replace(surface={"wiring": {"transpose": True, "flip_rows": True, "codes": [2, 0, 3, 1]}})

    def test_it_serves_with_keys_and_the_wiring_is_applied_once(self, rishil_bench, tmp_path):
        emulator, scene, keys = rishil_bench.emulator, rishil_bench.scene, write_keys(tmp_path)
        flags = ["--bind", FREE_PORT, "--keys", keys["server"], "--json"]
        with started(rishil_command("serve", saved(scene, tmp_path), *flags), stderr=subprocess.PIPE) as process:
            served = json.loads(process.stdout.readline())
            far_scene = scene.replace(board={"address": served["board"], "keys": str(keys["client"]), "timeout_s": 30})
            with rishil.open_board(None, far_scene) as board:
                board.apply(A)
            assert served["encrypted"] and np.array_equal(emulator.states, A)
            process.send_signal(signal.SIGTERM)
            assert process.communicate(timeout=30) == ("", "a client has taken control\n")
            assert process.returncode == 0
