import pickle

import numpy as np
import pytest

from files.file_forms import TABLE_FORMS, TEXT_FORMS, saved
from rishil import load_scene
from rishil.model.errors import InputError
from rishil.model.scene import Scene
from rishil.model.section import parse
from scenes import shared

CLEAN = """# Müller's bench
carrier_hz = 5.53e9
base_station_m = [1.0, 1.5, 0.0]
[surface]
rows = 4
columns = 8
bits = 1
[unknowns]
max_frequency_offset_hz = 5
"""
TABLE = """freq_hz,off_mag_db,off_phase_deg,on_mag_db,on_phase_deg
5500000000,-1.0,170.0,-4.125,10.5
5560000000,-3.0,-160.0,-2.125,20.5
"""
HALFWAY = np.array([(-2, -175), (-3.125, 15.5)])


def scene_of(tmp_path, old="", new=""):
    assert old in CLEAN
    return load_scene(saved(tmp_path / "s.toml", CLEAN.replace(old, new)))


def states_of(tmp_path, text):
    saved(tmp_path / "states.csv", text)
    return np.array(scene_of(tmp_path, "bits = 1", 'states = "states.csv"').surface.states)


def touchstone(tmp_path, off, on=None, suffix="s1p", more=""):
    saved(tmp_path / f"off.{suffix}", off)
    saved(tmp_path / f"on.{suffix}", on or "# GHz S DB R 50\n5.5 -4.125 10.5\n5.56 -2.125 20.5\n")
    return np.array(scene_of(tmp_path, "bits = 1", f'states = ["off.{suffix}", "on.{suffix}"]\n{more}').surface.states)


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_scene_reads_the_same_however_it_was_saved(tmp_path, form):
    scene = load_scene(saved(tmp_path / "other.toml", TEXT_FORMS[form](CLEAN)))
    assert scene == scene_of(tmp_path)
    assert scene.carrier_hz == 5.53e9


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("5.53e9", new) for new in ['"5.53 GHz"', '"5530MHz"', '"5,53 ghz"', '"5.53e9"', "5.53 GHz # bare"]),
        ("5.53e9", '"5 530 000 kHz"'),
        ("offset_hz = 5", 'offset_hz = "5 Hz"'),
        ("[surface]\nrows", "[ Surface ]\nROWS"),
        ("base_station_m", '"Base station m"'),
        (" = ", "\xa0=\t"),
    ],
)
def test_a_scene_reads_the_same_however_it_was_typed(tmp_path, old, new):
    assert scene_of(tmp_path, old, new) == scene_of(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("5.53e9", '"5,530 MHz"', "carrier_hz.*could mean 5.530 or 5530"),
        ("5.53e9", '"5530 mHz"', "write MHz"),
        ("5.53e9", '"5.53 GHs"', "not a frequency"),
        ("5.53e9", "5,53e9", "line 2.*decimals with a point"),
        ("5.53e9", "“5.53 GHz”", "straight quotation marks"),
        ("5.53e9", "9" * 400, "too large"),
        ("[1.0, 1.5, 0.0]", "[1,0; 1,5; 0,0]", "line 3.*commas"),
        ("[1.0, 1.5, 0.0]", "[1,0, 1,5, 0,0]", "base_station_m"),
        ("# Müller's", "My", "line 1.*title"),
        ("bits = 1", 'states = "C:\\lab\\states.csv"', "single quotes"),
        ("rows = 4", "rows = 4\nRows = 5", "twice"),
        ("bits = 1", 'states = "gone.csv"', "cannot read.*gone.csv"),
        ("bits = 1", 'states = "one.s1p"', "for each state"),
        ("bits = 1", 'bits = 1\nstates_parameter = "S21"', "needs Touchstone"),
        pytest.param("# M", "#" * 2**20, "over the limit of 1 MiB", id="size"),
    ],
)
def test_doubtful_scenes_are_refused(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        scene_of(tmp_path, old, new)


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_state_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert states_of(tmp_path, TABLE_FORMS[form](TABLE)) == pytest.approx(HALFWAY)


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace("freq_hz", "Frequency (GHz)").replace("5500000000", "5.5").replace("5560000000", "5.56"),
        TABLE.replace("freq_hz", "freq").replace("5500000000", "5.5 GHz").replace("5560000000", "5560 MHz"),
        "f_mhz,mag_db_1,phase_deg_1,mag_db_0,phase_deg_0\n5560,-2.125,20.5,-3,200\n5500,-4.125,10.5,-1,170\n",
        "state,freq_ghz,mag_db,phase_deg\n1,5.5,-4.125,10.5\n0,5.5,-1,170\n0,5.56,-3,-160\n1,5.56,-2.125,20.5\n",
        "state,mag_db,phase_deg\nlow,-2,-175\nhigh,-3.125,15.5\n",
        "freq_ghz,a_re,a_im,b_re,b_im\n5.53,-0.7913056,-0.0692303,0.6724510,0.1864872\n",
        "freq_ghz,a_value,b_value\n5.53,-0.7913056-0.0692303i,(0.6724510+0.1864872j)\n",
    ],
)
def test_layouts_of_state_tables(tmp_path, text):
    assert states_of(tmp_path, text) == pytest.approx(HALFWAY, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("5560000000", "5520000000"), "covers 5.5 to 5.52 GHz.*5.53 GHz, is outside"),
        (TABLE.replace("freq_hz", "freq_mhz"), "outside"),
        (TABLE.replace("5560000000", "5500000000"), "two values at 5.5 GHz"),
        (TABLE.replace("on_phase_deg", "on_fase"), "'on' has only one"),
        (TABLE.replace("20.5", "n/a"), "row 3: `on_phase_deg`"),
        ("f_thing,state,mag_db,phase_deg\n1,0,0,0\n2,0,0,5\n1,1,0,180\n", "two values"),
        ("state,re,im\nlow,,\nmid,0,1\nhigh,1,0\n", "row 2: `re` is empty"),
        ("freq_hz,gain\n1,2\n", "the header needs"),
    ],
)
def test_doubtful_state_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        states_of(tmp_path, text)


