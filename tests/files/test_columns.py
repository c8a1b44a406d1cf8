"""Which columns of a measurement table are read, how its rows become slots and fixes, and the binary forms."""

import sys

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from files.file_forms import cells, save_arrays, save_mat_73, save_workbook, saved
from rishil import InputError
from rishil.files.table import load_table
from scenes import noise, paper_scene

SCENE = paper_scene(1, surface={"rows": 2, "columns": 4})
BAND = SCENE.replace(carrier_hz=28e9, band={"start_hz": 27.9e9, "stop_hz": 28.1e9, "points": 3})
RNG = np.random.default_rng(0)
CODES = RNG.permutation(256)[:12]
STATES = np.unpackbits(CODES.astype(np.uint8)[:, None], axis=1)
PATTERNS = [f"0x{code:02X}" for code in CODES]
SAMPLES = noise(RNG, 12) / 100
DB, DEG = 20 * np.log10(np.abs(SAMPLES)), np.degrees(np.angle(SAMPLES))
SWEPT_HZ = np.linspace(27.8e9, 28.2e9, 9)  # wider and finer than the band
SWEEPS = noise(RNG, 12 * 9).reshape(12, 9)


def table(tmp_path, header, *columns, scene=SCENE, named=None):
    count = max(map(np.size, columns))
    rows = zip(*(np.resize(column, count).tolist() for column in (PATTERNS, *columns)), strict=True)
    text = f"pattern,{header}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    return load_table(saved(tmp_path / "t.csv", text), scene, named)


def assert_read(frames, samples=SAMPLES):
    (frame,) = frames
    assert (frame.slots.profiles.tolist(), frame.warnings) == (STATES.tolist(), [])
    assert frame.slots.samples == pytest.approx(samples)
    assert frame.slots.power_only == (samples.dtype.kind == "f")


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("I,Q,power_dbm", (SAMPLES.real, SAMPLES.imag, -10)),
        ("i,re,im", (range(12), SAMPLES.real, SAMPLES.imag)),
        ("power_dbm,s21_db,phase_deg", (-10, DB, DEG)),
        ("TxPower_dBm,RxPower_dBm,Phase", (DEG, DB, DEG)),
        ("S21(MAG),S21(DEG),snr_db", (abs(SAMPLES), DEG, DB)),
        ("S21 Real,S21 Imag,Frequency (MHz)", (SAMPLES.real, SAMPLES.imag, SCENE.carrier_hz / 1e6)),
        ("magDb,phaseRad,freq_offset_hz,if_bandwidth_hz", (DB, np.angle(SAMPLES), 3, 1000)),
        ("mag_db,angle_deg,azimuth_deg", (DB, DEG, range(12))),
        ("In-phase,Quadrature", (SAMPLES.real, SAMPLES.imag)),
        ("power_dbm,S21,phase_deg", (-10, DB, DEG)),
        ("power_dbm,gain_db,measured_phase_deg", (-10 + DEG / 1000, DB, DEG)),  # the source's power, read back
        ("re,im,lo_freq_hz,tone_hz", (SAMPLES.real, SAMPLES.imag, SCENE.carrier_hz - 1e6, 1e6)),
        ("re,im,ref_re,ref_im", (SAMPLES.real, SAMPLES.imag, DB, DEG)),
    ],
)
def test_complex_readings(tmp_path, header, columns):
    assert_read(table(tmp_path, header, *columns))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Power,Rx Angle", (DB, 18.4)),
        ("mag_db", (DB,)),
        ("RSSI,noise_dbm", (DB, DEG)),
        ("power_dbm,S21(DB)", (0, DB)),
        ("|S21|", (abs(SAMPLES),)),
        ("power_dbm,angle", (DB, DEG)),
        ("power_dbm,S11(DB),S11(DEG)", (DB, -DB, DEG)),
        ("power_dbm,elevation_deg", (DB, [0, 10])),  # where the beam was aimed, since no profile has both
        ("Power (mW)", (abs(SAMPLES) ** 2,)),
        ("power_dbm,angle_deg", (DB, range(-30, 30, 5))),  # a beam's direction, and no phase
    ],
)
def test_power_readings(tmp_path, header, columns):
    assert_read(table(tmp_path, header, *columns), abs(SAMPLES))


