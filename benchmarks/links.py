"""What selecting a preloaded profile costs, as a ratio to a bare pyserial or pyzmq round trip of the same bytes.

    python benchmarks/links.py

The board is in another process and as quick as we can make it, since its time counts on both sides of the ratio: the
C firmware on a pseudo-terminal, and a ZeroMQ server that only acknowledges a SELECT. Blocks of each kind alternate,
and medians of wall-clock time are shown. Needs a C compiler and make.
"""

import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import serial
import zmq

import rishil
from rishil_drivers.wire.frames import FrameDecoder, encode_frame
from rishil_drivers.wire.messages import SELECT, Command, Reply, Request, Result, decode_request, encode_reply
from rishil_sim.emulators.native import NativeEmulator

SIDE, BITS = 32, 2
PROFILES = np.random.default_rng(0).integers(2**BITS, size=(40, SIDE, SIDE))
WIRINGS = {"plain": {}, "rewired": {"transpose": True, "serpentine": True, "codes": [0, 1, 3, 2]}}
BLOCKS, TRIPS = 9, 200
# No session is open for it, but the refusal is as long as an OK, and is even less work for the board.
REQUEST = Request(Command.SELECT, 1, 1, SELECT.pack(0))
FRAME, REPLY_BYTES = encode_frame(REQUEST.encode()), len(encode_frame(encode_reply(REQUEST, Reply(Result.OK))))


@contextmanager
def serial_board() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"OUT={folder}", f"ROWS={SIDE}", f"COLUMNS={SIDE}", f"BITS={BITS}"]
        subprocess.run(["make", "-sC", Path(__file__).parents[1] / "drivers/firmware", "host", *settings], check=True)
        with subprocess.Popen([f"{folder}/rishil-host", "-q"], stdout=subprocess.PIPE, text=True) as process:
            try:
                yield process.stdout.readline().strip()
            finally:
                process.kill()


def acknowledge(pipe: Connection) -> None:
    board, decoder = NativeEmulator(lambda states: None, SIDE, SIDE, BITS), FrameDecoder()
    socket = zmq.Context().socket(zmq.REP)
    pipe.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while True:
        request = decode_request(decoder.feed(socket.recv())[0])
        reply = Reply(Result.OK) if request.command == Command.SELECT else board.answer(request)
        socket.send(encode_frame(encode_reply(request, reply)))


@contextmanager
def zmq_board() -> Iterator[str]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=acknowledge, args=[theirs])
    process.start()
    try:
        yield f"zmq:tcp://127.0.0.1:{ours.recv()}"
    finally:
        process.kill()
        process.join()


@contextmanager
def bare(address: str) -> Iterator[Callable[[object], object]]:
    driver, _, rest = address.partition(":")
    if driver == "serial":
        with serial.Serial(rest, 115200, timeout=5) as port:
            yield lambda _: (port.write(FRAME), port.read(REPLY_BYTES))
    else:
        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            socket.linger, socket.rcvtimeo = 0, 5000
            socket.connect(rest)
            yield lambda _: (socket.send(FRAME), socket.recv())


def median_s(trip: Callable[[object], object]) -> float:
    times_s = []
    for slot in range(TRIPS):
        states = PROFILES[slot % len(PROFILES)]
        began = time.perf_counter()
        trip(states)
        times_s.append(time.perf_counter() - began)
    return float(np.median(times_s))


def compare(address: str, wiring: dict[str, object]) -> tuple[float, float, float]:
    """Seconds for a bare round trip and for `apply`, and the median of their ratio in each pair of blocks."""
    surface = {"rows": SIDE, "columns": SIDE, "bits": BITS, "wiring": wiring}
    scene = rishil.Scene.model_validate({"carrier_hz": 28e9, "base_station_m": [5, 5, 0], "surface": surface})
    pairs = []
    for _ in range(BLOCKS):
        with bare(address) as trip:
            bare_s = median_s(trip)
        with rishil.open_board(address, scene) as board:
            board.preload(PROFILES)
            ours_s = median_s(board.apply)
        pairs.append((bare_s, ours_s, ours_s / bare_s))
    return tuple(np.median(pairs, axis=0))


if __name__ == "__main__":
    print(f"{SIDE} x {SIDE}, {BITS}-bit     bare    rishil   ratio")
    for link, served in {"serial": serial_board, "zmq": zmq_board}.items():
        with served() as address:
            for name, wiring in WIRINGS.items():
                bare_s, ours_s, ratio = compare(address, wiring)
                print(f"{link:7}{name:9}{bare_s * 1e6:5.0f} us  {ours_s * 1e6:5.0f} us  {ratio:6.2f}", flush=True)
