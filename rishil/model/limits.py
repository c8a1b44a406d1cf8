"""Sizes past which a job is refused before it takes time or memory."""

from numbers import Integral

from rishil.model.errors import InputError

MAX_ELEMENTS = 512 * 512  # of all surfaces together
MAX_SLOTS = 100_000
MAX_SLOT_ELEMENTS = 2**26
MAX_SEARCH_CELLS = 40_000_000
MAX_SEARCH_DIRECTIONS = 4_000_000
MAX_SEARCH_WORK = 10**12  # complex multiplications, a few minutes


def check_slots(slots: int, elements: int, least: int = 1, why: str = "") -> None:
    if isinstance(slots, bool) or not isinstance(slots, Integral):
        raise InputError(f"slots must be a whole number, not {slots!r}")
    if slots < least:
        raise InputError(f"too few slots: {slots}; {why or 'this'} needs at least {least}")
    if slots > MAX_SLOTS or slots * elements > MAX_SLOT_ELEMENTS:
        most = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // elements)
        raise InputError(f"too many slots: {slots}; the limit for {elements} elements is {most}")
