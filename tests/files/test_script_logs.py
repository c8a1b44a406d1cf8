"""Measurements as labs' scripts log them: named values, HDF5, a column for each element, patterns in another file."""

import json

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from files.file_forms import command, saved
from files.test_script_patterns import BITS, BY_NAME, DIGITS, GRIDS, HEX, LISTS, NAMES, SCENE, TWO, rows
from rishil import InputError
from rishil.files.table import load_table
from rishil.files.templates import template

DBM, IQ = [-40.5, -38.25, -51.0], np.array([1 + 2j, -0.5 - 1j, 3 - 0.25j])
RECORDS = [{"pattern": text, "power_dbm": dbm} for text, dbm in zip(HEX, DBM, strict=True)]
WIDE = [[*row, dbm] for row, dbm in zip(LISTS, DBM, strict=True)]


def lines(form):
    values = zip(HEX, DIGITS, LISTS, NAMES, DBM, strict=True)
    return "".join(
        form.format(n=n, m=n + 1, hex=h, digits=d, row=r, name=name, dbm=dbm) + "\n"
        for n, (h, d, r, name, dbm) in enumerate(values)
    )


def read(tmp_path, text, *more, scene=SCENE):
    (frame,) = load_table(saved(tmp_path / "log.txt", text) if isinstance(text, str) else text, scene, *more)
    return frame


def check(frame, samples=None, note=""):
    assert frame.slots.profiles.tolist() == LISTS, note
    assert frame.slots.samples.ravel() == pytest.approx(10 ** (np.array(DBM) / 20) if samples is None else samples)
    assert frame.slots.power_only == (samples is None)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        *((text, None) for text in (json.dumps(RECORDS), json.dumps(RECORDS, indent=2), str(RECORDS))),
        (json.dumps({"freq_hz": SCENE.carrier_hz, "note": "a", "slots": RECORDS}), None),
        (json.dumps({"states": GRIDS.tolist(), "power_dbm": DBM}), None),
        (json.dumps({"states": GRIDS.transpose(1, 2, 0).tolist(), "Level": DBM}), ["Level=power_dbm"]),
        (json.dumps({"bench": 2}) + "\n" + "\n".join(map(json.dumps, RECORDS)), None),
        (lines("{{'pattern': array({row}), 'rssi_dbm': np.float64({dbm})}}"), None),
        ("Starting\n" + lines("2026-01-05 12:00:0{n} INFO pattern={digits} power={dbm} dBm"), None),
        (lines("Slot: {n}, Pattern: {hex}, Rx power (dBm): {dbm}"), None),
        (lines("pattern: {hex}\npower_dbm: {dbm}"), None),
        ("const uint16_t patterns[3] = {0x1c38, 0xa5f0, 0x0ff3};\nfloat power_dbm[] = {-40.5f, -38.25f, -51};", None),
        ("% run 2\nstates = [" + rows(LISTS, " ") + "];\npower_dbm = [-40.5; -38.25; -51];", None),
        ("states = [" + rows(LISTS, " ", end=";") + "];\npower_dbm = [-40.5 -38.25 -51];", None),
        (json.dumps(list(zip(HEX, DBM, strict=True))), ["1=pattern", "2=power_dbm"]),
        (rows([[*(f"e{n}" for n in range(16)), "power_dbm"], *WIDE]), None),
        (rows([[*(f"Var{n + 1}" for n in range(17))], *WIDE]), ["17=power_dbm"]),
        (rows([[*range(16), "Level"], *WIDE]), ["1-16=pattern", "17=power_dbm"]),
        (rows(WIDE, " ", "{n} "), ["2-17=pattern", "18=power_dbm"]),
    ],
)
def test_logs(tmp_path, text, columns):
    check(read(tmp_path, text, columns))


def test_complex_samples_in_text(tmp_path):
    pairs = [[z.real, z.imag] for z in IQ.tolist()]
    for text in [
        json.dumps([{"pattern": text, "iq": pair} for text, pair in zip(HEX, pairs, strict=True)]),
        json.dumps([{"pattern": t, "s21": {"re": re, "im": im}} for t, (re, im) in zip(HEX, pairs, strict=True)]),
        json.dumps({"patterns": HEX, "samples": list(map(str, IQ))}),
        str({"patterns": LISTS, "samples": IQ.tolist()}),
        f"patterns = {BITS}\nsamples = {IQ}",
        f"states = {HEX};\nsamples = [1+2i, -0.5 - 1i, 3-0.25i];",
    ]:
        check(read(tmp_path, text), IQ, text)


def test_frames_as_pandas_saves_and_prints_them(tmp_path):
    pandas = pytest.importorskip("pandas")
    for frame in (pandas.DataFrame(RECORDS), pandas.DataFrame(BITS).assign(power_dbm=DBM)):
        texts = [frame.to_json(orient=orient) for orient in ("columns", "records", "split", "index", "table")]
        for text in [*texts, frame.to_csv(), frame.to_string(), frame.to_json(orient="records", lines=True)]:
            check(read(tmp_path, text), note=text)


