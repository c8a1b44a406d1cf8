"""Scripts that the C firmware (script.c) and the Python emulator must both survive, and answer alike.

A script's first byte picks one of `BOARDS`. Each step is a byte with its kind in the low 3 bits and a command in the
rest, then a number, then for the first four kinds that many bytes. A trace is the bytes sent, the profiles shown, and
the low byte of each sync pulse's time.
"""

import ctypes
import struct
import subprocess
from pathlib import Path

from rishil.model.errors import DeviceError
from rishil_drivers.wire.frames import encode_frame
from rishil_drivers.wire.messages import Command, Request
from rishil_drivers.wire.profiles import pack_profile
from rishil_sim.emulators.native import NativeEmulator
from rishil_sim.world import VirtualClock

NOISE, MESSAGE, NEXT_REQUEST, SAME_REQUEST, WAIT, EDGE, FAULT, REBOOT = range(8)
# Rows, columns, bits, profiles, largest frame, schedule slots.
BOARDS = [(2, 3, 2, 3, 48, 5), (9, 16, 2, 2, 48, 0), (1, 1, 1, 9, 64, 30), (20, 20, 6, 2, 280, 4)]
FIRMWARE = Path(__file__).resolve().parents[3] / "drivers/firmware"
SOURCES = ["-I", FIRMWARE, Path(__file__).with_name("script.c"), *sorted(FIRMWARE.glob("rishil_*.c"))]


def step(kind, data=b"", command=0, number=None):
    return bytes([kind + 8 * command, len(data) if number is None else number]) + data


def request(command, layout="", *fields, data=b""):
    return step(NEXT_REQUEST, struct.pack("<" + layout, *fields) + data, command)


def opening(board):
    """The start of a script: a session with two profiles and a schedule."""
    rows, columns, bits, _, largest_frame, _ = BOARDS[board]
    size, piece = (rows * columns * bits + 7) // 8, min(largest_frame - 19, 249)
    script = bytes([board]) + request(Command.OPEN, "II", 0, 0)
    for index in range(2):
        for offset in range(0, size, piece):
            data = bytes([0xA5 >> index]) * min(piece, size - offset)
            script += request(Command.LOAD, "HI", index, offset, data=data)
    return script + request(Command.SCHEDULE, "4H", 0, 1, 0, 1)


def seeds():
    for board in range(len(BOARDS)):
        start = opening(board)
        yield start + request(Command.SELECT, "H", 1) + request(Command.STATUS) + request(Command.READ, "HIH", 0, 0, 1)
        yield start + request(Command.READ, "HIH", 1, 0, 266) + step(NOISE, encode_frame(Request(1, 5, 0).encode()))
        for trigger in range(2):
            waits = (step(WAIT, number=16) + step(EDGE)) * 4
            yield start + request(Command.PLAY, "HIB", 3, 200, trigger) + waits + request(Command.PROGRESS)


def python_trace(script):
    if not script:
        return b"", b"", b""
    rows, columns, bits, profiles, largest_frame, schedule_slots = BOARDS[script[0] % 4]
    sent, shown, syncs, clock, faulty = bytearray(), bytearray(), bytearray(), VirtualClock(), False

    class Recorded(NativeEmulator):
        def _show(self, profile):
            if latched := super()._show(profile):
                shown.extend(profile)  # not the states: C hands on the padding bits too
            return latched

    def latch(states):
        if faulty:
            raise DeviceError("the outputs failed")
        assert len(pack_profile(states, bits)) == (rows * columns * bits + 7) // 8

    board = Recorded(
        latch, rows, columns, bits, profiles=profiles, largest_frame=largest_frame, schedule_slots=schedule_slots,
        clock=clock, sync=lambda slot, time_s: syncs.append(round(time_s * 1e6) % 256),
    )  # fmt: skip
    at, sequence = 1, 0
    while at + 2 <= len(script):
        (command, kind), number = divmod(script[at], 8), script[at + 1]
        data = script[at + 2 : at + 2 + number] if kind <= SAME_REQUEST else b""
        at += 2 + len(data)
        if kind == NOISE:
            sent += board.feed(data)
        elif kind == MESSAGE:
            sent += board.feed(encode_frame(data))
        elif kind <= SAME_REQUEST:
            sequence += kind == NEXT_REQUEST and command not in (Command.IDENTIFY, Command.OPEN)
            sent += board.feed(encode_frame(Request(command, 1, sequence, data).encode()))
        elif kind == WAIT:
            clock.sleep(number**2 / 1e6)
            board.tick()
        elif kind == EDGE:
            board.trigger()
        elif kind == FAULT:
            faulty = number & 1
        else:
            sequence = 0
            board.reboot()
    return bytes(sent), bytes(shown), bytes(syncs)


def build_c_trace(folder):
    """Compiles the firmware's core into this process, and returns its counterpart of `python_trace`."""
    library = Path(folder, "script.so")
    subprocess.run(["cc", "-std=c99", "-O1", "-shared", "-fPIC", *SOURCES, "-o", library], check=True)
    run, out = ctypes.CDLL(str(library)).run_script, ctypes.create_string_buffer(1 << 22)
    run.restype, run.argtypes = ctypes.c_size_t, [ctypes.c_char_p, ctypes.c_size_t] * 2

    def c_trace(script):
        trace = ctypes.string_at(out, run(script, len(script), out, len(out)))
        return tuple(bytes(b for k, b in zip(trace[::2], trace[1::2], strict=True) if k == kind) for kind in b"tsy")

    return c_trace


def write_seeds(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, script in enumerate(seeds()):
        Path(folder, f"seed-{number}").write_bytes(script)
