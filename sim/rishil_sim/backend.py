"""The `sim` driver: a board and a receiver in this process, on a virtual clock."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from weakref import WeakValueDictionary

from numpy.typing import ArrayLike

from rishil.model.arrays import Array
from rishil.model.errors import DeviceError, InputError
from rishil.model.scene import Scene
from rishil_sim.world import Sample, VirtualClock, World

# A board and a receiver are opened by separate calls, and meet here: equal scenes in one thread share a world for as
# long as one of its devices is open.
_worlds: WeakValueDictionary[tuple[int, str], World] = WeakValueDictionary()


class _Device:
    def __init__(self, world: World, index: int = 0) -> None:
        self._world: World | None = world
        self._index = index

    @property
    def world(self) -> World:
        if self._world is None:
            raise DeviceError("this simulated device is closed; open it again")
        return self._world

    def _uncharged(self) -> AbstractContextManager[None]:
        charged = self.world.scene.simulation.computing_time
        return self.world.clock.uncharged() if charged and isinstance(self.world.clock, VirtualClock) else nullcontext()

    def close(self) -> None:
        self._world = None


class SimBoard(_Device):
    def apply(self, states: Array) -> None:
        with self._uncharged():
            self.world.hold(states, self._index)


class SimReceiver(_Device):
    is_simulator = True

    def __init__(self, world: World, index: int = 0) -> None:
        if index >= len(world.users):
            raise InputError(f"simulated receiver {index + 1} has no user; give --user once for each receiver")
        super().__init__(world, index)
        self.clock, self.power_only = world.clock, world.scene.simulation.reads_power

    def measure(self) -> Sample:
        # Receivers listen side by side, so a slot's time passes only once.
        half_slot_s = self.world.slot_s() / 2 if self._index == 0 else 0.0
        self.clock.sleep(half_slot_s)
        with self._uncharged():
            sample = self.world.measure(self._index)
        self.clock.sleep(half_slot_s)
        return sample

    def move_to(self, position_m: ArrayLike | None) -> None:
        """What a person does during a calibration. With None, back to where the scene has the user."""
        self.world.move(self._index, position_m)


def open_board(rest: str, scene: Scene, index: int = 0, **_: Any) -> SimBoard:
    """Options meant for a real driver are ignored, so that any scene file can be simulated."""
    return SimBoard(_shared_world(rest, scene), index)


def open_receiver(rest: str, scene: Scene, index: int = 0, **_: Any) -> SimReceiver:
    return SimReceiver(_shared_world(rest, scene), index)


def _shared_world(rest: str, scene: Scene) -> World:
    if rest:
        raise InputError(f"the address is just 'sim', not 'sim:{rest}'; --user or [simulation] places the user")
    key = threading.get_ident(), scene.model_dump_json()
    world = _worlds.get(key)
    if world is None:
        world = _worlds[key] = World(scene, VirtualClock(scene.simulation.computing_time or 0.0))
    return world
