"""`focus`, `steer` and `apply`, judged by brute force and by the simulator."""

import os
from itertools import product

import numpy as np
import pytest

import rishil
from jobs.job_kit import BAND, NO_WALLS, Bench, command, json_lines, lab
from rishil.model.calibrated import MeasuredElements
from rishil.model.measurement import model_of
from rishil_sim.emulators.bench import emulated_bench
from scenes import USER, paper_file, paper_scene, signal

UNEVEN = [[0, 0], [-4, 70], [-1, 200]]


@pytest.mark.parametrize(
    "surface",
    [
        {"rows": 3, "columns": 4, "bits": 1},
        {"rows": 2, "columns": 4, "states": UNEVEN},
        {"rows": 2, "columns": 4, "states": UNEVEN, "stuck": [[0, 1, 1], [1, 2, 0]], "missing": [[0, 0]]},
        {"rows": 4, "columns": 4, "states": UNEVEN, "group": [2, 1]},
        {"rows": 3, "columns": 4, "bits": 1, "measured": MeasuredElements.of(np.exp(1j * np.arange(12) ** 2), 0.1j)},
    ],
)
def test_no_profile_of_a_small_surface_beats_the_focus(surface):
    scene = paper_scene(surface=surface)
    model, (high, wide), s = model_of(scene), scene.surface.block, scene.surface
    groups = np.array(list(product(range(s.state_count), repeat=s.elements // high // wide)))
    every = groups.reshape(len(groups), s.rows // high, -1).repeat(high, 1).repeat(wide, 2).reshape(len(groups), -1)
    for at in np.random.default_rng(0).uniform((-2, 1, -2), (2, 3, 2), (5, 3)):
        gains, states = model.panels[0].steering(at[None])[0], rishil.focus(scene, at)
        assert (every == states.ravel()).all(1).any()
        reached = abs(model.responses(states.reshape(1, -1)) @ gains)[0]
        assert reached > 0.99 * np.abs(model.responses(every) @ gains).max()


@pytest.mark.parametrize("band", [None, BAND])
def test_the_focus_is_within_half_a_decibel_on_real_elements_without_walls(band):
    for seed, at in enumerate(np.random.default_rng(0).uniform((-1, 0.8, -0.5), (1, 2.2, 0.5), (6, 3)).tolist()):
        scene = lab(**NO_WALLS, user_m=at, fault_seed=seed)
        bench = Bench(scene.replace(band=band))
        assert bench.best_db() - bench.power_db(rishil.focus(bench.world.scene, at)) < 0.5


def test_two_surfaces_add_in_phase():
    one = {"rows": 8, "columns": 8, "bits": "continuous"}
    scene = paper_scene().replace(surface=[one, {**one, "position_m": [1.3, 0, 0.2]}])
    weights = rishil.focus(scene, USER)
    alone = [abs(signal(scene, (weights[0][None] * on, weights[1][None] * (1 - on)), USER)) for on in (0, 1)]
    assert abs(signal(scene, (weights[0][None], weights[1][None]), USER)) == pytest.approx(sum(alone), rel=1e-4)


def test_azimuth_turns_to_the_right_and_elevation_up():
    scene = paper_scene()
    weights = 1j ** rishil.steer(scene, azimuth_deg=30, elevation_deg=20)[None]
    angles = np.array(list(product(range(-40, 41, 10), repeat=2)))
    az, el = np.radians(angles.T)
    points = 1e3 * np.column_stack([-np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)])  # right is -x
    assert angles[np.argmax([abs(signal(scene, weights, point)) for point in points])].tolist() == [30, 20]


def test_apply_takes_every_form_and_wires_the_board():
    scene = paper_scene(1, surface={"rows": 2, "columns": 4, "wiring": {"flip_columns": True}})
    grid, bench = np.array([[1, 0, 0, 0], [0, 1, 1, 0]]), Bench(scene)
    for form in ("0x86", "!0x86", "10000110", grid, grid.astype(float), grid.astype(bool), grid.tolist()):
        rishil.apply(scene, bench, form)
        assert bench.played.pop().tolist() == grid[:, ::-1].tolist()


@pytest.mark.parametrize(
    ("bits", "ending"), [(1, "txt"), (1, "csv"), (2, "txt"), (2, "npy"), (6, "txt"), (6, "csv"), ("continuous", "mat")]
)
def test_a_saved_profile_reads_back(tmp_path, monkeypatch, capsys, bits, ending):
    monkeypatch.chdir(tmp_path)
    rishil.save_scene(paper_scene(bits, surface={"rows": 3, "columns": 6}), "scene.toml")
    (saved,) = json_lines(capsys, f"apply scene.toml --steer -20,5 --out p.{ending}")
    assert json_lines(capsys, f"apply scene.toml p.{ending} --board sim") == [{**saved, "applied": True}]
    assert not saved["applied"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give one of"),
        ("--state 1 --steer 0,0", "give one of"),
        ("--state 4", "from 0 to 3"),
        ("--steer 120,0", "from -90 to 90"),
        ("--steer nan,0", "from -90 to 90"),
        ("--focus 1,-2,1", "behind the surface"),
        ("0123", "1024"),
        ("--state 0 --out p.doc", "must end in"),
        ("--state 0 --plot p.doc --board serial:no-such-port", "must end in"),
    ],
)
def test_apply_refuses(tmp_path, capsys, arguments, message):
    assert message in command(capsys, f"apply {paper_file(tmp_path)} {arguments}", status=2).err


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("kind", ["serial", "zmq", "opensourceris"])
def test_the_board_keeps_the_profile_after_the_command(tmp_path, capsys, kind):
    rishil.save_scene(scene := lab(), tmp_path / "s.toml")
    bench = Bench(scene)
    with emulated_bench(bench.world, kind) as devices:
        command(capsys, f"apply {tmp_path / 's.toml'} --steer -20,10 --board {devices.boards[0]}")
        assert bench.power_db() == bench.power_db(rishil.steer(scene, -20, 10))


def test_a_profile_that_splits_a_group_is_refused():
    scene = paper_scene(1, surface={"rows": 2, "columns": 2, "group": "columns"})
    with pytest.raises(rishil.InputError, match="within one `group`"):
        rishil.apply(scene, Bench(scene), "1000")
