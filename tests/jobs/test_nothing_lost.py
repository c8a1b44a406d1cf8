"""What a user has measured is neither damaged by another writer, lost to a failed replacement, nor mixed."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import Bench, lab
from processes import started
from rishil.model.calibrated import MeasuredElements

PATTERNS = np.random.default_rng(0).integers(2, size=(6, 16, 16))
OTHER_WRITER = """
import sys, time, types, numpy, rishil
device = types.SimpleNamespace(apply=lambda states: None, measure=lambda: 1j)
bench = rishil.open_bench(rishil.load_scene("scene.toml"), device, device, "r", overwrite=True)
for _ in range(int(sys.argv[1])):
    bench.measure(numpy.ones((16, 16), int))
print("ready", flush=True)
time.sleep(200)
"""


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(scene=None, fail_at=None, power_only=False, **options):
    bench = Bench(scene := scene or lab(), power_only, fail_at, OSError("unplugged"))
    return rishil.record(scene, bench, bench, PATTERNS, "r", **options)


def interrupted(fail_at=3, **options):
    with pytest.raises(rishil.DeviceError) as raised:
        record(fail_at=fail_at, **options)
    return "\n".join(getattr(raised.value, "__notes__", []))


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.suffix != ".lock"}


def other_writer(slots):
    rishil.save_scene(lab(), "scene.toml")
    return started([sys.executable, "-c", OTHER_WRITER, str(slots)], stdin=subprocess.PIPE)


def edit(change):
    meta = json.loads(Path("r.sigmf-meta").read_text())
    change(meta)
    Path("r.sigmf-meta").write_text(json.dumps(meta, indent=1))


def test_a_second_writer_is_refused_until_the_first_is_killed():
    bench = Bench(scene := lab())
    with other_writer(3) as first:
        assert first.stdout.readline() == "ready\n"
        before = files()
        for second in (
            lambda: rishil.open_bench(scene, bench, bench, "r", resume=True),
            lambda: record(overwrite=True),
            lambda: rishil.tune(scene, bench, bench, out="r.sigmf-data", overwrite=True),
            lambda: rishil.save_scene(scene, "r.sigmf-meta", overwrite=True),
        ):
            with pytest.raises(rishil.InputError, match="being written by another program"):
                second()
        assert files() == before and rishil.load_recording("r").finished()[0] == 3
    with rishil.open_bench(scene, bench, bench, "r", resume=True) as resumed:
        assert resumed.samples.tolist() == [1j] * 3
    assert sorted(os.listdir()) == ["r.sigmf-data", "r.sigmf-meta", "scene.toml"]  # noqa: PTH208


def test_so_is_one_in_the_same_program():
    bench = Bench(scene := lab())
    with rishil.open_bench(scene, bench, bench, "r") as first:
        first.measure(PATTERNS[0])
        with pytest.raises(rishil.InputError, match="by this program"):
            record(overwrite=True)
    assert record(overwrite=True).finished()[0] == 6


def test_a_replacement_that_measures_nothing_changes_nothing():
    record()
    before = files()
    interrupted(0, overwrite=True)
    assert files() == before
    with other_writer(0) as killed:
        assert killed.stdout.readline() == "ready\n"
    assert before.items() <= files().items()


def test_the_old_recording_stays_until_the_new_one_is_whole():
    (old,) = record().frames()
    assert "r-replaced-1.sigmf-meta" in interrupted(overwrite=True)
    (kept,) = rishil.load_recording("r-replaced-1").frames()
    assert np.array_equal(kept.slots.samples, old.slots.samples)
    assert rishil.load_recording("r").finished()[0] == 3
    assert record(resume=True).finished()[0] == 6
    names = set(files())
    record(overwrite=True)
    assert set(files()) == names


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scene": lab().replace(receiver={"parameter": "S12"})}, "`parameter` .* was 'S21', and is now 'S12'"),
        ({"scene": lab().replace(receiver={"power_dbm": -10})}, "`power_dbm`"),
        ({"power_only": True}, "only magnitudes"),
    ],
)
def test_resuming_measures_the_same_thing(change, message):
    interrupted()
    before = files()
    with pytest.raises(rishil.InputError, match=message):
        record(resume=True, **change)
    assert files() == before
    harmless = {"parameter": "S21", "timeout_s": 30, "address": "vna:tcp://127.0.0.1:1"}
    assert record(lab().replace(receiver=harmless), resume=True).finished()[0] == 6


def test_parts_of_both_kinds_from_an_earlier_release_read_back_as_magnitudes():
    record()
    edit(lambda meta: meta["annotations"][-1].update({"rishil:power_only": [True]}))
    (frame,) = rishil.load_recording("r").frames()
    assert frame.slots.power_only and not frame.slots.samples.imag.any()


@pytest.mark.parametrize(("order", "message"), [([0, 2], "slot 2 is missing"), ([0, 1, 1, 2], "slot 2 is doubled")])
def test_a_recording_with_a_slot_missing_or_doubled_is_not_resumed(order, message):
    interrupted()
    edit(lambda meta: meta.update(annotations=[meta["annotations"][number] for number in order]))
    before = files()
    with pytest.raises(rishil.InputError, match=message):
        record(resume=True)
    assert files() == before


@pytest.mark.parametrize("date", ["yesterday", "2026-01-01T10:00:00", 5, None, "9999-12-31T23:59:59-23:00"])
def test_an_odd_date_does_not_stop_a_resume(date):
    interrupted()
    edit(lambda meta: meta["captures"][0].update({"core:datetime": date}))
    (frame,) = record(resume=True).frames()
    assert len(frame.slots) == 6 and (np.diff(frame.slots.times_s) > 0).all()


def calibrated(seed):
    gains = np.exp(1j * np.random.default_rng(seed).normal(size=256))
    return lab().replace(base_station_m=[seed, 2, 0], surface={"measured": MeasuredElements.of(gains, 0.01j)})


@pytest.mark.parametrize("step", ["open", "replace"])
def test_a_scene_and_its_gains_are_replaced_together_or_not_at_all(monkeypatch, step):
    rishil.save_scene(calibrated(1), "s.toml")
    before, real = files(), getattr(Path, step)

    def failing(path, *arguments, **options):
        if "elements" in path.name and arguments[0] != "rb":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(rishil.InputError, match="No space left"):
        patch.setattr(Path, step, failing)
        rishil.save_scene(calibrated(2), "s.toml", overwrite=True)
    assert files() == before


def test_a_scene_knows_its_own_gains():
    rishil.save_scene(calibrated(1), "s.toml")
    rishil.save_scene(calibrated(2), "other.toml")
    gains = Path("s.elements.json")
    gains.write_text(json.dumps(json.loads(gains.read_text()), indent=2))
    assert rishil.load_scene("s.toml") == calibrated(1)
    shutil.copy("other.elements.json", gains)
    with pytest.raises(rishil.InputError, match="gains of another calibration"):
        rishil.load_scene("s.toml")


def test_a_track_that_ctrl_c_ends_is_whole():
    record()
    bench = Bench(scene := lab(), fail_at=2)
    with pytest.raises(KeyboardInterrupt):
        next(rishil.track(scene, bench, bench, at=(0, 2, 0), radius=0.1, out="r", overwrite=True))
    assert sorted(files()) == ["r.sigmf-data", "r.sigmf-meta"]