def test_a_column_for_each_surface(tmp_path):
    for header, columns in [("pattern_1,pattern_2", None), ("north,south", ["north=pattern", "south=pattern"])]:
        frame = read(tmp_path, header + ",power_dbm\n" + lines("{hex},0x1c38,{dbm}"), columns, scene=TWO)
        assert frame.slots.profiles.tolist() == [row + LISTS[0] for row in LISTS]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps([*RECORDS, {"pattern": HEX[0]}]), "power_dbm.*slot 4"),
        (json.dumps([*RECORDS, {"power_dbm": -3}]), "slot 4.*empty"),
        (json.dumps(RECORDS)[:-20], "not closed"),
        (json.dumps({"freq_hz": 2.4e9, "slots": RECORDS}), "2.4 GHz"),
        (json.dumps({"patterns": HEX[:2], "power_dbm": DBM}), "2 patterns.*3 slots"),
        (json.dumps({"patterns": HEX, "Pegel": DBM}), "'Pegel'.*--column"),
        (lines("pattern={hex} power_dbm={dbm}") + "pattern=0x1c38\npattern=0x0ff3 power_dbm=-3", "slot 4"),
        ("Pattern: random\npattern,power_dbm\n" + lines("{hex},{dbm},7"), "row 3.*more cells"),
        ("pattern,power_dbm\n" + lines("{n},{dbm}"), "--patterns"),
        (rows([[*(f"x{n // 4}y{n % 4}" for n in range(16)), "power_dbm"], *WIDE]), "header needs"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_several_columns_make_a_fix(tmp_path):
    text = "pan,tilt,pattern,power_dbm\n" + "".join(lines(at + ",{hex},{dbm}") for at in ("1,11", "11,1", "1,1"))
    frames = load_table(saved(tmp_path / "t.csv", text), SCENE, ["pan=fix", "tilt=fix"])
    assert [frame.label for frame in frames] == ["1, 11", "11, 1", "1, 1"]
    check(frames[1])


@pytest.mark.parametrize(
    ("header", "cell", "book"),
    [
        ("pattern", "{n}", lines("{hex}")),
        ("pattern_id", "{m}.0", json.dumps(HEX)),
        ("beam", "{name}", json.dumps(dict(reversed(BY_NAME.items())))),
        ("config", "{m}", "label,pattern\n3,0x0ff3\n1,0x1c38\n2,0xa5f0\n0,0x0000\n"),
        ("pattern", "{m}", "id,angle,pattern\n3,5,0x0ff3\n1,10,0x1c38\n2,20,0xa5f0\n"),
        ("pattern", "{n}", lines("{name}: {hex}")),
        ("Beam ID", "{m}", ",Beam ID,pattern\n0,3,0x0ff3\n1,2,0xa5f0\n2,1,0x1c38\n3,4,0x0000\n"),
    ],
)
def test_rows_name_patterns_in_another_file(tmp_path, header, cell, book):
    book = saved(tmp_path / "book.txt", book)
    check(read(tmp_path, f"{header},power_dbm\n" + lines(cell + ",{dbm}"), None, book))


@pytest.mark.parametrize(
    ("book", "cause"),
    [
        (lines("{hex}") * 2, "from 0 or from 1"),
        (lines("{n}: {hex}"), "row 4: there is no pattern '3'"),
        ("0x1c38\n0xa5f0\n", "row 4: there is no pattern '3'"),
        (lines("{m}: {hex}") + "2: 0x0000", "two different patterns named '2'"),
        ("a,b,pattern\n1,3,0x0ff3\n2,2,0x1c38\n3,1,0xa5f0\n", "more than one of a, b"),
    ],
)
def test_names_that_do_not_settle_the_pattern(tmp_path, book, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, "pattern,power_dbm\n" + lines("{m},{dbm}"), None, saved(tmp_path / "book.txt", book))


def test_arrays_name_patterns_in_another_file(tmp_path):
    savemat(tmp_path / "log.mat", {"pattern_index": [[3.0], [2], [1]], "power_dbm": DBM})
    check(read(tmp_path, tmp_path / "log.mat", None, GRIDS[::-1]))


def saved_hdf5(path, attributes=(), **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.attrs.update(attributes)
    return path


def test_hdf5(tmp_path):
    records = np.array(list(zip(HEX, IQ, strict=True)), [("pattern", "S6"), ("iq", complex)])
    for arrays in [{"states": GRIDS, "samples": IQ}, {"run/pattern": HEX, "run/iq": IQ}, {"log": records}]:
        check(read(tmp_path, saved_hdf5(tmp_path / "a.h5", {"note": "x", "gain": 3}, **arrays)), IQ)
    with pytest.raises(InputError, match=r"2\.4 GHz"):
        read(tmp_path, saved_hdf5(tmp_path / "b.hdf5", {"freq_hz": 2.4e9}, states=GRIDS, samples=IQ))
    with pytest.raises(InputError, match=r"pandas.*to_csv"):
        read(tmp_path, saved_hdf5(tmp_path / "c.h5", {"pandas_type": "frame"}, block0_values=BITS))


def test_a_square_array_gets_a_warning(tmp_path):
    np.savez(tmp_path / "t.npz", states=np.tri(16, dtype=int), power_dbm=-np.arange(16.0))
    assert [warning.code for warning in read(tmp_path, tmp_path / "t.npz").warnings] == ["square_patterns"]


def test_the_commands_take_a_file_of_patterns(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "s.toml", template("paper").replace("= 32", "= 6"))
    saved(tmp_path / "p.json", json.dumps({"patterns": np.random.default_rng(0).integers(4, size=(36, 36)).tolist()}))
    command("run", "s.toml", "--plan", "p.json", "--board", "sim", "--receiver", "sim")
    assert caplog.text.count("either way") == 1
    saved(tmp_path / "t.csv", "beam,re,im\n" + rows(np.random.default_rng(1).normal(size=(36, 2)), before="{n},"))
    command("locate", "s.toml", "t.csv", "--patterns", "p.json")
    assert capsys.readouterr().out.count("36 slots") == 2
