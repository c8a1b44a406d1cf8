"""What a colleague can do with an exported recording, and without rishil."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

import rishil
from rishil.model.calibrated import MeasuredElements
from scenes import ROOT, USER, noise, paper_scene
from study.study_kit import command

SMALL = paper_scene(2, surface={"rows": 10, "columns": 12}, tx_power_dbm=70, simulation={"user_m": [USER.tolist()]})
SURFACE = SMALL.as_dict()["surface"]
GAINS = 1 + 0.2 * noise(np.random.default_rng(0), 120)
BAND = {"start_hz": 27.9e9, "stop_hz": 28.1e9, "points": 5}
SCENES = {
    "plain": SMALL,
    "continuous": SMALL.replace(surface={"bits": "continuous"}),
    "as many slots as rows and columns": SMALL.replace(surface={"rows": 16, "columns": 16}),
    "unknown delay": SMALL.replace(
        carrier_hz=28e9, band=BAND, unknowns={"static_path": True}, simulation={"delay_s": 7e-9, "static_path": 0.3}
    ),
    "two surfaces": SMALL.replace(surface=[SURFACE, SURFACE | {"position_m": [1, 0, 0], "bits": 1}]),
    "calibrated": SMALL.replace(
        carrier_hz=28e9,
        band=BAND | {"delay_s": 3e-9},
        surface={
            "measured": MeasuredElements.of(GAINS, 0.05 - 0.03j).model_dump(),
            "element_pattern": 0.5,
            "modules": [1, 2],
            "module_gap_m": [0.01, 0],
            "stuck": [[1, 2, 3]],
            "missing": [[4, 5]],
        },
    ),
}


def exported(folder, scene, suffix):
    """The file of a recording by `record`, which holds no fix of its own; and the plan that was played."""
    plan = rishil.design(scene, USER, 0.3, slots=16, method="directional")
    near = scene.replace(region={"min_m": (USER - 0.3).tolist(), "max_m": (USER + 0.3).tolist()})
    boards = [rishil.open_board("sim", near, index) for index in range(len(scene.surfaces))]
    with rishil.open_receiver("sim", near) as receiver:
        rishil.record(near, boards, receiver, plan, folder / "r")
    command("export", folder / "r", "--out", folder / f"r{suffix}")
    return folder / f"r{suffix}", plan


def test_numpy_alone_explains_the_samples_at_our_fix(tmp_path):
    path, _ = exported(tmp_path, SMALL, ".npz")
    with np.load(path) as e:
        (position,), samples = e["fix_position_m"], e["samples"]
        metres = sum(np.linalg.norm(e["elements_m"] - end, axis=-1) for end in (e["base_station_m"], position))
        predicted = (e["responses"][e["states"]] * np.exp(-2j * np.pi * metres / e["wavelength_m"])).sum((1, 2))
    assert position == pytest.approx(rishil.locate_file(tmp_path / "r")[0].position_m)
    assert abs(np.vdot(predicted, samples)) > 0.9999 * np.linalg.norm(predicted) * np.linalg.norm(samples)


def test_slots_that_give_no_fix_are_exported_all_the_same(tmp_path):
    with rishil.open_board("sim", SMALL) as board, rishil.open_receiver("sim", SMALL) as receiver:
        rishil.record(SMALL, board, receiver, None, tmp_path / "r", fan=[(0, 0)], angles_deg=[0, 10])
    command("export", tmp_path / "r", "--out", tmp_path / "r.mat")
    assert np.isnan(found := loadmat(tmp_path / "r.mat")["fix_position_m"]).all() and found.shape == (2, 3)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
@pytest.mark.parametrize("kind", SCENES)
def test_the_octave_example_predicts_what_rishil_does(tmp_path, kind):
    scene = SCENES[kind]
    path, plan = exported(tmp_path, scene, ".mat")
    code = "[predicted, db] = predict_samples('r.mat'); save('-v7', 'out.mat', 'predicted', 'db')"
    octave = ["octave-cli", "--no-init-file", "--no-history", "--path", ROOT / "examples", "--eval", code]
    done = subprocess.run(octave, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    out, (position,) = loadmat(tmp_path / "out.mat"), loadmat(path)["fix_position_m"]
    theirs = out["predicted"].reshape(-1, len(scene.surfaces))
    ours = rishil.predict(scene, plan.weights if scene.continuous else plan.states, position).ravel()
    # The two refer each surface's phase to different points.
    gains = np.linalg.lstsq(theirs, ours)[0]
    assert np.abs(gains) == pytest.approx(1) and np.abs(theirs @ gains - ours).max() < 1e-6 * np.abs(ours).max()
    assert out["db"].item() < (-15 if kind == "calibrated" else -35)  # the simulated board lacks the made-up gains
