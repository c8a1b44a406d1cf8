from itertools import islice

import numpy as np
import pytest

import rishil
from rishil.files.scene import scene_from_toml
from rishil.model.measurement import model_of
from rishil.model.prior import Prior, draw
from rishil.optimizer.codebook import SPACING, cell_centres, design_cell, pack, packed_bytes, unpack
from scenes import paper_scene, rms
from study.study_kit import SMALL, command, command_json, small_file

SCENE = scene_from_toml(SMALL, "small")
TWO = [{"rows": 16, "columns": 16, "bits": bits, "position_m": [x, 0, 0]} for x, bits in ((-1, 1), (1, 2))]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("codebook")
    command("codebook", small_file(folder), "--out", folder / "table")
    return folder / "table"


def blank_table(scene):
    centres = cell_centres(scene, 40, SPACING)
    packed = np.zeros((len(centres), packed_bytes(scene, 40)), np.uint8)
    return rishil.Codebook(scene, 40, SPACING, 0, centres, packed)


@pytest.mark.parametrize(
    ("changes", "places"),
    [
        ({}, 5),
        pytest.param({}, 10, marks=pytest.mark.slow),
        pytest.param({"bits": 1, "unknowns": {"static_path": True}}, 5, marks=pytest.mark.slow),
        pytest.param({"surface": TWO, "region": {"min_m": [-1, 2, 0], "max_m": [1, 4, 1]}}, 6, marks=pytest.mark.slow),
    ],
)
def test_a_cell_s_plan_is_near_a_fresh_design_for_a_ball_as_wide(changes, places):
    """Only the cells that are looked up are designed."""
    scene, ratios = paper_scene(**changes), []
    table, surface = blank_table(scene), scene.surfaces[0]
    for at in draw(model_of(scene), Prior(), places, np.random.default_rng(places)):
        cell = table.cell(at)
        table.packed[cell] = np.frombuffer(design_cell(scene, table.centres_m[cell], 40, SPACING, 0, cell), np.uint8)
        width = SPACING * 2 / surface.columns * min(np.linalg.norm(at - s.position_m) for s in scene.surfaces)
        ratios.append(table.plan(at).peb_m / rishil.design(scene, at, width / 2).rms_peb_m)
    assert rms(ratios) < 1.5


def test_cells_cover_the_region_by_beam_width_and_inverse_range():
    scene, rng = paper_scene(), np.random.default_rng(0)
    table = blank_table(scene)
    points = np.vstack([draw(model_of(scene), Prior(), 500, rng), rng.uniform([-4, 1, -2], [4, 1.5, 2], (500, 3))])
    pairs = np.array([points, table.centres_m[[table.cell(point) for point in points]]])
    inverse = 1 / np.linalg.norm(pairs, axis=2, keepdims=True)
    beams = np.abs(np.diff(pairs * inverse, axis=0))[0][:, [0, 2]] * 16  # a beam is 2 / 32 in the direction cosine
    assert 0.4 * SPACING < np.quantile(beams.max(1), 0.9) < beams.max() < 0.75 * SPACING
    assert np.abs(np.diff(inverse, axis=0)).max() < 0.42


@pytest.mark.parametrize(
    "surface", [{"bits": 1}, {"bits": 8}, {"states": [[0, 0], [0, 100], [-1, 220]]}, {"bits": "continuous"}]
)
def test_packing_keeps_the_profiles(surface):
    scene = SCENE.replace(surface={"rows": 3, "columns": 5, **surface})
    profiles = rishil.design(scene, (0, 1, 0), slots=7, method="random").profiles
    back = unpack(scene, np.frombuffer(pack(scene, profiles), np.uint8), 7)
    np.testing.assert_allclose(back, profiles, atol=np.pi / 256)


