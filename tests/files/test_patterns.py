"""A user's own profiles, in each form that is read."""

import io

import numpy as np
import pytest

from files.file_forms import cells, save_arrays, save_workbook, saved
from rishil import InputError
from rishil.files.pattern_files import read_patterns
from rishil.files.table import load_table
from scenes import paper_scene

SCENE = paper_scene(1, surface={"rows": 2, "columns": 4})
BOTH = np.array([[0, 0, 1, 0, 1, 1, 0, 1], [1, 1, 0, 0, 0, 0, 0, 1]])
GRIDS = BOTH.reshape(2, 2, 4)


def savetxt(array):
    np.savetxt(text := io.StringIO(), array)
    return text.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        *("!0x2d", "#0X2D", r"b'!0x2D\n'", "0b00101101", "0x2 0xD", "[0 0 1 0; 1 1 0 1]"),
        *(str(GRIDS[0].tolist()), str(GRIDS[0] * 1.0), repr(GRIDS[0].astype(np.int8)), str(BOTH[0] > 0)),
        *(str((GRIDS[0] > 0).tolist()), str({1: GRIDS[0].tolist()}), str(list(BOTH[0])), str(tuple(BOTH[0].tolist()))),
    ],
)
def test_one_pattern_as_an_argument_and_in_a_table(tmp_path, text):
    assert read_patterns(text, SCENE).profiles.tolist() == BOTH[:1].tolist()
    (frame,) = load_table(saved(tmp_path / "t.csv", f'pattern,re,im\n"{text}",1,2\n'), SCENE)
    assert frame.slots.profiles.tolist() == BOTH[:1].tolist()


def test_a_printed_matrix_takes_several_lines_of_a_table(tmp_path):
    scene, grid = paper_scene(1, surface={"rows": 4, "columns": 4}), GRIDS.reshape(4, 4)
    (frame,) = load_table(saved(tmp_path / "t.csv", f'pattern,re,im\n"{grid}",1,2\n"{grid.T!r}",3,4\n'), scene)
    assert frame.slots.profiles.tolist() == [grid.ravel().tolist(), grid.T.ravel().tolist()]


def test_long_hex_needs_no_prefix():
    scene = paper_scene(1, surface={"rows": 8, "columns": 8})
    assert read_patterns("2DC1" * 4, scene).profiles.tolist() == [BOTH.ravel().tolist() * 4]


def test_a_printed_list_needs_no_quotation_marks(tmp_path):
    text = "re,pattern,im\n" + "".join(f"1,{grid.tolist()},2\n" for grid in GRIDS)
    assert load_table(saved(tmp_path / "t.csv", text), SCENE)[0].slots.profiles.tolist() == BOTH.tolist()


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("# two beams\n0x2D\n\n!0xC1  # the second\n", None),
        ("00101101\r\n11000001", None),
        ("0,0,1,0\n1,1,0,1\n\n1,1,0,0\n0,0,0,1\n", None),
        ("0010\n1101\n1100\n0001\n", None),
        ("sep=;\nTwo beams, bench 2\n0;0;1;0\n1;1;0;1\n1;1;0;0\n0;0;0;1\n", None),
        (savetxt(BOTH), None),
        (savetxt(GRIDS.reshape(4, 4)), None),
        (str(GRIDS), None),
        ("left beam: 0x2D\n-30,0xC1\n", ["left beam", "-30"]),
        ("0x2D left\n0xC1\n", ["left", "2"]),
        ("Name;Pattern;Note\nleft;0x2D;\nright;0xC1;new\n", ["left", "right"]),
        ("pattern\n0x2D\n0xC1\n", None),
        ("angle,pattern\n-30,0x2D\n30,0xC1\n", ["-30", "30"]),
    ],
)
def test_files_of_text(tmp_path, text, labels):
    read = read_patterns(str(saved(tmp_path / "p.txt", text)), SCENE)
    assert (read.profiles.tolist(), read.labels) == (BOTH.tolist(), labels)


def test_arrays_and_binary_files(tmp_path):
    np.save(tmp_path / "p.npy", GRIDS > 0)
    for source in [
        *(BOTH, GRIDS * 1.0, GRIDS.tolist(), ["0x2D", GRIDS[1]], ("0x2D", "11000001"), tmp_path / "p.npy"),
        save_arrays(tmp_path / "a.mat", codebook=cells(list(GRIDS)), count=2),
        save_arrays(tmp_path / "b.npz", states=GRIDS, other=BOTH[::-1]),
        save_workbook(tmp_path / "p.xlsx", grid=GRIDS.reshape(4, 4).tolist()),
    ]:
        assert read_patterns(source, SCENE).profiles.tolist() == BOTH.tolist()


def test_several_surfaces_and_continuous_ones():
    first = SCENE.as_dict()["surface"]
    two = SCENE.replace(surface=[first, first | {"position_m": [1, 0, 0]}])
    for source in ["0x2DC1", "0x2D 0xC1", tuple(GRIDS), tuple(GRIDS[:, None]), "0010\n1101\n1100\n0001"]:
        assert read_patterns(source, two).profiles.tolist() == [BOTH.ravel().tolist()]
    continuous, weights = SCENE.replace(surface={"bits": "continuous"}), 1j ** GRIDS[0] * (0.6 + 0.8j)
    for source in [weights, str(weights.ravel().tolist()), savetxt(weights)]:
        assert read_patterns(source, continuous).profiles == pytest.approx(weights.reshape(1, 8))


def test_a_command_of_the_ct_lab_board():
    scene = paper_scene(2, surface={"rows": 4, "columns": 4})
    assert read_patterns("+3840206052@", scene).profiles.tolist() == [[0, 1, 2, 3] * 4]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("", "no pattern"),
        ("gone.txt", "cannot read gone.txt"),
        ("0x2D\n0x2\n", "line 2: .*length"),
        ("0,0,1,0\n1,1,0\n", "line 2: the row has 3"),
        ("0,0,1,0\n", "the grid has 1 rows"),
        ("0 0 0 1 0 1 1 0 1", "length is 9"),
        ("[0 0 ... 0 1]", "shortened"),
        (str(GRIDS[0].T.tolist()), "rows of 2"),
        (GRIDS[0].T, r"shape \(4, 2\)"),
        (GRIDS / 2, "whole numbers"),
        ([[0, 0, 1, 0], [1, 1]], "shape"),
        (None, "numbers or text"),
    ],
)
def test_refusals(source, cause):
    with pytest.raises(InputError, match=cause):
        read_patterns(source, SCENE)
