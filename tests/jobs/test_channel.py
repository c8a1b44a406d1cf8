"""The channel as an object, goals, and several receivers."""

import csv
import runpy
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rishil
from jobs.job_kit import BAND, Bench, command, json_lines, lab
from rishil.model.channel import Columns, term_weights
from rishil.model.measurement import model_of
from rishil.optimizer.focus import state_choices
from scenes import ROOT, USER, paper_scene

SMALL = {"rows": 8, "columns": 8}
USERS = [[-0.4, 1.2, 0.3], [0.5, 1.8, -0.2]]


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def weakest(samples):
    return (abs(samples) ** 2).min((-2, -1))


def error_db(predicted, true):
    return 10 * np.log10(np.mean(abs(predicted - true) ** 2) / true.var(0).mean())


def true_samples(bench, states):
    rows = []
    for each in states:
        bench.world.hold(each)
        rows.append([np.atleast_1d(bench.world.signal(user)) for user in range(len(bench.world.users))])
    return np.array(rows)


@pytest.mark.parametrize("goal", ["weakest", "null", lambda y: abs(y[..., 0, 0]) - 3 * abs(y[..., 1, 0])])
def test_the_search_finds_what_brute_force_finds(goal):
    scene = paper_scene(1).replace(surface={"rows": 3, "columns": 4})
    rng = np.random.default_rng(0)
    channel = rishil.Channel(scene, Columns(noise(rng, 12, 2), 2 * noise(rng, 2), 0.1 * noise(rng, 1, 2)))
    score = {"weakest": weakest, "null": lambda y: -(abs(y) ** 2).sum((-2, -1))}.get(goal, goal)
    every = np.reshape(list(product([0, 1], repeat=12)), (-1, 3, 4))
    assert score(channel.predict(channel.best(goal))) == pytest.approx(score(channel.predict(every)).max())


@pytest.mark.parametrize("bits", [2, "continuous"])
def test_the_change_of_one_element_is_exact(bits):
    model, rng = (
        model_of(paper_scene(bits).replace(surface={"rows": 4, "columns": 4, "modules": [1, 2]})),
        np.random.default_rng(0),
    )
    states = state_choices(model.panels[0], 5)
    profile = rng.choice(states, 16)
    channel = Columns(noise(rng, 16, 3), noise(rng, 3), noise(rng, len(term_weights(model, profile[None])), 3))
    changed = np.array(
        [np.where(np.arange(16) == element, state, profile) for element in range(16) for state in states]
    )
    expected = channel.samples(model, changed) - channel.samples(model, profile[None])
    np.testing.assert_allclose(
        channel.changes(model, model.panels[0], profile, states).reshape(-1, 3), expected, atol=1e-9
    )


@pytest.mark.parametrize(("users", "band"), [(USERS, None), pytest.param(USERS[:1], BAND, marks=pytest.mark.slow)])
def test_the_weakest_is_raised_and_the_channel_predicts_unplayed_profiles(users, band):
    bench = Bench(scene := lab(user_m=users).replace(surface=SMALL, band=band))
    receivers = [SimpleNamespace(measure=lambda user=user: bench.world.measure(user)) for user in range(len(users))]
    tuned = rishil.tune(scene, bench, receivers, 128, goal="weakest")
    unplayed = np.random.default_rng(9).integers(2, size=(200, 8, 8))
    assert error_db(tuned.channel.predict(unplayed), true_samples(bench, unplayed)) < -15
    flips = tuned.states ^ np.eye(64, dtype=int).reshape(64, 8, 8)
    plain, reached, *others = 10 * np.log10(
        weakest(true_samples(bench, [0 * tuned.states, tuned.states, *flips, *unplayed]))
    )
    assert reached > max(others) - 0.2
    assert tuned.gain_db == pytest.approx(reached - plain, abs=max(2 * tuned.gain_error_db, 0.1))
    assert tuned.channel.gains.shape == (len(users), band["points"] if band else 1, 8, 8)


def test_a_measured_channel_does_not_assume_that_the_states_hold_over_the_band():
    scene = paper_scene(2).replace(surface=SMALL, band={"start_hz": 27.9e9, "stop_hz": 28.1e9, "points": 3})
    rng, held = np.random.default_rng(0), []
    responses = np.exp(0.5j * np.pi * np.outer(np.arange(4), [0.4, 1, 1.25])) * [[1], [0.7], [0.8], [1]]
    gains, static = noise(rng, 64, 3), 5 * noise(rng, 3)

    def samples(states):
        return (responses[states.ravel()] * gains).sum(0) + static

    devices = SimpleNamespace(apply=held.append, measure=lambda: samples(held[-1]) + 0.05 * noise(rng, 3))
    channel = rishil.tune(scene, devices, devices, 192, method="model-free").channel
    unplayed = rng.integers(4, size=(50, 8, 8))
    assert error_db(channel.predict(unplayed)[:, 0], np.array([samples(each) for each in unplayed])) < -25


