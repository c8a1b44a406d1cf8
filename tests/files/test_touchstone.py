"""The Touchstone parser, against scikit-rf on ordinary files and against the specification on the others."""

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from files.file_forms import saved
from rishil import InputError
from rishil.files.headers import Naming
from rishil.files.states import load_states
from rishil.files.touchstone import read_touchstone


def parsed(name, text, parameter):
    return read_touchstone(name, text.encode(), parameter, "{}", Naming(None, "{}"))[0]


def random_network(ports, seed):
    rng = np.random.default_rng(seed)
    s = (rng.normal(size=(3, ports, ports)) + 1j * rng.normal(size=(3, ports, ports))) / (3 * ports)
    return skrf.Network(frequency=skrf.Frequency(5, 6, 3, "GHz"), s=s, z0=50, name="n")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([1, 2, 3, 4, 5, 11]),
    st.sampled_from(["db", "ma", "ri"]),
    st.sampled_from(["1.0", "2.0"]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_what_scikit_rf_writes_is_read_back(ports, form, version, named_txt, seed):
    network = random_network(ports, seed)
    text = network.write_touchstone(return_string=True, form=form, version=version)
    row, column = np.random.default_rng(seed).integers(ports, size=2)
    sweep = parsed("n.txt" if named_txt else f"n.s{ports}p", text, f"S{row + 1},{column + 1}")
    assert sweep.hz == pytest.approx(network.f)
    assert sweep.values == pytest.approx(network.s[:, row, column])


@pytest.mark.parametrize("kind", "zyhg")
@pytest.mark.parametrize("version", [1, 2])
def test_other_parameters_become_s_parameters(kind, version):
    """Version 1 normalises them to the reference resistance, and version 2 does not."""
    network = random_network(2, 0)
    if version == 2:
        network.z0 = [50, 75]
    h = network.h
    matrices = {"z": network.z, "y": network.y, "h": h, "g": np.linalg.inv(h)}[kind]
    ohms = {"z": 50, "y": 1 / 50, "h": np.array([[50, 1], [1, 1 / 50]]), "g": np.array([[1 / 50, 1], [1, 50]])}[kind]
    text = f"# GHz {kind} RI R 50\n"
    if version == 2:
        text = f"[Version] 2.0\n{text}[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
        text += "[Reference]\n50\n75\n[Network Data]\n"
    for hz, matrix in zip(network.f, matrices / (ohms if version == 1 else 1), strict=True):
        text += f"{hz / 1e9} " + " ".join(f"{value.real} {value.imag}" for value in matrix.T.ravel()) + "\n"
    for row, column in np.ndindex(2, 2):
        assert parsed("n.s2p", text, f"S{row + 1}{column + 1}").values == pytest.approx(network.s[:, row, column])


VERSION_2 = "[Version] 2.0\n# GHz S DB R 50\n[Number of Ports] {}\n{}\n[Network Data]\n{}\n[End]\n"
FILES = {  # in each, the chosen response is -3 dB at 40° at 5.5 GHz
    "fields reordered": ("s1p", "# R 50 DB MHz\n5500 -3 40\n", None),
    "fields left out": ("s1p", "# db\n5.5 -3 40\n", None),
    "no option line": ("s1p", "5.5 0.70794578 40\n", None),
    "zero span": ("s1p", "# GHz S DB\n5.5 -3 39\n5.5 -3 41\n", None),
    "flaws far away": ("s1p", "# GHz S DB\n1 nan nan\n2 -3\n5.4 -3 30\n5.6 -3 50\n7 -inf 0\n8 -", None),
    "more flaws than rows": ("s1p", "# GHz S DB\n1 nan nan\n2 1.#INF 0\n3 x y\n4 nan 0\n5.5 -3 40\n", None),
    "a negative magnitude far away": ("s1p", "#\n1 -0.01 0\n4 1 0\n5 1 0\n5.5 0.70794578 40\n", None),
    "a complex resistance": ("s1p", "# GHz S DB R (50+0j)\n5.5 -3 40\n", None),
    "named .txt, with one field": ("txt", "# MHz\n5500 0.70794578 40\n", None),
    "an unwrapped phase": ("s1p", "# GHz S DB\n5 -3 -220\n6 -3 -420\n", None),
    "segments": ("s2p", "# GHz S DB\n5 0 0 -9 0 0 0 0 0\n6 0 0 -9 0 0 0 0 0\n5.5 0 0 -3 40 0 0 0 0\n", "S21"),
    "noise data": ("s2p", "# GHz S DB\n5 0 0 -3 30 0 0 0 0\n6 0 0 -3 50 0 0 0 0\n5.5 1 0.5 20 0.3\n", "S21"),
    "a short row": ("s2p", "# GHz S DB\n4 0 0 -3 0 0 0 0\n5.5 0 0 -3 40 0 0 0 0\n6 0 0 -3 0 0 0 0 0\n", "S21"),
    "a row in two": ("s2p", "# GHz S DB\n5.5 0 0 -3 40\n 0 0 0 0\n", "S21"),
    "the other order": ("ts", VERSION_2.format(2, "[Two-Port Data Order] 12_21", "5.5 0 0 -9 0 -3 40 0 0"), "S21"),
    "lower": ("ts", VERSION_2.format(3, "[Matrix Format] Lower", "5.5 0 0\n0 0 0 0\n-3 40 0 0 0 0"), "S13"),
    "upper": ("ts", VERSION_2.format(3, "[Matrix Format] Upper", "5.5 0 0 0 0 -3\n40 0 0 0 0 0 0"), "S31"),
    "named .txt": ("txt", "! an analyzer\n# Hz S dB R 50\n5.5e9 0 0 -3 40 0 0 0 0\n", "S21"),
}


@pytest.mark.parametrize("form", FILES)
def test_forms_that_the_specification_or_the_analyzers_allow(tmp_path, form):
    suffix, text, parameter = FILES[form]
    path = saved(tmp_path / f"n.{suffix}", text)
    assert load_states([path, path], 5.5e9, parameter)[0] == pytest.approx((-3, 40), abs=0.002)


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("s1p", "5.5 -3 40\n", "no option line"),
        ("s1p", "5.5 0.5 0.4\n", "no option line"),
        ("s1p", "5.5e9 0.5 40\n", "no option line"),
        ("s1p", "# GHz S DB\n5 -3 0\n5.5x -3 40\n6 -3 0\n", "line 3 .*'5.5x'"),
        ("s1p", "# GHz S R 50\n5.5 -3 40\n", "option line that means linear"),
        ("s1p", "# GHz S DB RI\n5.5 -3 40\n", "both DB and RI"),
        ("s1p", "# GHz S DB\n5.5 -3 40\n5.6 -3 0\n5.5 -3 140\n", "two values"),
        ("s1p", "# GHz S DB\n5.5 -3 40 0 0 0 0 0 0\n", "9 numbers"),
        ("s1p", "# GHz S RI\n5.5 0 0\n", "zero"),
        ("ts", VERSION_2.format(1, "[Mixed-Mode Order] D1,2", "5.5 0 0"), "mixed-mode"),
    ],
)
def test_refusals(tmp_path, suffix, text, cause):
    with pytest.raises(InputError, match=cause):
        load_states([saved(tmp_path / f"n.{suffix}", text)] * 2, 5.5e9)


def test_the_user_can_give_the_option_line(tmp_path):
    paths = [saved(tmp_path / "n.s1p", "5500 -3 40\n")] * 2
    assert load_states(paths, 5.5e9, columns=["options=MHz S DB"])[0] == pytest.approx((-3, 40))
