"""The drivers over pseudo-terminals and loopback sockets."""

import json
import math
import signal
import time
from contextlib import closing

import pytest

from devices.device_kit import MemoryLink, posix, random_profiles, saved, scene_of
from processes import started
from rishil.model.errors import DeviceError, InputError, SpoiledSlot
from rishil_drivers.boards import native, opensourceris
from rishil_drivers.receivers.zmq_sample import SampleReceiver, open_receiver
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.servers import serve_pty, serve_zmq
from rishil_sim.world import World
from scenes import rishil_command

KINDS = ["zmq", pytest.param("serial", marks=posix), pytest.param("opensourceris", marks=posix)]
FACTORIES = {"serial": native.open_serial, "zmq": native.open_zmq, "opensourceris": opensourceris.open_board}
SCENE = scene_of(preset="opensourceris")
PROFILES = random_profiles(5, 16, 16, 1)


def board_at(address, scene=SCENE, **options):
    driver, _, rest = address.partition(":")
    return closing(FACTORIES[driver](rest, scene, **options))


def receiver_at(address, **options):
    return closing(open_receiver(address.removeprefix("zmq:"), SCENE, **options))


def assert_samples_match_a_twin(board_address, receiver_address, twin):
    with board_at(board_address) as board, receiver_at(receiver_address) as receiver:
        for states in PROFILES:
            board.apply(states)
            twin.hold(states)
            assert receiver.measure() == twin.measure()
            assert board.still_holds()


@pytest.mark.parametrize("kind", KINDS)
def test_a_bench_serves_one_client_after_another(kind):
    twin = World(SCENE)
    with emulated_bench(World(SCENE), kind) as bench:
        for _ in range(2):
            assert_samples_match_a_twin(bench.boards[0], bench.receivers[0], twin)


@pytest.mark.parametrize("kind", KINDS)
def test_a_board_that_is_not_the_scenes_is_refused_and_released(kind):
    with emulated_bench(World(SCENE), kind) as bench:
        for rows, bits in [(8, 1), (16, 2)]:
            with pytest.raises(InputError, match=f"is 16 x 16, 1-bit, but .* {rows} x 16, {bits}-bit"):
                board_at(bench.boards[0], scene_of(rows=rows, columns=16, bits=bits))
        with pytest.raises(InputError, match="continuous"):
            board_at(bench.boards[0], scene_of(rows=16, columns=16, bits="continuous"))
        with board_at(bench.boards[0]) as board:
            board.apply(PROFILES[0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_silent_board_is_a_device_error(kind):
    serve = serve_zmq if kind == "zmq" else serve_pty
    with serve(lambda data: b"") as rest, pytest.raises(DeviceError, match=f"no valid answer .* on {rest}"):
        board_at(f"{kind}:{rest}", timeout_s=0.1, retry_s=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_an_unplugged_board_is_a_device_error(kind):
    with emulated_bench(World(SCENE), kind) as bench:
        opened = board_at(bench.boards[0], timeout_s=0.5)
    with opened as board:
        for _ in range(2):
            with pytest.raises(DeviceError, match=r"lost serial port|no valid answer"):
                board.apply(PROFILES[0])


@pytest.mark.parametrize("address", ["serial:", "opensourceris:", "zmq:", "zmq:5555"])
def test_an_incomplete_address_is_bad_input(address):
    with pytest.raises(InputError, match=r"COM3|tcp://HOST:PORT"):
        board_at(address)


def test_a_slow_receivers_repeated_replies_never_answer_the_next_request():
    samples = iter([1j, 2j, 3j])
    emulator = ReceiverEmulator(lambda: time.sleep(0.05) or next(samples))
    with serve_zmq(emulator.feed) as endpoint, receiver_at(endpoint, retry_s=0.01) as receiver:
        assert [receiver.measure() for _ in range(3)] == [1j, 2j, 3j]


@pytest.mark.parametrize(
    ("feed", "error", "message"),
    [
        (lambda request: request + b"\1overflow", SpoiledSlot, "overflow"),
        (ReceiverEmulator(lambda: complex(math.nan)).feed, SpoiledSlot, "not a finite"),
        (lambda request: request + b"\2no radio", DeviceError, "no radio"),
        (lambda request: request + b"\0short", DeviceError, "malformed"),
        (lambda request: b"", DeviceError, "no valid answer from the receiver"),
    ],
)
def test_receiver_faults(feed, error, message):
    with pytest.raises(DeviceError, match=message) as raised:
        SampleReceiver(MemoryLink(feed), timeout_s=0.2, retry_s=1).measure()
    assert raised.type is error


@posix
@pytest.mark.parametrize(("stop", "flags"), [(signal.SIGTERM, ["--json"]), (signal.SIGINT, [])])
def test_the_emulate_command_serves_until_it_is_stopped(tmp_path, stop, flags):
    path = tmp_path / "scene.toml"
    path.write_text('carrier_hz = 5.53e9\nbase_station_m = [1, 2, 0]\n[surface]\npreset = "opensourceris"\n')
    with started(rishil_command("emulate", path, "--user", "0,3,1", "--seed", "5", *flags)) as process:
        lines = (line.strip() for line in process.stdout)
        found = json.loads(next(lines)) if flags else dict(next(lines).split(": ") for _ in range(2))
        assert found["board"].startswith("opensourceris:")
        twin = World(SCENE.replace(simulation={"user_m": [[0, 3, 1]], "seed": 5}))
        assert_samples_match_a_twin(found["board"], found["receiver"], twin)
        process.send_signal(stop)
        assert process.wait(20) == 0


def test_it_serves_the_devices_that_suit_the_scene(tmp_path):
    band = {"start_hz": 5.5e9, "stop_hz": 5.56e9, "points": 3}
    scene = SCENE.replace(band=band, board={"address": "text:COM3", "reply": "OK"})
    with started(rishil_command("emulate", saved(scene, tmp_path), "--json")) as process:
        found = json.loads(process.stdout.readline())
    assert found["board"].startswith("text:tcp://127.0.0.1:") and found["receiver"].startswith("vna:")
