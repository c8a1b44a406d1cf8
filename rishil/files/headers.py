"""What a column's name says: the quantity, its unit, and the state or response that it belongs to.

`S21(DB)`, `re:Trc1_S11`, `off_phase_deg` and `ang_deg(S(1,1)) [deg]` all go through the same steps. The name is cut
into words, the words for the quantity and the unit are taken out, and what is left is the label.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from rishil.files.numbers import HERTZ, METRES, SECONDS
from rishil.files.text import folded
from rishil.model.errors import InputError

Label = tuple[str, ...]


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Columns that are known by their whole name. Where a file has several, the earlier name is taken.
_WHOLE_NAMES = {
    "pattern": "pattern patterns states weights patternhex hexpattern rispattern risconfig configuration config "
    "codeword hex profile profiles phaseprofile risstate risstates configs codebook bitmap mask command",
    "fix": "fix",
    "state": "state stateid stateindex statename stateno",
    "file": "file filename files filepath export touchstone path",
    "label": "label labels name names",
    "part": "part",
    "receiver": "receiver",
    "turntable_deg": "turntabledeg",
    "power_only": "poweronly",
    "prior": "rishilprior",
    "format_version": "formatversion",
}
# The words for each part of a reading, and the units that it can have.
_PARTS = {
    "re": ("re real", ""),
    "im": ("im imag imaginary", ""),
    "magnitude": ("mag magnitude amplitude amp ampl abs logmag linmag mlog mlin logm linm", "db dbm lin"),
    "power": ("power pwr rssi rsrp rss level", "dbm db mw w"),
    "phase": ("phase pha phas arg ang cang ph", "deg rad"),
    "angle": ("angle", "deg rad"),  # a phase, or where a turntable stood
}
_PART_OF_WORD = {word: part for part, (names, _) in _PARTS.items() for word in names.split()}
_PART_OF_UNIT = {"db": "magnitude", "dbm": "power", "deg": "angle", "rad": "angle"}
_UNIT_OF_WORD = {
    **dict.fromkeys(("logmag", "mlog", "logm"), "db"),
    **dict.fromkeys(("linmag", "mlin", "linm"), "lin"),
    **dict.fromkeys(("ang", "cang"), "deg"),
}
_LOSS = vocabulary("loss return insertion reflection path")
_COMPLEX = ("value", "values", "samples", "sample", "iq", "complex")
_FREQUENCY = vocabulary("freq frequency frequencies freqs stimulus frequenz fréquence frecuencia")
_CARRIER = (["f"], ["fc"], ["f", "c"], ["f", "0"], ["carrier"])
_NOT_THE_CARRIER = vocabulary(
    "offset cfo bandwidth bw ifbw rbw vbw if rate sample sampling fs span step spacing lo error shift doppler drift "
    "start stop min max tone clock resolution index baseband"
)
_OF_THE_RECEIVER = vocabulary("rx ue user receiver pos position true known")  # as in `rx_x_m`
_SYNONYMS = {
    **dict.fromkeys(("degree", "degrees", "degs"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("db20", "dbfs"), "db"),
    "linear": "lin",
    "inphase": "i",
    "quadrature": "q",
}
_FILLERS = {"part", "unwrapped", "wrapped", "log", "of", *_COMPLEX}
UNITS = {*HERTZ, *SECONDS, *METRES, *_PART_OF_UNIT, "lin", "mw", "w"}

_CST_PORT = r"(?:z(?:max|min)\(\d+\)|\d+(?:\(\d+\))?)"
_PARAMETER = re.compile(  # S(1,1) or S(Port1:1,Port1:1); S1,1 or SZmax(1),Zmax(1); S11 or Sdd11
    rf"(?<![a-z])(?:st?\(([^(),]+),([^(),]+)\)|s({_CST_PORT}),({_CST_PORT})|s_?((?:[dc]{{2}})?\d)_?(\d)(?!\d))",
    re.IGNORECASE,
)
_IMPEDANCE = re.compile(r"(?<![a-z])[yz](\d,?\d|t?\([^(),]+,)|[\[(/] ?ohms?\b|\bimp(edance)?\b", re.IGNORECASE)
_VARIATION = re.compile(r" - (?=\$?\w+=')")  # HFSS puts the swept variables after the name: dB(S(1,1)) [] - C='1pF'
_NUMBER_WITH_UNIT = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)? ?[a-z°]*", re.IGNORECASE)
_RUN_TOGETHER = re.compile(  # names that were written with no break between their words
    r"(.*?)(magnitude|amplitude|mag|power|phase|angle)(dbm?|deg|degrees|rad)|(frequency|freq|f)([kmgt]?hz)"
    r"|(times?)([mu]?s)(?<!^times)|(on|off)(re|im|real|imag|value|state)|(re|im|real|imag)(on|off|state)"
    r"|(pin|diode|state|switch)(on|off)|([xyz])(m)"
)
_LONGEST_NAME = 300
UNIT_ALONE = 100  # the rank of a name such as `snr_db`, which has a unit but no word for its quantity


@dataclass(frozen=True)
class Meaning:
    """`quantity` is empty for a column that rishil does not know, and `unit` where the name gives none."""

    quantity: str = ""
    unit: str = ""
    label: Label = ()
    rank: float = 0  # of two columns with the same quantity and label, the lower rank is taken
    named: bool = False  # by the user, and not by the file
    loss: bool = False  # decibels below the incident wave, which people write with either sign
    order: tuple[int, ...] = ()  # its numbers, in a series of columns that together hold one quantity


def words(name: str) -> list[str]:
    """The words and numbers of a name, in lower case. An S-parameter is one word, such as `s21`, and comes last."""
    text, parameter = unicodedata.normalize("NFKC", name[:_LONGEST_NAME]), []
    text = re.sub(r"dB(m|FS|20)?|[kMGT]Hz|(?<![a-z])mW", lambda unit: f" {unit[0].lower()} ", text)
    text = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", text)  # RxPower
    if found := _PARAMETER.search(text):
        ports = [port.replace(" ", "").lower() for port in found.groups() if port]
        parameter = ["s" + ("" if len("".join(ports).lstrip("dc")) == 2 else ",").join(ports)]
        text = f"{text[: found.start()]} {text[found.end() :]}"
    text = re.sub(r"^\|(.*)\|", r"abs \1 ", text.casefold()).replace("∠", " phase ").replace("°", " deg ")
    text = re.sub(r"^in[- _]phase$", "inphase", text).replace("μ", "u")
    pieces: list[str] = []
    for word in re.findall(r"db20|(?:(?<==)-|(?<==')-)?\d+(?:\.\d+)?|[^\W\d_]+", text):
        joined = _RUN_TOGETHER.fullmatch(word)
        pieces += filter(None, joined.groups()) if joined else [word]
    return [_SYNONYMS.get(word, word) for word in pieces] + parameter


def parameter_of(label: Iterable[str]) -> str:
    """The S-parameter in a label, if any."""
    return next((word for word in label if re.fullmatch(r"s(([dc]{2})?\d\d|.+,.+)", word)), "")


@lru_cache(maxsize=4096)  # the exports of one table all have the same header
def meaning_of(name: str) -> Meaning:
    for quantity, names in _WHOLE_NAMES.items():
        if folded(name) in names.split():
            return Meaning(quantity, rank=names.split().index(folded(name)))
    name, *variation = _VARIATION.split(name[:_LONGEST_NAME], 1)
    if _NUMBER_WITH_UNIT.fullmatch(name) or _IMPEDANCE.search(name):
        return Meaning()
    name_words = words(name)
    meaning = _part_of_reading(name_words) or _axis(name_words) or _by_unit_alone(name_words) or Meaning()
    return replace(meaning, label=(*meaning.label, *words(variation[0]))) if variation else meaning


def _part_of_reading(name_words: list[str]) -> Meaning | None:
    """The last word for a quantity counts, since a state may be named `low_power` or `phase0`."""
    places = [place for place, word in enumerate(name_words) if word in _PART_OF_WORD]
    if not places:
        return None
    first = last = places[-1]
    if last - 1 in places and {name_words[last - 1], name_words[last]} in ({"phase", "angle"}, {"power", "level"}):
        first = last - 1
    elif last - 1 in places and _PART_OF_WORD[name_words[last - 1]] == _PART_OF_WORD[name_words[last]] == "magnitude":
        first = last - 1  # |S21| magnitude
    word, rest = name_words[first], name_words[:first] + name_words[last + 1 :]
    quantity = _PART_OF_WORD[word]
    names, units = (listed.split() for listed in _PARTS[quantity])
    unit = next((other for other in reversed(rest) if other in units), "")
    rest = _without(rest, unit)
    if word in ("ang", "cang") and rest[first : first + 1] in (["deg"], ["rad"]):  # ang_deg(...) [deg] says it twice
        del rest[first]
    unit = unit or _UNIT_OF_WORD.get(word, "db" if "log" in rest and units else "")
    rank = names.index(word) + len(names) * (units.index(unit) if unit in units else len(units))
    label = tuple(other for other in rest if other not in _FILLERS)
    return Meaning(quantity, unit, label, rank - 0.5 * ("unwrapped" in rest))  # an unwrapped phase says more


def _axis(name_words: list[str]) -> Meaning | None:
    """Frequency, time, or a coordinate of the receiver."""
    unit = next((word for word in name_words if word in HERTZ), "")
    is_frequency = unit or {*name_words} & _FREQUENCY or name_words in _CARRIER
    if is_frequency and {*name_words}.isdisjoint([*_NOT_THE_CARRIER, *_PART_OF_UNIT]):
        return Meaning("frequency", unit, rank=not {*name_words}.isdisjoint(("fc", "c", "carrier", "center", "centre")))
    match [word for word in name_words if word not in _OF_THE_RECEIVER]:
        case ["time" | "times"]:
            return Meaning("time")
        case ["time" | "times" | "t" as word, unit] if unit in SECONDS:
            return Meaning("time", unit, rank=list(SECONDS).index(unit) + len(SECONDS) * (word == "t"))
        case ["x" | "y" | "z" as axis, unit] if unit in METRES:
            return Meaning(axis, unit, rank=len(name_words))
    return None


def _by_unit_alone(name_words: list[str]) -> Meaning | None:
    """Names such as `S21(DB)`, `I` and `samples`."""
    rest = [word for word in name_words if word not in _FILLERS]
    if unit := next((word for word in reversed(rest) if word in _PART_OF_UNIT), ""):
        loss = unit == "db" and "loss" in rest
        label = tuple(word for word in _without(rest, unit) if not (loss and word in _LOSS))
        return Meaning(_PART_OF_UNIT[unit], unit, label, UNIT_ALONE + (unit == "rad" or loss), loss=loss)
    if len(parts := [word for word in rest if word in ("i", "q")]) == 1:
        return Meaning(parts[0], label=tuple(_without(rest, parts[0])))
    ranks = [_COMPLEX.index(word) for word in name_words if word in _COMPLEX]
    if ranks or parts or parameter_of(rest) or rest in (["h"], ["csi"], ["y"], ["rx"], ["formatted", "data"]):
        label = tuple(word for word in rest if word not in parts)
        return Meaning("value", label=label, rank=min(ranks, default=len(_COMPLEX)))
    return None


def _without(name_words: list[str], word: str) -> list[str]:
    """Less the last `word`, and less an "in" before it, as in "Magnitude in dB"."""
    if word not in name_words:
        return name_words
    place = len(name_words) - 1 - name_words[::-1].index(word)
    return name_words[: place - (place > 0 and name_words[place - 1] == "in")] + name_words[place + 1 :]


class Naming:
    """The user's own account of a file, from entries such as `Level=power_dbm`, `3=phase_deg` or `plate=ignore`.

    On the left is a header, a column's number from 1 or a range such as 2-65, a state or a sheet. It keeps track of the
    entries that were looked up, so that a misspelt one is an error.
    """

    def __init__(self, entries: Sequence[str] | None, option: str) -> None:
        self.option = option  # how the user gives an entry, with {} in its place
        self._entries: dict[str, tuple[str, str]] = {}
        self._found: set[str] = set()
        for entry in [entries] if isinstance(entries, str) else entries or ():
            name, _, meaning = str(entry).rpartition("=")
            if not (folded(name) and meaning.strip()):
                raise InputError(f"name a column as in {self.example('HEADER=MEANING')}, not {entry!r}")
            ends = re.fullmatch(r"([0-9]{1,6})-([0-9]{1,6})", name.strip()) if meaning.strip() == "pattern" else None
            names = list(map(str, range(int(ends[1]), int(ends[2]) + 1))) if ends else []
            self._entries |= {folded(own): (own, meaning.strip()) for own in names or [name]}

    def example(self, entry: str) -> str:
        return self.option.format(entry)

    @property
    def numbers_columns(self) -> bool:
        return any(map(str.isdecimal, self._entries))

    def get(self, name: str) -> str | None:
        if not self._entries or (key := folded(name)) not in self._entries:
            return None
        self._found.add(key)
        return self._entries[key][1]

    def ignores(self, name: str) -> bool:
        return (self.get(name) or "").lower() == "ignore"

    def meaning(self, name: str, number: int | None = None) -> Meaning:
        given = self.get(name) or (self.get(str(number)) if number else None)
        if given is None:
            return meaning_of(name)
        if given.lower() != "ignore" and not meaning_of(given).quantity:
            raise InputError(
                f"{given!r} is not a column that rishil reads; give a name such as pattern, fix, state, freq_ghz, re, "
                "im, mag_db, mag_lin, power_dbm, phase_deg or phase_rad, or ignore"
            )
        return replace(meaning_of(given), rank=-1, named=True)

    def meanings(self, names: Sequence[str], by_number: bool = True) -> list[Meaning]:
        """Of a whole header. Where its names are numbers, as pandas writes them, an entry's number is a place."""
        bare = by_number and sum(map(str.isdecimal, names)) > 1
        return [
            self.meaning("" if bare and name.isdecimal() else name, number * by_number)
            for number, name in enumerate(names, 1)
        ]

    def series(self, names: Sequence[str]) -> dict[int, tuple[int, ...]]:
        """The places of the columns that together hold one quantity, with the numbers in their names."""
        return {}

    def check_all_found(self, source: object) -> None:
        for key, (name, _) in self._entries.items():
            if key not in self._found:
                raise InputError(f"{source} has no column {name!r}, which {self.example(name + '=...')} names")
