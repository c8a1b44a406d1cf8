"""What analyzers and field solvers say about their columns in the comment lines above the header."""

import re
from dataclasses import replace

from rishil.files.headers import Meaning, meaning_of, parameter_of, words


def run_of(above: list[str]) -> dict[str, str]:
    """The variables of one run of a CST parameter sweep, from `#Parameters = {sw=0; h=1.6}`."""
    for line in reversed(above):
        if found := re.match(r"#\W*Parameters\W*=\W*?\{(.*)\}", line[:10_000]):
            pairs = (entry.partition("=") for entry in found[1].split(";"))
            return {name.strip(): value.strip() for name, _, value in pairs}
    return {}


def completed(above: list[str], meanings: list[Meaning]) -> list[Meaning]:
    for line in above:
        title, *entries = re.split(r"[:,;\t ]+", line.lstrip("! ").upper().replace(" UNIT", "_UNIT"))
        if title == "PARAMETER":  # Anritsu numbers its columns by trace, and lists the traces' parameters here
            listed = {(str(number),): parameter_of(words(entry)) for number, entry in enumerate(entries, 1)}
            meanings = [replace(m, label=(*m.label, listed[m.label])) if listed.get(m.label) else m for m in meanings]
        elif title in ("FREQ_UNIT", "DATA_UNIT") and entries:  # Keysight FieldFox
            stated = meaning_of(entries[0])
            lacking = "frequency" if title == "FREQ_UNIT" else "value"
            meanings = [
                replace(stated, label=m.label) if m.quantity == lacking and not m.unit and stated.unit else m
                for m in meanings
            ]
    return meanings
