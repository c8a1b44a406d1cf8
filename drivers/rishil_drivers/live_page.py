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
_OPEN_TAB_S = 5.0  # a tab that asked this recently is taken to be open; each asks several times a second
_LAST_POLL_S = 2.0  # open tabs get this long to learn that the run has ended
_POLICY = "default-src 'self'; img-src data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"


class LivePage(LiveState):
    """Pass it to `rishil.track` as `view`, and open `url` in a browser."""

    url: str


@contextmanager
def live_page(scene: Scene, port: int = 0, *, simulated: bool = False) -> Iterator[LivePage]:
    """Serve a page that shows a track as it is made. Port 0 picks a free one.

    Unless the bench is `simulated`, the page says so if no calibration has checked the geometry. An error that
    leaves the block is shown on the page.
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
        except Exception as error:
            view.failure = str(error) or type(error).__name__
            raise
        finally:
            view.ended = True
            try:
                server.wait_for_tabs()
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
        "/poll.js": ("text/javascript", asset("poll.js").encode()),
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
        self._untold: dict[str | None, float] = {}  # when each tab that does not know of the end last asked
        self._tabs_changed = threading.Condition()
        self.connections = threading.Semaphore(_MOST_CONNECTIONS)

    def note_tab(self, tab: str | None, told_of_end: bool) -> None:
        with self._tabs_changed:
            others = {other: asked_s for other, asked_s in self._open_tabs().items() if other != tab}
            self._untold = others if told_of_end else others | {tab: time.monotonic()}
            self._tabs_changed.notify_all()

    def wait_for_tabs(self) -> None:
        with self._tabs_changed:
            self._tabs_changed.wait_for(lambda: not self._open_tabs(), _LAST_POLL_S)

    def _open_tabs(self) -> dict[str | None, float]:
        return {tab: asked_s for tab, asked_s in self._untold.items() if time.monotonic() - asked_s < _OPEN_TAB_S}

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
        elif asked := re.fullmatch(r"/state(?:\?after=(\d{1,15})(?:&tab=(\d{1,15}))?)?", self.path):
            self.server.note_tab(asked[2], told_of_end=False)
            state = self.server.view.snapshot(int(asked[1] or 0))
            self._reply("application/json", json.dumps(state).encode())
            self.server.note_tab(asked[2], told_of_end=state["over"])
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