@pytest.mark.parametrize(
    ("header", "columns", "cause", "named"),
    [
        ("power_dbm,s21_db,phase_deg", ([0, -10], DB, DEG), "could be.*power_dbm.*s21_db", ["power_dbm=ignore"]),
        ("S11(DB),S11(DEG),S21(DB),S21(DEG)", (DEG, DB, DB, DEG), "holds S11, S21", ["S21(DB)=mag_db", "5=phase_deg"]),
        ("mag_db,phase", (DB, np.angle(SAMPLES)), "no unit", ["phase=phase_rad"]),
        ("a,b", (DB, DEG), "header needs", ["a=mag_db", "b=phase_deg"]),
        ("mag_db,phase_deg,freq_ghz", (DB, DEG, 28.5), "is at 28.5 GHz, and lacks 2[78]", ["freq_ghz=ignore"]),
        ("mag_db,phase_deg,fc", (DB, DEG, 28.5e9), "is at 28.5 GHz", ["fc=ignore"]),
        ("mag_db,phase_deg,tone_ghz", (DB, DEG, 28.5), "'tone_ghz' is 28.5", ["tone_ghz=ignore"]),
        ("power_dbm,Pegel,phase_deg", (-10, DB, DEG), "'power_dbm' is the same in every row", ["Pegel=mag_db"]),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused_until_the_user_says(tmp_path, header, columns, cause, named):
    with pytest.raises(InputError, match=cause):
        table(tmp_path, header, *columns)
    assert_read(table(tmp_path, header, *columns, named=named))


def test_every_column_is_accounted_for(tmp_path, caplog):
    with caplog.at_level("INFO", "rishil.files"):
        table(tmp_path, "N,Power,Rx Angle", range(12), DB, 18.4)
    assert caplog.messages == [f"{tmp_path / 't.csv'}: used pattern, Power (as power in dbm); left out N, Rx Angle"]


TWO_PLACES, HALVES = np.r_[SAMPLES, SWEEPS[:, 0]], np.repeat([1, 2], 12)


@pytest.mark.parametrize("name", ["position", "Location ID", "rx_pos"])
def test_a_column_of_places_groups_the_rows(tmp_path, name):
    frames = table(tmp_path, f"value,{name}", TWO_PLACES, HALVES)
    assert [(frame.label, len(frame.slots)) for frame in frames] == [("1", 12), ("2", 12)]


def test_known_positions_group_the_rows(tmp_path):
    frames = table(tmp_path, "value,x_cm,y_m,z_m", TWO_PLACES, 100 * HALVES, 2, 0)
    assert [frame.position_m.tolist() for frame in frames] == [[1, 2, 0], [2, 2, 0]]
    frames = table(tmp_path, "value,fix,x_m,y_m,z_m", TWO_PLACES, HALVES, np.repeat(["1", ""], 12), 2, 0)
    assert [frame.position_m is None for frame in frames] == [False, True]


@pytest.mark.parametrize("name", ["Rx Angle", "distance_m", "Messung"])
def test_two_places_never_become_one_fix(tmp_path, name):
    with pytest.raises(InputError, match=f"'{name}' divides the rows into 2 groups"):
        table(tmp_path, f"value,{name}", TWO_PLACES, HALVES)
    assert len(table(tmp_path, f"value,{name}", TWO_PLACES, HALVES, named=[f"{name}=fix"])) == 2
    assert len(table(tmp_path, f"value,{name}", TWO_PLACES, HALVES, named=[f"{name}=ignore"])) == 1


def test_labels_that_were_typed_in_two_ways(tmp_path):
    assert_read(table(tmp_path, "value,fix", SAMPLES, ["desk 1", "desk\xa01", "ｄｅｓｋ  1"]))
    frames = table(tmp_path, "value,fix", SAMPLES, ["desk", "Desk."])
    assert ["'desk' and 'Desk.'" in frame.warnings[0] for frame in frames] == [True, True]


def test_a_fix_is_not_of_two_places(tmp_path):
    with pytest.raises(InputError, match="'position' divides the rows of fix 'a'"):
        table(tmp_path, "value,fix,position", TWO_PLACES, "a", HALVES)
    assert len(table(tmp_path, "value,fix,position", TWO_PLACES, "a", HALVES, named=["position=fix"])) == 2
    (frame,) = table(tmp_path, "value,fix,x_m,y_m,z_m", TWO_PLACES, "a", HALVES, 1, 0)
    assert frame.position_m is None
    assert "known position changes" in frame.warnings[0]


@pytest.mark.parametrize(("phase", "doubt"), [(0, "the same in every row"), (np.angle(SAMPLES), "radians")])
def test_a_phase_that_does_not_look_like_one_gets_a_warning(tmp_path, phase, doubt):
    (frame,) = table(tmp_path, "mag_db,phase_deg", np.r_[DB, DB], phase)
    assert [doubt in warning for warning in frame.warnings] == [True]


def test_a_repeat_at_one_place_stays_one_fix(tmp_path):
    (frame,) = table(tmp_path, "value,run", np.r_[SAMPLES, 1j * SAMPLES], HALVES)
    assert (len(frame.slots), frame.warnings) == (24, [])


def swept_rows(order):
    rows = [f"{PATTERNS[t]},{SWEPT_HZ[f]},{SWEEPS[t, f]}\n" for t, f in np.ndindex(12, 9)]
    return "pattern,freq_hz,value\n" + "".join(rows[row] for row in order)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(12 * 9)))
