"""The near end of `reader.py`: its process, or an emulator's socket, as a source of frames."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from rishil.model.errors import DeviceError, InputError
from rishil_drivers.links.tcp import connect, host_and_port
from rishil_drivers.receivers.direct import reader
from rishil_drivers.receivers.sdr.source import OVERFLOW_TAG, SAMPLE_BYTES, Frame, RadioTime, Tag

PYTHON_VARIABLE = "RISHIL_RADIO_PYTHON"  # not an option, since a scene must not be able to name a program
_SYSTEM_PYTHON = Path("/usr/bin/python3")  # the one that a Linux distribution's packages are for
_STOP_S = 2.0  # for the reader to stop the radio's stream, before it is killed
_LONGEST_LINE = 4096  # bytes, of the reader's first line and of the cause of its end


class Pipe(Protocol):
    incoming: IO[bytes]

    def send(self, command: bytes) -> None: ...

    def stop(self) -> None:
        """End the far side, so that a read that waits for it returns."""

    def cause(self) -> str:
        """Why `incoming` has ended."""

    def close(self) -> None: ...


class _Process:
    def __init__(self, python: str, settings: dict[str, Any]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed in `close`
        try:
            self._process = subprocess.Popen(
                [python, reader.__file__, json.dumps(settings)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                start_new_session=True,  # Ctrl-C is for rishil, which then stops it in order
            )
        except OSError as error:
            self._log.close()
            raise InputError(f"cannot start {python} to read the radio ({error}); check {PYTHON_VARIABLE}") from None
        assert self._process.stdin and self._process.stdout
        self._commands, self.incoming = self._process.stdin, self._process.stdout
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # 6 ms at 20 MS/s, where the default holds 0.4 ms
                fcntl.fcntl(self.incoming, fcntl.F_SETPIPE_SZ, 1 << 20)

    def send(self, command: bytes) -> None:
        self._commands.write(command)
        self._commands.flush()

    def stop(self) -> None:
        with suppress(OSError):
            self._commands.close()
        try:
            self._process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def cause(self) -> str:
        self.stop()
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LONGEST_LINE))
        printed = self._log.read().decode(errors="replace").strip()
        if reader.FAILED in printed:
            return printed.rpartition(reader.FAILED)[2].partition("\n")[0].strip()
        last = "".join(f" after printing {line!r}" for line in printed.splitlines()[-1:])
        return f"its library ended with the status {self._process.returncode}{last}"

    def close(self) -> None:
        self.incoming.close()  # first, in case the reader is waiting to write
        self.stop()
        self._log.close()


class _Emulator:
    """`rishil emulate` stands in for the reader, on a socket. It is sent the settings as a line."""

    def __init__(self, endpoint: str, settings: dict[str, Any], timeout_s: float) -> None:
        host, port = host_and_port(endpoint) or ("", None)
        if not port:
            raise InputError(f"{endpoint!r} is not tcp://HOST:PORT, as `rishil emulate` prints it")
        try:
            self._socket = connect(host, port, timeout_s)
            self._socket.sendall(json.dumps(settings).encode() + b"\n")
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"cannot reach {endpoint} ({error}); check that `rishil emulate` is running") from None
        self._socket.settimeout(None)
        self.incoming: IO[bytes] = self._socket.makefile("rb")

    def send(self, command: bytes) -> None:
        self._socket.sendall(command)

    def stop(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def cause(self) -> str:
        return "the other end closed the connection"

    def close(self) -> None:
        self.incoming.close()
        self._socket.close()


@dataclass(frozen=True)
class Library:
    driver: str
    title: str
    how_to_get: str
    how_to_list: str  # the library's own command that lists radios


class Blocks:
    """A `Source`. `rate_hz` and `frequency_hz` are what the radio has taken on."""

    advice = ("check its cable and its power", "it has stopped; check its cable and its power")

    def __init__(self, library: Library, settings: dict[str, Any], open_s: float) -> None:
        self.name = f"the {library.title} radio at {settings['args']}"
        self.asked_at: RadioTime | None = None
        self._asked = self._obeyed = self._count = 0
        self._item_bytes = SAMPLE_BYTES * len(settings["channels"])
        # In place of samples that were not sent. If one were ever used, it would spoil its slot.
        self._unsent = memoryview(np.full(reader.LARGEST_BLOCK * self._item_bytes // 4, np.nan, "<f4").tobytes())
        settings, tried = settings | {"driver": library.driver}, []
        for python in _pythons():
            emulated = settings["args"].startswith("tcp://")
            self._pipe: Pipe = _Emulator(settings["args"], settings, open_s) if emulated else _Process(python, settings)
            try:
                facts = self._greeting(library, open_s)
            except BaseException:
                self.close()
                raise
            if "missing" not in facts:
                self.rate_hz, self.frequency_hz = float(facts["rate_hz"]), float(facts["frequency_hz"])
                return
            self.close()
            tried.append(f"{python}: {facts['missing']}")
        raise InputError(
            f"{library.title} is not installed for Python ({'; '.join(tried)}). {library.how_to_get} "
            f"If another Python has it, name that in the environment variable {PYTHON_VARIABLE}"
        )

    @property
    def is_sending(self) -> bool:
        return self._obeyed == self._asked

    def want(self, samples: bool) -> None:
        self._asked += samples
        with suppress(OSError, ValueError):  # it has ended, and `receive` says why
            self._pipe.send(reader.SEND if samples else reader.SKIP)

    def receive(self) -> list[Frame]:
        count, flags, obeyed, time_ns, asked_ns = reader.HEADER.unpack(self._read(reader.HEADER.size))
        if count > reader.LARGEST_BLOCK:
            raise DeviceError("it sent something other than blocks of samples")
        size = count * self._item_bytes
        payload = memoryview(self._read(size)) if flags & reader.SAMPLES else self._unsent[:size]
        tags = [Tag(self._count, "rx_time", _radio_time(time_ns))] if flags & reader.HAS_TIME else []
        tags += [Tag(self._count, OVERFLOW_TAG, True)] if flags & reader.OVERFLOW else []
        self.asked_at = _radio_time(asked_ns) if flags & reader.HAS_CLOCK else None
        self._obeyed, self._count = obeyed, self._count + count
        return [Frame(self._count - count, tags, payload)]

    def interrupt(self) -> None:
        self._pipe.stop()

    def close(self) -> None:
        self._pipe.close()

    def _read(self, size: int) -> bytes:
        if len(data := self._pipe.incoming.read(size)) < size:
            raise DeviceError(self._pipe.cause())
        return data

    def _greeting(self, library: Library, open_s: float) -> dict[str, Any]:
        late = threading.Event()

        def give_up() -> None:
            late.set()
            self._pipe.stop()

        deadline = threading.Timer(open_s, give_up)
        deadline.start()
        try:
            line = self._pipe.incoming.readline(_LONGEST_LINE)
        finally:
            deadline.cancel()
        if late.is_set():
            raise DeviceError(f"{self.name} did not open within {open_s:g} s; check its cable, or raise `open_s`")
        with suppress(ValueError):
            if isinstance(facts := json.loads(line), dict) and facts.keys() & {"missing", "rate_hz"}:
                return facts
        cause = "the answer is not a radio's" if line else self._pipe.cause()
        raise DeviceError(f"cannot open {self.name}: {cause}; `{library.how_to_list}` lists the radios")


def _pythons() -> list[str]:
    if chosen := os.environ.get(PYTHON_VARIABLE):
        return [chosen]
    return [sys.executable, *([str(_SYSTEM_PYTHON)] if _SYSTEM_PYTHON.exists() else [])]


def _radio_time(nanoseconds: int) -> RadioTime:
    whole_s, rest = divmod(nanoseconds, 10**9)
    return whole_s, rest / 1e9
