"""`rishil export` of a recording, read back by `locate`."""

import csv
import json

import numpy as np
import pytest

import rishil
from files.file_forms import command, saved
from rishil.files.frame import Frame
from rishil.files.table import load_table
from rishil.files.table_writer import TABLE_SUFFIXES, table_file
from rishil.files.templates import template
from rishil.model.measurement import model_of
from rishil.model.prior import Prior, as_prior
from rishil.model.profiles import Slots
from rishil.optimizer.baselines import random_profiles
from scenes import USER, noise, paper_scene

SMALL = {"rows": 3, "columns": 3}
ONE_BIT = paper_scene(1, surface=SMALL)
SURFACE = ONE_BIT.as_dict()["surface"]
SCENES = {
    "1 bit": ONE_BIT,
    "2 bits": paper_scene(2, surface=SMALL),
    "64 states": paper_scene(6, surface=SMALL),
    "continuous": paper_scene("continuous", surface=SMALL),
    "two surfaces": ONE_BIT.replace(surface=[SURFACE, SURFACE | {"position_m": [1, 0, 0], "bits": 2}]),
    "a band": ONE_BIT.replace(carrier_hz=28e9, band={"start_hz": 27.9e9, "stop_hz": 28.1e9, "points": 3}),
}
LABELS = ["=1+1", "-30", "007", "1-2", "Mar 3", "'quoted", 'a, "b"', "Tür", "#1", "Total"]


def slots_of(scene, count, seed=0):
    rng = np.random.default_rng(seed)
    samples = noise(rng, count * int(np.prod(scene.sample_shape))).reshape(count, *scene.sample_shape)
    return Slots(random_profiles(model_of(scene), Prior(), count, rng), samples, np.arange(count) / 8)


def read_back(folder, frames, scene, suffix):
    return load_table(saved(folder / f"t{suffix}", table_file(frames, scene, suffix, [None] * len(frames)).data), scene)


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
@pytest.mark.parametrize("count", [1, 3, 9])  # as many as the rows, the frequencies, or the elements
@pytest.mark.parametrize("kind", SCENES)
def test_slots_come_back_exactly(tmp_path, kind, count, suffix):
    slots = slots_of(SCENES[kind], count)
    (frame,) = read_back(tmp_path, [Frame("1", slots)], SCENES[kind], suffix)
    for name in ("profiles", "samples", "times_s"):
        assert np.array_equal(getattr(frame.slots, name), getattr(slots, name)), name


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_what_a_frame_knows_comes_back(tmp_path, suffix):
    slots, prior = slots_of(ONE_BIT, len(LABELS)), as_prior(model_of(ONE_BIT), USER, 0.25)
    parts = np.arange(len(LABELS)) // 4
    known = Frame("a", slots, prior, position_m=USER, angle_deg=-30, profile_labels=LABELS, receiver=1, parts=parts)
    power = Frame("a", Slots(slots.profiles, np.abs(slots.samples).astype(complex), slots.times_s, True))
    first, second = read_back(tmp_path, [known, power], ONE_BIT, suffix)
    assert (first.label, first.angle_deg, first.profile_labels, first.receiver) == ("a", -30, LABELS, 1)
    assert (first.position_m.tolist(), first.parts.tolist()) == (USER.tolist(), parts.tolist())
    assert (first.prior.as_dict(), first.slots.power_only, first.warnings) == (prior.as_dict(), False, [])
    assert (second.label, second.position_m, second.angle_deg, second.slots.power_only) == ("a (2)", None, None, True)
    (alone,) = read_back(tmp_path, [power], ONE_BIT, suffix)
    assert alone.slots.power_only
    assert alone.slots.samples == pytest.approx(power.slots.samples)


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_labels_come_back_and_stay_text_in_a_spreadsheet(tmp_path, suffix):
    scene = SCENES["2 bits"]
    frames = [Frame(label, slots_of(scene, 1, seed)) for seed, label in enumerate(LABELS)]
    assert [frame.label for frame in read_back(tmp_path, frames, scene, suffix)] == LABELS
    if suffix == ".csv":
        rows = list(csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
        assert [row["fix"] for row in rows if not row["fix"].startswith("'")] == ['a, "b"', "Tür", "Total"]
        assert {row["pattern"][0] for row in rows} == {"'"}


def test_a_later_format_is_refused(tmp_path):
    text = table_file([Frame("1", slots_of(ONE_BIT, 2))], ONE_BIT, ".csv").data.replace(b",1\n", b",2\n")
    with pytest.raises(rishil.InputError, match=r"format version 2.*upgrade"):
        load_table(saved(tmp_path / "t.csv", text), ONE_BIT)


def test_locate_gives_the_recordings_fix_and_says_once_that_the_geometry_is_unchecked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "s.toml", template("paper"))
    command("run", "s.toml", "--at", "1,2,1", "--radius", "0.1", "--out", "r", "--json")
    made = json.loads(capsys.readouterr().out)
    for suffix in TABLE_SUFFIXES:
        command("export", "r", "--out", f"t{suffix}")
        capsys.readouterr()
        command("locate", "s.toml", f"t{suffix}", "--json")
        out, err = capsys.readouterr()
        assert json.loads(out)["position_m"] == pytest.approx(made["position_m"], abs=1e-4)
        assert err.count("unchecked") == 1
    with pytest.raises(rishil.InputError, match="--overwrite"):
        command("export", "r", "--out", "t.csv")
