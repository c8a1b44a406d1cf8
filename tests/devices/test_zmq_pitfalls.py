"""Faults from public bug reports about ZeroMQ, on the board and the receiver that ask and are answered.

What only a stream can have (holes, a backlog of samples) is in tests/receivers/test_stream.py.
"""

import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

import rishil
from devices.device_kit import posix, random_profiles, saved, scene_of
from processes import started, unserved_port
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.servers import repeating, serve_zmq
from rishil_sim.emulators.stream import Radio, serve_stream

SCENE = scene_of(rows=9, columns=16, bits=2)
PROFILES = random_profiles(3)


class Board:
    def __init__(self):
        self.shown = []
        self.reset()

    def reset(self):
        self.answer = self.feed = NativeEmulator(self.shown.append, 9, 16, 2).feed

    def open(self, endpoint, **options):
        return rishil.open_board(f"zmq:{endpoint}", SCENE.replace(board=options))

    def play(self, board, slot):
        board.apply(PROFILES[slot])
        assert board.still_holds() and np.array_equal(self.shown[-1], PROFILES[slot])


class Receiver:
    """Its sample is the slot in which it was taken."""

    def __init__(self):
        self.slot = None
        self.reset()

    def reset(self):
        self.answer = self.feed = ReceiverEmulator(lambda: self.slot).feed

    def open(self, endpoint, **options):
        return rishil.open_receiver(f"zmq:{endpoint}", SCENE.replace(receiver={"retry_s": 0.1, **options}))

    def play(self, receiver, slot):
        self.slot = slot
        assert receiver.measure() == slot


@pytest.fixture(params=[Board, Receiver])
def far(request):
    """The far end. It serves through `feed`, which a test may swap for a faulty `answer`."""
    return request.param()


def serving(far, endpoint=":0"):
    return serve_zmq(lambda request: far.feed(request), int(endpoint.rpartition(":")[2]))


@contextmanager
def serving_with_rep(far):
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        socket.linger = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with repeating(lambda: socket.poll(20) and socket.send(far.feed(socket.recv()))):
            yield f"tcp://127.0.0.1:{port}"


@pytest.mark.parametrize("serve", [serving, serving_with_rep])
def test_after_a_timeout_old_replies_and_queued_requests_do_not_pass_for_the_next(far, serve):
    resume = threading.Event()
    with serve(far) as endpoint, far.open(endpoint, timeout_s=1) as device:
        far.play(device, 0)
        far.feed = lambda request: (far.answer(request), resume.wait(30))[0]
        with pytest.raises(rishil.DeviceError, match="no valid answer"):
            far.play(device, 1)  # ten copies of its request now wait at the server
        threading.Timer(0.05, resume.set).start()
        far.play(device, 2)


def test_a_request_that_died_with_the_server_is_sent_again_whole(far):
    taken = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with serving(far) as endpoint:
            device = far.open(endpoint, timeout_s=30)
            far.play(device, 0)
            far.feed = lambda request: taken.set() or b""
            playing = pool.submit(far.play, device, 0)
            assert taken.wait(30)
        far.reset()
        with device, serving(far, endpoint):
            playing.result()


def test_a_server_that_joins_late_misses_nothing(far):
    def first_slot():
        with far.open(endpoint, timeout_s=30) as device:
            far.play(device, 0)

    with ThreadPoolExecutor(1) as pool:
        with unserved_port() as port:
            endpoint = f"tcp://127.0.0.1:{port}"
            playing = pool.submit(first_slot)
            time.sleep(0.3)
            assert not playing.done()
        with serving(far, endpoint):
            playing.result()


def test_a_subscriber_waits_for_the_first_samples():
    radios, begins_at = [], time.monotonic() + 0.3

    def frames():
        if not radios and time.monotonic() > begins_at:
            radios.append(Radio(lambda: 100, rate_hz=50e3, tone_hz=5e3))
        return radios[0].frames() if radios else []

    scene = SCENE.replace(receiver={"timeout_s": 30})
    with serve_stream(frames) as endpoint, rishil.open_receiver(f"gnuradio:{endpoint}", scene):
        assert radios and radios[0].sent


def test_connecting_proves_nothing(far):
    silence = pytest.raises(rishil.DeviceError, match="that its server is running")
    with unserved_port() as port, silence, far.open(f"tcp://127.0.0.1:{port}", timeout_s=0.1) as device:
        far.play(device, 0)


def test_a_request_dropped_at_the_high_water_mark_is_repeated(far):
    with serving(far) as endpoint:
        device = far.open(endpoint, timeout_s=30)
        far.play(device, 0)
    time.sleep(0.1)
    for _ in range(3000):  # the queue holds 1000, and a full one must not block
        device.device._link.send(b"filler")
    with device, ThreadPoolExecutor(1) as pool:
        playing = pool.submit(far.play, device, 1)
        time.sleep(0.1)
        with serving(far, endpoint):
            playing.result()


LEAVES_EVERYTHING_OPEN = """
import contextlib, signal, sys, rishil
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.world import World
signal.signal(signal.SIGINT, signal.default_int_handler)
scene = rishil.load_scene(sys.argv[1])
with emulated_bench(World(scene), "zmq") as bench, emulated_bench(World(scene), "zmq", "gnuradio") as radio:
    board = rishil.open_board(bench.boards[0], scene.replace(board={"timeout_s": 60}))
    stream = rishil.open_receiver(radio.receivers[0], scene)
    receiver = rishil.open_receiver(bench.receivers[0], scene.replace(receiver={"timeout_s": 0.1}))
with contextlib.suppress(rishil.DeviceError):
    receiver.measure()
print("requests are waiting to be sent", flush=True)
board.apply([[0] * 16] * 9)
"""


@posix
@pytest.mark.slow
def test_unsent_requests_and_open_sockets_do_not_hold_up_the_exit(tmp_path):
    with started([sys.executable, "-c", LEAVES_EVERYTHING_OPEN, saved(SCENE, tmp_path)]) as process:
        assert "waiting" in process.stdout.readline()
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == -signal.SIGINT
