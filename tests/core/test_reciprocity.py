"""A transmitter that moves is located by a receiver that is fixed."""

import numpy as np
import pytest

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil_sim.backend import SimBoard, SimReceiver
from rishil_sim.world import VirtualClock, World
from scenes import mahalanobis2


@pytest.mark.parametrize(("name", "transmitter_m"), [("paper", (1, 2, 1)), ("analyzer", (-0.4, 1.2, 0.3))])
def test_the_scene_s_base_station_may_be_the_receiver(name, transmitter_m):
    scene = scene_from_toml(template(name), name)
    # In the simulated world, the station is what transmits and the user is what receives.
    swapped = scene.replace(base_station_m=transmitter_m, simulation={"user_m": scene.base_station_m})
    world = World(swapped, VirtualClock())
    fix = rishil.run(scene, SimBoard(world), SimReceiver(world))
    assert fix.trusted and mahalanobis2(fix, np.array(transmitter_m)) < 14
    assert fix.position_m == pytest.approx(transmitter_m, abs=0.03)
