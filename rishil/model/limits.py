"""Sizes past which a job is refused before it takes time or memory."""

from numbers import Integral

from rishil.model.errors import InputError

MAX_ELEMENTS = 512 * 512  # of all surfaces together
MAX_SLOTS = 100_000
MAX_SLOT_ELEMENTS = 2**26  # the weights then take 1 GiB in double precision
MAX_SWEPT_SLOT_ELEMENTS = 2**25  # with a band, whose search needs as much memory again
MAX_SLOT_POINTS = 2**23  # slots times the points of a band
MAX_SLOT_NODES = 2**16  # slots times the frequencies that a fit keeps of a band: 4 of a narrow one, 54 of an octave
MAX_SEARCH_CELLS = 40_000_000
MAX_SEARCH_DIRECTIONS = 4_000_000
MAX_SEARCH_WORK = 10**12  # complex multiplications, a few minutes


def check_slots(slots: int, elements: int, least: int = 1, why: str = "", points: int = 1) -> None:
    """`why` names the job that needs at `least` so many slots. `points` counts the frequencies of a band."""
    if isinstance(slots, bool) or not isinstance(slots, Integral):
        raise InputError(f"slots must be a whole number, not {slots!r}")
    if slots < least:
        raise InputError(f"too few slots: {slots}; {why or 'this'} needs at least {least}")
    if slots > (most := most_slots(elements)):
        raise InputError(f"too many slots: {slots}; the limit for {elements} elements is {most}")
    if slots > (most := most_slots(elements, points)):
        raise InputError(f"too many slots: {slots}; the limit for {points} frequencies on this surface is {most}")


def most_slots(elements: int, points: int = 1) -> int:
    """That may be in memory together."""
    most = min(MAX_SLOTS, MAX_SLOT_ELEMENTS // elements)
    return min(most, MAX_SLOT_POINTS // points, MAX_SWEPT_SLOT_ELEMENTS // elements) if points > 1 else most
