"""The band, the surface as built, and the truth that calibration must not move."""

import numpy as np
import pytest

import rishil
from rishil.api.truth import pinned_truth
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.calibrated import MeasuredElements
from rishil_sim.world import World
from sim.sim_kit import BAND, PITCH_M, ROOM, STATES, STATION, USER, gains, grid_m, holding, level, small_scene, wave

FREQUENCIES_HZ = np.linspace(5.3e9, 5.7e9, 9)
WEIGHTS = 1j ** STATES.ravel()
EXACT = {"element_pattern": 0}  # each element has its own path loss, as a spherical wave does


def test_a_sweep_has_the_phase_of_the_whole_path_and_shares_the_slots_energy():
    scene = small_scene(EXACT, BAND | {"delay_s": 7e-9})
    paths = wave(grid_m(), STATION, FREQUENCIES_HZ) * wave(grid_m(), USER, FREQUENCIES_HZ)
    expected = level(scene) / 3 * (paths @ WEIGHTS) * np.exp(-2j * np.pi * FREQUENCIES_HZ * 7e-9)
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        board.apply(STATES)
        assert receiver.measure() == pytest.approx(expected, rel=1e-9)
    true_delay = small_scene(EXACT, BAND | {"delay_s": 1e-9}, delay_s=7e-9)
    assert holding(true_delay).signal() == pytest.approx(expected, rel=1e-9)


def test_the_noise_of_a_sweep_is_white_with_unit_power():
    world = holding(small_scene(band=BAND, noise=True))
    noise = np.array([world.measure() for _ in range(1000)]) - world.signal()
    assert noise.conj().T @ noise / 1000 == pytest.approx(np.eye(9), abs=0.13)


def test_any_frequencies_sample_the_same_channel():
    echo = [[-2, 1.5, -1, 0.1]]
    world = holding(small_scene(band=BAND, room=ROOM, static_path=0.3, coupling=0.05, echoes=echo, delay_s=3e-9))
    own = world.signal()
    for chosen in ([4], [0, 1, 5], [8, 6, 4, 2]):
        assert world.signal(0, FREQUENCIES_HZ[chosen]) == pytest.approx(own[chosen], rel=1e-9)
    world.move(0, (0.5, 2, 0))
    assert world.signal(0, FREQUENCIES_HZ[[8, 6, 4, 2]]) == pytest.approx(world.signal()[[8, 6, 4, 2]], rel=1e-9)
    narrow = holding(small_scene(static_path=0.3))
    assert narrow.signal(0, FREQUENCIES_HZ)[4] == pytest.approx(narrow.signal(), rel=1e-9)
    with pytest.raises(rishil.InputError, match="positive frequencies"):
        world.signal(0, [0.0])


def test_a_static_path_fades_over_the_band_about_its_stated_level():
    scene = small_scene(band=BAND | {"points": 201}, static_path=0.3, blockage_s=[[0, 1]])
    static = np.abs(holding(scene).signal())
    assert np.sqrt(np.mean(static**2)) == pytest.approx(0.3 * np.abs(gains(scene)[0]).sum(), rel=0.3)
    assert static.max() > 3 * static.min()


def test_the_surfaces_response_is_interpolated_over_the_band():
    response = [[5.4e9, 0, 0], [5.6e9, -20, 80]]
    ratio = holding(small_scene(band=BAND, band_response=response)).signal() / holding(small_scene(band=BAND)).signal()
    assert 20 * np.log10(np.abs(ratio)) == pytest.approx([0, 0, 0, -5, -10, -15, -20, -20, -20])
    assert np.angle(ratio[4], deg=True) == pytest.approx(40)


def test_a_band_too_large_to_simulate_is_refused():
    with pytest.raises(rishil.InputError, match="fewer points"):
        World(small_scene({"rows": 128, "columns": 128}, BAND | {"points": 4001}))


def test_modules_are_apart_by_their_gap_and_missing_elements_reflect_nothing():
    scene = small_scene(EXACT | {"modules": [2, 2], "module_gap_m": [0.1, 0.04], "missing": [[1, 2]]})
    places_m = grid_m() + np.sign(grid_m()) * [0.05, 0, 0.02]
    expected = level(scene) * wave(places_m, STATION) * wave(places_m, USER) * (np.arange(24) != 8)
    assert gains(scene) == pytest.approx(expected, rel=1e-9)
    assert np.flatnonzero(gains(small_scene({"outline": "round"})) == 0).tolist() == [0, 5, 18, 23]