def test_the_command_and_the_function_write_the_same_file(tmp_path):
    (line,) = command_json("codebook", small_file(tmp_path), "--spacing", 3, "--slots", 12, "--out", tmp_path / "a")
    made = rishil.design_codebook(SCENE, slots=12, spacing=3)
    rishil.save_codebook(made, tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a", "b", "small.toml"]
    assert line["cells"] == len(made) > 1
    for at in made.centres_m:
        np.testing.assert_array_equal(rishil.load_codebook(tmp_path / "a").plan(at).states, made.plan(at).states)
    with pytest.raises(rishil.InputError, match="exists"):
        rishil.save_codebook(made, tmp_path / "a")


def test_run_and_track_play_the_table(path):
    table, played = rishil.load_codebook(path), []
    stored = {states.tobytes() for at in table.centres_m for states in table.plan(at).states}

    class Spy:
        def apply(self, states):
            played.append(states.tobytes() in stored)
            board.apply(states)

    scene = SCENE.replace(simulation={"path_m": [[0, -0.3, 1, 0], [0.8, 0.3, 1.2, 0.1]], "slot_s": 1e-4})
    with rishil.open_board("sim", scene) as board, rishil.open_receiver("sim", scene) as receiver:
        fixes = list(islice(rishil.track(scene, Spy(), receiver, codebook=table), 20))
        truths = [receiver.world.position(0, fix.time_s) for fix in fixes]
    assert all(played[40:]) and all(fix.trusted for fix in fixes)
    assert len({table.cell(truth) for truth in truths}) > 2
    assert (
        rms([np.linalg.norm(f.position_m - t) / rishil.bound(scene, t) for f, t in zip(fixes, truths, strict=True)]) < 4
    )

    with rishil.open_board("sim", SCENE) as board, rishil.open_receiver("sim", SCENE) as receiver:
        fix = rishil.run(SCENE, Spy(), receiver, codebook=table)
    assert all(played[-20:]) and fix.trusted
    assert np.linalg.norm(fix.position_m - [0.2, 1, 0.1]) < 4 * fix.sigma_m < 16 * rishil.bound(SCENE, [0.2, 1, 0.1])


@pytest.mark.parametrize("arguments", [("run",), ("track", "--fixes", 2)])
def test_the_commands_use_a_table_and_refuse_another_scene_s(path, tmp_path, arguments):
    designed = command_json(*arguments, small_file(tmp_path))[-1]
    fix = command_json(*arguments, small_file(tmp_path), "--codebook", path)[-1]
    assert fix["trusted"] and fix["error_m"] < 0.05 and fix["position_m"] != designed["position_m"]
    with pytest.raises(rishil.InputError, match=r"another scene: they differ in the carrier"):
        command(*arguments, small_file(tmp_path, SMALL.replace("5.5e9", "5.6e9")), "--codebook", path)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"base_station_m": [1, 1.5, 0.01]}, "base_station_m"),
        ({"region": {"max_m": [0.5, 2, 0.3]}}, "region"),
        ({"unknowns": {"static_path": True}}, "static_path"),
        ({"surface": {"rows": 12, "columns": 8}}, "rows"),
        ({"surface": {"bits": 1}}, "bits"),
        ({"surface": {"bits": "continuous"}}, "bits"),
        ({"surface": {"normal": [0.1, 1, 0]}}, "normal"),
        ({"surface": {"position_m": [0, 0, 0.1]}}, "position_m"),
        ({"surface": {"stuck": [[0, 0, 1]]}}, "stuck"),
        ({"surface": TWO}, "number of surfaces"),
    ],
)
def test_a_table_for_another_scene_is_refused(path, changes, named):
    with pytest.raises(rishil.InputError, match=f"another scene.*{named}"):
        rishil.load_codebook(path, SCENE.replace(**changes))


def test_power_wiring_and_addresses_may_change(path):
    changes = {"tx_power_dbm": 3, "surface": {"wiring": {"flip_rows": True}}, "board": {"address": "sim"}}
    assert rishil.load_codebook(path, SCENE.replace(**changes, simulation={"seed": 4})).slots == 40


def test_wrong_arguments_are_refused_before_a_slot(path):
    table = rishil.load_codebook(path)
    for scene, arguments, message in [
        (SCENE.replace(base_station_m=[0, 2, 0]), {}, "another scene"),
        (SCENE, {"at": (0, 3, 0)}, "outside the"),
        (SCENE, {"plan": table.plan((0, 1, 0))}, "not both"),
        (SCENE, {"codebook": str(path)}, "load_codebook"),
    ]:
        devices = rishil.open_board("sim", scene), rishil.open_receiver("sim", scene)
        with pytest.raises(rishil.InputError, match=message):
            rishil.run(scene, *devices, **{"codebook": table, **arguments}, on_slot=pytest.fail)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a rishil codebook"),
        (lambda data: data[:100], "damaged"),
        (lambda data: data[:-500], "damaged"),
        (lambda data: data[:-500] + bytes([data[-500] ^ 1]) + data[-499:], "damaged"),
        (lambda data: data.replace(b"5500000000", b"5600000000"), "damaged"),
        (lambda data: data.replace(b'"format_version": 1', b'"format_version": 2', 1), "format version 2"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(path, tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage(path.read_bytes()))
    with pytest.raises(rishil.InputError, match=message):
        rishil.load_codebook(tmp_path / "bad")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (SMALL.split("[region]")[0], "", r"\[region\]"),
        (SMALL.replace("= 8", "= 400").replace("= 12", "= 400"), "", "more than the limit"),
        (SMALL, "--spacing nan", "spacing"),
        (SMALL, "--slots 2", "too few slots"),
        (SMALL, "--out small.toml", "exists"),
        (SMALL, "--out . --overwrite", "folder"),
        (SMALL, "--out small.toml/table", "cannot keep progress"),
    ],
    ids=range(7),
)
def test_a_table_that_cannot_be_made_is_refused_before_the_work(tmp_path, monkeypatch, text, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rishil.InputError, match=message):
        command("codebook", small_file(tmp_path, text), *arguments.split())
    assert len(list(tmp_path.iterdir())) == 1
