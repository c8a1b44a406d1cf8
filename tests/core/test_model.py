import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rishil
from rishil.files.scene import scene_from_toml
from rishil.files.templates import template
from rishil.model.fisher import peb
from rishil.model.measurement import model_of
from rishil_sim.world import World
from scenes import USER, noise, paper_scene, shared, signal

SECOND = {"rows": 12, "columns": 20, "bits": 2, "position_m": [-3, 3, 0.5], "normal": [1, 0, 0]}


def two_surfaces(**changes):
    return paper_scene(**changes).replace(surface=[{"rows": 16, "columns": 16, "bits": 2}, SECOND])


def finite_difference_peb(scene, weights, user):
    """The full real Fisher matrix, with every unknown as a parameter, inverted outright."""
    parts = weights if isinstance(weights, tuple) else (weights,)
    steps = 1e-6 * np.eye(3)[scene.free_axes]
    slopes, paths = np.zeros((len(steps), len(parts[0])), complex), []
    for surface, part in zip(scene.surfaces, parts, strict=True):
        one = scene.replace(surface=[surface])
        paths.append(signal(one, part, user))
        slopes += [(signal(one, part, user + step) - signal(one, part, user - step)) / 2e-6 for step in steps]
    linear = paths + [np.ones(len(parts[0]))] * scene.unknowns.static_path
    columns = [*slopes, *linear, *(1j * column for column in linear)]
    if scene.unknowns.max_frequency_offset_hz:
        columns.append(1j * np.arange(len(parts[0])) * sum(paths))
    rows = np.array(columns).view(float)
    return np.sqrt((np.linalg.pinv(rows)[:, : len(steps)] ** 2).sum() / 2)


@pytest.mark.parametrize(
    "scene",
    [
        paper_scene(),
        paper_scene("continuous", unknowns={"static_path": True}),
        paper_scene(1, unknowns={"static_path": True, "max_frequency_offset_hz": 3}),
        paper_scene(region={"min_m": [-4, 1, 1], "max_m": [4, 9, 1]}),
        paper_scene(surface={"rows": 9, "pitch_m": [0.004, 0.02], "states": [[-1, 10], [-4, 130]]}),
        two_surfaces(),
    ],
)
def test_peb_equals_finite_differences(scene):
    plan = rishil.design(scene, USER, slots=12, method="random")
    assert plan.peb_m == pytest.approx(finite_difference_peb(scene, plan.weights, USER), rel=2e-3)


def test_limit_equals_the_published_curve():
    with shared("paper/curves.csv").open() as file:
        published = {float(r["y_m"]): float(r["value"]) for r in csv.DictReader(file) if r["curve"] == "full"}
    assert len(published) == 15
    for y, value in published.items():
        assert rishil.bound(paper_scene(), (1, y, 1), 40) == pytest.approx(value, rel=1e-4)


def test_profiles_that_cannot_fix_a_position_have_an_infinite_peb():
    scene = paper_scene()
    weights = rishil.design(scene, USER, method="random").weights.reshape(40, -1)
    assert peb(model_of(scene), weights[[0] * 40], USER[None]) == np.inf
    assert peb(model_of(scene), weights[:2], USER[None]) == np.inf
    assert peb(model_of(scene), weights[:3], USER[None]) < np.inf


def test_single_precision_holds_far_away():
    (panel,) = model_of(paper_scene()).panels
    far = np.array([[30.0, 400.0, -50.0]])
    (single,), (double,) = panel.basis(far, np.float32)[0], panel.basis(far)[0]
    assert (np.linalg.norm(single - double, axis=1) < 1e-4 * np.linalg.norm(double, axis=1)).all()


@pytest.mark.parametrize("scene", [paper_scene(), two_surfaces()])
def test_the_world_gives_the_reference_signal(scene):
    world = World(scene.replace(simulation={"noise": False}))
    plan = rishil.design(scene, USER, slots=6, method="random")
    samples = []
    for slot in zip(*(plan.states if len(scene.surfaces) > 1 else [plan.states]), strict=True):
        for index, states in enumerate(slot):
            world.hold(states, index)
        samples.append(world.measure())
    np.testing.assert_allclose(samples, signal(scene, plan.weights, USER), rtol=1e-7)


