"""A simulated user's receiver, served as any of the instruments that rishil has a driver for."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from rishil.model.errors import InputError, unknown_name
from rishil.model.scene import Scene
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator
from rishil_sim.emulators.meter import MeterEmulator
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.scpi import serve_scpi
from rishil_sim.emulators.sdr import BandRadio, ReaderEmulator, radio_for, serve_reader
from rishil_sim.emulators.servers import serve_zmq
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.emulators.wifi import SENDER, Card, serve_esp32, serve_nexmon
from rishil_sim.world import World

_CARDS = ("csi", "esp32", "nexmon")  # "csi" is Nexmon if the scene names a `chip`, and otherwise an ESP32
_RADIOS = ("gnuradio", "soapy", "uhd")
KINDS = ("zmq", *_RADIOS, *_CARDS, "scpi", "vna", *FAMILIES)  # "vna" is the scene's `dialect`, or else a PNA


def default_receiver(scene: Scene) -> str:
    """The kind that suits a scene: that of its address, or else an analyzer for a band and `zmq` for a tone."""
    driver = (scene.receiver.address or "").partition(":")[0]
    if driver in ("zmq", "soapy", "uhd", *(("gnuradio", "csi") if scene.band else ("scpi",))):
        return driver
    return "vna" if scene.band and not scene.unknowns.free_running else "zmq"


@contextmanager
def serve_receiver(world: World, kind: str, user: int = 0, hurry: bool | None = None) -> Iterator[str]:
    """Serve on loopback until the block ends. Yields the address that `open_receiver` takes."""
    if kind not in KINDS:
        raise unknown_name("emulated receiver", kind, KINDS)
    if world.scene.band and kind == "scpi":
        raise InputError(f"the emulated {kind} receiver cannot sweep the scene's [band]; emulate vna or zmq instead")
    measure, options = partial(world.measure, user), world.scene.receiver.options
    server: AbstractContextManager[str]
    if kind == "zmq":
        driver, server = kind, serve_zmq(ReceiverEmulator(measure).feed)
    elif kind in _RADIOS:
        driver, server = kind, _serve_radio(world, kind, user)
    elif kind in _CARDS:
        driver, server = "csi", _serve_card(world, kind, user)
    elif kind == "scpi":
        driver, server = kind, serve_scpi(MeterEmulator(measure, options).answer)
    else:
        family = str(options.get("dialect", "pna")) if kind == "vna" else kind
        if family not in FAMILIES:
            raise unknown_name("dialect", family, FAMILIES)
        analyzer = AnalyzerEmulator(measure, family, sweep=measure, hurry=hurry)
        driver, server = "vna", serve_scpi(analyzer.answer)
    with server as endpoint:
        yield f"{driver}:{endpoint}"


def _serve_radio(world: World, kind: str, user: int) -> AbstractContextManager[str]:
    scene, signal, seed = world.scene, partial(world.signal, user), world.scene.simulation.seed + user
    if kind != "gnuradio":
        return serve_reader(ReaderEmulator(partial(radio_for, signal, scene, seed)))
    if not scene.band:
        return serve_stream(Radio(signal, noise=scene.simulation.noise, seed=seed).frames)
    rate_hz = scene.receiver.options.get("sample_rate_hz")
    return serve_stream(
        BandRadio(signal, scene, rate_hz if isinstance(rate_hz, int | float) else None, seed=seed).frames
    )


def _serve_card(world: World, kind: str, user: int) -> AbstractContextManager[str]:
    scene, options = world.scene, world.scene.receiver.options
    if not scene.band:
        raise InputError("an emulated Wi-Fi card needs a [band]; `rishil init wifi` writes a scene with one")
    if kind == "nexmon" and "chip" not in options:
        raise InputError('the emulated Nexmon card follows `chip` under [receiver]; set it, to "43455c0" for one')
    sender = str(options.get("sender", SENDER))
    if not re.fullmatch(r"([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}", sender):
        raise InputError(f"`sender` under [receiver] is not a MAC address: {sender!r}")
    card = Card(partial(world.measure, user), scene.band, sender, scene.simulation.seed + user)
    return serve_nexmon(card, str(options["chip"])) if kind != "esp32" and "chip" in options else serve_esp32(card)
