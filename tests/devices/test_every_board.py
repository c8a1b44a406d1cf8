"""One set of tests for every board. With --rishil-board, those that need no emulator run on the real one."""

import time

import numpy as np
import pytest

import rishil
from devices.device_kit import profiles_for
from rishil.model.wiring import Wiring
from rishil_sim.world import World

pytestmark = pytest.mark.rishil("all")


def with_quick_retries(bench, timeout_s):
    retry = {} if bench.emulator.kind == "xrifle" else {"retry_s": 0.03}
    return bench.open_board(timeout_s=timeout_s, **retry)


def random_plan(bench, slots):
    return rishil.design(bench.scene, at=bench.user_m, radius=0.02, slots=slots, method="random")


def test_profiles_are_confirmed_and_bad_ones_refused(rishil_bench):
    board, profiles = rishil_bench.board, profiles_for(rishil_bench.scene, 3)
    for bad in (profiles[0, 1:], profiles[0] + 256, profiles[0] - 1, profiles[0] / 2):
        with pytest.raises(rishil.InputError, match="states"):
            board.apply(bad)
    for states in profiles:
        board.apply(states)
        assert board.still_holds()


@pytest.mark.parametrize("wiring", [{}, {"transpose": True, "flip_rows": True, "serpentine": True}])
class TestWiring:
    @pytest.fixture
    def rishil_scene(self, rishil_scene, wiring):
        codes = list(range(rishil_scene.surface.state_count))[::-1]
        return rishil_scene.replace(surface={"wiring": {**wiring, "codes": codes}}) if wiring else rishil_scene

    def test_the_surface_holds_each_profile_for_one_client_after_another(self, rishil_bench):
        emulator = rishil_bench.emulator
        for states in profiles_for(rishil_bench.scene, 2):
            with rishil_bench.open_board() as board:
                board.apply(states)
                assert np.array_equal(emulator.states, states)


def test_a_run_finds_the_receiver(rishil_bench):
    fix = rishil.run(rishil_bench.scene, rishil_bench.board, rishil_bench.receiver, plan=random_plan(rishil_bench, 24))
    assert fix.slots == 24
    assert np.linalg.norm(fix.position_m - rishil_bench.user_m) < min(5 * fix.sigma_m, 0.02)


@pytest.mark.parametrize("built", ["with holes", "in modules", "transmissive"])
class TestSurfacesAsBuilt:
    @pytest.fixture
    def rishil_scene(self, rishil_scene, built):
        if built == "transmissive":
            return rishil_scene.replace(surface={"transmissive": True}, base_station_m=[-0.5, -1, 0])
        if built == "with holes":
            return rishil_scene.replace(
                surface={"outline": "round", "missing": [[1, 2]], "wiring": {"transpose": True}}
            )
        wiring = {"module_rotation_deg": [[0, 180]]}
        return rishil_scene.replace(surface={"modules": [1, 2], "module_gap_m": [0.05, 0], "wiring": wiring})

    def test_the_receiver_gets_the_samples_of_the_simulated_world(self, rishil_bench):
        unwired = rishil_bench.scene.surface.model_copy(update={"wiring": Wiring()})
        twin = World(rishil_bench.scene.model_copy(update={"surfaces": (unwired,)}))
        for states in profiles_for(rishil_bench.scene, 2):
            rishil_bench.board.apply(states)
            twin.hold(states)
            assert rishil_bench.receiver.measure() == twin.measure()


def test_a_surface_of_another_kind_is_refused(rishil_bench, rishil_driver):
    if rishil_driver == "text":
        pytest.skip("a text board does not tell its size")
    scene = rishil_bench.scene.replace(surface={"rows": 7, "wiring": {"flip_rows": True}})
    with pytest.raises(rishil.InputError, match="the scene's surface is 7 x"):
        rishil.open_board(rishil_bench.board_address, scene)


def test_after_a_reboot_the_profile_is_played_again(rishil_bench):
    emulator, (states,) = rishil_bench.emulator, profiles_for(rishil_bench.scene, 1)
    rishil_bench.board.apply(states)
    emulator.reboot()
    # The CTLAB board gives no sign of a reboot.
    assert emulator.kind == "ctlab" or not rishil_bench.board.still_holds()
    rishil_bench.board.apply(states)
    assert np.array_equal(emulator.states, states)


@pytest.mark.rishil("all", drop=0.03, corrupt=0.03, duplicate=0.03, delay=0.03, seed=1)
def test_a_bad_link_never_confirms_the_wrong_profile(rishil_bench):
    emulator, board, confirmed = rishil_bench.emulator, with_quick_retries(rishil_bench, 30), 0
    for states in profiles_for(rishil_bench.scene, 40):
        board.apply(states)
        sampled = emulator.states
        if board.still_holds():
            confirmed += 1
            assert np.array_equal(sampled, states)
    assert confirmed >= 15 and emulator.injected["drop"]


def fail_at_slot_17(bench, board, failure):
    """Returns the seconds from the failure to the error."""
    times = []

    def on_slot():
        times.append(time.monotonic())
        if len(times) == 17:
            getattr(bench.emulator, failure)()

    with pytest.raises(rishil.DeviceError) as raised:
        rishil.run(bench.scene, board, bench.receiver, plan=random_plan(bench, 30), on_slot=on_slot)
    took_s = time.monotonic() - times[-1]
    assert len(raised.value.measured[0]) == 17
    assert np.linalg.norm(raised.value.fixes[0].position_m - bench.user_m) < 0.02
    return took_s


@pytest.mark.parametrize("failure", ["unplug", "fall_silent", "chatter"])
def test_a_dead_board_is_an_error_that_keeps_the_slots_and_their_fix(rishil_bench, failure):
    fail_at_slot_17(rishil_bench, with_quick_retries(rishil_bench, 0.7), failure)


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["unplug", "chatter"])  # chatter is silence with bytes that might prolong the wait
def test_with_the_default_options_that_takes_under_ten_seconds(rishil_bench, failure):
    assert fail_at_slot_17(rishil_bench, rishil_bench.board, failure) < 10
