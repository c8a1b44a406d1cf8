"""A small noiseless world, and a ray-by-ray reference for it that uses none of the simulator's code."""

import numpy as np

from rishil.model.scene import Scene
from rishil.model.section import parse
from rishil_sim.world import VirtualClock, World

C = 299_792_458.0
CARRIER_HZ, PITCH_M = 5.5e9, 0.03
STATION, USER = np.array([1.0, 1.5, 0.1]), np.array([-0.4, 1.2, 0.3])
BAND = {"start_hz": 5.3e9, "stop_hz": 5.7e9, "points": 9}
ROOM = {"min_m": (-3, -0.3, -1.2), "max_m": (3.2, 5, 1.7)}
STATES = np.random.default_rng(0).integers(4, size=(4, 6))


def small_scene(surface=None, band=None, station=STATION, **simulation):
    return parse(
        Scene,
        {
            "carrier_hz": CARRIER_HZ,
            "base_station_m": list(station),
            "surface": {"rows": 4, "columns": 6, "bits": 2, "pitch_m": PITCH_M, **(surface or {})},
            "band": band,
            "simulation": {"noise": False, "user_m": USER.tolist(), **simulation},
        },
    )


def holding(scene, states=STATES):
    world = World(scene, VirtualClock())
    world.hold(states)
    return world


def gains(scene):
    return World(scene, VirtualClock()).element_gains()[0]


def grid_m():
    """The 24 elements of the small surface, (24, 3). Seen from the front, x grows to the left."""
    row, column = np.divmod(np.arange(24), 6)
    return PITCH_M * np.column_stack([2.5 - column, 0 * row, 1.5 - row])


def wave(points_m, source_m, frequency_hz=CARRIER_HZ):
    """A spherical wave, exp(−j k d) / d."""
    distances = np.linalg.norm(points_m - np.asarray(source_m), axis=-1)
    return np.exp(-2j * np.pi * np.multiply.outer(frequency_hz, distances) / C) / distances


def level(scene, legs=2):
    """The signal over the noise for legs of 1 m, by Friis' equation."""
    snr_db = scene.tx_power_dbm + 174 - scene.noise_figure_db - 10 * np.log10(scene.bandwidth_hz)
    return 10 ** (snr_db / 20) * (C / CARRIER_HZ / (4 * np.pi)) ** legs
