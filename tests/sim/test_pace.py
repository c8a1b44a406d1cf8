"""Emulators keep their real devices' times. Only lower bounds are tested, which a busy machine cannot break."""

import time

import numpy as np
import pytest

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.emulators import pace
from rishil_sim.emulators.bench import default_kind, emulated_bench
from rishil_sim.world import VirtualClock, World

SCENE = scene_from_toml(template("analyzer"), "analyzer")
FLAT = np.zeros((16, 16), int)


def seconds(call, count=5):
    began = time.perf_counter()
    for _ in range(count):
        call()
    return (time.perf_counter() - began) / count


@pytest.mark.skipif(default_kind(SCENE) != "opensourceris", reason="needs a pseudo-terminal")
def test_a_board_keeps_its_baud_rate_and_an_analyzer_its_if_bandwidth():
    scene = SCENE.replace(receiver={"if_bandwidth_hz": 2000})
    with (
        emulated_bench(World(scene), "opensourceris", "vna", hurry=False) as bench,
        rishil.open_board(bench.boards[0], scene) as board,
        rishil.open_receiver(bench.receivers[0], scene) as receiver,
    ):
        assert seconds(lambda: board.apply(FLAT)) > (68 + 4) * 10 / 115_200  # "!0x", 64 digits and "#OK", as lines
        assert seconds(receiver.measure) > 41 / 2000


def test_the_caller_or_else_the_environment_asks_to_hurry(monkeypatch):
    monkeypatch.delenv("RISHIL_HURRY")
    assert (pace.hurried(None), pace.hurried(True)) == (False, True)
    monkeypatch.setenv("RISHIL_HURRY", "1")
    assert (pace.hurried(None), pace.hurried(False)) == (True, False)


@pytest.mark.parametrize("factor", [None, 3])
def test_computing_is_charged_to_the_clock_but_simulating_is_not(factor, monkeypatch):
    processor = [0.0]
    monkeypatch.setattr(time, "thread_time", lambda: processor[0])
    scene = SCENE.replace(simulation={"computing_time": factor})
    with rishil.open_receiver("sim", scene) as receiver:
        measure = receiver.world.measure
        receiver.world.measure = lambda user: (processor.__setitem__(0, processor[0] + 100), measure(user))[1]
        receiver.measure()
        processor[0] += 0.5
        receiver.measure()
        assert receiver.clock.now() == pytest.approx(2 * 0.02 + 0.5 * (factor or 0))


def test_a_served_receiver_sets_off_with_each_run():
    world = World(SCENE.replace(simulation={"path_m": [[0, 0, 1, 0], [2, 1, 1, 0]]}), VirtualClock())
    world.walk_with_each_run()
    for _ in range(2):
        world.clock.sleep(60)
        world.hold(FLAT)
        world.clock.sleep(1)
        world.hold(FLAT)
        np.testing.assert_allclose(world.position(), [0.5, 1, 0])
