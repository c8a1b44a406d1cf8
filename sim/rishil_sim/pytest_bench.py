"""What the pytest plugin's `rishil_bench` fixture gives a test."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any, Self

import pytest

from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil.scheduler.registry import open_board, open_receiver
from rishil_sim.emulators.bench import emulated_bench
from rishil_sim.emulators.boards import EmulatedBoard
from rishil_sim.emulators.faults import Faults
from rishil_sim.world import World

# Carrier and surface. Pitches and states that nobody has published are made up here, which only a simulation may do.
_TWO_STATES = {"rows": 16, "columns": 16, "states": [(-1, 0), (-2, 170)], "wiring": {"codes": [0, 1]}}
_FOUR_STATES = {"states": [(0, 0), (-1, 85), (-2, 180), (-1, 275)], "wiring": {"codes": [0, 1, 2, 3]}}
_SURFACES: dict[str, tuple[float, dict[str, Any]]] = {
    "opensourceris": (5.53e9, {"preset": "opensourceris"}),
    "ctlab": (7e9, {"rows": 4, "columns": 4, "pitch_m": 0.021, **_FOUR_STATES}),
    "openris": (3.5e9, {**_TWO_STATES, "pitch_m": 0.03}),
    "xrifle": (28e9, {**_TWO_STATES, "pitch_m": 0.005}),
}


def scene_for(driver: str) -> Scene:
    carrier_hz, surface = _SURFACES.get(driver, (5.53e9, {"rows": 12, "columns": 16, "bits": 2}))
    room = {"base_station_m": [-0.5, 1, 0], "region": {"min_m": [-0.5, 0.3, -0.3], "max_m": [0.5, 1.2, 0.3]}}
    return parse(
        Scene, {"carrier_hz": carrier_hz, "surface": surface, "simulation": {"user_m": [[0.2, 0.6, 0.1]]}} | room
    )


class BenchUnderTest:
    """Devices open on first use and close after the test. Asking for what this bench lacks skips the test."""

    def __init__(self, scene: Scene, board_address: str, receiver_address: str | None) -> None:
        self.scene, self.board_address, self._receiver_address = scene, board_address, receiver_address
        self._emulator: EmulatedBoard | None = None
        self._stack = ExitStack()
        if len(scene.surfaces) > 1:
            pytest.fail("rishil_bench takes a scene with one surface", pytrace=False)

    @classmethod
    def emulated(cls, scene: Scene, driver: str, faults: Faults) -> Self:
        bench = cls(scene, "", None)
        served = bench._stack.enter_context(emulated_bench(World(scene), driver, faults=faults))
        bench._emulator, bench._receiver_address = served.emulators[0], served.receivers[0]
        bench.board_address = bench._emulator.address
        # The scene's options are for its real devices.
        bench.scene = scene.replace(surface={"board": None}, board=bench.board_address, receiver=served.receivers[0])
        bench.scene = bench.scene.replace(board=bench._emulator.options)
        return bench

    @cached_property
    def board(self) -> Any:
        return self.open_board()

    def open_board(self, **options: Any) -> Any:
        """The board with other options for its driver, in place of `board`."""
        scene = self.scene.replace(board=options) if options else self.scene
        return self._stack.enter_context(open_board(self.board_address, scene))

    @cached_property
    def receiver(self) -> Any:
        if self._receiver_address is None:
            pytest.skip("this test needs a receiver: give --rishil-receiver")
        return self._stack.enter_context(open_receiver(self._receiver_address, self.scene))

    @property
    def emulator(self) -> EmulatedBoard:
        if self._emulator is None:
            pytest.skip("this test needs an emulated board")
        return self._emulator

    @property
    def user_m(self) -> tuple[float, float, float]:
        """Where the receiver truly is. On a real bench, measure it."""
        if not self.scene.simulation.user_m:
            pytest.skip("this test needs the receiver's true position: set `user_m` under [simulation]")
        return self.scene.simulation.user_m[0]

    def close(self) -> None:
        self._stack.close()