def test_the_rows_of_sweeps_may_come_in_any_order(tmp_path_factory, order):
    (frame,) = load_table(saved(tmp_path_factory.mktemp("t") / "t.csv", swept_rows(order)), BAND)
    played = [STATES.tolist().index(profile) for profile in frame.slots.profiles.tolist()]
    assert sorted(played) == list(range(12))
    assert frame.slots.samples.tolist() == SWEEPS[played][:, [2, 4, 6]].tolist()


def test_sweeps_that_repeat_or_fall_short(tmp_path):
    (frame,) = load_table(saved(tmp_path / "t.csv", swept_rows([*range(18), *range(9)])), BAND)
    assert frame.slots.samples.tolist() == SWEEPS[[0, 1, 0]][:, [2, 4, 6]].tolist()
    assert_read(load_table(saved(tmp_path / "t.csv", swept_rows(range(108))), BAND.replace(band=None)), SWEEPS[:, 4])
    with pytest.raises(InputError, match=r"row 11: .*no row at 28\.1 GHz"):
        load_table(saved(tmp_path / "t.csv", swept_rows(range(15))), BAND)
    with pytest.raises(InputError, match=r"lacks 27\.966"):
        load_table(saved(tmp_path / "t.csv", swept_rows(range(108))), BAND.replace(band={"points": 4}))
    with pytest.raises(InputError, match="needs `freq_hz`"):
        table(tmp_path, "value", SAMPLES, scene=BAND)


@pytest.mark.parametrize("name", ["t.npz", "t.mat"])
def test_arrays_of_sweeps(tmp_path, name):
    taken = SWEEPS[:, [2, 4, 6]]
    for arrays in ({"samples": taken}, {"samples": SWEEPS, "freq_hz": SWEPT_HZ}, {"S21": SWEEPS.T, "f": SWEPT_HZ}):
        assert_read(load_table(save_arrays(tmp_path / name, states=STATES, **arrays), BAND), taken)
    assert_read(load_table(tmp_path / name, BAND.replace(band=None)), SWEEPS[:, 4])
    with pytest.raises(InputError, match=r"is at 28\.5 GHz"):
        load_table(save_arrays(tmp_path / name, states=STATES, samples=SAMPLES, freq_hz=28.5e9), SCENE)
    with pytest.raises(InputError, match=r"must be \(slots, 3\)"):
        load_table(save_arrays(tmp_path / name, states=STATES, samples=SWEEPS), BAND)


@pytest.mark.parametrize(
    ("suffix", "head", "row"),
    [
        ("s2p", "# Hz S RI R 50\n", "{} 1 0 {} {} 0 0 0 0\n"),
        ("csv", "freq[Hz];re:Trc1_S11;im:Trc1_S11;re:Trc2_S21;im:Trc2_S21;\n", "{};1;0;{};{};\n"),
    ],
)
def test_a_table_that_names_the_analyzers_exports(tmp_path, suffix, head, row):
    (tmp_path / "in").mkdir()
    for slot, sweep in enumerate(SWEEPS):
        rows = (row.format(hz, value.real, value.imag) for hz, value in zip(SWEPT_HZ, sweep, strict=True))
        saved(tmp_path / "in" / f"{slot}.{suffix}", head + "".join(rows))
    names, scene = [f"in\\{slot}.{suffix}" for slot in range(12)], BAND.replace(receiver={"parameter": "S21"})
    assert_read(table(tmp_path, "file,power_dbm", names, -10, scene=scene), SWEEPS[:, [2, 4, 6]])
    with pytest.raises(InputError, match=r"row 2: .*parameter = .* under \[receiver\]"):
        table(tmp_path, "file", names, scene=BAND)
    with pytest.raises(InputError, match=r"row 13: cannot read .*gone"):
        table(tmp_path, "file", [*names[:-1], "gone.csv"], scene=scene)