@pytest.mark.parametrize(("edge_deg", "codes"), [(170, []), (70, ["states_vary"])])
def test_a_state_file_that_varies_over_the_band_is_named(tmp_path, edge_deg, codes):
    rows = [
        f"{hz},0,{turn},0,{turn + deg}" for hz, turn, deg in [(5e9, -60, edge_deg), (5.5e9, 0, 180), (6e9, 60, 180)]
    ]
    (tmp_path / "s.csv").write_text("\n".join(["freq_hz,0_mag_db,0_phase_deg,1_mag_db,1_phase_deg", *rows]))
    (path := tmp_path / "scene.toml").write_text(
        'carrier_hz = 5.5e9\nbase_station_m = [1, 1, 0]\n[surface]\nrows = 4\ncolumns = 4\nstates = "s.csv"\n'
        "[band]\nstart_hz = 5e9\nstop_hz = 6e9\npoints = 5\n"
    )
    scene = rishil.load_scene(path).replace(tx_power_dbm=10)
    warnings = rishil.design(scene, (0, 1, 0), slots=8, method="random").warnings
    assert [warning.code for warning in warnings] == codes
    assert all("at 5 GHz, a focus gives 4.8 dB less" in warning for warning in warnings)
    assert "states_worst" not in scene.as_dict()["surface"] and not model_of(scene.replace(band=None)).warnings


def test_the_scene_s_channel_is_the_simulator_s_free_space():
    scene = paper_scene(simulation={"user_m": USER.tolist()}).replace(surface=SMALL)
    states, channel = np.random.default_rng(0).integers(4, size=(5, 8, 8)), rishil.channel_of(scene, at=USER)
    true = true_samples(Bench(scene), states)
    np.testing.assert_allclose(channel.predict(states) * np.sqrt(scene.symbol_snr), true, rtol=1e-6)
    far = rishil.channel_of(scene, directions_deg=[(20, 10)])
    assert abs(far.predict(far.best())) == pytest.approx(abs(far.predict(rishil.steer(scene, 20, 10))), rel=0.01)
    assert abs(far.gains) == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_channel_is_saved_and_loaded(tmp_path, suffix):
    scene, rng = lab().replace(surface=SMALL, band=BAND), np.random.default_rng(0)
    channel = rishil.Channel(scene, Columns(noise(rng, 64, 22), noise(rng, 22), noise(rng, 1, 22)), False)
    rishil.save_channel(channel, path := tmp_path / f"c{suffix}")
    again, states = rishil.load_channel(path), rng.integers(2, size=(3, 8, 8))
    assert np.array_equal(again.predict(states), channel.predict(states)) and not again.has_phase
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(rishil.InputError):
        rishil.load_channel(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "weakets"}, "did you mean 'weakest'"),
        ({"goal": "power", "minimize": True}, "only one"),
        ({"goal": abs}, "must turn samples"),
        ({"goal": lambda y: abs(y[..., 1, 0])}, "IndexError"),
    ],
)
def test_a_faulty_goal_is_refused_before_any_slot(options, message):
    bench = Bench(scene := lab())
    with pytest.raises(rishil.InputError, match=message):
        rishil.tune(scene, bench, bench, **options)
    assert not bench.played


def test_the_command_takes_the_user_s_goal_and_exports_the_channel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rishil.save_scene(lab(user_m=USERS).replace(surface=SMALL), "scene.toml")
    Path("goals.py").write_text("def secret(y):\n    return abs(y[..., 0, 0]) / abs(y[..., 1, 0])\n")
    (result,) = json_lines(capsys, "tune scene.toml --goal goals.py:secret --channel c.csv --out r")
    assert result["goal"] == "secret" and result["gains_db"][0] > result["gains_db"][1] + 2
    assert result["scores"][1] > 1.3 * result["scores"][0]
    with Path("c.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 65 and (rows[0]["row"], rows[64]["row"], rows[64]["column"]) == ("", "7", "7")
    command(capsys, "report r")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Goal: the function secret" in page and "The profile that was left on" in page and "DOUBTFUL" not in page


@pytest.mark.slow
def test_the_example_shapes_three_beams(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command(capsys, "init --preset lab")
    names = runpy.run_path(ROOT / "examples/shaped_beams.py")
    apart, (wide, null, low) = names["azimuths"] - 10, 20 * np.log10(names["shaped"] / names["steered"].max())
    assert wide[abs(apart) <= 20].min() > -11
    assert null[apart == 0] > -4 and null[abs(apart - 14) <= 2].max() < -30
    assert low[apart == 0] - low[abs(apart) >= 14].max() > 18
