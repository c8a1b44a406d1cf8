import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rishil
from files.file_forms import TABLE_FORMS, save_arrays, saved
from rishil.files import numbers
from rishil.files.table import load_table
from rishil.files.templates import template
from rishil.model.errors import InputError
from scenes import USER, cli_json, noise, paper_scene, shared, signal

SCENE = paper_scene(1, surface={"rows": 2, "columns": 4})
CLEAN = """fix,pattern,mag_db,phase_deg,time_s
Tür,00101101,-20.000,90.0,1.125
desk,11000001,-40,-180,1.25
Tür,10000000,6.0206,0.0,1200.5
"""
STATES = np.array([[0, 0, 1, 0, 1, 1, 0, 1], [1, 1, 0, 0, 0, 0, 0, 1], [1, 0, 0, 0, 0, 0, 0, 0]])
SAMPLES = np.array([0.1j, -0.01, 2])


def one(tmp_path, text, scene=SCENE):
    (frame,) = load_table(saved(tmp_path / "t.csv", text), scene)
    return frame.slots


def assert_clean(frames):
    assert [(frame.label, frame.warnings) for frame in frames] == [("Tür", []), ("desk", [])]
    for frame, rows in zip(frames, ([0, 2], [1]), strict=True):
        assert np.array_equal(frame.slots.profiles, STATES[rows])
        assert frame.slots.samples == pytest.approx(SAMPLES[rows])
        assert frame.slots.times_s == pytest.approx(np.array([1.125, 1.25, 1200.5])[rows])
        assert not frame.slots.power_only


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert_clean(load_table(saved(tmp_path / "t.csv", TABLE_FORMS[form](CLEAN)), SCENE))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.5-2i", 1.5 - 2j),
        ("1.5 + 2.0000i", 1.5 + 2j),
        ("(1.5-2j)", 1.5 - 2j),
        (" (1.5e+00+-2.0e-03j)", 1.5 - 0.002j),
        ("-1e-05-3E+02i", -1e-5 - 300j),
        ("2e-3j", 0.002j),
        ("12j", 12j),
        ("1-i", 1 - 1j),
        ("1,5-2,25i", 1.5 - 2.25j),
        ("3", 3),
    ],
)
def test_complex_values(tmp_path, cell, value):
    assert one(tmp_path, f"pattern;value\n00101101;{cell}\n00101101;1j\n").samples[0] == value


@settings(max_examples=60, deadline=None)
@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_every_value_that_python_writes_is_read_back(value):
    assert numbers.complex_number(repr(value)) == value
    assert numbers.real(repr(value.real).replace(".", ","), ",") == value.real


@pytest.mark.parametrize(
    "cell", ["0x2D", "0X2d", "'00101101", '="00101101"', "0010 1101", "[0 0 1 0 1 1 0 1]", '"0,0,1,0,1,1,0,1"']
)
def test_patterns(tmp_path, cell):
    assert one(tmp_path, f"pattern,re,im\n{cell},1,2\n").profiles.tolist() == [STATES[0].tolist()]


def test_powers_become_magnitudes_unless_there_is_a_phase(tmp_path):
    slots = one(tmp_path, "Sample,Pattern,Power (dBm),Time (ms)\n1,00101101,-40 dBm,250\n2,00101101,-20,500\n")
    assert slots.power_only
    assert slots.samples == pytest.approx([0.01, 0.1])
    assert slots.times_s == pytest.approx([0.25, 0.5])
    slots = one(tmp_path, "pattern,power_dbm,phase_deg\n00101101,-40,90°\n")
    assert not slots.power_only
    assert slots.samples == pytest.approx([0.01j])


