"""Whether any sample is taken under the wrong profile when a fifth of all frames is lost.

    python benchmarks/lossy_link.py [SLOTS]      # 1,000,000 by default

The real loop and driver, with their default timeouts, play to the C firmware. That is loaded into this process and the
link's clock is virtual, so waiting for a lost frame takes no time. In each direction 20 % of frames are dropped, and a
further 1 % each corrupted, duplicated and delayed. The board also reboots, both between requests and within slots. The
receiver reports the profile that the firmware has latched. As a control, the same is played without confirming slots,
which must give wrong ones. Needs a C compiler.
"""

import ctypes
import random
import subprocess
import sys
import tempfile
import zlib
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import rishil
from rishil.scheduler.loop import bench_of, play
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.native import NativeBoard
from rishil_sim.emulators.faults import Faults, FaultyLink

FIRMWARE = Path(__file__).parents[1] / "drivers/firmware"
ROWS, COLUMNS, BITS = 9, 16, 2  # 36 bytes, so that loading a profile takes more than one frame
STORED, PROFILES = 32, 34  # more than the board can store, so that loading goes on throughout
REBOOT = 2e-4
PORT = """
#include <string.h>
#include "port.h"
uint8_t surface[PROFILE_BYTES], outbox[4096];
static size_t queued;
void rishil_hw_send(uint8_t byte) { if (queued < sizeof outbox) outbox[queued++] = byte; }
bool rishil_hw_show(const uint8_t *profile, size_t bytes) { memcpy(surface, profile, bytes); return true; }
uint32_t rishil_hw_micros(void) { return 0; }
void rishil_hw_sync(bool high) { (void)high; }
uint8_t rishil_hw_edges(void) { return 0; }
void reboot(void) { static uint32_t boots; boot(++boots); }
int feed(const uint8_t *data, int bytes)
{
    queued = 0;
    for (int i = 0; i < bytes; i++)
        rishil_receive(&board, data[i]);
    return (int)queued;
}
"""


def compiled(folder: Path) -> ctypes.CDLL:
    (folder / "port.c").write_text(PORT)
    settings = {"ROWS": ROWS, "COLUMNS": COLUMNS, "BITS": BITS, "PROFILES": STORED, "LARGEST_FRAME": 48}
    flags = [f"-D{name}={value}" for name, value in (settings | {"SCHEDULE_SLOTS": 1, "SHORTEST_SLOT_US": 1}).items()]
    sources = [folder / "port.c", *FIRMWARE.glob("rishil_*.c")]
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", f"-I{FIRMWARE}", *flags, *sources, "-o", folder / "board.so"], check=True
    )
    return ctypes.CDLL(str(folder / "board.so"))


class VirtualLink:
    """A link to the firmware, and the clock of the session that uses it."""

    name, advice, seconds_per_byte = "a virtual link", "", 0.0

    def __init__(self, firmware: ctypes.CDLL) -> None:
        outbox = (ctypes.c_char * 4096).in_dll(firmware, "outbox")
        faults = Faults(drop=0.2, corrupt=0.01, duplicate=0.01, delay=0.01, reboot=REBOOT)
        self.faulty = FaultyLink(
            lambda data: outbox[: firmware.feed(data, len(data))], firmware.reboot, faults, reorders=True
        )
        self._now_s, self._arrived = 0.0, b""

    def monotonic(self) -> float:
        return self._now_s

    def send(self, data: bytes) -> None:
        self._arrived += self.faulty.feed(data)

    def receive(self, timeout_s: float) -> bytes:
        data, self._arrived = self._arrived, b""
        self._now_s += 0 if data else timeout_s + 1e-6
        return data


def played(firmware: ctypes.CDLL, slots: int, confirming: bool = True) -> Counter[str]:
    surface = {"rows": ROWS, "columns": COLUMNS, "bits": BITS}
    scene = rishil.Scene.model_validate({"carrier_hz": 28e9, "base_station_m": [5, 5, 0], "surface": surface})
    rng, profiles = random.Random(1), np.random.default_rng(0).integers(2**BITS, size=(PROFILES, ROWS * COLUMNS))
    # Packed as firmware_protocol.md says, and not by the driver's code: the first element in the top bits.
    checksums = np.array([zlib.crc32((p.reshape(-1, 4) @ [64, 16, 4, 1]).astype("u1")) for p in profiles])
    latched = (ctypes.c_char * (ROWS * COLUMNS * BITS // 8)).in_dll(firmware, "surface")
    counts = Counter(slots=0, wrong=0)

    def measure() -> int:
        if rng.random() < REBOOT:  # the worst moment: after the acknowledgement, before the sample
            counts["reboot in a slot"] += 1
            firmware.reboot()
        return zlib.crc32(latched.raw)

    def strategy():
        while left := slots - counts["slots"]:
            chosen = rng.choices(range(PROFILES), k=min(left, 200))
            (seen,) = yield profiles[chosen]
            counts.update(slots=len(seen), wrong=int((seen.samples != checksums[chosen]).sum()))

    firmware.reboot()
    with patch("rishil_drivers.session.time", link := VirtualLink(firmware)):
        board = NativeBoard(link, Layout.of(scene.surface))
        used = board if confirming else SimpleNamespace(apply=board.apply)
        list(play(strategy(), bench_of(scene, used, SimpleNamespace(measure=measure))))
    counts.update(link.faulty.injected)
    return counts


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        firmware = compiled(Path(scratch))
        control = played(firmware, 20_000, confirming=False)
        print(f"control, without confirming: {control['wrong']} wrong of {control['slots']:,}", flush=True)
        counts = played(firmware, int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
    print(", ".join(f"{name} {count:,}" for name, count in counts.items()))
    sys.exit(counts["wrong"] > 0 or not control["wrong"])
