"""Threads that put an emulator on a pseudo-terminal or a loopback socket."""

import math
import os
import select
import socket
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

Unasked = Callable[[], bytes]
"""What a device sends of its own accord. It is asked every few milliseconds."""

POLL_S = 0.02  # how soon a server notices that it should stop


@contextmanager
def serve_pty(feed: Feed, *, tick: Tick | None = None, unasked: Unasked = bytes) -> Iterator[str]:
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
                readable = select.select([device], [], [], _wait_s(tick))[0]
                if reply := feed(os.read(device, 4096)) if readable else unasked():
                    os.write(device, reply)

        stack.enter_context(repeating(step))
        yield os.ttyname(port)


@contextmanager
def serve_zmq(
    feed: Feed, port: int | None = None, *, tick: Tick | None = None, unasked: Unasked = bytes
) -> Iterator[str]:
    """Yields the endpoint, on a free port unless one is given."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger = 0
        router.bind(f"tcp://127.0.0.1:{port or '*'}")
        endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        envelope: list[bytes] = []  # of the latest client

        def step() -> None:
            if router.poll(math.ceil(1000 * _wait_s(tick))):
                *envelope[:], request = router.recv_multipart()
                reply = feed(request)
            else:
                reply = unasked()
            if reply and envelope:
                router.send_multipart([*envelope, reply])

        with repeating(step):
            yield endpoint


@contextmanager
def serve_tcp(feed: Feed, *, unasked: Unasked = bytes) -> Iterator[str]:
    """Yields tcp://HOST:PORT. A new client takes the place of the one before."""
    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as connection:
        clients: list[socket.socket] = []  # one at most

        def hang_up() -> None:
            connection.close()
            clients.clear()

        def answer(client: socket.socket, readable: bool) -> None:
            try:
                if readable and not (data := client.recv(1 << 16)):
                    raise ConnectionError
                client.sendall(feed(data) if readable else unasked())
            except OSError:
                hang_up()

        def step() -> None:
            readable = select.select([listener, *clients], [], [], POLL_S)[0]
            if readable == [listener]:
                hang_up()
                clients.append(connection.enter_context(listener.accept()[0]))
                clients[0].settimeout(1)  # a client that reads nothing must not keep this server from stopping
            elif clients:
                answer(clients[0], bool(readable))

        with repeating(step):
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def _wait_s(tick: Tick | None) -> float:
    return min(tick(), POLL_S) if tick else POLL_S


@contextmanager
def repeating(step: Callable[[], None]) -> Iterator[None]:
    """Calls `step` again and again on a thread of its own, until the block ends."""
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
