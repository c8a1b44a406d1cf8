"""A simulated user's receiver, served as any of the instruments that rishil has a driver for."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from rishil.model.errors import InputError, unknown_name
from rishil.model.scene import Scene
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator
from rishil_sim.emulators.meter import MeterEmulator
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.scpi import serve_scpi
from rishil_sim.emulators.servers import serve_zmq
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.world import World

KINDS = ("zmq", "gnuradio", "scpi", "vna", *FAMILIES)  # "vna" is the scene's `dialect`, or else a PNA


def default_receiver(scene: Scene) -> str:
    """The kind that suits a scene: an analyzer for a band, a meter for a `scpi:` address, and otherwise `zmq`."""
    driver = (scene.receiver.address or "").partition(":")[0]
    if scene.band:
        return "zmq" if driver == "zmq" else "vna"
    return "scpi" if driver == "scpi" else "zmq"


@contextmanager
def serve_receiver(world: World, kind: str, user: int = 0) -> Iterator[str]:
    """Serve on loopback until the block ends. Yields the address that `open_receiver` takes."""
    if kind not in KINDS:
        raise unknown_name("emulated receiver", kind, KINDS)
    if world.scene.band and kind in ("gnuradio", "scpi"):
        raise InputError(f"the emulated {kind} receiver cannot sweep the scene's [band]; emulate vna or zmq instead")
    measure, truth, options = partial(world.measure, user), world.scene.simulation, world.scene.receiver.options
    if kind == "zmq":
        driver, server = kind, serve_zmq(ReceiverEmulator(measure).feed)
    elif kind == "gnuradio":
        radio = Radio(partial(world.signal, user), noise=truth.noise, seed=truth.seed + user)
        driver, server = kind, serve_stream(radio.frames)
    elif kind == "scpi":
        driver, server = kind, serve_scpi(MeterEmulator(measure, options).answer)
    else:
        family = str(options.get("dialect", "pna")) if kind == "vna" else kind
        if family not in FAMILIES:
            raise unknown_name("dialect", family, FAMILIES)
        analyzer = AnalyzerEmulator(measure, family, sweep=measure)
        driver, server = "vna", serve_scpi(analyzer.answer)
    with server as endpoint:
        yield f"{driver}:{endpoint}"
