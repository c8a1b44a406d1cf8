"""Commands and queries to a SCPI instrument. Each answer has one deadline, and each failure is one of our errors."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rishil.model.errors import DeviceError, SpoiledSlot
from rishil_drivers.receivers.scpi.links import InstrumentLink
from rishil_drivers.receivers.scpi.replies import excerpt, first_reply

_LONGEST_REPLY = 1 << 22  # bytes; a spectrum analyzer's 100,001 points, as text, take under half of it
_OPTIONAL_QUERY_S = 1.0  # such queries read what the instrument has stored, which takes milliseconds
_MOST_ERRORS = 5  # that are read from the error queue for one message
_MOST_TIMEOUTS = 2  # slots in a row without a reply, after which the instrument counts as gone
_EVENT_STATUS_ERRORS = 0b0011_1100  # the bits for query, device, execution and command errors


class NoReply(DeviceError):
    """A query got no whole answer in time."""


class Session:
    """`name` is what messages call the instrument."""

    def __init__(self, link: InstrumentLink, name: str, timeout_s: float) -> None:
        self.name, self.is_socket = name, link.is_socket
        self._link, self._timeout_s = link, timeout_s
        self._closed = self._connected = False
        self._timeouts = 0
        self._connect()

    def send(self, *commands: str) -> None:
        """Send commands that have no reply."""
        self._exchange(commands, self._timeout_s, has_reply=False)

    def ask(self, *lines: str, extra_s: float = 0.0) -> bytes:
        """Send commands, the last of them a query, and return its reply. `extra_s` is added to the timeout."""
        return self._exchange(lines, self._timeout_s + extra_s)

    def ask_text(self, *lines: str) -> str:
        return self.ask(*lines).decode(errors="replace")

    def ask_if_known(self, query: str) -> bytes | None:
        """For a query that not every model has. An instrument gives no reply to a query that it does not know."""
        try:
            return self._exchange([query], min(self._timeout_s, _OPTIONAL_QUERY_S))
        except NoReply:
            self.send("*CLS")
            return None

    def errors_after(self, *commands: str, query: str) -> str:
        """Send `commands`, and return the errors that the instrument has noted since it was last asked, or "".

        `query` reads the error queue, or is `*ESR?` for an instrument that has only the event status register.
        """
        reply = self.ask_text(*commands, query)
        if query == "*ESR?":
            status = reply.removeprefix("+")
            return "" if status.isdecimal() and not int(status) & _EVENT_STATUS_ERRORS else f"event status {reply[:80]}"
        errors: list[str] = []
        while not re.match(r"[+-]?0+\s*(,|$)", reply) and len(errors) < _MOST_ERRORS:
            errors.append(reply[:120])
            reply = self.ask_text(query)
        return "; ".join(errors)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Around one slot's queries: a single lost reply spoils the slot, and only a second in a row is a failure."""
        try:
            yield
        except NoReply as error:
            self._timeouts += 1
            if self._timeouts >= _MOST_TIMEOUTS:
                raise
            raise SpoiledSlot(str(error)) from error
        self._timeouts = 0

    def disconnect(self) -> None:
        """Drop any reply that is still on its way, and would pass for the next. The next query connects again."""
        self._connected = False
        self._link.close()

    def close(self) -> None:
        self._closed = True
        self.disconnect()

    def _connect(self) -> None:
        if self._closed:
            raise DeviceError(f"{self.name} is closed; open it again")
        try:
            self._link.open(time.monotonic() + self._timeout_s)
        except Exception as error:  # pyvisa-py raises bare Exceptions
            raise self._unreachable(error) from error
        self._connected = True

    def _exchange(self, lines: Sequence[str], timeout_s: float, has_reply: bool = True) -> bytes:
        if not self._connected:
            self._connect()
        deadline_s, received = time.monotonic() + timeout_s, b""
        reply = None if has_reply else b""
        try:
            self._link.send(lines, deadline_s)
            while reply is None and len(received) < _LONGEST_REPLY:
                received += self._link.receive(deadline_s)
                reply = first_reply(received)
            cause = "with a reply of a sensible length"
        except TimeoutError:
            cause = f"within {timeout_s:.3g} s"
        except (ConnectionResetError, ConnectionAbortedError, BrokenPipeError):
            cause = "before the connection broke"
        except Exception as error:
            raise self._unreachable(error) from error
        finally:
            if reply is None:  # also after Ctrl-C
                self.disconnect()
        if reply is None:
            sent = f" (it sent {len(received)} bytes that make no whole reply: {excerpt(received)})" if received else ""
            raise NoReply(
                f"{self.name} did not answer {lines[-1]} {cause}{sent}; "
                "check that it is on, and that no other program is connected to it"
            )
        return reply

    def _unreachable(self, error: Exception) -> DeviceError:
        return DeviceError(
            f"cannot reach {self.name} ({' '.join(str(error).split()) or 'timed out'}); "
            "check the address, and that its remote control or SCPI server is switched on"
        )
