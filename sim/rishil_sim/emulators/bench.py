"""A simulated world behind emulated devices, which any process on this machine can open by address."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from rishil.model.errors import unknown_name
from rishil.model.scene import Scene
from rishil_drivers.boards.layout import Layout
from rishil_drivers.boards.opensourceris import COLUMNS, ROWS
from rishil_sim.emulators.native import Latch, NativeEmulator
from rishil_sim.emulators.opensourceris import OpenSourceRisEmulator
from rishil_sim.emulators.receiver import ReceiverEmulator
from rishil_sim.emulators.servers import Feed, serve_pty, serve_zmq
from rishil_sim.world import World


@dataclass(frozen=True)
class Bench:
    boards: list[str]  # an address for each surface
    receivers: list[str]  # an address for each simulated user


def _native(latch: Latch, layout: Layout) -> Feed:
    return NativeEmulator(latch, layout.rows, layout.columns, layout.bits).feed


def _opensourceris(latch: Latch, layout: Layout) -> Feed:
    layout.require("an OpenSourceRIS", ROWS, COLUMNS, 1)
    return OpenSourceRisEmulator(latch).feed


# By the name of the driver that opens each.
_BOARDS = {"serial": _native, "zmq": _native, "opensourceris": _opensourceris}


def default_kind(scene: Scene) -> str:
    if sys.platform == "win32":
        return "zmq"
    return "opensourceris" if all(surface.preset == "opensourceris" for surface in scene.surfaces) else "serial"


@contextmanager
def emulated_bench(world: World, kind: str) -> Iterator[Bench]:
    """Serve `world` until the block ends, through boards of `kind`: serial, zmq or opensourceris."""
    if kind not in _BOARDS:
        raise unknown_name("emulated board", kind, _BOARDS)
    boards = [
        _BOARDS[kind](partial(world.hold, surface=index), Layout.of(surface))
        for index, surface in enumerate(world.scene.surfaces)
    ]
    receivers = [ReceiverEmulator(partial(world.measure, user=index)).feed for index in range(len(world.users))]
    with ExitStack() as stack:
        yield Bench(
            [f"{kind}:{stack.enter_context(serve_zmq(feed) if kind == 'zmq' else serve_pty(feed))}" for feed in boards],
            [f"zmq:{stack.enter_context(serve_zmq(feed))}" for feed in receivers],
        )
