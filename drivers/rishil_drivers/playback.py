"""The host's side of timed playback in firmware_protocol.md."""

import struct
from contextlib import suppress

from rishil.model.errors import DeviceError, InputError, SpoiledSlot
from rishil.scheduler.devices import Clock
from rishil_drivers.session import Session, SessionLost
from rishil_drivers.wire import messages
from rishil_drivers.wire.messages import Ability, Command, Identity, Playing

# Between two PROGRESS requests. Answering delays a small board's slots, but a dead board should be noticed soon.
_LONGEST_PAUSE_S = 1.0
_SHORTEST_PAUSE_S = 0.005


def microseconds(slot_s: float) -> int:
    if not 1e-6 <= slot_s <= messages.LONGEST_SLOT_US / 1e6:
        raise InputError(f"a timed slot lasts from 1e-06 to {messages.LONGEST_SLOT_US / 1e6:g} s, not {slot_s!r}")
    return round(slot_s * 1e6)


def limits(session: Session) -> tuple[int, int]:
    """Slots in the longest schedule, and microseconds in the shortest slot."""
    slots, slot_us = messages.LIMITS.unpack(session.call(Command.LIMITS, reply_bytes=messages.LIMITS.size))
    return slots, slot_us


def require(session: Session, identity: Identity, slots: int, slot_us: int, trigger: bool) -> None:
    board = f"the board on {session.link.name}"
    if not identity.abilities & Ability.TIMER:
        raise InputError(f"{board} has no timed playback; play slot by slot")
    if trigger and not identity.abilities & Ability.TRIGGER:
        raise InputError(f"{board} has no trigger input; use its timer")
    most_slots, shortest_us = limits(session)
    if not 1 <= slots <= most_slots:
        raise InputError(f"{board} plays schedules of 1 to {most_slots} slots, not {slots}")
    if slot_us < shortest_us:
        raise InputError(f"{board} needs slots of at least {shortest_us / 1e6:g} s, not {slot_us / 1e6:g} s")


def load(session: Session, identity: Identity, indexes: list[int]) -> None:
    step = min(identity.largest_load, messages.LARGEST_PIECE) // 2  # indexes of two bytes
    for offset in range(0, len(indexes), step):
        piece = indexes[offset : offset + step]
        session.call(Command.SCHEDULE, struct.pack(f"<H{len(piece)}H", offset, *piece))


def play(session: Session, clock: Clock, slots: int, slot_us: int, trigger: bool) -> None:
    """Start the loaded schedule and wait for its end. It is never started twice: the receiver is listening."""
    try:
        session.call(Command.PLAY, messages.PLAY.pack(slots, slot_us, trigger))
        _wait(session, clock, slots, slot_us / 1e6, trigger)
    except SessionLost as error:
        raise SpoiledSlot(f"timed playback was broken off: {error}") from error
    except BaseException:
        # Ctrl-C, or a trigger that never came. If the board itself failed, the session is closed and this is instant.
        with suppress(DeviceError):
            session.call(Command.SCHEDULE, messages.SCHEDULE.pack(0))
        raise


def _wait(session: Session, clock: Clock, slots: int, slot_s: float, trigger: bool) -> None:
    board = f"the board on {session.link.name}"
    seen, seen_at = 0, clock.now()
    end = seen_at + slots * slot_s
    while True:
        clock.sleep(min(max(end - clock.now(), _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S))
        asked_at = clock.now()
        state, begun = messages.PROGRESS.unpack(session.call(Command.PROGRESS, reply_bytes=messages.PROGRESS.size))
        if (state, begun) == (Playing.DONE, slots):
            return
        if state != Playing.RUNNING:
            remedy = "check the trigger for bounce, and its period" if trigger else "try longer slots"
            raise SpoiledSlot(f"{board} broke off timed playback after {begun} of {slots} slots; {remedy}")
        if seen < begun <= slots:
            seen, seen_at = begun, clock.now()
            end = seen_at + (slots - begun) * slot_s
        elif asked_at - seen_at > slot_s + session.timeout_s:
            remedy = "check the trigger's source and cable, or raise `timeout_s`" if trigger else "check its timer"
            raise DeviceError(
                f"{board} has stood still for {session.timeout_s:g} s at {begun} of {slots} slots; {remedy}"
            )