@given(st.tuples(*[st.floats(-3, 3)] * 3), st.tuples(*[st.floats(-50, 50)] * 3))
def test_moving_the_scene_moves_the_fix_and_keeps_the_peb(rotation, shift):
    turn = Rotation.from_rotvec(rotation)
    scene = paper_scene(region=None, base_station_m=[5, 5, 0.3])
    moved = scene.replace(
        base_station_m=list(turn.apply(scene.base_station_m) + shift),
        surface={"position_m": shift, "normal": list(turn.apply([0, 1, 0])), "up": list(turn.apply([0, 0, 1]))},
    )
    user = turn.apply(USER) + shift
    plan = rishil.design(scene, USER, method="paper")
    assert rishil.design(moved, user, method="paper").peb_m == pytest.approx(plan.peb_m, rel=1e-6)
    assert rishil.bound(moved, user) == pytest.approx(rishil.bound(scene, USER), rel=1e-8)
    samples = signal(scene, plan.weights, USER) + noise(np.random.default_rng(0), 40)
    here = rishil.locate(scene, plan.states, samples, at=USER, radius=0.1)
    there = rishil.locate(moved, plan.states, samples, at=user, radius=0.1)
    np.testing.assert_allclose(there.position_m, turn.apply(here.position_m) + shift, atol=1e-5)


@pytest.mark.parametrize("carrier_hz", [5.15e9, 5.312e9, 5.53e9, 5.875e9])
def test_the_preset_has_the_measured_states_and_positions(carrier_hz):
    scene = scene_from_toml(template("opensourceris").replace("5.53e9", str(carrier_hz)), "preset")
    table = np.loadtxt(shared("boards/opensourceris_reflection.csv"), delimiter=",", skiprows=1)
    (row,) = table[table[:, 0] == carrier_hz]
    (panel,) = model_of(scene).panels
    np.testing.assert_allclose(
        panel.alphabet, 10 ** (row[[1, 3]] / 20) * np.exp(1j * np.radians(row[[2, 4]])), atol=0.005
    )
    placed = np.loadtxt(shared("boards/opensourceris_elements.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(panel.offsets_m.T * 1e3, placed[:, 4:], atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("columns = 32", "colums = 32", "surface: unknown key 'colums'; did you mean 'columns'"),
        ("wavelength_m =", "wavelenght_m =", "did you mean 'wavelength_m'"),
        ("[region]", "[regoin]", "did you mean 'region'"),
        ('# [board]\n# address = "serial', '[board]\nadress = "serial', "did you mean 'address'"),
        ("rows = 32", "rows = 0", "surface.rows"),
        ("rows = 32", "rows = 100000", "over the limit"),
        ("rows = 32", "rows = ", "not a valid TOML"),
        ("bits = 2 ", "bits = 2.5 ", "from 1 to 8"),
        ("bits = 2 ", "", "either `bits` or `states`"),
        ("bits = 2 ", 'preset = "opensourceris" ', "known from 5.1 to 5.9 GHz"),
        ("up = [0, 0, 1]", "up = [0, 2, 0]", "not parallel"),
        ("[5, 5, 0]", "[5, -5, 0]", "base_station_m is behind the surface"),
        ("[5, 5, 0]", "[5, nan, 0]", "base_station_m"),
        ("[5, 5, 0]", "[5, 5]", "too few values"),
        ("[4, 16, 2]", "[4, 0.5, 2]", "min_m is above max_m in y"),
        ("format_version = 1", "format_version = 2", "upgrade"),
    ],
)
def test_a_wrong_scene_names_its_fault(old, new, message):
    with pytest.raises(rishil.InputError, match=message):
        scene_from_toml(template("paper").replace(old, new), "scene.toml")
