"""Whatever a file holds, the only outcomes are a reading or an InputError."""

import os
import random
import warnings

import numpy as np
import pytest

from files import test_columns, test_state_files, test_touchstone
from files.file_forms import cells, save_arrays, save_workbook, saved
from rishil import InputError
from rishil.files.pattern_files import read_patterns
from rishil.files.states import load_states
from rishil.files.table import load_table

ROUNDS = int(os.environ.get("RISHIL_FUZZ_ROUNDS", 400))  # for each reader
PIECES = [
    *(bytes([byte]) for byte in b'\n\n,,;\t "#!%[]()=-.019eij\x00\xff'),
    *(b"nan 1e308 -1e308 1e-320 inf 0x S21 dB Total END state file freq_hz x_m 99999999999".split()),
    *(b"[Number of Ports] 3\n", b"# Y RI R 0\n", b"[Reference]", "²٣".encode()),
]


def mutated(data, rng, binary):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 4, 30])
        if binary:
            data = data[:start] + bytes([rng.choice([0, 1, 14, 255, rng.randrange(256)])]) + data[start + 1 :]
        else:
            data = data[:start] + rng.choice([b"", data[start:end] * 2, *rng.sample(PIECES, 4)]) + data[end:]
    return data


def tables(folder):
    known = test_columns
    rows = [f"{n // 6},{p},{n},-4{n}.5,{n}0,1,2,{n // 6},0\n" for n, p in enumerate(known.PATTERNS)]
    text = "pattern,time_s,mag_db,phase,x_m,y_m,z_m,format_version\n".join(["run,", ""]) + "".join(rows)
    yield saved(folder / "a.csv", text.replace(",0\n", ",1\n"))
    yield saved(folder / "b.csv", known.swept_rows(range(18)))
    yield saved(folder / "c.csv", 'fix;pattern;Power\n;;dBm\na;"[[0,0,1,0],[1,1,0,1]]";-4,5\na;!0xC1;-7\n')
    yield saved(folder / "d.json", '{"freq_hz": 28e9}\n' + '{"pattern": [0,0,1,0,1,1,0,1], "iq": [1, -2.5]}\n' * 2)
    yield saved(folder / "e.m", "states = {'0x2D'; '0xC1'}; % two\nsamples = [1+2i, 3 - 1i];\nfix = [1 1];\n")
    yield saved(folder / "f.json", '{"columns": ["pattern", "power_dbm"], "data": [["0x2D", -4], ["0xC1", -5]]}')
    yield saved(folder / "g.csv", ",0,1,2,3,4,5,6,7,power_dbm\n0,0,0,1,0,1,1,0,1,-4\n1,1,1,0,0,0,0,0,1,-5\n")


def binary_tables(folder):
    known = test_columns
    yield save_arrays(folder / "a.npz", False, states=known.STATES[:2], samples=known.SWEEPS[:2], f=known.SWEPT_HZ)
    yield save_arrays(folder / "a.mat", False, log={"patterns": cells(known.PATTERNS[:2]), "iq": known.SAMPLES[:2]})
    yield save_workbook(folder / "a.xlsx", data=known.ROWS[:5])


def state_tables(folder):
    for number, text in enumerate(test_state_files.ONE_TABLE.values()):
        yield saved(folder / f"{number}.csv", test_state_files.written(text))


def touchstone_files(folder):
    for number, (suffix, text, _) in enumerate(test_touchstone.FILES.values()):
        yield saved(folder / f"{number}.{suffix}", text)
    yield saved(folder / "y.s1p", "# GHz Y RI R 50\n5.4 0.4 3\n5.6 -1 0\n")


def pattern_files(folder):
    yield saved(folder / "a.txt", "left: 0x2D\n[0, 0, 1, 0, 1, 1, 0, 1.0]\n")
    yield saved(folder / "b.csv", "0,0,1,0\n1,1,0,1\n")
    yield saved(folder / "c.csv", "name,pattern\na,0x2D\nb,00101101\n")
    yield saved(folder / "d.h", "#define N 2\nuint8_t p[N][2] = { /* a */ {0x2, 0xD},\n {0xC, 0x1} }; // b\n")
    yield saved(folder / "e.json", '{"rows": 2, "patterns": [{"name": "a", "states": [[0,0,1,0],[1,1,0,1]]}]}')
    yield saved(folder / "f.json", '{"a": "0x2D", "b": [1,1,0,0,0,0,0,1]}')
    yield saved(folder / "g.csv", ",0,1,2,3\n0,0,0,1,0\n1,1,1,0,1\n")


def read_table(path):
    return np.hstack([frame.slots.samples for frame in load_table(path, test_columns.BAND.replace(band=None))])


READERS = {
    tables: read_table,
    binary_tables: read_table,
    state_tables: lambda path: load_states([path], 5.5e9),
    touchstone_files: lambda path: load_states([path, path], 5.5e9, "S11" if path.suffix == ".s1p" else "S21"),
    pattern_files: lambda path: read_patterns(path, test_columns.SCENE).profiles,
}


@pytest.mark.slow
@pytest.mark.parametrize("originals", READERS)
def test_a_changed_file_is_read_or_refused(tmp_path, originals):
    rng, outcomes = random.Random(0), set()
    files = {path: path.read_bytes() for path in originals(tmp_path)}
    for _ in range(ROUNDS):
        path = rng.choice(list(files))
        saved(path, data := mutated(files[path], rng, originals is binary_tables))
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                assert np.isfinite(READERS[originals](path)).all()
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
        except Exception as error:
            error.add_note(f"{path.name}: {data!r}")
            raise
    assert outcomes == {"read", "refused"}
