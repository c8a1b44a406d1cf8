"""A link over a serial port, 8N1 without flow control."""

import select
import sys
import time
from contextlib import suppress

import serial
from serial.tools.list_ports import comports

from rishil.model.errors import DeviceError, InputError
from rishil_drivers.links import require_positive

# An unplugged port raises SerialException (an OSError), plain OSError, or termios.error, which is neither.
if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)

# Fixed, because changing pyserial's timeout reconfigures the port.
_READ_TIMEOUT_S = 0.02
_WRITE_TIMEOUT_S = 2.0
_POLL_S = 0.0005  # half of a USB frame, in which an adapter hands over its bytes
_OPEN_ERRORS: tuple[type[Exception], ...] = (*_PORT_ERRORS, ValueError, OverflowError)  # the last two: a refused baud


def ports_found() -> str:
    return "ports found: " + (", ".join(sorted(port.device for port in comports())) or "none")


class SerialLink:
    def __init__(self, port: str, *, baud: int = 115200, dtr: bool = True, rts: bool = True) -> None:
        if not port:
            raise InputError(f"the address names no serial port, such as COM3 or /dev/ttyUSB0; {ports_found()}")
        require_positive(baud=baud)
        self.name = port
        self.advice = (
            f"check its power, its firmware and the baud rate ({baud}); "
            "if DTR or RTS holds it in reset, set `dtr` or `rts` to false"
        )
        self.seconds_per_byte = 10 / baud  # a start bit, eight data bits and a stop bit
        self._port = serial.Serial(
            baudrate=baud, timeout=_READ_TIMEOUT_S, write_timeout=_WRITE_TIMEOUT_S, exclusive=True
        )
        # The lines are set before opening, so that a board that they reset sees as short a pulse as possible.
        self._port.port, self._port.dtr, self._port.rts = port, dtr, rts
        try:
            self._port.open()
        except _OPEN_ERRORS as error:
            raise DeviceError(f"cannot open serial port {port}: {_why_not(error)}; {ports_found()}") from error
        # Spares FTDI's 16 ms per reply. Only some adapters have it, and only on Linux.
        if shorten_latency := getattr(self._port, "set_low_latency_mode", None):
            with suppress(ValueError, NotImplementedError, *_PORT_ERRORS):
                shorten_latency(True)

    def send(self, data: bytes) -> None:
        # No flush(): it has no timeout, and the device's answer proves more.
        try:
            self._port.write(data)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def receive(self, timeout_s: float) -> bytes:
        try:
            if timeout_s < _READ_TIMEOUT_S and not self._arrives_within(max(timeout_s, 0)):
                return b""
            first = self._port.read(1)
            return first and first + self._port.read(self._port.in_waiting)
        except _PORT_ERRORS as error:
            raise self._lost(error) from error

    def close(self) -> None:
        # Closing waits for unsent bytes, which a stalled device never takes.
        with suppress(*_PORT_ERRORS):
            self._port.reset_output_buffer()
        with suppress(*_PORT_ERRORS):
            self._port.close()

    def _arrives_within(self, timeout_s: float) -> bool:
        """For a wait shorter than pyserial's own. Windows cannot `select` on a port, so there its queue is polled."""
        if sys.platform != "win32":
            return bool(select.select([self._port], [], [], timeout_s)[0])
        deadline = time.perf_counter() + timeout_s
        while not self._port.in_waiting:
            if time.perf_counter() >= deadline:
                return False
            time.sleep(_POLL_S)
        return True

    def _lost(self, error: Exception) -> DeviceError:
        self.close()
        return DeviceError(f"lost serial port {self.name} ({error}); check the cable and the board's power")


def _why_not(error: Exception) -> str:
    # pyserial wraps the system's error, which says it best.
    match error.__context__:
        case FileNotFoundError():
            return "it does not exist"
        case BlockingIOError():
            return "it is already open, here or in another program"
        case PermissionError():
            return "permission denied (on Linux, join the group that owns it, usually dialout)"
    return str(error)
