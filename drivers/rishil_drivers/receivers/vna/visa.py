"""A PyVISA session whose every failure is one of our errors."""

import re
from contextlib import suppress
from typing import Any

from rishil.model.errors import DeviceError, InputError

_FORM = "write vna:tcp://HOST:PORT, or vna: and a VISA resource such as TCPIP0::HOST::inst0::INSTR"
_LONGEST_REPLY = 1 << 16


class NoReply(DeviceError):
    """The reply may still come, and would then pass for the answer to the next query: `reconnect` first."""


class Session:
    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        if not address:
            raise InputError(f"the address names no analyzer, and there is no default: {_FORM}")
        try:
            import pyvisa
        except ImportError:
            raise InputError("network analyzers need PyVISA: pip install 'rishil[vna]'") from None
        self.name = f"the analyzer at {address}"
        self._resource_name = re.sub(r"^tcp://([^:/]+):(\d+)$", r"TCPIP0::\1::\2::SOCKET", address)
        self._is_socket = self._resource_name.upper().endswith("::SOCKET")
        self._timeout_s = timeout_s
        self._resource: Any = None
        try:
            self._manager = pyvisa.ResourceManager(library)
        except (OSError, ValueError) as error:
            raise InputError(f"no VISA library could be loaded ({error}); pip install 'rishil[vna]'") from None
        if "://" in self._resource_name and not self._resource_name.lower().startswith("visa://"):
            raise InputError(f"{address!r} is not an analyzer's address: {_FORM}")
        try:
            self._manager.resource_info(self._resource_name).resource_class.upper()
        except (pyvisa.Error, ValueError, AttributeError):
            raise InputError(f"{address!r} is not a VISA resource: {_FORM}") from None
        self.reconnect()

    def reconnect(self) -> None:
        self.close()
        milliseconds = max(1, round(1000 * self._timeout_s))
        try:
            self._resource = self._manager.open_resource(
                self._resource_name,
                open_timeout=milliseconds,
                timeout=milliseconds,
                read_termination="\n",
                write_termination="\n",
            )
            if not self._is_socket:  # other links keep an unread reply inside the instrument
                with suppress(Exception):
                    self._resource.clear()
        except Exception as error:  # pyvisa-py raises bare Exceptions
            raise self._unreachable(error) from error

    def ask(self, *lines: str) -> str:
        """Send commands, the last of them a query, and return its reply."""
        from pyvisa import VisaIOError, constants

        if self._resource is None:
            raise DeviceError(f"{self.name} is closed; open it again")
        try:
            # On a socket, a second small write would wait some 40 ms for the first to be acknowledged.
            for message in ["\n".join(lines)] if self._is_socket else lines:
                self._resource.write(message)
            return self._resource.read_bytes(_LONGEST_REPLY, break_on_termchar=True).decode(errors="replace").strip()
        except Exception as error:
            if isinstance(error, VisaIOError) and error.error_code == constants.StatusCode.error_timeout:
                raise NoReply(
                    f"{self.name} did not answer {lines[-1]} within {self._timeout_s:g} s; "
                    "check that it is on, and that no other program is connected to it"
                ) from error
            raise self._unreachable(error) from error

    def close(self) -> None:
        """The manager stays open: PyVISA shares it with the user's other instruments."""
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _unreachable(self, error: Exception) -> DeviceError:
        return DeviceError(
            f"cannot reach {self.name} ({' '.join(str(error).split())}); "
            "check the address, and that its remote control or SCPI server is switched on"
        )
