"""Real GNU Radio, in its own process, carries the simulated world's signal to `rishil run`."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from processes import wait_until
from receivers.receiver_kit import plan
from rishil.files.templates import template
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.world import World
from scenes import ROOT, USER, cli_json, paper_scene

GRCC, EXAMPLE = shutil.which("grcc"), ROOT / "examples/gnuradio/rishil_receiver"
pytestmark = pytest.mark.skipif(
    not GRCC or os.name == "nt", reason="GNU Radio is not installed; on Debian, .ci/install-packages installs it"
)


def system_python():
    """The interpreter that has GNU Radio's modules."""
    return Path(GRCC).read_text().splitlines()[0].removeprefix("#!").split()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def flowgraph(world, home, *arguments):
    """Yields the receiver's address, whose endpoint is the rig's last argument."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    endpoint = f"tcp://127.0.0.1:{port}"
    # A low rate, so that GNU Radio keeps up on a busy machine: this stand-in queues where a radio would overflow.
    with serve_stream(Radio(world.signal, rate_hz=50e3, tone_hz=0, tags=False).frames) as source:
        command = [*system_python(), Path(__file__).with_name("flowgraph_rig.py"), source, *arguments, endpoint]
        with subprocess.Popen(command, env={"HOME": str(home), "PATH": os.defpath}) as process:
            try:
                # Waits for GNU Radio to start, however slowly, so that the command itself needs no option.
                wait_until(lambda: process.poll() is not None or is_listening(port))
                assert process.poll() is None
                yield f"gnuradio:{endpoint}"
                process.terminate()
                process.wait(30)
            finally:
                process.kill()


def check_run(folder, *arguments):
    world = World(paper_scene())
    (folder / "scene.toml").write_text(template("paper"))
    with emulated_bench(world, "zmq") as bench, flowgraph(world, folder, *arguments) as receiver:
        devices = "--board", bench.boards[0], "--receiver", receiver
        (fix,) = cli_json("run", "scene.toml", "--at", "1,2,1", "--radius", 0.05, "--slots", 24, *devices, cwd=folder)
    assert fix["trusted"], fix["warnings"]
    assert np.linalg.norm(fix["position_m"] - USER) < 5 * plan().peb_m


@pytest.mark.slow
@pytest.mark.parametrize("tags", ["tags", "plain"])
@pytest.mark.parametrize("sink", ["pub", "push", "rep"])
def test_rishil_run_locates_the_user_through_each_sink(sink, tags, tmp_path):
    check_run(tmp_path, sink, tags)


@pytest.mark.slow
def test_the_example_script_runs_with_a_stand_in_for_its_radio(tmp_path):
    check_run(tmp_path, EXAMPLE.with_suffix(".py"), "--address")


@pytest.mark.slow
def test_the_example_flowgraph_compiles_and_runs_with_a_stand_in_for_its_radio(tmp_path):
    command = [GRCC, "-o", tmp_path, EXAMPLE.with_suffix(".grc")]
    subprocess.run(command, env={"HOME": str(tmp_path), "PATH": os.defpath}, check=True, timeout=120)
    check_run(tmp_path, tmp_path / "rishil_receiver.py", "--address")