def test_a_transmissive_surface_is_a_reflecting_one_with_the_station_mirrored():
    through = small_scene({"transmissive": True, "element_pattern": 1}, station=STATION * [1, -1, 1])
    assert gains(through) == pytest.approx(gains(small_scene({"element_pattern": 1})), rel=1e-9)


def test_the_world_follows_the_scenes_pattern_but_not_its_beliefs():
    told = gains(small_scene(element_pattern=0.5, amplitude_spread=True))
    measured = MeasuredElements.of(np.arange(24) + 1j, 0.1j)
    believing = small_scene({"element_pattern": 0.5, "measured": measured}).replace(tolerances={"element_deg": 8})
    assert holding(believing).signal() == pytest.approx(told @ WEIGHTS)
    assert gains(small_scene({"element_pattern": 2}, element_pattern=0.5)) == pytest.approx(told)


def test_coupling_is_one_more_reflection_by_each_neighbour_in_the_module():
    scene = small_scene(EXACT | {"modules": [1, 2], "module_gap_m": [0.1, 0]}, coupling=0.05, coupling_deg=70)
    places_m = grid_m() + np.sign(grid_m()) * [0.05, 0, 0]
    neighbours = np.isclose(np.linalg.norm(places_m[:, None] - places_m, axis=2), PITCH_M)
    first = WEIGHTS * wave(places_m, STATION)
    second = WEIGHTS * 0.05 * np.exp(1j * np.radians(70)) * (neighbours @ first)
    assert holding(scene).signal() == pytest.approx(level(scene) * (first + second) @ wave(places_m, USER), rel=1e-9)


def test_a_taper_falls_by_its_decibels_over_half_the_width():
    def levels_db(**taper):
        return 20 * np.log10(np.abs(gains(small_scene(**taper)) / gains(small_scene()))).reshape(4, 6)

    assert levels_db(taper_db=3, taper_centre=[0, 1])[0, [0, -1]] == pytest.approx(-3)
    assert levels_db(taper_db=3, taper_centre=[1, 1])[0, [0, -1]] == pytest.approx([-12, 0])
    assert levels_db(taper_db=3)[0, 0] != pytest.approx(levels_db(taper_db=3)[-1, -1], abs=0.01)


def test_the_tape_measures_errors_have_the_stated_size_and_follow_the_fault_seed():
    tape = {"station_error_m": 0.005, "turn_error_deg": 0.3}
    worlds = [World(small_scene(fault_seed=seed, **tape)) for seed in range(100)]
    assert np.std([world.station_m - STATION for world in worlds]) == pytest.approx(0.005, rel=0.15)
    assert np.degrees(np.std([world.surfaces[0].normal[::2] for world in worlds])) == pytest.approx(0.3, rel=0.15)
    assert gains(small_scene(seed=9, **tape)) == pytest.approx(worlds[0].element_gains()[0])


def test_first_day_mistakes_leave_the_true_bench():
    truth = {"base_station_m": STATION.tolist(), "surface": {"pitch_m": PITCH_M}, "conjugate": True}
    mistaken = small_scene({"pitch_m": 0.025}, station=100 * STATION).replace(simulation=truth)
    assert holding(mistaken).signal() == pytest.approx(np.conj(holding(small_scene()).signal()))


def test_the_truth_stays_when_the_scene_is_rewritten_twice():
    first = scene = small_scene({"modules": [1, 2]}, BAND, room=ROOM, station_error_m=0.005, turn_error_deg=0.3)
    for step in (1, 2):
        surface = {"pitch_m": 0.02 * step, "normal": (0.1 * step, 1, 0), "module_gap_m": 0.01 * step}
        new = scene.replace(surface=surface, base_station_m=(step, 1, 0), band={"delay_s": step * 1e-9})
        scene = new.model_copy(update={"simulation": pinned_truth(scene, new)})
        assert holding(scene.replace()).signal() == pytest.approx(holding(first).signal(), rel=1e-9)


@pytest.mark.parametrize("name", ["paper", "opensourceris", "analyzer", "lab", "realistic"])
def test_a_preset_takes_a_board_and_a_receiver_at_its_end(name):
    devices = '\n[board]\naddress = "serial:COM3"\n\n[receiver]\naddress = "vna:tcp://HOST:5025"\n'
    scene = scene_from_toml(template(name) + devices, name)
    assert (scene.board.address, scene.receiver.address) == ("serial:COM3", "vna:tcp://HOST:5025")
    assert np.shape(World(scene).measure()) == ((41,) if name == "analyzer" else ())
    assert (scene.tolerances is None) == (scene.surface.element_pattern is None) == (name == "paper")
