"""Profiles and their schedule as a C99 header, which drivers/firmware builds in with `make CODEBOOK=FILE`."""

import re
import textwrap
from collections.abc import Iterable

import numpy as np

from rishil.model.arrays import IntArray
from rishil.model.errors import InputError
from rishil_drivers.boards.layout import Layout

FORMAT_VERSION = 1
_LARGEST = 0xFFFF  # the firmware counts rows, columns and slots in 16 bits


def c_header(states: IntArray, bits: int, name: str) -> str:
    """`states` is (slots, rows, columns), in the board's order and codes. `name` starts every C name."""
    states = np.asarray(states)
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or name.upper() in ("RISHIL", "RISHIL_CODEBOOK"):
        raise InputError(f"{name!r} cannot name a codebook in C; use a letter, then letters, digits and _, not rishil")
    if states.ndim != 3 or not all(1 <= size <= _LARGEST for size in states.shape):
        raise InputError(f"states must be (slots, rows, columns), each from 1 to {_LARGEST}, not {states.shape}")
    if bits not in range(1, 9):
        raise InputError(f"an element has 1 to 8 bits, not {bits!r}")
    slots, rows, columns = states.shape
    indexes: dict[bytes, int] = {}
    schedule = [
        indexes.setdefault(profile, len(indexes)) for profile in map(Layout(rows, columns, 2**bits).pack, states)
    ]
    profiles = "\n".join(_numbers(f"0x{byte:02x}" for byte in profile) for profile in indexes)
    upper = name.upper()
    return f"""\
/* A rishil codebook. Each element takes BITS bits, row by row, from the top bit of a profile's first byte. */
#ifndef {upper}_CODEBOOK_H
#define {upper}_CODEBOOK_H

#include <stdint.h>

#define {upper}_FORMAT_VERSION {FORMAT_VERSION}
#define {upper}_ROWS {rows}
#define {upper}_COLUMNS {columns}
#define {upper}_BITS {bits}
#define {upper}_PROFILES {len(indexes)}
#define {upper}_PROFILE_BYTES {len(next(iter(indexes)))}
#define {upper}_SLOTS {slots}

#ifndef RISHIL_ROM /* rishil.h, if included first, keeps the tables in an AVR's flash */
#define RISHIL_ROM
#endif

/* The distinct profiles, one after another. */
static const uint8_t {name}_profiles[] RISHIL_ROM = {{
{profiles}
}};

/* The profile of each slot. */
static const uint16_t {name}_schedule[] RISHIL_ROM = {{
{_numbers(map(str, schedule))}
}};

#ifndef RISHIL_CODEBOOK /* the reference firmware plays the first codebook included */
#define RISHIL_CODEBOOK_VERSION {FORMAT_VERSION}
#define RISHIL_CODEBOOK_ROWS {rows}
#define RISHIL_CODEBOOK_COLUMNS {columns}
#define RISHIL_CODEBOOK_BITS {bits}
#define RISHIL_CODEBOOK {{{FORMAT_VERSION}, {rows}, {columns}, {bits}, {slots}, {name}_profiles, {name}_schedule}}
#endif

#endif
"""


def _numbers(numbers: Iterable[str]) -> str:
    return textwrap.fill(", ".join(numbers) + ",", 100, initial_indent="    ", subsequent_indent="    ")
