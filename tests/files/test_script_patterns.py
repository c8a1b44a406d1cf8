"""Files of patterns as Python, JSON, C, MATLAB and pandas write them. No token is dropped without a word."""

import json
import logging

import numpy as np
import pytest

from files.file_forms import saved
from rishil import InputError
from rishil.files.pattern_files import read_patterns
from scenes import paper_scene

SCENE = paper_scene(1, surface={"rows": 4, "columns": 4})
TWO = SCENE.replace(surface=[(first := SCENE.as_dict()["surface"]), first | {"position_m": [1, 0, 0]}])
HEX, NAMES = ["0x1c38", "0xa5f0", "0x0ff3"], ["left", "mid", "right"]
BITS = np.array([[int(bit) for bit in f"{int(text, 16):016b}"] for text in HEX])
GRIDS, LISTS = BITS.reshape(3, 4, 4), BITS.tolist()
DIGITS = ["".join(map(str, row)) for row in LISTS]
BY_NAME = dict(zip(NAMES, HEX, strict=True))


def rows(table, between=",", before="{n}", end="\n"):
    """`before` may hold the row's number `n` or its `name`; alone, `{n}` stands for nothing."""
    starts = [before.format(n=n, name=NAMES[n % 3]) * (before != "{n}") for n in range(len(table))]
    return "".join(start + between.join(map(str, row)) + end for start, row in zip(starts, table, strict=True))


def read(tmp_path, text, scene=SCENE):
    return read_patterns(saved(tmp_path / "p.txt", text), scene)


PYTHON = [
    *(str(HEX), str(tuple(HEX)), str(LISTS), str(GRIDS.tolist()), str(DIGITS), repr(GRIDS.astype(np.uint8))),
    *(str(BITS * 1.0), str(np.array(HEX)), str(list(np.array(HEX))), str(list(GRIDS)), str(list(BITS > 0))),
    str([text.encode() for text in HEX]),
    f"import numpy as np\n\n# beams\nPATTERNS = np.array({LISTS}, dtype=np.uint8)\nnp.save(name, PATTERNS)\n",
    "beams = [\n    0x1c38,  # left\n    0xa5f0, 0x0ff3,\n]\n",
    "[" + ", ".join("0b" + digits for digits in DIGITS) + "]",
    "\n".join(map(str, GRIDS)),
]
JSON = [
    *(json.dumps(HEX), json.dumps(HEX, indent=2), json.dumps(GRIDS.tolist(), indent=1), json.dumps([HEX])),
    *(json.dumps({"rows": 4, "patterns": HEX}), json.dumps({"rows": 4, "beams": GRIDS.tolist()}, indent=2)),
    *(json.dumps({"format": "digits", "codebook": DIGITS}), json.dumps([{"pattern": row} for row in LISTS])),
    "\n".join(map(json.dumps, LISTS)),
]
C = [
    "#include <stdint.h>\n#define N 3\n/* three\n beams */\nstatic const uint16_t patterns[N] PROGMEM =\n{\n"
    "  0x1C38u, // left\n  0xA5F0u, /* mid */ 0x0FF3u\n};\nconst int count = sizeof(patterns) / 2;\n#endif\n",
    "uint8_t codebook[3][2] = {{0x1c, 0x38}, {0xa5, 0xf0}, {0x0f, 0xf3}};",
    "uint8_t p[] = {\n  0x1c, 0x38,\n  0xa5, 0xf0,\n  0x0f, 0xf3,\n};",
    "const bool p[][4][4] = " + str(GRIDS.tolist()).replace("[", "{").replace("]", "}") + ";",
]
MATLAB = [
    "% beams\nP = [" + rows(LISTS, " ", end=";")[:-1] + "];",
    "P = logical([ ...\n" + rows(LISTS, ", ", end="; ...\n") + "]);",
    "P = [\n" + rows(LISTS, " ") + "];",
    "codebook = {'0x1c38'; '0xa5f0'; '0x0ff3'};",
    "".join(f"\nP(:,:,{n + 1}) =\n\n" + rows(grid, "   ", "  ") for n, grid in enumerate(GRIDS)),
    rows([[f"P_{n + 1}" for n in range(16)], *LISTS]),
    rows([[f"s_{n % 4 + 1}_{n // 4 + 1}" for n in range(16)], *GRIDS.transpose(0, 2, 1).reshape(3, 16)]),
]
SAVED_AGAIN = [rows(GRIDS.reshape(12, 4), "E+00,"), f'Beams of May\n""\n{HEX}', f"```json\n{HEX}\n```\n"]
PANDAS = [rows([range(16), *LISTS]), rows([range(4), *GRIDS.reshape(12, 4)]), "0\n" + "\n".join(HEX)]


