"""Threads that put an emulator on a pseudo-terminal or a loopback ZeroMQ socket."""

import math
import os
import select
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import zmq

from rishil.model.errors import InputError

Feed = Callable[[bytes], bytes]
"""Takes the bytes that a device receives, and returns those it sends."""

Tick = Callable[[], float]
"""Lets a device do what is due, and returns the seconds until it next has something to do."""

POLL_S = 0.02  # how soon a server notices that it should stop


@contextmanager
def serve_pty(feed: Feed, *, tick: Tick | None = None) -> Iterator[str]:
    """Yields the port's path. Leaving the block unplugs the device."""
    if sys.platform == "win32":
        raise InputError("Windows has no pseudo-terminals to emulate a serial board on; use the zmq board")
    import tty

    with ExitStack() as stack:
        # The port's end stays open here too, so that the device outlives each client.
        device, port = os.openpty()
        stack.callback(os.close, device)
        stack.callback(os.close, port)
        tty.setraw(port)
        os.set_blocking(device, False)

        def step() -> None:
            # Like a UART, it drops what nobody reads.
            with suppress(BlockingIOError):
                if select.select([device], [], [], _wait_s(tick))[0] and (reply := feed(os.read(device, 4096))):
                    os.write(device, reply)

        stack.enter_context(_repeating(step))
        yield os.ttyname(port)


@contextmanager
def serve_zmq(feed: Feed, port: int | None = None, *, tick: Tick | None = None) -> Iterator[str]:
    """Yields the endpoint, on a free port unless one is given."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind(f"tcp://127.0.0.1:{port or '*'}")
        endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

        def step() -> None:
            if socket.poll(math.ceil(1000 * _wait_s(tick))):
                *envelope, request = socket.recv_multipart()
                if reply := feed(request):
                    socket.send_multipart([*envelope, reply])

        with _repeating(step):
            yield endpoint


def _wait_s(tick: Tick | None) -> float:
    return min(tick(), POLL_S) if tick else POLL_S


@contextmanager
def _repeating(step: Callable[[], None]) -> Iterator[None]:
    stop = threading.Event()

    def repeat() -> None:
        while not stop.is_set():
            step()

    thread = threading.Thread(target=repeat, name="rishil emulator", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
