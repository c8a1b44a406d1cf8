"""The room and the antennas against closed forms."""

import numpy as np
import pytest

import rishil
from rishil.model.simulation import Room
from rishil_sim.rays import Antenna, between_antennas
from rishil_sim.room import images_of, reflection_factor
from rishil_sim.world import World
from sim.sim_kit import CARRIER_HZ, ROOM, STATION, USER, C, gains, grid_m, holding, level, small_scene, wave

FAR_M = 1e7  # a wall this far away returns nothing that counts


def one_wall(axis, at_m):
    """A room with only one wall near."""
    low = [-FAR_M] * 3
    low[axis] = at_m
    return {"min_m": low, "max_m": [FAR_M] * 3, "reflections": 1}


def mirrored(point, axis, at_m):
    image = np.array(point, float)
    image[axis] = 2 * at_m - image[axis]
    return image


def fresnel(rays, axis, permittivity=5.3):
    """Fresnel's sine law for a wall and tangent law for the floor, with Snell's angle of refraction."""
    incidence = np.arccos(np.abs(rays[..., axis]) / np.linalg.norm(rays, axis=-1))
    refraction = np.arcsin(np.sin(incidence) / np.sqrt(permittivity))
    if axis == 2:
        return np.tan(incidence - refraction) / np.tan(incidence + refraction)
    return -np.sin(incidence - refraction) / np.sin(incidence + refraction)


def horn(boresight, rays):
    cosine = rays @ boresight / np.linalg.norm(rays, axis=-1) / np.linalg.norm(boresight)
    return np.maximum(np.clip(cosine, 0, 1) ** 6, 10 ** (-26 / 20))


@pytest.mark.parametrize(("reflections", "count"), [(0, 1), (1, 7), (2, 25), (3, 63)])
def test_the_images_are_those_of_mirroring_wall_after_wall(reflections, count):
    walls = [(axis, ROOM[corner][axis]) for corner in ROOM for axis in range(3)]
    expected = {tuple(USER)}
    for _ in range(reflections):
        expected |= {tuple(mirrored(point, *wall).round(9)) for point in expected for wall in walls}
    places_m = images_of(Room(**ROOM, reflections=reflections), tuple(USER)).places_m
    assert len(places_m) == count
    assert set(map(tuple, places_m.round(9))) == expected


def test_the_floor_reflects_nothing_at_brewsters_angle_and_a_wall_does():
    angle, room = np.arctan(np.sqrt(5.3)), Room(**ROOM)
    onto_floor_and_wall = np.array([[np.sin(angle), 0, np.cos(angle)], [np.cos(angle), np.sin(angle), 0]])
    floor, wall = reflection_factor(room, np.array([[0, 0, 1], [1, 0, 0]]), onto_floor_and_wall.T[:, :, None])[:, 0]
    assert floor == pytest.approx(0, abs=1e-12)
    assert wall == pytest.approx((1 - 5.3) / (1 + 5.3))


def test_two_reflections_multiply():
    ray = np.array([0.6, 0.48, 0.64])
    factors = reflection_factor(Room(**ROOM), np.array([[2, 0, 0], [0, 1, 1]]), np.tile(ray[:, None, None], (1, 2, 1)))
    assert factors[:, 0] == pytest.approx([fresnel(ray, 0) ** 2, fresnel(ray, 1) * fresnel(ray, 2)])


@pytest.mark.parametrize(("axis", "at_m"), [(0, -0.7), (2, -0.25)])
def test_one_wall_adds_one_ray_to_each_leg_and_to_the_path_that_ignores_the_surface(axis, at_m):
    def leg(antenna):
        image = mirrored(antenna, axis, at_m)
        straight = horn(-antenna, grid_m() - antenna) * wave(grid_m(), antenna)
        # The horn sends the reflected ray towards the element's own mirror image.
        sent = horn(-antenna, np.array([mirrored(element, axis, at_m) for element in grid_m()]) - antenna)
        return straight + sent * fresnel(grid_m() - image, axis) * wave(grid_m(), image)

    room = one_wall(axis, at_m)
    scene = small_scene(room=room, amplitude_spread=True, station_antenna="horn", receiver_antenna="horn")
    assert gains(scene) == pytest.approx(level(scene) * leg(STATION) * leg(USER), rel=1e-5)

    image = mirrored(STATION, axis, at_m)
    two_rays = wave(USER, STATION) + fresnel(USER - image, axis) * wave(USER, image)
    blocked = holding(small_scene(room=room, blockage_s=[[0, 1]]))
    assert blocked.signal() == pytest.approx(level(scene, legs=1) * two_rays, rel=1e-5)


def test_a_wall_behind_the_surface_does_not_light_it():
    assert gains(small_scene(room=one_wall(1, -0.3))) == pytest.approx(gains(small_scene()), rel=1e-5)


def test_the_station_and_the_user_can_change_places():
    lab = {"room": ROOM, "element_pattern": 0.5, "coupling": 0.05, "element_error_deg": 8}
    there = small_scene(station_antenna="horn", **lab)
    back = small_scene(station=USER, user_m=STATION.tolist(), receiver_antenna="horn", **lab)
    assert holding(there).signal() == pytest.approx(holding(back).signal(), rel=1e-9)


def test_each_echo_arrives_after_the_delay_of_its_path():
    frequencies_hz = CARRIER_HZ + 10e6 * np.arange(2048)
    room = Room(**ROOM, reflections=1)
    response = between_antennas(Antenna(tuple(STATION)), Antenna(tuple(USER)), room, C / frequencies_hz)
    profile = np.abs(np.fft.ifft(response * np.hanning(2048), 2**15))
    peaks = np.flatnonzero((profile > np.roll(profile, 1)) & (profile > np.roll(profile, -1)))
    strongest_m = np.sort(peaks[np.argsort(profile[peaks])[-7:]]) * C / (10e6 * 2**15)
    sources = [STATION, *(mirrored(STATION, axis, ROOM[corner][axis]) for corner in ROOM for axis in range(3))]
    assert strongest_m == pytest.approx(np.sort(np.linalg.norm(sources - USER, axis=1)), abs=0.003)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"user_m": [0, 6, 0]}, "the simulated user .* is outside the room"),
        ({"path_m": [[0, 0, 1, 0], [1, 0, 1, 2]]}, "the simulated user .* is outside the room"),
        ({"circle": {"centre_m": [2.5, 2, 0], "radius_m": 1, "speed_m_s": 1}}, "outside the room"),
        ({"base_station_m": [5, 5, 0]}, "the base station .* is outside the room"),
        ({"room": {"min_m": [-3, 0.1, -1], "max_m": [3, 5, 1]}}, "the surface .* is outside the room"),
        ({"room": {"min_m": [3, 0, 0], "max_m": [-3, 5, 1]}}, "below max_m in x"),
        ({"base_station_m": [1, -0.1, 0]}, "wrong side"),
        ({"station_antenna": "dish"}, "horn"),
    ],
)
def test_what_cannot_be_in_the_room_is_named(changes, words):
    with pytest.raises(rishil.InputError, match=words):
        World(small_scene(**{"room": ROOM} | changes))
