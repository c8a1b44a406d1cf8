"""`soapy:`, `uhd:` and `gnuradio:` against emulated radios. These tests load neither SoapySDR nor UHD."""

import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

import rishil
from processes import unserved_port
from receivers.receiver_kit import preset, shape_error
from rishil.model.errors import SpoiledSlot
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.emulators.sdr import ReaderEmulator, radio_for, serve_reader
from rishil_sim.world import World
from scenes import warned

NARROW = {"start_hz": 5529.5e6, "stop_hz": 5530.5e6, "points": 21, "holes": [3]}  # 1.6 MS/s, for a busy machine
FLAT = np.full(21, 100.0)


@contextmanager
def radio(signal, timed=True, **options):
    scene = preset("sdr", band=NARROW, receiver={"timeout_s": 20, **options})
    emulator = ReaderEmulator(partial(radio_for, signal, scene, 0), timed)
    with serve_reader(emulator) as at, rishil.open_receiver(f"soapy:{at}", scene) as receiver:
        yield emulator, receiver


@pytest.mark.parametrize("kind", ["uhd", "gnuradio"])
def test_each_sweep_follows_its_profile(kind):
    world, rng = World(preset("sdr", band=NARROW, tx_power_dbm=20)), np.random.default_rng(0)
    with serve_receiver(world, kind) as address, rishil.open_receiver(address, world.scene) as receiver:
        for states in rng.integers(0, 2, (4, 16, 16)):
            world.hold(states)
            sweep = receiver.measure()
            assert shape_error(sweep, world.signal()) < 2  # the noise is 1
            assert np.linalg.norm(sweep) == pytest.approx(np.linalg.norm(np.delete(world.signal(), 3)), rel=0.015)
        assert receiver.free_running and sweep[3] == 0
        assert receiver.carrier_offset_hz == pytest.approx(-20 * 5530, abs=300)


@pytest.mark.parametrize("timed", [True, False])
def test_an_overflow_spoils_a_slot_only_if_the_radio_has_no_clock(timed):
    calls = []

    def signal():
        emulator.overflow = 777 * (len(calls) == 1)
        calls.append(None)
        return FLAT

    with radio(signal, timed, average_s=0.3) as (emulator, receiver):
        if not timed:
            with pytest.raises(SpoiledSlot, match="overflowed"):
                receiver.measure()
        assert shape_error(receiver.measure(), FLAT) < 1


def test_a_silent_transmitter_is_named():
    with radio(lambda: 0 * FLAT) as (_, receiver), pytest.raises(SpoiledSlot, match="rishil waveform"):
        receiver.measure()


def test_an_overflow_between_slots_is_a_warning():
    with radio(lambda: FLAT) as (emulator, receiver):
        receiver.measure()
        emulator.overflow = 5000
        receiver.measure()
        assert warned(receiver, "overflowed 1 time")


@pytest.mark.parametrize("address", ["soapy", "soapy:serial=1", "soapy:driver=", "uhd:", "uhd:recv_frame_size=1024"])
def test_an_address_that_would_start_a_search_is_refused(address, monkeypatch, tmp_path):
    monkeypatch.setenv("RISHIL_RADIO_PYTHON", str(tmp_path / "none"))  # so that no library runs if it is not
    with pytest.raises(rishil.InputError, match="must name the radio"):
        rishil.open_receiver(address, preset("sdr"))


@pytest.mark.parametrize(
    ("module", "text", "error", "words"),
    [
        ("SoapySDR", "raise ImportError('none here')", rishil.InputError, "none here.*apt install python3-soapysdr"),
        ("uhd", "import sys; print('_ARRAY_API not found', file=sys.stderr)", rishil.InputError, "NumPy.*python3-uhd"),
        ("uhd", "import os; os._exit(7)", rishil.DeviceError, "status 7"),
    ],
    ids=["missing", "for another NumPy", "crashing"],
)
def test_a_library_that_is_missing_or_broken_is_named(module, text, error, words, tmp_path, monkeypatch):
    (tmp_path / f"{module}.py").write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("RISHIL_RADIO_PYTHON", sys.executable)
    with pytest.raises(error, match=words):
        rishil.open_receiver("uhd:addr=127.0.0.1" if module == "uhd" else "soapy:driver=rishiltest", preset("sdr"))


def test_an_emulator_that_is_not_running_is_named():
    with unserved_port() as port, pytest.raises(rishil.DeviceError, match="rishil emulate"):
        rishil.open_receiver(f"uhd:tcp://127.0.0.1:{port}", preset("sdr"))
