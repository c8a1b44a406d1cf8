"""The real loop against the host-built firmware, over bad links: PYTHONPATH=tests python -m devices.soak SLOTS [serve]

On each link 5 % of frames are dropped, corrupted, duplicated or delayed, and the board reboots. The receiver reports
which profile the firmware has latched, so a sample under the wrong profile shows. The seed fixes the profiles and the
stream of faults; which frame meets which fault also depends on timing.
"""

import json
import random
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import rishil
from devices.device_kit import random_profiles, saved, scene_of
from devices.firmware_kit import build, running
from rishil.scheduler.loop import bench_of, play
from rishil_drivers.links.serial_port import SerialLink
from rishil_drivers.links.zmq_socket import ZmqLink
from rishil_drivers.wire.profiles import pack_profile
from rishil_sim.emulators.faults import Faults, FaultyLink
from rishil_sim.emulators.servers import serve_pty, serve_zmq
from scenes import rishil_command

SCENE = scene_of(rows=9, columns=16, bits=2).replace(board={"retry_s": 0.004, "timeout_s": 30})


def faulty_relay(link, reboot, probability, seed):
    def relay(data):
        link.send(data)
        reply = link.receive(0.003)
        while more := reply and link.receive(0):
            reply += more
        return reply

    return FaultyLink(relay, reboot, Faults(*[0.0125] * 4, reboot=probability, seed=seed), reorders=True)


class Server:
    def __init__(self, scene_file, board):
        self._command = rishil_command("serve", scene_file, "--board", board, "--json", "--bind")
        self._start("tcp://127.0.0.1:*")
        self.endpoint, self.restarts = json.loads(self._process.stdout.readline())["board"].removeprefix("zmq:"), 0

    def restart(self):
        self.close()
        self._start(self.endpoint)
        self._process.stdout.readline()
        self.restarts += 1

    def close(self):
        self._process.kill()
        self._process.communicate()

    def _start(self, endpoint):
        self._process = subprocess.Popen([*self._command, endpoint], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def soak(folder, slots, *, serve=False, seed=0, reboot=0.001, restart=0.0001, wrap=lambda board: board):
    """Returns counts of what happened. `wrong` must be 0."""
    rng, profiles = random.Random(seed), random_profiles(40)  # more than the board can store
    labels = np.array([zlib.crc32(pack_profile(states, 2)) for states in profiles])
    counts = Counter(wrong=0)

    def measure():
        if rng.random() < reboot:  # the worst moment: after the acknowledgement, before the sample
            counts["reboots in a slot"] += 1
            firmware.shown.clear()
            firmware.reboot()
            while not firmware.shown:
                time.sleep(0.001)
        del firmware.shown[:-1]
        return zlib.crc32(firmware.shown[-1])

    def strategy():
        while left := slots - counts["slots"]:
            chosen = rng.choices(range(len(profiles)), k=min(left, 200))
            (seen,) = yield profiles[chosen].reshape(len(chosen), -1)
            counts.update(slots=len(seen), wrong=int((seen.samples != labels[chosen]).sum()))

    with ExitStack() as stack:
        firmware = stack.enter_context(running(build("host", folder, profiles=32)))
        port = stack.enter_context(closing(SerialLink(firmware.address.removeprefix("serial:"))))
        links = [faulty_relay(port, firmware.reboot, reboot / 2, seed)]
        address = f"serial:{stack.enter_context(serve_pty(links[0].feed))}"
        if serve:
            server = stack.enter_context(closing(Server(saved(SCENE, folder), address)))
            socket = stack.enter_context(closing(ZmqLink(server.endpoint)))
            links.append(faulty_relay(socket, server.restart, restart, seed + 1))
            address = f"zmq:{stack.enter_context(serve_zmq(links[1].feed))}"
        board = stack.enter_context(rishil.open_board(address, SCENE))
        list(play(strategy(), bench_of(SCENE, wrap(board), SimpleNamespace(measure=measure))))
    counts.update(links[0].injected)
    counts.update({f"zmq {name}": count for link in links[1:] for name, count in link.injected.items()})
    return counts


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        result = soak(Path(scratch), int(sys.argv[1]), serve=sys.argv[2:] == ["serve"])
    print(json.dumps(result))
    sys.exit(result["wrong"] > 0)