def test_the_columns_of_exports_can_be_named(tmp_path):
    saved(tmp_path / "a.txt", f"{SCENE.carrier_hz} 3 4\n")
    (frame,) = table(tmp_path, "file", "a.txt", named=["file:1=freq_hz", "file:2=re", "file:3=im"])
    assert frame.slots.samples.tolist() == [3 + 4j]


GRIDS = list(STATES.reshape(12, 2, 4).astype(float))


@pytest.mark.parametrize(
    "variables",
    [
        {"patterns": GRIDS, "samples": SAMPLES},
        {"patterns": PATTERNS, "samples": list(SAMPLES), "fix": ["a"] * 12},
        {"results": {"run": {"states": np.dstack(GRIDS), "S21": SAMPLES}, "note": "Bench 2", "power_dbm": -10.0}},
    ],
)
def test_matlab_cells_and_structs(tmp_path, variables):
    assert_read(load_table(save_mat_73(tmp_path / "t.mat", **variables), SCENE))
    older = {name: cells(value) if isinstance(value, list) else value for name, value in variables.items()}
    assert_read(load_table(save_arrays(tmp_path / "t.mat", **older), SCENE))


def test_a_struct_for_each_slot(tmp_path):
    slots = np.array(list(zip(GRIDS, SAMPLES, strict=True)), [("pattern", object), ("value", object)])
    assert_read(load_table(save_arrays(tmp_path / "t.mat", log=slots), SCENE))


def test_a_cell_array_that_is_a_table(tmp_path):
    rows = np.array([["pattern", "I", "Q"], *zip(PATTERNS, SAMPLES.real, SAMPLES.imag, strict=True)], object)
    assert_read(load_table(save_arrays(tmp_path / "t.mat", results=rows), SCENE))


def test_a_frequency_among_the_settings_counts(tmp_path):
    path = save_arrays(tmp_path / "t.mat", states=STATES, samples=SAMPLES, vna={"freq": 28.5e9, "power": -10})
    with pytest.raises(InputError, match=r"is at 28\.5 GHz"):
        load_table(path, SCENE)


def test_a_mat_73_file_neither_inflates_nor_reaches_into_other_files(tmp_path):
    path = save_mat_73(tmp_path / "t.mat", states=STATES)
    outside = saved(tmp_path / "outside", SAMPLES.tobytes())
    for options, cause in [
        ({"shape": (10**5, 10**5), "chunks": (10, 10)}, "inflate past"),
        ({"shape": (12,), "external": [(outside, 0, 192)]}, "plain"),
    ]:
        with h5py.File(path, "a") as file:
            file.pop("samples", None)
            file.create_dataset("samples", dtype=complex, **options)
        with pytest.raises(InputError, match=cause):
            load_table(path, SCENE)


ROWS = [["Bench 2"], [], ["Pattern", "Mag (dB)", "Phase (°)"], *map(list, zip(PATTERNS, DB, DEG, strict=True))]


def test_workbooks(tmp_path, monkeypatch):
    assert_read(load_table(save_workbook(tmp_path / "t.xlsx", notes=[["x", "y"]], data=ROWS), SCENE))
    with pytest.raises(InputError, match="sheets 'a' and 'b' both"):
        load_table(save_workbook(tmp_path / "t.xlsx", a=ROWS[:5], b=ROWS), SCENE)
    assert_read(load_table(tmp_path / "t.xlsx", SCENE, ["a=ignore"]))
    with pytest.raises(InputError, match=r"row 16: `Mag \(dB\)` is empty"):  # the formula has no stored value
        load_table(save_workbook(tmp_path / "t.xlsx", a=[*ROWS, ["0x00", "=1+1", 0]]), SCENE)
    monkeypatch.setattr("rishil.files.arrays.MAX_INFLATED_BYTES", 1000)
    with pytest.raises(InputError, match="inflate past"):
        load_table(tmp_path / "t.xlsx", SCENE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="`files` extra"):
        load_table(tmp_path / "t.xlsx", SCENE)
