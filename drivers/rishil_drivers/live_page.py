"""Serves the live page on loopback. The page asks for what is new, so nothing ever waits for a browser."""

import json
import os
import re
import socketserver
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import import_module
from typing import Any

from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.report.assets import asset
from rishil.report.live import LiveState

_MOST_CONNECTIONS = 32  # a browser opens six
_REQUEST_TIMEOUT_S = 10
_LAST_POLL_S = 1.0  # an open page gets this long to learn that the run has ended
_POLICY = "default-src 'self'; img-src data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"


class LivePage(LiveState):
    """Pass it to `rishil.track` as `view`, and open `url` in a browser."""

    url: str


@contextmanager
def live_page(scene: Scene, port: int = 0, *, simulated: bool = False) -> Iterator[LivePage]:
    """Serve a page that shows a track as it is made. Port 0 picks a free one.

    Unless the bench is `simulated`, the page says so if no calibration has checked the geometry.
    """
    view, files = LivePage(scene, simulated), _files()
    try:
        server = _Server(port, view, files)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot serve the live page on port {port} ({error}); choose another, or 0") from None
    view.url = f"http://127.0.0.1:{server.server_address[1]}/"
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="live page", daemon=True).start()
        try:
            yield view
        finally:
            view.ended = True
            try:
                server.told_of_end.wait(_LAST_POLL_S if time.monotonic() - server.asked_s < 2 * _LAST_POLL_S else 0)
            finally:
                server.shutdown()


def _files() -> dict[str, tuple[str, bytes]]:
    try:
        plotly = import_module("plotly.offline")
    except ImportError:
        raise InputError("the live page needs plotly: install rishil's `view` extra, or `pip install plotly`") from None
    return {
        "/": ("text/html", asset("live.html").encode()),
        "/page.css": ("text/css", asset("page.css").encode()),
        "/live.js": ("text/javascript", asset("live.js").encode()),
        "/plotly.js": ("text/javascript", plotly.get_plotlyjs().encode()),
    }


class _Server(socketserver.ThreadingTCPServer):
    """Not `HTTPServer`, which looks up the host's name as it starts."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # there it would share a port that is in use
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, port: int, view: LivePage, files: dict[str, tuple[str, bytes]]) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.view, self.files = view, files
        self.asked_s = -float("inf")
        self.told_of_end = threading.Event()
        self.connections = threading.Semaphore(_MOST_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self.connections.acquire(blocking=False)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _REQUEST_TIMEOUT_S

    def handle(self) -> None:
        try:
            with suppress(OSError):  # the browser went away
                super().handle()
        finally:
            self.server.connections.release()

    def do_GET(self) -> None:
        # A page from elsewhere could reach loopback under a name of its own.
        if not re.fullmatch(r"(127\.0\.0\.1|localhost)(:\d+)?", self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif asked := re.fullmatch(r"/state(?:\?after=(\d{1,15}))?", self.path):
            self.server.asked_s = time.monotonic()
            state = self.server.view.snapshot(int(asked[1] or 0))
            self._reply("application/json", json.dumps(state).encode())
            if state["link"]["status"] == "ended":
                self.server.told_of_end.set()
        elif file := self.server.files.get(self.path.partition("?")[0]):
            self._reply(*file)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _reply(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the fixes."""
