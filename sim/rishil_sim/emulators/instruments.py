"""A simulated user's receiver, served as any of the instruments that rishil has a driver for."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from rishil.model.errors import unknown_name
from rishil_sim.emulators.analyzer import FAMILIES, AnalyzerEmulator, serve_scpi
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.servers import serve_zmq
from rishil_sim.emulators.stream import Radio, serve_stream
from rishil_sim.world import World

KINDS = ("zmq", "gnuradio", "vna", *FAMILIES)  # "vna" is a PNA


@contextmanager
def serve_receiver(world: World, kind: str, user: int = 0) -> Iterator[str]:
    """Serve on loopback until the block ends. Yields the address that `open_receiver` takes."""
    if kind not in KINDS:
        raise unknown_name("emulated receiver", kind, KINDS)
    measure, truth = partial(world.measure, user), world.scene.simulation
    if kind == "zmq":
        driver, server = kind, serve_zmq(ReceiverEmulator(measure).feed)
    elif kind == "gnuradio":
        radio = Radio(partial(world.signal, user), noise=truth.noise, seed=truth.seed + user)
        driver, server = kind, serve_stream(radio.frames)
    else:
        driver, server = "vna", serve_scpi(AnalyzerEmulator(measure, "pna" if kind == "vna" else kind).answer)
    with server as endpoint:
        yield f"{driver}:{endpoint}"
