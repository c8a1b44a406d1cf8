"""Touchstone files, versions 1.0 to 2.1, as the IBIS Open Forum specifies them.

rishil parses them itself. scikit-rf 2.3 takes every row after a step back in frequency for noise data, leaves half of
some triangular matrices unset, and scales version 1 admittances the wrong way. The tests compare the two on ordinary
files.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rishil.files import numbers
from rishil.files.columns import Faults
from rishil.files.headers import Naming, parameter_of, words
from rishil.files.responses import from_decibels
from rishil.files.sweeps import Sweep
from rishil.files.text import PathLike, cleaned, open_text
from rishil.model.arrays import ComplexArray, IntArray, RealArray, phasor
from rishil.model.errors import InputError

MAX_PORTS = 999

_SUFFIX = re.compile(r"\.(?:[syzgh](\d{1,3})p|ts)", re.IGNORECASE)
_OPTION_WORD = r"(?:[kmgt]?hz|[syzgh]|db|ma|ri|r|[\d.,]+(?:e[+-]?\d+)?)"
_OPENING = re.compile(rf"\[version\]|#(?=.*\b(db|ma|ri|s)\b)\s*{_OPTION_WORD}(\s+{_OPTION_WORD})*\s*$", re.IGNORECASE)
_BARE_OPENING = re.compile(rf"#(\s*{_OPTION_WORD}(?!\S))*\s*$", re.IGNORECASE)  # which could also be a comment
_ROW = re.compile(r"[\d.e+-]+(\s+[\d.e+-]+){2,}", re.IGNORECASE)
_HIGHEST_GHZ = 1e4  # higher frequencies in a file with no option line are not in the default unit
_NOISE_ROW = 5  # numbers: frequency, noise figure, the best source's magnitude and angle, and noise resistance

Record = tuple[int, list[str]]  # the line on which one frequency's numbers start, and the numbers


@dataclass
class _Contents:
    options: list[str] | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)  # of version 2, with the words that follow each
    rows: list[Record] = field(default_factory=list)


def is_touchstone(path: PathLike, data: bytes) -> bool:
    """By its name or, if it was saved as .txt, by its first line that is no comment."""
    if _SUFFIX.fullmatch(Path(path).suffix):
        return True
    if data.startswith(b"PK\x03\x04"):
        return False
    lines = (cleaned(line).partition("!")[0].strip() for line in open_text(path, data[: 2**16]))
    first, second, *_ = [*itertools.islice(filter(None, lines), 2), "", ""]
    return bool(_OPENING.match(first[:200]) or (_BARE_OPENING.match(first[:200]) and _ROW.match(second[:200])))


def read_touchstone(
    path: PathLike, data: bytes, parameter: str | None, how: str, naming: Naming
) -> tuple[Sweep, str, str]:
    """One S-parameter over frequency, its name, and what else the file holds. `how` is the setting that chooses."""
    contents = _contents(path, cleaned(open_text(path, data).read()))
    if given := naming.get("options"):
        contents.options = given.lower().lstrip("#").split()
    if not contents.rows:
        raise InputError(f"{path} has no data rows")
    unit, kind, form, resistances = _options(path, contents.options or [])
    ports = _ports(path, contents)
    row, column = _chosen(path, ports, parameter, how)
    places = _places(path, ports, contents.keywords)
    wanted = places[[row], [column]] if kind == "s" else places.ravel()
    faults: Faults = {}
    hz, first, second = _numbers(
        path, _records(contents, ports, 2 * places.max() + 3), wanted, places.max() + 1, faults
    )
    _check_form(path, form, hz, first, second, contents.options is None, naming)
    for negative in np.flatnonzero((first < 0).any(1) & (form == "ma")).tolist():
        first[negative], faults[negative] = np.nan, f"{path} has a negative magnitude at {hz[negative]:g} {unit}"
    with np.errstate(all="ignore"):  # what overflows is not finite, and is refused if it is needed
        hz = hz * numbers.HERTZ[unit]
        size = from_decibels(first) if form == "db" else first
        values: ComplexArray = first + 1j * second if form == "ri" else size * phasor(np.radians(second))
        if kind != "s":
            references = contents.keywords.get("reference") or resistances if "version" in contents.keywords else ["1"]
            values = _scattering(path, values.reshape(-1, ports, ports), kind, references)[:, [row], column]
    phase_deg = second[:, 0] if kind == "s" and form != "ri" else None
    sweep = Sweep(str(path), hz, values[:, 0], phase_deg, faults, bool((hz == hz[0]).all()))
    name = f"S{row + 1}{',' * (ports > 9)}{column + 1}"
    return sweep, name, f"the other {ports**2 - 1} S-parameters" * (ports > 1)


def _invalid(path: PathLike, why: str) -> InputError:
    return InputError(f"{path} is not a valid Touchstone file: {why}")


def _contents(path: PathLike, text: str) -> _Contents:
    text = re.sub(r"!.*", "", text).lower().replace("−", "-")
    # A program may write its numbers with the computer's decimal commas, and still write R 50.0 or [Version] 2.0.
    spaced = re.search(r"(?m)^[ \t]*\d+(,\d[\de+-]*)?([ \t;]+[+-]?\d+(,\d[\de+-]*)?){2}", text)
    points = "." in re.sub(r"\[version\].*|#.*" if spaced else r"\[version\].*", "", text)
    text = text.replace(",", " " if points else ".").replace(";", " ")
    contents, section = _Contents(), "network data"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if section == "begin information" and not line.startswith("[end information"):
            continue
        if line.startswith("["):
            name, _, rest = line[1:].partition("]")
            section = " ".join(name.replace("_", " ").split())
            if section == "end":
                break
            contents.keywords[section] = rest.split()
        elif line.startswith("#"):
            if contents.options is None:
                contents.options = line[1:].split()
            elif contents.rows and _OPENING.match(line[:200]) and line[1:].split() != contents.options:
                raise _invalid(
                    path, f"line {number} is a second, different option line; save each sweep in its own file"
                )
        elif section == "reference" and len(contents.keywords[section]) < _count(path, contents, "number of ports"):
            contents.keywords[section] += line.split()
        elif line and section != "noise data":
            contents.rows.append((number, line.split()))
    return contents


def _count(path: PathLike, contents: _Contents, keyword: str) -> int:
    """Zero if the file does not have the keyword."""
    text = "".join(contents.keywords.get(keyword, "0"))
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise _invalid(path, f"[{keyword}] is not followed by a whole number")
    return int(text)


def _options(path: PathLike, fields: list[str]) -> tuple[str, str, str, list[str]]:
    """The frequency unit, the kind of parameter, the form of the pairs, and the reference resistances.

    The fields may come in any order, and those that are left out have the specification's defaults.
    """
    chosen = []
    for known, default in ((tuple(numbers.HERTZ), "ghz"), (tuple("syzgh"), "s"), (("db", "ma", "ri"), "ma")):
        given = {word for word in fields if word in known}
        if len(given) > 1:
            raise _invalid(path, f"its option line has both {' and '.join(sorted(map(str.upper, given)))}")
        chosen.append(given.pop() if given else default)
    # scikit-rf has written the resistance as a complex number.
    rest = [re.sub(r"^r|^\(|\+0j\)?$", "", word) for word in fields if word not in (*chosen, "r", "ohm", "ohms")]
    if unknown := [word for word in rest if not re.match(r"\+?\.?\d", word)]:
        raise _invalid(path, f"its option line has the unknown field {unknown[0][:20]!r}")
    return chosen[0], chosen[1], chosen[2], rest or ["50"]


def _ports(path: PathLike, contents: _Contents) -> int:
    """From the keyword, the file's name, or the count of the first frequency's numbers, which is 1 + 2 · ports²."""
    named = _SUFFIX.fullmatch(Path(path).suffix)
    ports = _count(path, contents, "number of ports") or (int(named[1] or 0) if named else 0)
    if not ports:
        count = len(next(_by_parity(contents.rows))[1])
        if count != 1 + 2 * (ports := round((count / 2) ** 0.5 - 0.1)) ** 2:
            raise _invalid(path, f"its first row has {count} numbers, which fits no number of ports")
    if not 0 < ports <= MAX_PORTS or ports**2 > sum(len(row) for _, row in contents.rows):
        raise _invalid(path, f"it has too few numbers for {ports} ports")
    return ports


def _chosen(path: PathLike, ports: int, parameter: str | None, how: str) -> tuple[int, int]:
    if parameter is None and ports > 1:
        raise InputError(f"{path} has {ports} ports; say which response to take, as in {how.format('S21')}")
    found = re.fullmatch(r"s(?:(\d)(\d)|(\d{1,3}),(\d{1,3}))", parameter_of(words(parameter or "S11")))
    chosen = [int(port) - 1 for port in found.groups() if port] if found else [-1]
    if min(chosen) < 0 or max(chosen) >= ports:
        hint = "; write ports above 9 as in S10,1" * (ports > 9)
        raise InputError(
            f"{path} has {ports} port(s), and so not the response that {how.format(parameter)} asks for{hint}"
        )
    return chosen[0], chosen[1]


def _places(path: PathLike, ports: int, keywords: dict[str, list[str]]) -> IntArray:
    """For each entry of the matrix, (ports, ports), which pair of a frequency's numbers holds it."""
    if "mixed-mode order" in keywords:
        raise InputError(f"{path} holds mixed-mode parameters; export single-ended ones")
    shape, order = ("".join(keywords.get(name, ())) for name in ("matrix format", "two-port data order"))
    places = np.arange(ports**2).reshape(ports, ports)
    if shape in ("upper", "lower"):
        rows, columns = np.triu_indices(ports) if shape == "upper" else np.tril_indices(ports)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places
    if shape not in ("", "full") or order not in ("", "12_21", "21_12"):
        raise _invalid(path, "its [Matrix Format] or [Two-Port Data Order] is unknown")
    return places.T if ports == 2 and order != "12_21" else places


