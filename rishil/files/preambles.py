"""Columns whose names say too little, completed from the lines above the header or from their numbers."""

import re
from dataclasses import replace

import numpy as np

from rishil.files.columns import Column
from rishil.files.headers import Meaning, meaning_of, parameter_of, words
from rishil.files.responses import PARTS, PASSIVE
from rishil.files.text import folded


def run_of(above: list[str]) -> dict[str, str]:
    """The variables of one run of a CST parameter sweep, from `#Parameters = {sw=0; h=1.6}`."""
    for line in reversed(above):
        if found := re.match(r"#\W*Parameters\W*=\W*?\{(.*)\}", line[:10_000]):
            pairs = (entry.partition("=") for entry in found[1].split(";"))
            return {name.strip(): value.strip() for name, _, value in pairs}
    return {}


def completed(above: list[str], meanings: list[Meaning]) -> list[Meaning]:
    """With what an analyzer's comment lines say about its traces."""
    for line in above:
        title, *entries = re.split(r"[:,;\t ]+", line.lstrip("! ").upper().replace(" UNIT", "_UNIT"))
        if title == "PARAMETER":  # Anritsu numbers its columns by trace, and lists the traces' parameters here
            listed: dict[tuple[str, ...], str] = {
                (str(number),): parameter_of(words(entry)) for number, entry in enumerate(entries, 1)
            }
            meanings = [replace(m, label=(*m.label, listed[m.label])) if listed.get(m.label) else m for m in meanings]
        elif title in ("FREQ_UNIT", "DATA_UNIT") and entries:  # Keysight FieldFox
            stated = meaning_of(entries[0])
            lacking = "frequency" if title == "FREQ_UNIT" else "value"
            meanings = [
                replace(stated, label=m.label) if m.quantity == lacking and not m.unit and stated.unit else m
                for m in meanings
            ]
    return meanings


def widened(header: list[str], below: list[str], row: list[str], separator: str) -> list[str]:
    """A header that has fewer names than the first `row` has cells, with the names that it implies.

    A FieldFox names each trace once, and its two parts in the lines `below`. pandas prints no name above its index.
    """
    parts = [found[1] for line in below if (found := re.match(r"! *[XY]DATA UNIT +([^,;\t]+)", line))]
    traces, cells = list(filter(None, header[1:])), len(list(filter(None, row)))
    if len(parts) == 2 and cells == 1 + 2 * len(traces):
        return [header[0], *(f"{trace} {part}" for trace in traces for part in parts)]
    return ["", *header] if separator == " " and len(row) == len(header) + 1 and row[0] == "0" else header


def with_headings(headings: list[str], meanings: list[Meaning]) -> list[Meaning]:
    """Where names repeat, the row above tells them apart, as OFF and ON do in cells that each span two columns."""
    parts = [meaning for meaning in meanings if meaning.quantity in PARTS and not meaning.named]
    if len(set(parts)) == len(parts):
        return meanings
    heading, headed = "", []
    for place, meaning in enumerate(meanings):
        heading = (headings[place] if place < len(headings) else "") or heading
        headed.append(replace(meaning, label=(*words(heading), *meaning.label)) if meaning in parts else meaning)
    return headed


def with_formats(columns: list[Column]) -> list[Column]:
    """Keysight's ENA calls both parts of a trace `Formatted Data`, whatever its format, so the numbers must tell.

    Real and imaginary parts lie within the unit circle, and only decibels go below it. Impedances fit neither.
    """
    pair = [c for c in columns if folded(c.name) == "formatteddata" and not c.meaning.named]
    names = ("", "")
    if len(pair) == 2:
        first, second = (np.nan_to_num(column.reals({})).clip(-1e9, 1e9) for column in pair)
        if second.any() and np.hypot(first, second).max() <= PASSIVE:
            names = ("re", "im")
        elif second.any() and np.abs(second).max() <= 180 and (first.min() < 0 or first.max() <= PASSIVE):
            names = ("mag_db" if first.min() < 0 else "mag_lin", "phase_deg")
    meanings = {column: meaning_of(name) for column, name in zip(pair, names, strict=False)}
    return [replace(column, meaning=meanings[column]) if column in meanings else column for column in columns]
