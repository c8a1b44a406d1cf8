"""Scenes and a reference channel for the tests. The channel is written from the paper, not with rishil's code."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rishil.files.scene import scene_from_toml
from rishil.files.templates import template

ROOT = Path(__file__).resolve().parent.parent
USER = np.array([1.0, 2.0, 1.0])


def paper_scene(bits=2, **changes):
    return scene_from_toml(template("paper"), "paper").replace(surface={"bits": bits}).replace(**changes)


def paper_file(folder, more=""):
    """The paper's scene as a file; `more` goes under [simulation]."""
    (folder / "scene.toml").write_text(template("paper") + more)
    return folder / "scene.toml"


def shared(name):
    """A file of the folder beside the checkout, or a skip."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not here")
    return path


def signal(scene, weights, user):
    """The noiseless samples in units of the noise's standard deviation."""
    total = 0
    for s, w in zip(scene.surfaces, weights if isinstance(weights, tuple) else [weights], strict=True):
        rows, columns = np.indices((s.rows, s.columns))[..., None]
        right = np.cross(s.up, s.normal)
        spots = s.position_m + (columns - (s.columns - 1) / 2) * s.pitch_m[0] * right
        spots = spots + ((s.rows - 1) / 2 - rows) * s.pitch_m[1] * np.array(s.up)
        path = np.linalg.norm(spots - user, axis=2) + np.linalg.norm(spots - scene.base_station_m, axis=2)
        legs = np.linalg.norm(np.subtract([user, scene.base_station_m], s.position_m), axis=1).prod()
        gain = scene.wavelength_m**2 / (16 * np.pi**2 * legs)
        total = total + gain * w.reshape(len(w), -1) @ np.exp(-2j * np.pi * path / scene.wavelength_m).ravel()
    snr_db = scene.tx_power_dbm - 10 * np.log10(scene.bandwidth_hz) + 174 - scene.noise_figure_db
    return 10 ** (snr_db / 20) * total


def noise(rng, count):
    return (rng.standard_normal(count) + 1j * rng.standard_normal(count)) / np.sqrt(2)


def mahalanobis2(fix, truth):
    error = fix.position_m - truth
    return error @ np.linalg.pinv(fix.covariance_m2, hermitian=True) @ error


def warned(holder, words):
    return any(words in warning for warning in holder.warnings)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def rishil_command(*arguments):
    return [sys.executable, "-m", "rishil", *map(str, arguments)]


def cli(*arguments, cwd=None, status=0):
    done = subprocess.run(rishil_command(*arguments), cwd=cwd, capture_output=True, text=True, timeout=200)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cli_json(*arguments, **options):
    return [json.loads(line) for line in cli(*arguments, "--json", **options).stdout.splitlines()]