def test_the_published_table_loads_as_it_is_and_the_scene_then_stands_alone(tmp_path):
    states_of(tmp_path, shared("boards/opensourceris_reflection.csv").read_bytes())
    scene = load_scene(tmp_path / "s.toml")
    (tmp_path / "states.csv").unlink()
    assert parse(Scene, scene.as_dict()) == scene
    preset = scene_of(tmp_path, "bits = 1", 'preset = "opensourceris"')
    assert np.array(scene.surface.states) == pytest.approx(np.array(preset.surface.states), abs=0.2)


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_touchstone_files_however_they_were_saved(tmp_path, form):
    text = "! 23 °C\n# MHz S DB R 50\n5500 -1.0 170 ! first\n5560 -3.0 -160\n"
    assert touchstone(tmp_path, TEXT_FORMS[form](text)) == pytest.approx(HALFWAY)


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("#\n5.5 1 80\n5.56 1 -80\n", (0, 0)),  # a straight line between the two would lose 15 dB
        ("# Hz S RI R 50\n5.53e9 0 0.1\n", (-20, 90)),
        ("# GHz S MA R 50\n5,53 0,1 45,5\n", (-20, 45.5)),
    ],
)
def test_touchstone_formats(tmp_path, text, state):
    assert touchstone(tmp_path, text)[0] == pytest.approx(state)


def test_two_ports_need_a_choice(tmp_path):
    off, on = (f"# GHz S DB R 50\n5.53 -1 11 -2 {phase} -3 12 -4 22\n" for phase in (21, 121))
    with pytest.raises(InputError, match="states_parameter"):
        touchstone(tmp_path, off, on, "s2p")
    assert touchstone(tmp_path, off, on, "s2p", 'states_parameter = "S21"').tolist() == [[-2, 21], [-2, 121]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# GHz S DB R 50\n5.0 -1 0\n5.5 -1 0\n", "outside that band"),
        ("# GHz S DB R 50\n", "no data rows"),
        ("# GHz S DB R 50\n5.5 -1 0\n5.6 -1\n", "not a valid Touchstone"),
        ("# GHz S DB R 50\n5.5 nan 0\n5.6 -1 0\n", "NaN"),
        (pickle.dumps({"s": 1}), "a pickle"),
    ],
)
def test_doubtful_touchstone_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"off.s1p.*{cause}"):
        touchstone(tmp_path, text)
