"""States as scripts, solvers and handheld analyzers save them, and the messages for what rishil does not read."""

import pickle

import numpy as np
import pytest
import skrf
from skrf.networkSet import NetworkSet

from files.file_forms import saved
from files.test_script_patterns import HEX, SCENE
from rishil import InputError, load_scene
from rishil.files.pattern_files import read_patterns
from rishil.files.states import load_states
from rishil.files.table import load_table
from rishil.files.templates import template

OFF, ON = 0.5j, -0.1 + 0j
BOTH = np.array([[-6.0206, 90], [-20, -180]])
CITI = "CITIFILE A.01.01\n!made up\nNAME CH1_DATA\n{swept}VAR Freq MAG 2\nDATA {name}  RI\n{lists}\nBEGIN\n{rows}END\n"
LISTED, SEGMENT = "VAR_LIST_BEGIN\n5e9\n6e9\nVAR_LIST_END", "SEG_LIST_BEGIN\nSEG 5e9 6e9 2\nSEG_LIST_END"
BLOCK = "BEGIN ACDATA\n# GHz S RI R 50\n%F n11x n11y\n5 {z.real} {z.imag}\n6 {z.real} {z.imag}\nEND\n"


def citi(*values, name="S[1,1]", lists=LISTED, swept=""):
    return CITI.format(name=name, lists=lists, swept=swept, rows="".join(f"{z.real},{z.imag}\n" * 2 for z in values))


def states(tmp_path, *texts, name="s.txt", **more):
    return np.array(load_states([saved(tmp_path / f"{n}{name}", text) for n, text in enumerate(texts)], 5.5e9, **more))


@pytest.mark.parametrize(
    "form",
    [
        citi,
        lambda z: citi(z, name="S[2,1]", lists=SEGMENT).replace("\n", "\r\n"),
        lambda z: "! cell\n" + BLOCK.format(z=z),
        lambda z: f"! DATA Freq,S11\n! XDATA UNIT Real\n! YDATA UNIT Imaginary\nBEGIN\n5.5e9,{z.real},{z.imag}\nEND\n",
        lambda z: (
            f"# GHz S RI R 50.0\n5,5 {z.real:.2f} {z.imag:.2f}\n".replace("0.5", "0,5")
            .replace("0.1", "0,1")
            .replace("0.00", "0,00")
        ),
    ],
)
def test_one_file_for_each_state(tmp_path, form):
    assert states(tmp_path, form(OFF), form(ON)) == pytest.approx(BOTH)


def test_a_swept_variable_is_the_state(tmp_path):
    both = citi(OFF, ON, swept="VAR bias MAG 2\n", lists="VAR_LIST_BEGIN\n0\n2.5\nVAR_LIST_END\n" + LISTED)
    mdif = "".join(f'VAR diode = "{name}"\n' + BLOCK.format(z=z) for name, z in (("on", ON), ("off", OFF)))
    for text in (both, mdif):
        assert states(tmp_path, text) == pytest.approx(BOTH)


def test_two_ports_as_scikit_rf_writes_them(tmp_path):
    band = skrf.Frequency(5, 6, 2, "GHz")
    networks = [
        skrf.Network(frequency=band, s=[[[0.9, 0.8], [z, 0.7]]] * 2, params={"c": c}, name="a")
        for c, z in ((0.2, OFF), (1.5, ON))
    ]
    NetworkSet(networks).write_mdif(str(tmp_path / "cell.mdf"))
    assert np.array(load_states([tmp_path / "cell.mdf"], 5.5e9, "S21")) == pytest.approx(BOTH)


def test_exports_of_slots(tmp_path):
    scene = SCENE.replace(carrier_hz=5e9, wavelength_m=None)
    saved(tmp_path / "a.cti", citi(OFF, name="S[2,1]"))
    saved(tmp_path / "b.mdf", BLOCK.format(z=ON))
    (frame,) = load_table(saved(tmp_path / "t.csv", f"pattern,file\n{HEX[0]},a.cti\n{HEX[1]},b.mdf\n"), scene)
    assert frame.slots.samples.tolist() == [OFF, ON]


@pytest.mark.parametrize("biases", [("0", "0.5", "1", "2"), ("0,00", "1,00", "1,50", "2,00"), ("3", "2.5", "2", "1")])
def test_biases_keep_their_order(tmp_path, biases):
    text = "bias[V];Magnitude[dB];Phase[degrees]\n" + "".join(f"{b};-{n};{10 * n}\n" for n, b in enumerate(biases))
    assert states(tmp_path, text).tolist() == [[-n, 10 * n] for n in range(4)]


@pytest.mark.parametrize(
    "text",
    [
        '"$side [mm]","Freq [GHz]","ang_deg(S(P:1,P:1)) [deg]"\n8.5,5.5,135\n11.2,5.5,-45\n',
        "bias_v,phase_deg\n0.5,135\n4,-45\n",
        "freq_ghz,on_phase_deg,off_phase_deg\n5,-40,140\n6,-50,130\n",
    ],
)
def test_phases_alone_have_no_loss(tmp_path, text):
    assert states(tmp_path, text).tolist() == [[0, 135], [0, -45]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("state,Betrag,phase_deg\n0,-1,135\n1,-2,-45\n", "Betrag=mag_db"),
        ("freq_ghz,off_mag_db,on_phase_deg,off_phase_deg\n5.5,-1,-40,140\n", "only one of its two columns"),
        (citi(OFF)[:-4], "cut short"),
        (citi(OFF, ON), "4 rows"),
        (citi(OFF).replace("0.5", "x"), "not a CITI file"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        states(tmp_path, text)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pickle.dumps({"states": [0, 1]}), "pickle.*savez"),
        (b"PAR1\x15\x04\x15\x80", "Parquet.*to_csv"),
        (b"\x89HDF\r\n\x1a\n", r"HDF5.*\.h5"),
        (b"SQLite format 3\0", "SQLite.*CSV"),
        (b'<?xml version="1.0"?>\n<log/>', "XML"),
        (np.random.default_rng(0).normal(size=300).astype("f4").tobytes(), "not text.*CSV"),
        (bytes([0, 1, 1, 0, 1, 1, 1, 0]) * 9, "not text"),
    ],
    ids=range(7),
)
def test_a_format_that_is_not_read_is_named(tmp_path, data, cause):
    (path := tmp_path / "file.dat").write_bytes(data)
    for read in (
        load_scene,
        lambda p: load_table(p, SCENE),
        lambda p: read_patterns(p, SCENE),
        lambda p: load_states([p], 1e9),
    ):
        with pytest.raises(InputError, match=cause) as refusal:
            read(path)
        assert str(refusal.value).removeprefix(str(path)).isascii()


@pytest.mark.parametrize("value", ['"0.005"', '"5 mm"', '"0,005"'])
def test_a_quoted_number_in_a_scene(tmp_path, value):
    text = template("paper").replace("bits = 2", f"bits = 2\npitch_m = {value}")
    with pytest.raises(InputError, match=r"pitch_m: .* is text.*no quotation marks"):
        load_scene(saved(tmp_path / "s.toml", text))