@pytest.mark.parametrize(
    ("cell", "other"), [("1.234,5", "0,5"), ("1,234.5", "0.5"), ("1 234,5", "1"), ("1'234.5", "1")]
)
def test_digit_groups(tmp_path, cell, other):
    assert one(tmp_path, f"pattern;re;im\n00101101;{cell};{other}\n").samples[0].real == 1234.5


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1.01E+255,1,2", "a spreadsheet turned it into a number"),
        ('"1,01E+07",1,2', "a spreadsheet turned it into a number"),
        ("101101,1,2", "length is 6.*leading zeros"),
        ("0xD,1,2", "leading zeros"),
        ("2D,1,2", "put 0x in front"),
        ("00101102,1,2", "a state that the surface lacks"),
        (",1,2", "pattern is empty"),
        ("00101101,1,5,2,5", "more cells than the header.*decimal commas"),
        ('00101101,"1,234",2', "could mean 1.234 or 1234"),
        ("00101101,1", "`im` is empty"),
        ("00101101,#DIV/0!,2", "`re` is '#DIV/0!'"),
        ("00101101,1_0,2", "not a number"),
        ("00101101,1e999,2", "NaN or infinite"),
        ('00101101,1,"2\n00101101,1,2', "quotation mark"),
    ],
)
def test_doubtful_rows_are_refused_with_row_and_cause(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"row 5: .*{cause}"):
        one(tmp_path, f"A title\npattern,re,im\n00101101,0.5,2\n\n{row}\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the header needs"),
        ("patern,re,im\n00101101,1,2\n", "the header needs.*found 'patern'"),
        ("pattern,re,im\n", "no rows"),
        ("pattern,re,im,RE\n00101101,1,2,3\n", "two columns"),
        ("pattern,value\n00101101,1\n", "no sample has an imaginary part"),
        ("pattern;re;im\n00101101;0,5;1.234\n", "row 2.*could mean"),
        ("fix,pattern,re,im\na,00101101,1,2\n,00101101,1,2\n", "row 3: `fix` is empty"),
        ("pattern,mag_db,phase_deg\n,dB,rad\n00101101,1,2\n", "row 2: 'phase_deg' is read in deg.*'rad'"),
        ("pattern,re,im\n00101101,n/a,n/a\n00101101,1,2\n", "row 2: `re`"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        one(tmp_path, text)


def test_patterns_that_a_spreadsheet_rounded_are_refused(tmp_path):
    rows = "".join(f"{start:0<64},1,2\n" for start in ("101101110001011", "111001010101101"))
    with pytest.raises(InputError, match=r"rows 2 to 3.*rounded"):
        one(tmp_path, "pattern,re,im\n" + rows, paper_scene(1, surface={"rows": 8, "columns": 8}))


def test_a_column_that_looks_misnamed_is_not_dropped_in_silence(tmp_path):
    scene = SCENE.replace(unknowns={"max_frequency_offset_hz": 1})
    (frame,) = load_table(saved(tmp_path / "t.csv", "Fix ID,time,pattern,re,im\n1,0,00101101,1,2\n"), scene)
    assert ["'Fix ID'" in frame.warnings[0], "'time'" in frame.warnings[1]] == [True, True]


def test_labels_in_another_code_page_stay_apart(tmp_path, monkeypatch):
    path = saved(tmp_path / "t.csv", CLEAN.replace("Tür", "столЃ").replace("desk", "столЌ").encode("cp1251"))
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    assert ["UTF-8" in frame.warnings[0] for frame in load_table(path, SCENE)] == [True, True]
    monkeypatch.setattr("locale.getencoding", lambda: "cp1251")
    assert [(frame.label, frame.warnings) for frame in load_table(path, SCENE)] == [("столЃ", []), ("столЌ", [])]


def test_japanese_labels_read_as_western_ones_get_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    frames = load_table(saved(tmp_path / "t.csv", CLEAN.replace("Tür", "テスト").encode("cp932")), SCENE)
    assert "UTF-8" in frames[0].warnings[0]


@pytest.mark.parametrize(("written", "read"), [(["1.0", "2.0"], ["1", "2"]), (["1.0", "1.5"], ["1.0", "1.5"])])
def test_numbers_as_labels(tmp_path, written, read):
    text = "fix,pattern,re,im\n" + "".join(f"{label},00101101,1,2\n" for label in written)
    assert [frame.label for frame in load_table(saved(tmp_path / "t.csv", text), SCENE)] == read


@pytest.mark.parametrize("form", ["tabs and decimal commas in utf-16", "title"])
def test_the_measured_sweep_reads_the_same_from_a_spreadsheet(tmp_path, form):
    scene, path = rishil.load_scene(shared("measured/tx_120_VV.toml")), shared("measured/tx_120_VV.csv")
    clean, again = (
        load_table(path, scene),
        load_table(saved(tmp_path / "t.csv", TABLE_FORMS[form](path.read_text())), scene),
    )
    assert len(clean) == 50
    for a, b in zip(clean, again, strict=True):
        assert (a.label, a.slots.samples.tolist()) == (b.label, b.slots.samples.tolist())
        assert np.array_equal(a.slots.profiles, b.slots.profiles)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["t.mat", "t.npz"])
@pytest.mark.parametrize(
    "states",
    [
        STATES,
        STATES.reshape(3, 2, 4).astype(bool),
        STATES.reshape(3, 2, 4).transpose(1, 2, 0).astype(float),
        np.array(["00101101", "0xC1", "10000000"]),
    ],
)
def test_array_files(tmp_path, name, states, packed):
    arrays = {"States": states, "samples": SAMPLES[:, None], "times_s": [1.125, 1.25, 1200.5]}
    notes = np.array([{"a": 1}, "b"], object)
    assert_clean(
        load_table(save_arrays(tmp_path / name, packed, **arrays, notes=notes, fix=["Tür", "desk", "Tür"]), SCENE)
    )


