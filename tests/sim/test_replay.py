"""Channels from a file in place of the user's leg."""

import numpy as np
import pytest

import rishil
from rishil_sim.study import Study, run_study
from rishil_sim.world import World
from scenes import shared
from sim.sim_kit import BAND, ROOM, USER, gains, grid_m, small_scene, wave

PLACES = np.array([[0.3, 0.9, 0], USER])
FREQUENCIES_HZ = np.linspace(5.2e9, 5.8e9, 25)


@pytest.fixture
def saved(tmp_path):
    """Writes free-space channels in an arbitrary unit, with the elements in another order."""

    def save(**changes):
        elements_m = np.random.default_rng(0).permutation(grid_m())
        channels = [1e3 * wave(elements_m, place, FREQUENCIES_HZ) for place in PLACES]
        arrays = {"elements_m": elements_m, "frequencies_hz": FREQUENCIES_HZ, "positions_m": PLACES}
        arrays |= {"channels": channels, **changes}
        np.savez(tmp_path / "leg.npz", **{name: array for name, array in arrays.items() if array is not None})
        return str(tmp_path / "leg.npz")

    return save


@pytest.mark.parametrize("band", [None, BAND])
@pytest.mark.parametrize("choice", [{}, {"user_m": [], "replay_position": 1}])
def test_a_replay_of_free_space_is_free_space(saved, band, choice):
    replayed = small_scene(band=band, amplitude_spread=True, replay=saved(), **choice)
    assert gains(replayed) == pytest.approx(gains(small_scene(band=band, amplitude_spread=True)), rel=2e-3)


def test_the_user_starts_at_the_first_position_and_moves_among_them(saved):
    world = World(small_scene(replay=saved(), user_m=[]))
    assert world.users[0] == pytest.approx(PLACES[0])
    world.move(0, USER)
    with pytest.raises(rishil.InputError, match=r"nearest of its 2 position\(s\) is number 0"):
        world.move(0, (0.3, 1, 0))
    assert world.element_gains()[0] == pytest.approx(gains(small_scene(replay=saved())))


def test_the_file_is_sought_beside_the_scene_and_only_the_simulator_needs_it(saved, tmp_path):
    path = saved()
    rishil.save_scene(small_scene(replay="leg.npz", noise=True), tmp_path / "scene.toml")
    scene = rishil.load_scene(tmp_path / "scene.toml")
    plan = rishil.design(scene, USER, radius=0.1, slots=16, method="random")
    rishil.save_plan(plan, tmp_path / "plan.json")
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        rishil.run(scene, board, receiver, plan=plan, out=tmp_path / "run")
    (tmp_path / path).unlink()
    assert len(list(rishil.load_recording(tmp_path / "run").frames())) == 1
    assert (rishil.load_plan(tmp_path / "plan.json").states == plan.states).all()
    with pytest.raises(rishil.InputError, match=r"cannot read .*leg\.npz"):
        World(rishil.load_scene(tmp_path / "scene.toml"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channels": None}, "lacks `channels`"),
        ({"channels": np.zeros((2, 24, 25))}, "its shapes are"),
        ({"channels": np.full((2, 25, 24), np.nan)}, "finite"),
        ({"channels": np.zeros((2, 25, 24))}, "all zero"),
        ({"channels": np.full((2, 25, 24), None)}, "pickled"),
        ({"positions_m": PLACES.astype(str)}, "finite real"),
        ({"frequencies_hz": FREQUENCIES_HZ / 1e9}, "no channel at 5500000000 Hz"),
        ({"elements_m": 1.1 * grid_m()}, "no element at"),
        ({"positions_m": PLACES + 0.02}, "no channel for a user"),
    ],
)
def test_a_wrong_file_is_named(saved, changes, words):
    with pytest.raises(rishil.InputError, match=words):
        World(small_scene(replay=saved(**changes)))


def test_a_wrong_use_is_named(saved, tmp_path):
    (tmp_path / "text.npz").write_text("not an archive")
    for simulation, words in [
        ({"replay": saved(), "replay_position": 2}, "positions 0 to 1"),
        ({"replay": saved(), "room": ROOM}, "`room` cannot go with it"),
        ({"replay_position": 0}, "needs `replay`"),
        ({"replay": str(tmp_path / "text.npz")}, "damaged"),
        ({"replay": "leg.pickle"}, "must name an .npz"),
    ]:
        with pytest.raises(rishil.InputError, match=words):
            World(small_scene(**simulation))
    with pytest.raises(rishil.InputError, match="its own positions only"):
        run_study(Study(small_scene(replay=saved()), [USER], scatter_m=0.1))


def test_a_measured_room_is_replayed_as_it_is():
    path = shared("measured/channels/room.npz")
    with np.load(path) as file:
        frequencies_hz, channels = file["frequencies_hz"][::4], file["channels"][0, ::4]
    scene = small_scene({"rows": 1, "columns": 100}, amplitude_spread=True, replay=str(path), user_m=[])
    band = {"start_hz": frequencies_hz[0], "stop_hz": frequencies_hz[-1], "points": 41}
    elements_m = np.outer(49.5 - np.arange(100), [0.03, 0, 0])
    ratio = gains(scene.replace(band=band)) / (channels * wave(elements_m, scene.base_station_m, frequencies_hz))
    assert ratio == pytest.approx(abs(ratio[0, 0]), rel=1e-6)