@pytest.mark.parametrize("text", PYTHON + JSON + C + MATLAB + PANDAS + SAVED_AGAIN)
def test_a_list_gives_all_its_patterns(tmp_path, text):
    found = read(tmp_path, text)
    assert (found.profiles.tolist(), found.labels) == (LISTS, None)


@pytest.mark.parametrize(
    "text",
    [
        *(json.dumps(BY_NAME), json.dumps(dict(zip(NAMES, LISTS, strict=True)), indent=2), f"beams = {BY_NAME}"),
        *(str(list(BY_NAME.items())), json.dumps(list(BY_NAME.items())), "\n".join(map(str, BY_NAME.items()))),
        json.dumps([{"name": name, "gain": 3, "pattern": text} for name, text in BY_NAME.items()]),
        "\n".join(json.dumps({"label": name, "states": row}) for name, row in zip(NAMES, LISTS, strict=True)),
        json.dumps({name: {"pattern": text, "angle": 3} for name, text in BY_NAME.items()}),
        *(json.dumps({"patterns": BY_NAME}), json.dumps({"rows": 4, "patterns": BY_NAME})),
        *(rows(LISTS, before="{name},"), rows(LISTS, " ", "{name} = [", "];\n")),
        "name," + rows([[f"r{n // 4}c{n % 4}" for n in range(16)]]) + rows(LISTS, before="{name},"),
        "{" + rows([[f"'{text}'"] for text in HEX], before="'{name}', ", end=";\n") + "}",
    ],
)
def test_labels(tmp_path, text):
    found = read(tmp_path, text)
    assert (found.profiles.tolist(), found.labels) == (LISTS, NAMES)


def test_frames_as_pandas_saves_and_prints_them(tmp_path):
    pandas = pytest.importorskip("pandas")
    wide, named = pandas.DataFrame(BITS), pandas.DataFrame({"name": NAMES, "pattern": HEX})
    texts = [wide.to_string(), pandas.Series(HEX).to_csv(), pandas.DataFrame(GRIDS.reshape(12, 4)).to_csv()]
    for frame in (wide, wide.add_prefix("e"), named):
        texts += [frame.to_csv(), frame.to_csv(sep="\t", index=False), frame.to_json(orient="records", lines=True)]
        texts += [frame.to_json(orient=orient) for orient in ("columns", "records", "split", "table")]
    for text in [*texts, wide.to_csv(header=False), wide.to_json(orient="values"), named.to_json(orient="index")]:
        assert read(tmp_path, text).profiles.tolist() == LISTS, text


