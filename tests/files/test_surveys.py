"""Lists of stops and reference paths, and a plan as a file of patterns."""

import numpy as np
import pytest
from scipy.io import savemat

import rishil
from files.file_forms import command, saved
from rishil.files.surveys import load_survey
from rishil.files.templates import template
from scenes import paper_scene

PLACES = [[0.5, 1.25, 0], [-1, 2, 0.125]]
SCENE = paper_scene()


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("x_m,y_m,z_m\n0.5,1.25,0\n-1,2,0.125\n", "1 2"),
        ("Survey of the lab\n\nStop;X (cm);Y (cm);Z (cm);note\nTür;50;125;0;a\ndesk;-100;200;12,5;\n", "Tür desk"),
        ("name\tz\tx\ty\nA\t0\t0.5\t1.25\nB\t0.125\t-1\t2\n", "A B"),
        ("x,y,z\nmm,mm,mm\n500,1250,0\n-1000,2000,125\n", "1 2"),
        ("0.5,1.25,0\n-1,2,0.125\n", "1 2"),
        ("# x y z\n0.5 1.25 0\n-1 2 0.125\n", "1 2"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_stops_as_people_write_them(tmp_path, text, labels, encoding):
    survey = load_survey(saved(tmp_path / "s.csv", text.encode(encoding)), SCENE)
    assert survey.positions_m == pytest.approx(np.array(PLACES))
    assert survey.labels == labels.split()


def test_stops_as_arrays_and_as_a_workbook(tmp_path):
    np.save(tmp_path / "s.npy", PLACES)
    np.savez(tmp_path / "s.npz", **dict(zip(("x_m", "y_m", "z_m"), np.transpose(PLACES), strict=True)))
    savemat(tmp_path / "s.mat", {"stops_mm": 1000 * np.array(PLACES), "note": "lab"})
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["x_m", "y_m", "z_m"], *PLACES]:
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    for path in tmp_path.iterdir():
        assert load_survey(path, SCENE).positions_m == pytest.approx(np.array(PLACES)), path.name


def test_a_fixed_height_may_be_left_out_and_columns_may_be_named(tmp_path):
    flat = SCENE.replace(region={"min_m": [-1, 1, 0.3], "max_m": [1, 3, 0.3]})
    path = saved(tmp_path / "s.csv", "East,North\n0.5,1.25\n")
    assert load_survey(path, flat, ["East=x_m", "North=y_m"]).positions_m.tolist() == [[0.5, 1.25, 0.3]]
    with pytest.raises(rishil.InputError, match="no column `z_m`"):
        load_survey(path, SCENE, ["East=x_m", "North=y_m"])


def test_a_path_is_followed_between_its_rows_and_not_beyond(tmp_path):
    path = load_survey(saved(tmp_path / "p.csv", "time_ms,x,y,z\n1000,0,1,0\n3000,1,2,0\n"), SCENE, timed=True)
    assert path.position_at(1.5).tolist() == [0.25, 1.25, 0]
    assert path.position_at(0.9) is path.position_at(3.1) is path.position_at(None) is None


@pytest.mark.parametrize(
    ("text", "timed", "message"),
    [
        ("x_m,y_m,z_m\n0,1,0\n0,,0\n", False, "row 3"),
        ("x_m,y_m,z_m\n", False, "no rows"),
        ("1,0,1,0\n2,0,2,0\n", False, "the header needs `x_m`"),
        ("a,b,c\n0,1,0\n", False, "the header needs `x_m`"),
        ("x,y,z\n0,1,0\n0,2,0\n", True, "no column `time_s`"),
        ("t,x,y,z\n1,0,1,0\n1,0,2,0\n", True, "row 3: the times must rise"),
    ],
)
def test_a_fault_is_named(tmp_path, text, timed, message):
    with pytest.raises(rishil.InputError, match=message):
        load_survey(saved(tmp_path / "s.csv", text), SCENE, timed=timed)


def test_record_plays_a_plan_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "s.toml", template("paper"))
    plan = rishil.design(SCENE, (1, 2, 1), slots=8, method="random")
    rishil.save_plan(plan, "plan.json")
    command("record", "s.toml", "plan.json", "--out", "r")
    (frame,) = rishil.load_recording("r").frames()
    assert np.array_equal(frame.slots.profiles, plan.profiles)
    saved(tmp_path / "other.toml", template("opensourceris"))
    with pytest.raises(rishil.InputError, match="the plan does not match the scene"):
        command("record", "other.toml", "plan.json", "--out", "other")
