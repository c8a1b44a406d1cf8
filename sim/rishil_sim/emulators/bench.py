"""A simulated world behind emulated devices, which any process on this machine can open by address."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from rishil.model.scene import Scene
from rishil_sim.emulators.boards import EmulatedBoard
from rishil_sim.emulators.faults import Faults
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.world import World


@dataclass(frozen=True)
class Bench:
    emulators: list[EmulatedBoard]  # one for each surface
    receivers: list[str]  # an address for each simulated user

    @property
    def boards(self) -> list[str]:
        return [emulator.address for emulator in self.emulators]


def default_kind(scene: Scene) -> str:
    if (scene.board_of(0).address or "").startswith("text:"):
        return "text"
    if sys.platform == "win32":
        return "zmq"
    return "opensourceris" if all(surface.preset == "opensourceris" for surface in scene.surfaces) else "serial"


@contextmanager
def emulated_bench(
    world: World, kind: str, receiver: str = "zmq", faults: Faults | None = None, hurry: bool | None = None
) -> Iterator[Bench]:
    """Serve `world` until the block ends. `kind` is the name of the boards' driver. With `hurry`, the devices
    answer at once, and not at their real pace."""
    with ExitStack() as stack:
        emulators = []
        for index, surface in enumerate(world.scene.surfaces):
            latch, options = partial(world.hold, surface=index), world.scene.board_of(index).options
            emulators.append(stack.enter_context(EmulatedBoard(kind, surface, latch, faults, options, hurry)))
        users = range(len(world.users))
        yield Bench(emulators, [stack.enter_context(serve_receiver(world, receiver, user, hurry)) for user in users])
