"""Benches to calibrate, and fixes on them."""

from contextlib import contextmanager

import numpy as np

import rishil
from rishil.api.calibration import calibrate
from scenes import USER, paper_scene

SPOTS = [(-1, 1.5, -0.5), (0.8, 1.5, 0.9), (0.2, 0.7, -0.3)]
NEAR = [(-0.3, 0.5, -0.2), (0.3, 0.6, 0.3), (0.1, 1.0, -0.1)]
WORN = {"stuck_fraction": 0.03, "state_error_deg": 20, "state_error_db": 2}


def small_scene(bits=2, surface=None, **simulation):
    """12 x 12 elements, which calibrate in a fraction of a second."""
    scene = paper_scene(bits).replace(surface={"rows": 12, "columns": 12, **(surface or {})})
    return scene.replace(tx_power_dbm=30, simulation=simulation)


@contextmanager
def simulator(scene):
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        yield board, receiver


def calibrated(scene, at=NEAR[:2], **options):
    with simulator(scene) as devices:
        return calibrate(scene, *devices, at, **options)


def fixes(scene, count, **options):
    """`count` runs, each with its own noise."""
    found = []
    for seed in range(count):
        with simulator(trial := scene.replace(simulation={"seed": 1000 + seed})) as devices:
            found.append(rishil.run(trial, *devices, seed=seed, **options))
    return found


def errors_m(found, user=USER):
    return np.array([np.linalg.norm(fix.position_m - user) for fix in found])


def askew(seed, degrees=2):
    """A rotation vector about a random axis."""
    axis = np.random.default_rng(seed).standard_normal(3)
    return (degrees * axis / np.linalg.norm(axis)).tolist()
