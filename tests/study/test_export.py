import json
import time

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import rishil
from devices.firmware_kit import build, running
from rishil.files.scene import scene_from_toml
from scenes import noise
from study.study_kit import SMALL, command, command_json, small_file

SCENE = scene_from_toml(SMALL, "small")
USER = (0.2, 1, 0.1)
WIRED = {"rows": 8, "columns": 12, "bits": 2, "wiring": {"transpose": True, "codes": [0, 1, 3, 2]}}
TWO = SCENE.replace(surface=[{"rows": 4, "columns": 4, "bits": 1, "position_m": [-1, 0, 0]}, WIRED])


def saved(folder, scene):
    rishil.save_plan(plan := rishil.design(scene, USER, slots=16), folder / "plan.json")
    return plan, folder / "plan.json"


def test_the_firmware_plays_a_header_in_the_board_s_order_and_codes(tmp_path):
    plan, path = saved(tmp_path, TWO)
    (line,) = command_json("export", path, "--surface", 2, "--out", tmp_path / "plan.h")
    size = line["rows"], line["columns"], line["bits"]
    assert size == (12, 8, 2)
    with running(build("host", tmp_path, *size, codebook=tmp_path / "plan.h")) as firmware:
        deadline = time.monotonic() + 60
        while len(firmware.shown) < 17 and time.monotonic() < deadline:
            time.sleep(0.01)
        bits = np.unpackbits(np.frombuffer(b"".join(firmware.shown[1:17]), np.uint8)).reshape(16, 12, 8, 2)
    np.testing.assert_array_equal(bits @ [2, 1], np.array([0, 1, 3, 2])[plan.states[1]].swapaxes(1, 2))


@pytest.mark.parametrize("bits", [2, "continuous"])
def test_a_mat_file_is_enough_to_compute_the_samples(tmp_path, bits):
    scene = SCENE.replace(surface={"bits": bits})
    plan, path = saved(tmp_path, scene)
    command("export", path, "--out", tmp_path / "plan.mat")
    mat = loadmat(tmp_path / "plan.mat", squeeze_me=True)
    assert (mat["format"], mat["format_version"], mat["peb_m"]) == ("rishil-plan", 1, pytest.approx(plan.peb_m))
    assert json.loads(mat["scene_json"]) == scene.as_dict()
    np.testing.assert_array_equal(mat.get("states"), plan.states)
    path_m = sum(np.linalg.norm(mat["elements_m"] - mat[end], axis=2) for end in ("at_m", "base_station_m"))
    samples = (mat["weights"] * np.exp(-2j * np.pi * path_m / mat["wavelength_m"])).sum((1, 2))
    samples += 1e-3 * noise(np.random.default_rng(0), 16)
    savemat(tmp_path / "data.mat", {"states": mat.get("states", mat["weights"]), "samples": samples})
    scene_file = small_file(tmp_path, SMALL.replace("bits = 2", f"bits = {json.dumps(bits)}"))
    (fix,) = command_json("locate", scene_file, tmp_path / "data.mat")
    assert fix["position_m"] == pytest.approx(USER, abs=2e-3)


def test_a_mat_file_numbers_several_surfaces(tmp_path):
    plan, path = saved(tmp_path, TWO)
    command("export", path, "--out", tmp_path / "plan.mat")
    mat = loadmat(tmp_path / "plan.mat")
    for number, (states, surface) in enumerate(zip(plan.states, TWO.surfaces, strict=True), 1):
        np.testing.assert_array_equal(mat[f"states_{number}"], states)
        np.testing.assert_allclose(mat[f"elements_m_{number}"].mean((0, 1)), surface.position_m, atol=1e-12)


def test_a_codebook_gives_the_plan_of_one_cell(tmp_path):
    rishil.save_codebook(table := rishil.design_codebook(SCENE, 12, spacing=3), tmp_path / "table")
    export = ("export", tmp_path / "table", "--out", tmp_path / "plan.mat")
    for at, message in (([], "choose one with --at"), (["--at", "0,9,0"], "outside")):
        with pytest.raises(rishil.InputError, match=message):
            command(*export, *at)
    command(*export, "--at", "0.2,1,0.1")
    np.testing.assert_array_equal(loadmat(tmp_path / "plan.mat")["states"], table.plan(USER).states)


@pytest.mark.parametrize(
    ("scene", "arguments", "message"),
    [
        (SCENE, "--out plan.txt", r"\.h for a C header"),
        (SCENE, "--out taken.h", "exists"),
        (SCENE, "--out plan.h --name 2*/", "cannot name"),
        (SCENE, "--out plan.h --at 0,1,0", "one plan"),
        (SCENE.replace(surface={"bits": "continuous"}), "--out plan.h", "continuous"),
        (TWO, "--out plan.h", "--surface from 1 to 2"),
        (TWO, "--out plan.h --surface 3", "--surface from 1 to 2"),
        (TWO, "--out plan.mat --surface 1", "every surface"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, monkeypatch, scene, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.h").write_text("mine")
    rishil.save_plan(rishil.design(scene, USER, method="random"), "plan.json")
    with pytest.raises(rishil.InputError, match=message):
        command("export", "plan.json", *arguments.split())
    assert len(list(tmp_path.iterdir())) == 2 and (tmp_path / "taken.h").read_text() == "mine"
