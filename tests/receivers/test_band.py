"""A scene with a band, through each receiver: those that sweep, and those that must say that they cannot."""

import numpy as np
import pytest

import rishil
from receivers.receiver_kit import board_of
from rishil_sim.emulators.analyzer import FAMILIES
from rishil_sim.emulators.instruments import serve_receiver
from rishil_sim.world import World
from scenes import USER, paper_scene

BAND = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "points": 41, "delay_s": 0}


def band_scene(**changes):
    return paper_scene(band=BAND, surface={"rows": 16, "columns": 16}, tx_power_dbm=30).replace(**changes)


@pytest.mark.parametrize("kind", [*FAMILIES, "zmq"])
def test_the_loop_gives_the_same_fix_through_each_receiver_as_straight_from_the_world(kind):
    def fix_from(world, receiver):
        return rishil.run(world.scene, board_of(world), receiver, at=USER, radius=0.05, slots=12)

    direct, world = World(band_scene()), World(band_scene())
    with serve_receiver(world, kind) as address, rishil.open_receiver(address, world.scene) as receiver:
        fix = fix_from(world, receiver)
    assert (fix.trusted, fix.warnings) == (True, [])
    assert np.linalg.norm(fix.position_m - USER) < 4 * fix.sigma_m < 0.02
    np.testing.assert_allclose(fix.position_m, fix_from(direct, direct).position_m, atol=0.01 * fix.sigma_m)
