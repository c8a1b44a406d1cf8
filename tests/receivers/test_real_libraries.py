"""The real SoapySDR and UHD carry the simulated world's signal to `soapy:` and `uhd:`, and the example transmitter's.

Each is given the test's own device module and the loopback address, and where the system allows it no network at all,
so that neither looks for radios.
"""

import json
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rishil
from processes import started, wait_until
from receivers.receiver_kit import board_of, is_near, is_right, plan, preset, shape_error
from rishil.files.waveform import save_waveform
from rishil.model.notice import codes_of
from rishil.model.waveform import waveform_of
from rishil_sim.emulators.sdr import ReaderEmulator, radio_for, serve_reader
from rishil_sim.world import World
from scenes import ROOT, paper_scene, warned

PACKAGED = ["/usr/include/SoapySDR", "/usr/lib/python3/dist-packages/SoapySDR.py", "/usr/lib/python3/dist-packages/uhd"]
ADDRESSES = {"soapy": "soapy:driver=rishiltest", "uhd": "uhd:type=soapy,driver=rishiltest,addr=127.0.0.1"}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("g++") and all(Path(path).exists() for path in PACKAGED)),
        reason="SoapySDR and UHD are not installed; on Debian, .ci/install-packages installs them",
    ),
]
both = pytest.mark.parametrize("library", ADDRESSES)


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """The system's Python, with the device module in reach."""
    folder, source = tmp_path_factory.mktemp("soapy"), Path(__file__).with_name("soapy_module.cpp")
    build = ["g++", "-std=c++17", "-O1", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "librishiltest.so"]
    subprocess.run(build, check=True, timeout=200)
    can_isolate = shutil.which("unshare") and subprocess.run(["unshare", "-rn", "true"], check=False).returncode == 0
    (script := folder / "python").write_text(
        f"#!/bin/sh\nexport SOAPY_SDR_ROOT={folder} SOAPY_SDR_PLUGIN_PATH={folder} HOME={folder}\n"
        f'exec {"unshare -rn" if can_isolate else ""} /usr/bin/python3 "$@"\n'
    )
    script.chmod(0o755)
    return script


@pytest.fixture
def radio(python, monkeypatch):
    """`radio(world, address, **options)` yields the emulator behind the module, and the open receiver."""

    @contextmanager
    def opened(world, address, **options):
        emulator = ReaderEmulator(partial(radio_for, world.signal, world.scene, 0))
        with tempfile.TemporaryDirectory() as folder:  # short, as a socket's path must be
            monkeypatch.setenv("RISHIL_RADIO_PYTHON", str(python))
            monkeypatch.setenv("RISHIL_TEST_RADIO", path := f"{folder}/radio")
            scene = world.scene.replace(receiver={"timeout_s": 20, **options})
            with (
                serve_reader(emulator, socket.create_server(path, family=socket.AF_UNIX)),
                rishil.open_receiver(address, scene) as receiver,
            ):
                yield emulator, receiver

    return opened


def overflowing(world, emulator, when):
    return board_of(world, lambda slot: slot == when and setattr(emulator, "overflow", 1237))


@pytest.mark.parametrize(("library", "timed"), [("soapy", True), ("soapy", False), ("uhd", True)])
def test_a_tone_with_an_overflow_gives_a_fix(radio, library, timed):
    world = World(paper_scene())
    world.hold(plan().states[0])
    with radio(world, ADDRESSES[library] + ",timeless=1" * (not timed), sample_rate_hz=200e3) as (emulator, receiver):
        fix = rishil.run(world.scene, overflowing(world, emulator, 14), receiver, plan=plan())
        assert (receiver.guard_s < 0.01) == timed
    assert is_right(fix), fix.warnings
    assert warned(fix, "overflowed")
    assert ("phase_jump_removed" in codes_of(fix.warnings)) != timed  # the radio's clock gives the gap's length


@both
def test_a_band_at_40_megasamples_a_second_with_an_overflow_gives_a_fix(radio, library):
    world = World(preset("sdr", tx_power_dbm=6))  # a margin, since a stream's noise differs from run to run
    with radio(world, ADDRESSES[library], average_s=0.003) as (emulator, receiver):
        assert shape_error(receiver.measure(), world.signal()) < 2.7  # the noise is 1.8
        fix = rishil.run(world.scene, overflowing(world, emulator, 30), receiver, slots=96)
    assert fix.trusted, fix.warnings
    assert is_near(fix.position_m, world.users[0])
    assert warned(fix, "overflowed")


@both
def test_a_reference_channel_is_divided_out(radio, library):
    world = World(paper_scene(tx_power_dbm=50, simulation={"carrier_offset_ppm": 0.1}))
    world.hold(plan().states[0])
    with radio(world, ADDRESSES[library], sample_rate_hz=200e3, reference=True) as (_, receiver):
        assert 1000 * receiver.measure() == pytest.approx(world.signal(), rel=0.02)


@both
def test_what_the_radio_cannot_do_is_named(radio, library):
    too_high = World(paper_scene(wavelength_m=0.005, carrier_hz=None))
    with pytest.raises(rishil.InputError, match=r"tuned to 4e\+10 Hz"), radio(too_high, ADDRESSES[library]):
        pass
    with pytest.raises(rishil.DeviceError, match="RX1, RX2"), radio(too_high, ADDRESSES[library], antenna="RX9"):
        pass


def test_a_library_that_hangs_is_given_up(radio):
    with (
        pytest.raises(rishil.DeviceError, match="did not open within 1 s"),
        radio(World(preset("sdr")), ADDRESSES["soapy"] + ",hang=1", open_s=1),
    ):
        pass


@both
@pytest.mark.parametrize("name", ["sdr", "opensourceris"], ids=["band", "tone"])
def test_the_example_transmits_the_file_without_a_seam(python, library, name, tmp_path, monkeypatch):
    meta = save_waveform(waveform_of(preset(name)), tmp_path / "waveform")
    monkeypatch.setenv("RISHIL_TEST_AIR", str(air := tmp_path / "air"))
    with started([python, ROOT / "examples/transmit.py", ADDRESSES[library], meta]) as process:
        assert "until Ctrl-C" in process.stdout.readline()
        wait_until(lambda: air.stat().st_size > 8 * 150_000)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    settings, _, sent = air.read_bytes().partition(b"\n")
    stored, data = json.loads(meta.read_text()), np.fromfile(meta.with_suffix(".sigmf-data"), "<c8")
    wanted = [stored["global"]["core:sample_rate"], stored["captures"][0]["core:frequency"]]
    assert list(map(float, settings.split())) == wanted
    assert np.array_equal(np.frombuffer(sent, "<c8")[:150_000], np.resize(data, 150_000))
