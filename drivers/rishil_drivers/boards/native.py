"""A board that speaks firmware_protocol.md, at `serial:PORT` or `zmq:tcp://HOST:PORT`.

Options: `timeout_s`, how long a request may go unanswered (opening a port resets some boards, which are then deaf
for 2 s); `retry_s`, the wait before it is repeated; `verify`, to read every profile back after loading it. A serial
port also has `baud`, and the levels of `dtr` and `rts`; ZeroMQ has `keys`, the client's file from `rishil keys`.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rishil.model.arrays import IntArray
from rishil.model.errors import DeviceError, InputError
from rishil.model.scene import Scene
from rishil.scheduler.devices import Clock, HostClock
from rishil.scheduler.remembered import remembered
from rishil_drivers import playback
from rishil_drivers.boards.layout import Layout
from rishil_drivers.links import TIMEOUT_S, Link, require_positive
from rishil_drivers.links.serial_port import SerialLink
from rishil_drivers.session import Session, SessionLost
from rishil_drivers.wire import messages
from rishil_drivers.wire.messages import Command
from rishil_drivers.wire.profiles import unpack_profile

_RETRY_S = 0.1  # several times the round trip of a USB adapter
_SESSIONS_PER_CALL = 8  # a board that loses this many during one call is rebooting without end


class NativeBoard:
    """Owns `link` from the start: it is closed if the board cannot be opened."""

    def __init__(
        self,
        link: Link,
        layout: Layout,
        *,
        timeout_s: float = TIMEOUT_S,
        retry_s: float = _RETRY_S,
        verify: bool = False,
        clock: Clock | None = None,
    ) -> None:
        self._clock = clock or HostClock()  # timed playback is waited out on it
        self._link, self._layout, self._verify = link, layout, verify
        self._pack = remembered(lambda states: self._layout.pack(states))  # opening may widen the layout
        self._stored: dict[bytes, int] = {}  # profile -> its index on the board, oldest first
        self._upcoming: set[bytes] = set()
        self._latched: int | None = None  # the sequence number of the select that the surface holds
        try:
            self._session = Session(link, timeout_s=timeout_s, retry_s=retry_s)
            self._in_session(lambda: None)
        except BaseException:
            link.close()
            raise

    def apply(self, states: IntArray) -> None:
        profile = self._pack(states)
        self._latched = None
        self._in_session(lambda: self._session.call(Command.SELECT, messages.SELECT.pack(self._store(profile))))
        self._latched = self._session.sequence

    def preload(self, profiles: IntArray) -> None:
        distinct = list(dict.fromkeys(map(self._pack, profiles)))
        fitting = distinct[: self.identity.profiles]
        self._upcoming = set(fitting)
        for profile in fitting:
            # One at a time: what a reboot wipes meanwhile, `apply` loads again.
            self._in_session(partial(self._store, profile))

    def play_timed(self, profiles: IntArray, slot_s: float, *, trigger: bool = False) -> None:
        """Let the board step through `profiles`, (n, rows, columns), and return once it confirms all n slots.

        A slot lasts `slot_s`, to the microsecond; with `trigger`, each begins at an edge of the trigger input.
        `SpoiledSlot` if playback was broken off; `InputError` if the board lacks the ability or the memory.
        """
        packed = [self._pack(states) for states in profiles]
        slot_us = playback.microseconds(slot_s)

        def load() -> None:
            playback.require(self._session, self.identity, len(packed), slot_us, trigger)
            if len(distinct := dict.fromkeys(packed)) > self.identity.profiles:
                raise InputError(
                    f"the board on {self._link.name} stores {self.identity.profiles} profiles, but timed playback "
                    f"needs all {len(distinct)} at once; set `stored_profiles` in [surface]"
                )
            self._upcoming = set(distinct)
            playback.load(self._session, self.identity, [self._store(profile) for profile in packed])

        self._in_session(load)
        self._latched = None
        playback.play(self._session, self._clock, len(packed), slot_us, trigger)

    def still_holds(self) -> bool:
        if self._latched is not None:
            with suppress(SessionLost):
                return self._status()[0] == self._latched
        return False

    def read_back(self) -> IntArray | None:
        """The states on the surface according to the board, or None if its memory no longer has them."""
        with suppress(SessionLost):
            if (index := self._status()[1]) != messages.NO_PROFILE:
                return unpack_profile(self._read(index), self._layout.rows, self._layout.columns, self._layout.bits)
        return None

    def close(self) -> None:
        self._link.close()

    def _in_session(self, action: Callable[[], object]) -> None:
        for _ in range(_SESSIONS_PER_CALL):
            with suppress(SessionLost):
                if not self._session.is_open:
                    self._open()
                action()
                return
        raise DeviceError(
            f"the board on {self._link.name} keeps losing its session; "
            "check its power supply, and that no other program is driving it"
        )

    def _open(self) -> None:
        self._stored.clear()
        self._latched = None
        self.identity = found = self._session.identify()
        self._layout = self._layout.require(f"the board on {self._link.name}", found.rows, found.columns, found.bits)
        self._session.open(found)

    def _store(self, profile: bytes) -> int:
        if profile not in self._stored:
            index = self._make_room()
            step = min(self.identity.largest_load, messages.LARGEST_PIECE)
            for offset in range(0, len(profile), step):
                self._session.call(Command.LOAD, messages.LOAD.pack(index, offset) + profile[offset : offset + step])
            if self._verify and self._read(index) != profile:
                self._session.is_open = False  # start afresh: nothing in its memory can be trusted
                raise DeviceError(
                    f"the board on {self._link.name} reads back another profile than was loaded; check its firmware"
                )
            self._stored[profile] = index
        return self._stored[profile]

    def _make_room(self) -> int:
        if len(self._stored) < self.identity.profiles:
            return len(self._stored)
        # Newest first, so that an overflow keeps reusing one index and the other profiles stay loaded.
        newest_first = list(reversed(self._stored))
        spare = next((profile for profile in newest_first if profile not in self._upcoming), newest_first[0])
        return self._stored.pop(spare)

    def _status(self) -> tuple[int, int]:
        latched, index = messages.STATUS.unpack(self._session.call(Command.STATUS, reply_bytes=messages.STATUS.size))
        return latched, index

    def _read(self, index: int) -> bytes:
        profile = b""
        while count := min(self.identity.largest_read, self.identity.profile_bytes - len(profile)):
            request = messages.READ.pack(index, len(profile), count)
            profile += self._session.call(Command.READ, request, reply_bytes=count)
        return profile


def open_serial(
    rest: str,
    scene: Scene,
    *,
    baud: int = 115200,
    dtr: bool = True,
    rts: bool = True,
    timeout_s: float = TIMEOUT_S,
    retry_s: float = _RETRY_S,
    verify: bool = False,
) -> NativeBoard:
    layout = Layout.of(scene.surface)
    link = SerialLink(rest, baud=baud, dtr=dtr, rts=rts)
    return NativeBoard(link, layout, timeout_s=timeout_s, retry_s=retry_s, verify=verify)


def open_zmq(
    rest: str,
    scene: Scene,
    *,
    keys: str | None = None,
    timeout_s: float = TIMEOUT_S,
    retry_s: float = _RETRY_S,
    verify: bool = False,
) -> NativeBoard:
    layout = Layout.of(scene.surface)
    return NativeBoard(_zmq_link(rest, keys), layout, timeout_s=timeout_s, retry_s=retry_s, verify=verify)


def open_session(
    address: str, *, timeout_s: float = TIMEOUT_S, retry_s: float = _RETRY_S, verify: bool = False, **options: Any
) -> Session:
    """The bare protocol at a `serial:` or `zmq:` address, with that driver's options. The caller closes its link."""
    require_positive(timeout_s=timeout_s, retry_s=retry_s)
    driver, _, rest = address.partition(":")
    link = SerialLink(rest, **options) if driver == "serial" else _zmq_link(rest, **options)
    return Session(link, timeout_s=timeout_s, retry_s=retry_s)


def _zmq_link(endpoint: str, keys: str | None = None) -> Link:
    from rishil_drivers.links.zmq_socket import ZmqLink

    link = ZmqLink(endpoint, keys)
    if keys is None:
        link.advice += "; if the server has keys, set `keys` under [board]"
    return link