@pytest.mark.parametrize("name", ["t.mat", "t.npz"])
def test_a_continuous_surface_is_located_from_an_array_file(tmp_path, name):
    scene = paper_scene("continuous")
    weights = rishil.design(scene, slots=40, method="random").weights
    save_arrays(
        tmp_path / name,
        weights=weights,
        samples=signal(scene, weights, USER) + noise(np.random.default_rng(0), 40) / 1e3,
    )
    (tmp_path / "s.toml").write_text(template("paper").replace("bits = 2", 'bits = "continuous"'))
    (fix,) = cli_json("locate", "s.toml", name, cwd=tmp_path)
    assert fix["position_m"] == pytest.approx(USER, abs=0.005)


@pytest.mark.parametrize("name", ["t.mat", "t.npz"])
@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": STATES}, "needs the arrays.*it has 'x'"),
        ({"states": STATES.T, "samples": SAMPLES}, r"shape \(8, 3\)"),
        ({"states": STATES + 1, "samples": SAMPLES}, "from 0 to 1"),
        ({"states": STATES, "re": [1, 2, 3], "im": [1, 2]}, "one value a slot"),
        ({"states": STATES, "samples": [1j, np.nan, 1]}, "NaN or infinite in slot 2"),
        ({"states": STATES, "re": SAMPLES, "im": [1, 2, 3]}, "real numbers"),
        ({"states": STATES, "samples": np.array([1j, "a", 2], object)}, "plain"),
    ],
)
def test_doubtful_arrays_are_refused(tmp_path, name, arrays, cause):
    with pytest.raises(InputError, match=cause):
        load_table(save_arrays(tmp_path / name, **arrays), SCENE)


def test_a_cube_from_matlab_is_ambiguous(tmp_path):
    path = save_arrays(tmp_path / "t.mat", states=np.zeros((3, 3, 3)), samples=SAMPLES)
    with pytest.raises(InputError, match="first or last dimension"):
        load_table(path, paper_scene(1, surface={"rows": 3, "columns": 3}))


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    path = save_arrays(tmp_path / "t.npz", states=STATES, samples=np.array([Marker(tmp_path / "ran")] * 3))
    with pytest.raises(InputError, match="pickled"):
        load_table(path, SCENE)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["t.mat", "t.npz"])
def test_damaged_array_files_give_an_error_and_no_crash(tmp_path, name, packed):
    path = save_arrays(tmp_path / name, packed, states=STATES.astype(np.uint8), samples=SAMPLES)
    whole, refused = path.read_bytes(), 0
    for place in range(120, len(whole), 3):
        with pytest.raises(InputError):
            load_table(saved(path, whole[: place - 8]), SCENE)
        try:
            load_table(saved(path, whole[:place] + bytes([whole[place] ^ 0x5A]) + whole[place + 1 :]), SCENE)
        except InputError:
            refused += 1
    assert refused > 15


def test_a_mat_variable_is_cut_off_at_the_size_that_it_declares(tmp_path):
    whole = save_arrays(tmp_path / "t.mat", False, samples=SAMPLES).read_bytes()
    rest = save_arrays(tmp_path / "t.mat", False, states=STATES).read_bytes()[128:]
    packed = zlib.compress(whole[128:] + bytes(10**7))
    path = saved(tmp_path / "t.mat", whole[:128] + struct.pack("<II", 15, len(packed)) + packed + rest)
    with pytest.raises(InputError, match="inflates past"):
        load_table(path, SCENE)


@pytest.mark.parametrize(
    ("shape", "kind", "cause"), [((10**10,), "<c16", "too many slots"), ((3,), "<U99999999", "inflate")]
)
def test_an_npz_array_is_refused_by_its_header(tmp_path, shape, kind, cause):
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, {"shape": shape, "descr": kind, "fortran_order": False})
    with zipfile.ZipFile(save_arrays(tmp_path / "t.npz", states=STATES), "a") as archive:
        archive.writestr("samples.npy", head.getvalue())
    with pytest.raises(InputError, match=cause):
        load_table(tmp_path / "t.npz", SCENE)


def test_a_newer_mat_file_names_the_remedy(tmp_path):
    with pytest.raises(InputError, match="-v7"):
        load_table(saved(tmp_path / "t.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"), SCENE)


@pytest.mark.parametrize(
    ("row", "count", "cause"),
    [("0x2D,1,2\n", 100_001, "100,000 rows"), ("\n", 500_001, "500,000 lines"), ("0", 2**20 + 1, "characters")],
)
def test_limits_on_rows(tmp_path, row, count, cause):
    with pytest.raises(InputError, match=f"over the limit of .*{cause}"):
        one(tmp_path, "pattern,re,im\n" + row * count)