def _records(contents: _Contents, ports: int, length: int) -> list[Record]:
    """The numbers of each frequency, of which there should be `length`."""
    if "version" in contents.keywords:  # its rows may be broken anywhere
        records: list[Record] = []
        for number, row in contents.rows:
            if not records or len(records[-1][1]) >= length:
                records.append((number, []))
            records[-1][1].extend(row)
        if all(len(record) == length for _, record in records):
            return records
    whole_rows = ports == 1 or any(len(row) == length for _, row in contents.rows)
    records = contents.rows if whole_rows else list(_by_parity(contents.rows))
    if ports == 2:  # in version 1, noise data follow with no keyword
        end = len(records)
        while end and len(records[end - 1][1]) == _NOISE_ROW:
            end -= 1
        records = records[:end] or records
    return records


def _by_parity(rows: list[Record]) -> Iterator[Record]:
    """A frequency and its pairs make an odd count. A row with an even count goes on from the row above."""
    start, record = rows[0][0], list(rows[0][1])
    for number, row in rows[1:]:
        if len(row) % 2:
            yield start, record
            start, record = number, []
        record += row
    yield start, record


def _numbers(
    path: PathLike, records: list[Record], wanted: IntArray, pairs: int, faults: Faults
) -> tuple[RealArray, RealArray, RealArray]:
    """The frequencies, (N,), and the two numbers of each wanted pair, (N, K). A flawed row is NaN, with its fault."""
    places = [place for pair in wanted.tolist() for place in (2 * pair + 1, 2 * pair + 2)]
    hz: list[float] = []
    rows, misshapen = [], 0
    for line, record in records:
        if not re.match(r"[+-]?\.?\d", record[0]):
            continue  # a line of text
        frequency, misshapen = np.nan, misshapen + (len(record) != 2 * pairs + 1)
        try:
            frequency = _number(record[0])
            if len(record) != 2 * pairs + 1:
                raise InputError(f"has {len(record)} numbers for one frequency, not {2 * pairs + 1}")
            rows.append([_number(record[place]) for place in places])
        except InputError as error:
            faults[len(hz)] = str(_invalid(path, f"line {line} {error}"))
        hz.append(frequency)
    if not rows:
        raise InputError(faults[0]) if faults else _invalid(path, "it has no row of numbers")
    if misshapen > max(len(rows), 2):  # the file is not what it claims to be
        raise InputError(next(iter(faults.values())))
    table = np.full((len(hz), len(places)), np.nan)
    table[[row for row in range(len(hz)) if row not in faults]] = rows
    placed = np.flatnonzero(np.isfinite(hz))  # a row whose frequency is flawed lies between its neighbours
    frequencies = np.where(np.isfinite(hz), hz, np.interp(range(len(hz)), placed, np.array(hz)[placed]))
    return frequencies, table[:, 0::2], table[:, 1::2]


