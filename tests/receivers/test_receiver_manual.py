"""The examples of docs/receivers.md, with emulators for their instruments."""

import inspect
import os
import tomllib
from importlib.metadata import entry_points

import pytest

import rishil
from manual import ROOT, blocks
from receivers.receiver_kit import preset, shape_error
from rishil_sim.emulators.analyzer import AnalyzerEmulator
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.emulators.meter import MeterEmulator
from rishil_sim.emulators.scpi import serve_scpi
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.world import World
from scenes import paper_scene

PAGE = "docs/receivers.md"
PRESETS = {"soapy": "sdr", "csi": "wifi"}
SERVERS = {  # each with the amplitude that it gives
    "vna": lambda: (serve_scpi(AnalyzerEmulator(lambda: 100, "pna").answer), 1e-3),
    "scpi": lambda: (serve_scpi(MeterEmulator(lambda: 100).answer), 1e-3),
    "gnuradio": lambda: (serve_stream(Radio(lambda: 100, rate_hz=2e6, tone_hz=250e3, noise=False).frames), 100),
}


@pytest.mark.parametrize("block", blocks(PAGE, "toml"), ids=lambda block: block.split('"')[1].partition(":")[0])
def test_each_receiver_table_gives_a_sample(block):
    driver = tomllib.loads(block)["receiver"]["address"].partition(":")[0]
    if driver in PRESETS:
        if driver == "csi" and os.name == "nt":
            pytest.skip("needs pseudo-terminals")
        world = World(preset(PRESETS[driver], **tomllib.loads(block)))
        with serve_receiver(world, driver) as address, rishil.open_receiver(address, world.scene) as receiver:
            assert shape_error(receiver.measure(), world.signal()) < 2  # the noise is 1
        return
    scene = paper_scene(**tomllib.loads(block))
    server, amplitude = SERVERS[driver]()
    with server as endpoint, rishil.open_receiver(f"{driver}:{endpoint}", scene) as receiver:
        assert abs(receiver.measure()) == pytest.approx(amplitude, rel=0.01)


@pytest.mark.parametrize("driver", ["vna", "scpi", "gnuradio", "soapy", "uhd", "csi", "zmq"])
def test_every_option_is_explained(driver):
    text = (ROOT / PAGE).read_text(encoding="utf-8")
    _, _, *options = inspect.signature(entry_points(group="rishil.receivers")[driver].load()).parameters
    assert [option for option in options if f"`{option}`" not in text] == []