@pytest.mark.parametrize(
    "text",
    [
        "!0x1c38 !0xa5f0 [1]\n!0x0ff3 !0x1c38 [2]\n",
        "#0X1C38 #0XA5F0\n#0X0FF3 #0X1C38\n",
        json.dumps([HEX[:2], [HEX[2], HEX[0]]]),
        "name,pattern2,pattern1\na,0xa5f0,0x1c38\nb,0x1c38,0x0ff3\n",
        f"a: {LISTS[0]} {LISTS[1]}\nb: {LISTS[2]} {LISTS[0]}\n",
    ],
)
def test_two_patterns_on_a_line_need_two_surfaces(tmp_path, text):
    assert read(tmp_path, text, TWO).profiles.tolist() == [LISTS[0] + LISTS[1], LISTS[2] + LISTS[0]]
    with pytest.raises(InputError, match=r"line [12]"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"0x1c38\n{cell}\n0x0ff3\n", "line 2") for cell in ("#NUM!", "#N/A", "#DIV/0!", "#WERT!", "nan", "Err:502")),
        ("#VALUE!\n0x1c38\n", "line 1.*spreadsheet's error"),
        ("pattern\n#NAME?\n0x1c38\n", "row 2.*spreadsheet's error"),
        ("pattern,name\n0x1c38,a\n#REF!,b\n", "row 3.*spreadsheet's error"),
        ("0,0,0,1\n#NUM!,1,0,0\n0,0,1,1\n1,0,0,0\n", "line 2.*#NUM!"),
        ("0x1c38,#NUM!\n", "line 1.*#NUM!"),
        *((f"{DIGITS[0]},{other}\n", "line 1.*no label") for other in (DIGITS[1], DIGITS[1][1:], "0xa5f")),
        (f"1,{DIGITS[0][1:]}\n", "line 1"),
        *((f'["0x1c38", {item}, "0x0ff3"]', "item 2") for item in ("null", '"oops"', '"0xa5f"', "0", "[]")),
        ('["0x1c38", "oops"]', "item 2"),
        ("{\n0x1c38, 0,\n0xa5f0,\n0x0ff3}", "'0', which is no pattern"),
        (json.dumps({"a": LISTS[0], "b": "0xa5f"}), "item 2"),
        (json.dumps([{"pattern": HEX[0]}, {"name": "b"}]), "empty"),
        ('["0x1c38",\n "0xa5f0",\n', "line 1.*not closed"),
        ("/* beams\n0x1c38\n", "not closed"),
        (f"a = {HEX}\nb = {HEX}\n", "line 2.*second list"),
        (str(np.tile(BITS, (99, 1))), "shortened"),
        (rows(GRIDS[0] * 180), "180.*degrees"),
        (rows(1 - 2 * BITS), "-1.*signs"),
        ("NaN" + rows(BITS)[1:], "line 1.*'NaN'"),
        ("0.x" + rows(GRIDS[0])[1:], "line 1: the row is '0.x"),
        ("1C38\nA5F0\n", "line 1.*put 0x in front"),
        (rows(BITS + 1), "count from 1"),
        (rows(BITS.T), "each column is a pattern"),
        *(
            (form.format("[" + rows(GRIDS[0], " ", end=";")[:-1] + "]"), "line 1")
            for form in ("P = {}';", "fliplr({})")
        ),
    ],
)
def test_what_is_not_a_pattern_is_refused_where_it_stands(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_lines_that_are_left_out_are_reported(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rishil.files"):
        read(tmp_path, f"import json\nbeams = {HEX}\nprint(beams)\n")
    assert "left out line 1, line 3" in caplog.text


def test_a_square_array_gets_a_warning(tmp_path, caplog):
    square = np.random.default_rng(0).integers(2, size=(16, 16))
    np.save(tmp_path / "square.npy", square)
    np.save(tmp_path / "cube.npy", square[:4].reshape(4, 4, 4))
    texts = [rows(square), str(square.tolist()), rows([range(16), *square]), rows(square[:4].reshape(16, 4))]
    for source in [tmp_path / "square.npy", tmp_path / "cube.npy", *texts]:
        caplog.clear()
        found = read(tmp_path, source) if isinstance(source, str) else read_patterns(source, SCENE)
        assert found.profiles.tolist() == square[: len(found.profiles)].tolist()
        assert caplog.text.count("either way") == 1, source
    caplog.clear()
    for text in (rows(square[:15]), rows(square, ""), "\n".join(map(rows, square[:4].reshape(4, 4, 4)))):
        read(tmp_path, text)
    assert not caplog.text


@pytest.mark.parametrize("header", ["", "e1,e2,e3,e4\n"])
def test_states_that_count_up_are_no_header(tmp_path, header):
    scene = paper_scene(2, surface={"rows": 2, "columns": 2})
    assert read(tmp_path, header + "0,1,2,3\n3,3,0,0\n", scene).profiles.tolist() == [[0, 1, 2, 3], [3, 3, 0, 0]]
