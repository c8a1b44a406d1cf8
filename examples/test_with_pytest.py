"""Bench tests with rishil's pytest plugin. See docs/testing.md.

    pytest examples/test_with_pytest.py
    pytest examples/test_with_pytest.py --rishil-scene=scene.toml --rishil-board=serial:/dev/ttyUSB0

The second runs them on a real board, and skips those that need an emulator or, without --rishil-receiver, a receiver.
"""

import numpy as np
import pytest

import rishil


def random_plan(bench, slots=24):
    return rishil.design(bench.scene, at=bench.user_m, radius=0.02, slots=slots, method="random")


def test_the_receiver_is_found(rishil_bench):
    """No marker: the simulator, in this process."""
    bench = rishil_bench
    fix = rishil.run(bench.scene, bench.board, bench.receiver, at=bench.user_m, radius=0.05, slots=24)
    assert fix.trusted and np.linalg.norm(fix.position_m - bench.user_m) < 0.02


@pytest.mark.rishil("all")
def test_the_board_confirms_a_profile(rishil_bench):
    """Once for each driver, on its emulated board."""
    surface = rishil_bench.scene.surface
    rishil_bench.board.apply(np.eye(surface.rows, surface.columns, dtype=int))
    assert rishil_bench.board.still_holds()


@pytest.mark.rishil("zmq", drop=0.03, corrupt=0.03, reboot=0.01, seed=1)
def test_a_bad_link_costs_only_time(rishil_bench):
    bench = rishil_bench
    fix = rishil.run(bench.scene, bench.board, bench.receiver, plan=random_plan(bench))
    assert bench.emulator.injected["drop"] and np.linalg.norm(fix.position_m - bench.user_m) < 0.02


@pytest.mark.rishil("serial")
def test_an_unplugged_board_is_an_error(rishil_bench):
    bench = rishil_bench
    with pytest.raises(rishil.DeviceError) as raised:
        rishil.run(bench.scene, bench.board, bench.receiver, plan=random_plan(bench), on_slot=bench.emulator.unplug)
    assert len(raised.value.measured[0]) == 1