def _number(text: str) -> float:
    if text == "-inf":  # the decibels of an exact zero
        return -1e9
    try:
        return numbers.real(text)
    except InputError as error:
        raise InputError(f"has a value that {error}") from None


def _check_form(
    path: PathLike, form: str, hz: RealArray, first: RealArray, second: RealArray, no_options: bool, naming: Naming
) -> None:
    """The default form is magnitude and angle. Decibels, or real and imaginary parts, must not pass for that.

    A few negative magnitudes under an option line are flaws of single rows.
    """
    negative = (first < 0).any(1).mean() if form == "ma" else 0
    if negative > 0.25 or (no_options and (negative or 0 < np.nanmax(np.abs(second)) <= 1 or hz.max() > _HIGHEST_GHZ)):
        cause = "no option line, which means GHz and" if no_options else "an option line that means"
        raise InputError(
            f"{path} has {cause} linear magnitudes and angles, but its numbers do not fit that; "
            f"say what they are, as in {naming.example('options=GHz S DB R 50')}"
        )


def _scattering(path: PathLike, matrices: ComplexArray, kind: str, references: list[str]) -> ComplexArray:
    """S from Z, Y, H or G parameters P, (N, ports, ports):  S = D (P' + I)⁻¹ (P' − I).

    D is diagonal: +1 for a port whose current P takes as given, and −1 for one whose voltage it does. P' is P
    normalised, R^(−D/2) P R^(−D/2), with the ports' reference resistances R. Version 1 files hold P' itself.
    """
    ports = matrices.shape[1]
    signs = np.array({"z": [1] * ports, "y": [-1] * ports, "h": [1, -1], "g": [-1, 1]}[kind])
    ohms = np.array(
        [float(word) if re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", word) else 0 for word in references]
    )
    if len(signs) != ports or len(ohms) not in (1, ports) or not (ohms > 0).all():
        raise _invalid(path, f"its {kind.upper()}-parameters or reference resistances do not fit {ports} port(s)")
    scale = ohms ** (-signs / 2)
    normalised, unit = matrices * scale[:, None] * scale, np.eye(ports)
    scattering = np.full_like(matrices, np.nan)
    good = np.isfinite(normalised).all((1, 2))
    good[good] = np.abs(np.linalg.det(normalised[good] + unit)) > 0
    scattering[good] = signs[:, None] * np.linalg.solve(normalised[good] + unit, normalised[good] - unit)
    return scattering
